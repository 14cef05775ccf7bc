"""The artifact cache in Redis, shared by all workers, within a byte budget of its own.

    qp:cache:meta:KEY       hash: format, kind, bytes, hits, created, used, family, member
    qp:cache:data:KEY       list of chunks of the artifact's bytes
    qp:cache:family:FAMILY  sorted set of "KEY COORDINATES", by the first coordinate
    qp:cache:recency        sorted set of keys, by last use
    qp:cache:bytes          their total size
    qp:cache:lock:KEY       held, and renewed, by whoever is training it

Where artifacts are kept apart by API key, each KEY and FAMILY begins with its owner and a slash.
Those with no owner were stored by a service that had no keys, or whose keys shared the cache.
The cache can only ever save time: whatever goes wrong with it, the request trains for itself.
"""

import contextlib
import copy
import json
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Self

from greenlet import getcurrent
from redis.lock import Lock

from quietpath.artifacts.artifact import FORMAT, Artifact, CorruptArtifactError
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.pieces import Checkpoint
from quietpath.artifacts.store import Place
from quietpath_workers.cache_link import CacheLink
from quietpath_workers.settings import Backend

AND_UNOWNED = "+unowned"  # after an owner's name, in a scope that also finds the artifacts with no owner

_CHUNK_BYTES = 4 << 20
_LOCAL_BYTES = 192 << 20
_LOCK_SECONDS, _RENEWAL_SECONDS, _POLL_SECONDS = 4, 0.1, 0.02
_NEIGHBOURS = 64  # looked at on each side, along the first coordinate

_PRELUDE = """#!lua flags=allow-oom
local clock = redis.call('TIME')
local now = clock[1] + clock[2] / 1e6
local function drop(key)
    local meta = 'qp:cache:meta:' .. key
    local size, family, member = unpack(redis.call('HMGET', meta, 'bytes', 'family', 'member'))
    if size then redis.call('DECRBY', 'qp:cache:bytes', size) end
    if family then redis.call('ZREM', 'qp:cache:family:' .. family, member) end
    redis.call('ZREM', 'qp:cache:recency', key)
    redis.call('UNLINK', meta, 'qp:cache:data:' .. key)
end
"""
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


def _sleeping() -> Iterator[None]:
    while True:
        time.sleep(_POLL_SECONDS)
        yield


def _prefix_of(name: bytes) -> str:
    owner, slash, _ = name.decode().rpartition("/")
    return owner + slash


class RedisStore:
    def __init__(self, backend: Backend, waiting: Callable[[], Iterator[None]] = _sleeping) -> None:
        """`waiting` passes the time between looks at a lock that another holds."""
        self._waiting = waiting
        self.link, self.budget = CacheLink(backend), backend.cache_bytes
        self.redis = self.link.redis
        self._drop, self._touch, self._publish = map(self.redis.register_script, (_DROP, _TOUCH, _PUBLISH))
        self._local = MemoryStore(_LOCAL_BYTES)  # saves the transfer; Redis still says what is cached
        self._prefix = ""  # of what it stores
        self._found_prefixes = [""]

    def scoped(self, scope: str) -> Self:
        """Return the cache as the owner that `scope` names sees it. With no owner, it lists all of it."""
        owner = scope.removesuffix(AND_UNOWNED)
        view = copy.copy(self)
        view._prefix = owner and f"{owner}/"
        view._found_prefixes = [view._prefix, ""] if scope.endswith(AND_UNOWNED) else [view._prefix]
        return view

    def get(self, key: str) -> Artifact | None:
        with self.link.optional() as redis:
            for name in (prefix + key for prefix in self._found_prefixes):
                if redis and (chunks := self._touch(args=[name])) is not None:
                    artifact = self._local.get(name) or self._download(name, chunks)
                    return artifact and replace(artifact, key=key)
        return None

    def _download(self, name: str, chunks: int) -> Artifact | None:
        stored: list[Any] = [self.redis.lindex(f"qp:cache:data:{name}", index) for index in range(chunks)]
        with contextlib.suppress(CorruptArtifactError):
            if (artifact := Artifact.from_bytes(b"".join(filter(None, stored)))).key == name:
                self._local.put(artifact, None)
                return artifact
        self._drop(args=[name])
        return None

    def put(self, artifact: Artifact, place: Place | None) -> None:
        with self.link.optional() as redis:
            if redis:
                self._upload(replace(artifact, key=self._prefix + artifact.key), place)

    def _upload(self, artifact: Artifact, place: Place | None) -> None:
        stored, upload = memoryview(artifact.to_bytes()), f"qp:cache:upload:{secrets.token_hex(8)}"
        if len(stored) > self.budget or not self.link.has_room(len(stored)):
            return
        for start in range(0, len(stored), _CHUNK_BYTES):
            with self.redis.pipeline() as pipe:
                pipe.rpush(upload, stored[start : start + _CHUNK_BYTES])
                pipe.expire(upload, 60)
                pipe.execute()
        family, coordinates = (self._prefix + place.family, place.coordinates) if place else ("", [0.0])
        index = family, f"{artifact.key} {json.dumps(coordinates)}", coordinates[0]
        self._publish(args=[artifact.key, upload, len(stored), self.budget, FORMAT, artifact.kind, *index])
        self._local.put(artifact, None)

    def nearest(self, place: Place) -> list[str]:
        families = [f"qp:cache:family:{prefix}{place.family}" for prefix in self._found_prefixes]
        here = place.coordinates[0]
        with self.link.optional() as redis, contextlib.suppress(ValueError):
            if redis:
                with redis.pipeline(transaction=False) as pipe:
                    for family in families:
                        pipe.zrangebyscore(family, here, here + 1, 0, _NEIGHBOURS)
                        pipe.zrevrangebyscore(family, here, here - 1, 0, _NEIGHBOURS)
                    members = [member.decode().split(" ", 1) for member in set().union(*pipe.execute())]
                return place.closest(
                    (name.removeprefix(self._prefix), json.loads(at)) for name, at in members
                )
        return []

    @contextlib.contextmanager
    def training(self, key: str, checkpoint: Checkpoint) -> Iterator[None]:
        """Hold the lock on training an artifact, first waiting for any other holder.

        The lock is renewed only while its holder is at work. So a dead trainer holds it for seconds at most,
        and so does one that is paused behind those who wait.
        """
        lock = self.redis.lock(f"qp:cache:lock:{self._prefix}{key}", _LOCK_SECONDS, thread_local=False)
        waiting = self._waiting()
        while self._is_held_by_another(lock):
            checkpoint()
            next(waiting)
        trainer, done = getcurrent(), threading.Event()

        def renew() -> None:
            while not done.wait(_RENEWAL_SECONDS):
                with self.link.optional() as redis:
                    if redis and trainer.gr_frame is None:  # only a paused coroutine has a frame to show
                        lock.reacquire()

        threading.Thread(target=renew, daemon=True).start()
        try:
            yield
        finally:
            done.set()
            with self.link.optional() as redis:
                if redis:
                    lock.release()

    def _is_held_by_another(self, lock: Lock) -> bool:
        with self.link.optional() as redis:
            return bool(redis) and not lock.acquire(blocking=False)
        return False

    def used_bytes(self) -> int:
        if self._prefix:
            return sum(int(size or 0) for [size] in self._meta(self._names(), ["bytes"]))
        return int(self.redis.get("qp:cache:bytes") or 0)

    def count(self) -> int:
        return len(self._names()) if self._prefix else self.redis.zcard("qp:cache:recency")

    def listing(self, most: int) -> list[dict[str, Any]]:
        """Return the records of up to `most` artifacts, the most recently used first."""
        names = self._names()[:most]
        records = self._meta(names, ["kind", "bytes", "hits", "created", "used"])
        return [
            {
                "id": name.rpartition(b"/")[2],
                "kind": kind,
                "bytes": size,
                "hits": hits,
                "created": float(created),
                "last_used": float(used),
            }
            for name, (kind, size, hits, created, used) in zip(names, records, strict=True)
            if kind
        ]

    def clear(self) -> None:
        names = self._names()
        for start in range(0, len(names), 500):
            self._drop(args=names[start : start + 500])

    def _names(self) -> list[bytes]:
        """Return the stored names of the artifacts in this scope, the most recently used first."""
        names: list[Any] = self.redis.zrevrange("qp:cache:recency", 0, -1)
        if not self._prefix:
            return names
        return [name for name in names if _prefix_of(name) in self._found_prefixes]

    def _meta(self, names: list[bytes], fields: list[str]) -> list[list[Any]]:
        with self.redis.pipeline(transaction=False) as pipe:
            for name in names:
                pipe.hmget(b"qp:cache:meta:" + name, fields)
            return pipe.execute()
