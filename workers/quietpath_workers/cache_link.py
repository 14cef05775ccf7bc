"""The connection to the cache's Redis, which is done without while it does not answer."""

import contextlib
import threading
import time
from collections.abc import Iterator

import redis
from redis.exceptions import LockError

from quietpath_workers.records import RESERVED
from quietpath_workers.settings import Backend, connect
from quietpath_workers.trouble import REDIS_TROUBLE, Alarm

_TIMEOUT_SECONDS = 1.0  # of silence; an artifact's chunk takes some milliseconds
_RETRY_SECONDS = 1.0
_USABLE_MEMORY = 0.75  # of maxmemory. Jobs are taken up to nine tenths, so the cache never shuts them out


class CacheLink:
    """One silence costs one timeout. After it, only a thread of its own asks whether the cache is back."""

    def __init__(self, backend: Backend) -> None:
        self.redis = connect(backend.cache_url or backend.redis_url, _TIMEOUT_SECONDS)
        self._away = threading.Lock()  # held while it is
        self._alarm = Alarm("The cache is being done without")

    @contextlib.contextmanager
    def optional(self) -> Iterator[redis.Redis | None]:
        """Yield the client, or None while the cache is away.

        Trouble with Redis ends the block, and is only logged.
        """
        try:
            yield None if self._away.locked() else self.redis
        except LockError:  # it lapsed, which at worst repeats a training
            pass
        except redis.ResponseError as error:
            self._alarm.ring(error)
        except REDIS_TROUBLE as error:
            self._alarm.ring(error)
            if self._away.acquire(blocking=False):
                threading.Thread(target=self._await_return, daemon=True).start()

    def _await_return(self) -> None:
        while True:
            with contextlib.suppress(*REDIS_TROUBLE):
                self.redis.exists(RESERVED)
                break
            time.sleep(_RETRY_SECONDS)
        self._alarm.clear()
        self._away.release()

    def has_room(self, size: int) -> bool:
        try:
            memory = self.redis.info("memory")
        except redis.ResponseError:  # INFO is denied, so a write's refusal will have to tell
            return True
        promised = int(self.redis.get(RESERVED) or 0)
        most = _USABLE_MEMORY * memory.get("maxmemory", 0)
        return not most or memory["used_memory"] + promised + size <= most
