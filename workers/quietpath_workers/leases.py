"""Who is working on what, and what happens when a worker dies."""

import logging
from dataclasses import dataclass

from quietpath.api.errors import QuietpathError
from quietpath.planning.resolution import Resolution
from quietpath_workers.jobs import FORMAT, NOW, Change, JobStore
from quietpath_workers.logs import event

LEASE_SECONDS = 5
MOST_DEATHS = 3

_CLAIM = (
    "#!lua flags=allow-oom\n"
    + NOW
    + """
while true do
    local task = redis.call('ZPOPMIN', 'qp:pending')[1]
    if not task then return false end
    local key = 'qp:job:' .. string.match(task, '^[^:]+')
    local status = redis.call('HGET', key, 'status')
    if status == 'queued' or status == 'running' then
        redis.call('ZADD', 'qp:leases', now + ARGV[1], task)
        redis.call('HSET', key, 'status', 'running')
        if not string.find(task, ':') then redis.call('HSET', key, 'started', now) end
        local job = redis.call('HMGET', key, 'format', 'kind', 'request', 'started', 'training')
        local workers = redis.call('ZCOUNT', 'qp:workers', now, '+inf')
        return {task, job[1], job[2], job[3], tostring(now - job[4]), job[5] or '', workers}
    end
end
"""
)
_BEAT = (
    "#!lua flags=allow-oom\n"
    + NOW
    + """
local worker, task, seconds = unpack(ARGV)
redis.call('ZADD', 'qp:workers', now + seconds, worker)
if task == '' then return false end
redis.call('ZADD', 'qp:leases', 'XX', now + seconds, task)
return redis.call('HGET', 'qp:job:' .. string.match(task, '^[^:]+'), 'status')
"""
)
_HAND_BACK = """#!lua flags=allow-oom
if redis.call('ZREM', 'qp:leases', ARGV[1]) == 1 then redis.call('ZADD', 'qp:pending', 0, ARGV[1]) end
"""
# After an outage every lease looks expired, so the living get two seconds to renew theirs first.
_EXPIRE = (
    "#!lua flags=allow-oom\n"
    + NOW
    + """
if not redis.call('SET', 'qp:swept', 1, 'PX', 900, 'NX') then return false end
local last = tonumber(redis.call('SET', 'qp:last-sweep', now, 'GET') or 0)
redis.call('ZREMRANGEBYSCORE', 'qp:workers', '-inf', now)
local doomed = {}
for _, task in ipairs(redis.call('ZRANGEBYSCORE', 'qp:leases', '-inf', now)) do
    local id = string.match(task, '^[^:]+')
    if now - last > 2.5 then
        redis.call('ZADD', 'qp:leases', now + 2, task)
    elseif redis.call('SISMEMBER', 'qp:open', id) == 1
        and redis.call('HINCRBY', 'qp:job:' .. id, 'deaths:' .. task, 1) >= tonumber(ARGV[2]) then
        table.insert(doomed, task)
    else
        redis.call('ZREM', 'qp:leases', task)
        redis.call('ZADD', 'qp:pending', 0, task)
        redis.call('HINCRBYFLOAT', 'qp:counters', 'retries', 1)
    end
end
return {doomed, redis.call('ZCARD', 'qp:pending') - redis.call('LLEN', ARGV[1])}
"""
)


@dataclass(frozen=True)
class Task:
    name: str
    readable: bool  # False for a job that a later release stored
    kind: str
    request: bytes
    age: float  # seconds since the job started
    training: bytes  # what the job's first worker trained or borrowed
    workers: int

    @property
    def job_id(self) -> str:
        return self.name.split(":")[0]

    @property
    def paths(self) -> tuple[int, int] | None:
        """A slice's start and stop; None for the task that starts a job."""
        _, *edges = self.name.split(":")
        return (int(edges[0]), int(edges[1])) if edges else None

    @property
    def resolution(self) -> Resolution | None:
        """A slice's; None for one that job format 1 stored."""
        doublings = self.name.split(":")[3:]
        return Resolution(*map(int, doublings)) if doublings else None


class Leases:
    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs
        scripts = map(jobs.redis.register_script, (_CLAIM, _BEAT, _HAND_BACK, _EXPIRE))
        self._claim, self._beat, self._hand_back, self._expire = scripts

    def claim(self) -> Task | None:
        if (claimed := self._claim(args=[LEASE_SECONDS])) is None:
            return None
        name, version, kind, request, age, training, workers = claimed
        return Task(
            name.decode(), int(version) <= FORMAT, kind.decode(), request, float(age), training, workers
        )

    def beat(self, worker: str, task: Task | None) -> bool:
        """Renew the worker's presence and its lease. Returns whether the task's job is still wanted."""
        return self._beat(args=[worker, task.name if task else "", LEASE_SECONDS]) == b"running"

    def hand_back(self, task: Task) -> None:
        self._hand_back(args=[task.name])
        self.jobs.turns.add(1)

    def sweep(self) -> None:
        """Retry the tasks of dead workers, and make sure that every pending task has a turn coming."""
        if (swept := self._expire(args=[self.jobs.turns.key, MOST_DEATHS])) is None:
            return  # another supervisor has just done it
        doomed, missing_turns = swept
        for name in map(bytes.decode, doomed):
            job_id = name.split(":")[0]
            error = QuietpathError(
                f"A worker died {MOST_DEATHS} times on this job, perhaps for lack of memory."
            )
            self.jobs.update(job_id, lambda _: Change.failure(error), name)  # noqa: B023
            event("job failed: it keeps killing workers", logging.ERROR, job_id=job_id)
        self.jobs.turns.add(missing_turns)
