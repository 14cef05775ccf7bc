"""Following a failover. The address then leads to the new primary, but open connections stay with the old."""

from collections import Counter
from typing import Any

import redis
from redis.exceptions import MasterDownError, ReadOnlyError

_demotions: Counter[str] = Counter()  # that this process has seen, by URL


class DemotedError(redis.ConnectionError):
    """A kind of connection error, so that the client tries again on a new connection."""


def follow_failovers(client: redis.Redis, url: str) -> None:
    """Make the client reconnect after a failover.

    One refused write retires all of this process's connections to `url`, as they would read stale data.
    """
    pool = client.connection_pool
    usual: Any = pool.connection_class

    class Following(usual):
        demotions = 0  # when it was opened

        def connect(self) -> None:
            """Connect, afresh after a failover. The pool calls this whenever it lends the connection."""
            if self.demotions != _demotions[url]:
                self.demotions = _demotions[url]
                self.disconnect()
            super().connect()

        def read_response(self, *arguments: Any, **options: Any) -> Any:
            try:
                return super().read_response(*arguments, **options)
            except (ReadOnlyError, MasterDownError) as error:
                _demotions[url] += 1
                self.disconnect()
                raise DemotedError(str(error)) from error

    pool.connection_class = Following
