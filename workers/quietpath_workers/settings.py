"""What the API, the supervisor and the workers must agree on."""

import json
from dataclasses import asdict, dataclass, field
from typing import Self

import redis
from redis.backoff import NoBackoff
from redis.retry import Retry

from quietpath_workers.failover import follow_failovers


@dataclass(frozen=True)
class Backend:
    redis_url: str = field(repr=False)
    cache_url: str | None = field(default=None, repr=False)  # a separate Redis for artifacts
    cache_bytes: int = 512 << 20
    max_queue: int = 10_000
    result_ttl: int = 86_400
    log_format: str = "text"

    def to_json(self) -> str:
        return json.dumps(asdict(self))

    @classmethod
    def from_json(cls, text: str) -> Self:
        return cls(**json.loads(text))


def connect(url: str, timeout: float = 2.0) -> redis.Redis:
    """Return a Redis client that fails fast.

    Its one retry replaces a connection that a restart or a failover spoilt.
    """
    retry = Retry(NoBackoff(), 1, supported_errors=(redis.ConnectionError,))
    client = redis.Redis.from_url(url, socket_timeout=timeout, socket_connect_timeout=1, retry=retry)
    follow_failovers(client, url)
    return client
