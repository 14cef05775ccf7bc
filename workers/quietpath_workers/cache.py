"""The artifact cache in Redis, shared by all workers, within a byte budget of its own.

    qp:cache:meta:KEY       hash: format, kind, bytes, hits, created, used, family, member
    qp:cache:data:KEY       list of chunks of the artifact's bytes
    qp:cache:family:FAMILY  sorted set of "KEY COORDINATES", by the first coordinate
    qp:cache:recency        sorted set of keys, by last use
    qp:cache:bytes          their total size
    qp:cache:lock:KEY       held, and renewed, by whoever is training it

The cache can only ever save time: whatever goes wrong with it, the request trains for itself.
"""

import contextlib
import json
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from quietpath.artifacts.artifact import FORMAT, Artifact, CorruptArtifactError
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.store import Place
from quietpath_workers.jobs import NOW, REDIS_TROUBLE
from quietpath_workers.settings import Backend, connect, nearly_full

_CHUNK_BYTES = 4 << 20
_LOCAL_BYTES = 192 << 20
_LOCK_SECONDS = 4
_NEIGHBOURS = 64  # looked at on each side, along the first coordinate

_PRELUDE = (
    "#!lua flags=allow-oom\n"
    + NOW
    + """
local function drop(key)
    local meta = 'qp:cache:meta:' .. key
    local size, family, member = unpack(redis.call('HMGET', meta, 'bytes', 'family', 'member'))
    if size then redis.call('DECRBY', 'qp:cache:bytes', size) end
    if family then redis.call('ZREM', 'qp:cache:family:' .. family, member) end
    redis.call('ZREM', 'qp:cache:recency', key)
    redis.call('UNLINK', meta, 'qp:cache:data:' .. key)
end
"""
)
_DROP = _PRELUDE + "for _, key in ipairs(ARGV) do drop(key) end"
_TOUCH = (
    _PRELUDE
    + """
local meta = 'qp:cache:meta:' .. ARGV[1]
if redis.call('EXISTS', meta) == 0 then return false end
redis.call('HINCRBY', meta, 'hits', 1)
redis.call('HSET', meta, 'used', now)
redis.call('ZADD', 'qp:cache:recency', now, ARGV[1])
return redis.call('LLEN', 'qp:cache:data:' .. ARGV[1])
"""
)
_PUBLISH = (
    _PRELUDE
    + """
local key, upload, size, budget, format, kind, family, member, score = unpack(ARGV)
drop(key)
while tonumber(redis.call('GET', 'qp:cache:bytes') or 0) + size > tonumber(budget) do
    local oldest = redis.call('ZRANGE', 'qp:cache:recency', 0, 0)[1]
    if oldest then drop(oldest) else redis.call('SET', 'qp:cache:bytes', 0) end
end
redis.call('RENAME', upload, 'qp:cache:data:' .. key)
redis.call('PERSIST', 'qp:cache:data:' .. key)
redis.call('HSET', 'qp:cache:meta:' .. key, 'format', format, 'kind', kind, 'bytes', size, 'hits', 0,
           'created', now, 'used', now, 'family', family, 'member', member)
if family ~= '' then redis.call('ZADD', 'qp:cache:family:' .. family, score, member) end
redis.call('ZADD', 'qp:cache:recency', now, key)
redis.call('INCRBY', 'qp:cache:bytes', size)
"""
)


class RedisStore:
    def __init__(self, backend: Backend, timeout: float = 2.0) -> None:
        self.redis, self.budget = (
            connect(backend.cache_url or backend.redis_url, timeout),
            backend.cache_bytes,
        )
        self._drop, self._touch, self._publish = map(self.redis.register_script, (_DROP, _TOUCH, _PUBLISH))
        self._local = MemoryStore(_LOCAL_BYTES)  # saves the transfer; Redis still says what is cached

    def get(self, key: str) -> Artifact | None:
        with contextlib.suppress(*REDIS_TROUBLE):
            if (chunks := self._touch(args=[key])) is None:
                return None
            if artifact := self._local.get(key):
                return artifact
            stored: list[Any] = [self.redis.lindex(f"qp:cache:data:{key}", index) for index in range(chunks)]
            with contextlib.suppress(CorruptArtifactError):
                if (artifact := Artifact.from_bytes(b"".join(filter(None, stored)))).key == key:
                    self._local.put(artifact, None)
                    return artifact
            self._drop(args=[key])
        return None

    def put(self, artifact: Artifact, place: Place | None) -> None:
        stored, upload = memoryview(artifact.to_bytes()), f"qp:cache:upload:{secrets.token_hex(8)}"
        with contextlib.suppress(*REDIS_TROUBLE):
            if len(stored) > self.budget or nearly_full(self.redis, len(stored)):
                return
            for start in range(0, len(stored), _CHUNK_BYTES):
                with self.redis.pipeline() as pipe:
                    pipe.rpush(upload, stored[start : start + _CHUNK_BYTES])
                    pipe.expire(upload, 60)
                    pipe.execute()
            family, coordinates = (place.family, place.coordinates) if place else ("", [0.0])
            index = family, f"{artifact.key} {json.dumps(coordinates)}", coordinates[0]
            self._publish(
                args=[artifact.key, upload, len(stored), self.budget, FORMAT, artifact.kind, *index]
            )
            self._local.put(artifact, None)

    def nearest(self, place: Place) -> list[str]:
        family, here = f"qp:cache:family:{place.family}", place.coordinates[0]
        with contextlib.suppress(*REDIS_TROUBLE, ValueError), self.redis.pipeline(transaction=False) as pipe:
            pipe.zrangebyscore(family, here, here + 1, 0, _NEIGHBOURS)
            pipe.zrevrangebyscore(family, here, here - 1, 0, _NEIGHBOURS)
            members = [member.decode().split(" ", 1) for member in set().union(*pipe.execute())]
            return place.closest((key, json.loads(coordinates)) for key, coordinates in members)
        return []

    @contextlib.contextmanager
    def training(self, key: str, checkpoint: Callable[[], None]) -> Iterator[None]:
        """The lock is renewed while its holder lives, so a dead trainer holds it for seconds at most."""
        lock = self.redis.lock(f"qp:cache:lock:{key}", _LOCK_SECONDS, thread_local=False)
        done = threading.Event()

        def renew() -> None:
            while not done.wait(_LOCK_SECONDS / 4):
                with contextlib.suppress(*REDIS_TROUBLE):
                    lock.reacquire()

        with contextlib.suppress(*REDIS_TROUBLE):
            while not lock.acquire(blocking=False):
                checkpoint()
                time.sleep(0.02)
        threading.Thread(target=renew, daemon=True).start()
        try:
            yield
        finally:
            done.set()
            with contextlib.suppress(*REDIS_TROUBLE):
                lock.release()

    def used_bytes(self) -> int:
        return int(self.redis.get("qp:cache:bytes") or 0)

    def count(self) -> int:
        return self.redis.zcard("qp:cache:recency")

    def listing(self, most: int) -> list[dict[str, Any]]:
        """The most recently used artifacts."""
        keys: list[Any] = self.redis.zrevrange("qp:cache:recency", 0, most - 1)
        with self.redis.pipeline(transaction=False) as pipe:
            for key in keys:
                pipe.hmget(b"qp:cache:meta:" + key, "kind", "bytes", "hits", "created", "used")
            return [
                {
                    "id": key,
                    "kind": kind,
                    "bytes": size,
                    "hits": hits,
                    "created": float(created),
                    "last_used": float(used),
                }
                for key, (kind, size, hits, created, used) in zip(keys, pipe.execute(), strict=True)
                if kind
            ]

    def clear(self) -> None:
        keys: list[Any] = self.redis.zrange("qp:cache:recency", 0, -1)
        for start in range(0, len(keys), 500):
            self._drop(args=keys[start : start + 500])
