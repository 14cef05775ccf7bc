"""The job store: every job's state, in records of our own, since rq's can be overwritten or lost.

    qp:job:ID    hash: format, kind, request, owner, status, and later run, progress, result or error
    qp:open      set of the jobs that have not ended
    qp:pending   sorted set of tasks, by urgency: ID to start a job, ID:START:STOP for a slice
    qp:leases    sorted set of the tasks being worked on, by when their lease runs out
    qp:workers   sorted set of warm workers, by when their last heartbeat runs out
    qp:counters  hash of totals, for /metrics

A task is always in exactly one of `pending` and `leases` until the transaction that stores its outcome.
"""

import json
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import redis

from quietpath.api.errors import QuietpathError
from quietpath.api.requests import CompareRequest, Request
from quietpath_workers.settings import Backend, connect, nearly_full
from quietpath_workers.turns import Turns

FORMAT = 2  # its runs and slices have a resolution, which those of format 1 lack
ENDED_CHANNEL = "qp:ended"
OPEN, PENDING, LEASES, WORKERS, COUNTERS = "qp:open", "qp:pending", "qp:leases", "qp:workers", "qp:counters"
OPEN_STATUSES = ("queued", "running")
NOW = "local clock = redis.call('TIME') local now = clock[1] + clock[2] / 1e6 "
_SLICE_HANDICAP = 30  # seconds; new jobs go first, but cannot starve a long one

_SUBMIT = (
    "#!lua\n"
    + NOW
    + """
local memo_key, memo, most, ttl, owner, format = unpack(ARGV, 1, 6)
local earlier = memo_key ~= '' and redis.call('GET', memo_key)
if earlier then return earlier end
if ARGV[7] and redis.call('EXISTS', 'qp:job:' .. ARGV[7]) == 1 then return memo end
if redis.call('SCARD', 'qp:open') + (#ARGV - 6) / 3 > tonumber(most) then return false end
for i = 7, #ARGV, 3 do
    redis.call('HSET', 'qp:job:' .. ARGV[i], 'format', format, 'kind', ARGV[i + 1], 'request', ARGV[i + 2],
               'owner', owner, 'status', 'queued', 'created', now)
    redis.call('SADD', 'qp:open', ARGV[i])
    redis.call('ZADD', 'qp:pending', now + i / 1e6, ARGV[i])
end
if memo_key ~= '' then redis.call('SET', memo_key, memo, 'EX', ttl) end
return memo
"""
)


def job_key(job_id: str) -> str:
    return f"qp:job:{job_id}"


@dataclass(frozen=True)
class Idempotency:
    key: str
    fingerprint: str  # of the route and body


@dataclass(frozen=True)
class Change:
    """What to write to an open job."""

    fields: dict[str, str]
    slices: Sequence[tuple[int, ...]] = ()  # start, stop and resolution
    counts: dict[str, float] = field(default_factory=dict)

    @classmethod
    def failure(cls, error: QuietpathError) -> "Change":
        return cls({"status": "failed", "error": error.document().to_json()})


class JobStore:
    def __init__(self, backend: Backend, timeout: float = 2.0) -> None:
        self.backend, self.redis = backend, connect(backend.redis_url, timeout)
        self.turns = Turns(connection=self.redis)
        self._submit = self.redis.register_script(_SUBMIT)
        self._had_room_at = -1.0

    def submit(self, requests: Sequence[Request], owner: str, retry: Idempotency | None = None) -> list[str]:
        """Queue all the requests or none. A repeat under one idempotency key gets the first ids again."""
        ids = [secrets.token_hex(16) for _ in requests]
        memo_key = f"qp:idempotency:{owner}:{retry.key}" if retry else ""
        memo = {"format": FORMAT, "fingerprint": retry and retry.fingerprint, "ids": ids}
        records = [
            part
            for job_id, request in zip(ids, requests, strict=True)
            for part in (
                job_id,
                "compare" if isinstance(request, CompareRequest) else "price",
                request.model_dump_json(exclude_none=True),
            )
        ]
        if not self._has_room(sum(map(len, records))) and not (retry and self.redis.exists(memo_key)):
            raise QuietpathError("Redis is full, so no new job is taken. Earlier jobs are safe.", status=503)
        limits = self.backend.max_queue, self.backend.result_ttl
        stored = self._submit(args=[memo_key, json.dumps(memo), *limits, owner, FORMAT, *records])
        if stored is None:
            raise QuietpathError(f"The queue is full, at its limit of {limits[0]} open jobs.", status=429)
        accepted = json.loads(stored)
        if accepted["fingerprint"] != memo["fingerprint"]:
            raise QuietpathError("This Idempotency-Key was already used for another request.", status=409)
        if accepted["ids"] == ids:
            self.turns.add(len(ids))
        return accepted["ids"]

    def _has_room(self, size: int) -> bool:
        if size > 1 << 14 or time.monotonic() > self._had_room_at + 0.02:
            if nearly_full(self.redis, size):
                return False
            self._had_room_at = time.monotonic()
        return True

    def read(self, ids: Sequence[str], owner: str) -> list[dict[str, Any] | None]:
        """Each job as the API shows it; None if it is unknown, expired or another's."""
        parts = ("progress", "result", "error")
        with self.redis.pipeline(transaction=False) as pipe:
            for job_id in ids:
                pipe.hmget(job_key(job_id), "owner", "status", *parts)
            records = pipe.execute()
        return [
            {"id": job_id, "status": status.decode()}
            | {name: json.loads(text) for name, text in zip(parts, texts, strict=True) if text}
            if its_owner == owner.encode()
            else None
            for job_id, (its_owner, status, *texts) in zip(ids, records, strict=True)
        ]

    def cancel(self, job_id: str) -> None:
        self.update(job_id, lambda _: Change({"status": "cancelled"}))

    def update(
        self, job_id: str, decide: Callable[[bytes | None], Change | None], task: str | None = None
    ) -> Change | None:
        """Atomically retire `task` and change the job, given its stored run, unless it has ended."""
        key = job_key(job_id)

        def transaction(pipe: Any) -> Any:
            status, run = pipe.hmget(key, "status", "run")
            change = decide(run) if status and status.decode() in OPEN_STATUSES else None
            now = pipe.time()[0] if change and change.slices else 0
            pipe.multi()
            if task:
                pipe.zrem(LEASES, task)
            if change:
                self._write(pipe, job_id, change, now)
            elif status is None:
                pipe.srem(OPEN, job_id)
            return change

        change: Any = self.redis.transaction(transaction, key, value_from_callable=True)
        self.turns.add(len(change.slices) if change else 0)
        return change

    def _write(self, pipe: Any, job_id: str, change: Change, now: float) -> None:
        key, status = job_key(job_id), change.fields.get("status", "running")
        pipe.hset(key, mapping=change.fields)
        for order, numbers in enumerate(change.slices):
            task = ":".join(map(str, (job_id, *numbers)))
            pipe.zadd(PENDING, {task: now + _SLICE_HANDICAP + order / 1e3})
        for name, amount in change.counts.items():
            pipe.hincrbyfloat(COUNTERS, name, amount)
        if status not in OPEN_STATUSES:
            pipe.hdel(key, "run", "progress", "request")
            pipe.expire(key, self.backend.result_ttl)
            pipe.srem(OPEN, job_id)
            pipe.zrem(PENDING, job_id)
            pipe.hincrbyfloat(COUNTERS, f"jobs:{status}", 1)
            pipe.publish(ENDED_CHANNEL, job_id)

    def warm_workers(self) -> int:
        return self.redis.zcount(WORKERS, self.redis.time()[0], "+inf")


REDIS_TROUBLE = (redis.RedisError, OSError)
