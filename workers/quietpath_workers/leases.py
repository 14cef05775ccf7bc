"""The job store as workers see it: leasing a task, storing its outcome, and what happens when one dies."""

import logging
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Self

from quietpath.api.errors import QuietpathError
from quietpath.planning.resolution import Resolution
from quietpath_workers.jobs import JobStore
from quietpath_workers.logs import event
from quietpath_workers.records import FORMAT, OPEN, OPEN_STATUSES, job_key

LEASE_SECONDS = 5
MOST_DEATHS = 3

_HELP = "help"
_MARK = ":f"  # and a job format end the name of a slice, since format 5


@dataclass(frozen=True)
class Lane:
    """Whose share a task counts against: its path in the scheduler's tree, and the scores along it."""

    names: Sequence[str] = ()
    scores: Sequence[float] = ()


@dataclass(frozen=True)
class Task:
    """Named ID to start a job, ID:START:STOP:RESOLUTION:f6 for a slice, or ID:help:N to help train it."""

    name: str
    lane: Lane
    workers: int
    readable: bool  # False for a job that a later release stored
    kind: str
    request: bytes
    owner: str
    cache_scope: str
    spent: float  # seconds in which some worker has been on the job
    training: str  # what the job's first worker trained or borrowed; empty until it has

    @property
    def job_id(self) -> str:
        return self.name.split(":")[0]

    @property
    def helps(self) -> bool:
        return f":{_HELP}:" in self.name

    @property
    def paths(self) -> tuple[int, int] | None:
        """A slice's start and stop."""
        _, *edges = self.name.split(":")
        return (int(edges[0]), int(edges[1])) if edges and not self.helps else None

    @property
    def resolution(self) -> Resolution | None:
        """A slice's; None for any other task, and for a slice that job format 1 stored."""
        doublings = self.name.partition(_MARK)[0].split(":")[3:]
        return Resolution(*map(int, doublings)) if doublings else None

    @property
    def is_of_format_2(self) -> bool:
        """Whether it is a slice whose resolution says nothing of bumps."""
        return 0 < len(self.name.split(":")[3:]) < len(Resolution._fields)

    @property
    def job_format(self) -> int:
        """Of a slice. Any that is earlier than 5 counts as 4."""
        return int(self.name.partition(_MARK)[2] or 4)

    def slice_name(self, start: int, stop: int, resolution: Resolution) -> str:
        """A job's tasks are taken in the order of their names, so the start has a fixed width."""
        return ":".join([self.job_id, f"{start:013}", str(stop), *map(str, resolution)]) + f"{_MARK}{FORMAT}"

    def helper_names(self) -> list[str]:
        return [f"{self.job_id}:{_HELP}:{number}" for number in range(1, self.workers)]


@dataclass(frozen=True)
class Change:
    """What to write to an open job."""

    fields: dict[str, str] = field(default_factory=dict)
    tasks: Sequence[str] = ()  # to queue
    counts: dict[str, float] = field(default_factory=dict)
    status: str | None = None  # which ends the job

    @classmethod
    def failure(cls, error: QuietpathError) -> Self:
        return cls({"error": error.document().to_json()}, status="failed")

    @classmethod
    def paused(cls, task: Task, worker: str, helpers: Sequence[str]) -> Self:
        """The task waits for its next turn, which only this worker can take while it lives."""
        return cls({f"holder:{task.name}": worker}, [task.name, *helpers])

    @classmethod
    def put_off(cls, task: Task, memory: float = 0) -> Self:
        """The task will begin again, on a worker that has this much room to pause it."""
        return cls({f"needs:{task.name}": str(memory)}, [task.name])


Merge = Callable[[bytes | None], Change]  # of the job's stored run


@dataclass(frozen=True)
class Room:
    """The bytes that a worker has left for paused tasks."""

    by_owner: Mapping[str, float]
    for_others: float

    def of(self, owner: str) -> float:
        return self.by_owner.get(owner, self.for_others)


@dataclass(frozen=True)
class FreeWorker:
    """One that has no paused task, and is not shutting down."""

    name: str
    room: Room


@dataclass(frozen=True)
class Committed:
    change: Change | None  # None if the job had ended already
    next_task: Task | None = None  # which is now leased to the worker


def _claimant(worker: str, paused: Mapping[str, str], room: Room) -> dict[str, Any]:
    """A worker, as lua/claiming.lua is given it."""
    return {"worker": worker, "paused": paused, "room": room.by_owner, "room_for_others": room.for_others}


def _task_of(claimed: list[Any] | None) -> Task | None:
    if claimed is None:
        return None
    name, lane, scores, workers, version, kind, request, owner, cache_scope, spent, training = claimed
    return Task(
        name=name.decode(),
        lane=Lane([part.decode() for part in lane], list(map(float, scores))),
        workers=workers,
        readable=int(version) <= FORMAT,
        kind=kind.decode(),
        request=request,
        owner=owner.decode(),
        cache_scope=(cache_scope or b"").decode(),
        spent=float(spent or 0),
        training=(training or b"").decode(),
    )


class Leases:
    def __init__(self, jobs: JobStore) -> None:
        self.jobs = jobs
        self._claim = jobs.script("claim", lease_seconds=LEASE_SECONDS)
        self._beat = jobs.script("beat", lease_seconds=LEASE_SECONDS)
        self._commit = jobs.script("commit", lease_seconds=LEASE_SECONDS)
        self._sweep = jobs.script("sweep", most_deaths=MOST_DEATHS)

    def claim(self, worker: str, paused: Mapping[str, str], room: Room) -> Task | None:
        """`paused` names the task that the worker holds of each job; an empty name rules the job out."""
        self.jobs.check()
        return _task_of(self._claim(**_claimant(worker, paused, room)))

    def beat(self, worker: str, task: Task | None) -> None:
        self.jobs.check()  # a worker that could not run a job must not count as warm
        self._beat(worker=worker, task=task and task.name)

    def ended_among(self, job_ids: Iterable[str]) -> list[str]:
        ids = list(job_ids)
        are_open: Any = self.jobs.redis.smismember(OPEN, ids) if ids else []
        return [job_id for job_id, is_open in zip(ids, are_open, strict=True) if not is_open]

    def commit(
        self, task: Task, outcome: Change | Merge, seconds: float, free: FreeWorker | None = None
    ) -> Committed:
        """Atomically end the lease, charge the task's lane and change the job.

        If that ends the job, a `free` worker claims its next task in the same round trip.
        """
        revision: int | None
        if isinstance(outcome, Change):
            change, revision = outcome, None
        elif task.paths is None:  # the first task finds no run, unless a retry of it has come first
            change, revision = outcome(None), 0
        else:
            change, revision = self._merge(task, outcome)
        while not (committed := self._write(task.name, change, task.lane, seconds, revision, free)):
            assert not isinstance(outcome, Change)
            change, revision = self._merge(task, outcome)
        return committed

    def _merge(self, task: Task, merge: Merge) -> tuple[Change, int | None]:
        stored: list[Any] = self.jobs.redis.hmget(
            job_key(task.job_id), ["status", "format", "run", "revision"]
        )
        status, version, run, revision = stored
        if not status or status.decode() not in OPEN_STATUSES:
            return Change(), None
        if int(version) > FORMAT:  # a worker of a later release has taken the job over
            return Change.put_off(task), None
        return merge(run), int(revision or 0)

    def _write(
        self,
        task: str,
        change: Change,
        lane: Lane,
        seconds: float,
        revision: int | None,
        free: FreeWorker | None = None,
    ) -> Committed | None:
        """None if the job is no longer at that revision."""
        claimant = {}
        if free and change.status and self.jobs.is_checked:  # an outcome never waits for a check
            claimant = _claimant(free.name, {}, free.room)
        reply = self._commit(
            list(chain(*change.fields.items())),
            task=task,
            tasks=change.tasks,
            counts=change.counts,
            status=change.status,
            revision=revision,
            lane=lane.names,
            scores=lane.scores,
            seconds=seconds,
            **claimant,
        )
        if reply is None:
            return None
        was_open, missing_turns, claimed = reply
        self.jobs.turns.add(missing_turns)
        return Committed(change if was_open else None, _task_of(claimed))

    def sweep(self) -> None:
        """Retry the tasks of dead workers, and make sure that a turn is coming for those that wait."""
        if (swept := self._sweep()) is None:
            return  # another supervisor has just done it
        doomed, missing_turns = swept
        error = QuietpathError(f"A worker died {MOST_DEATHS} times on this job, perhaps for lack of memory.")
        for name in map(bytes.decode, doomed):
            self._write(name, Change.failure(error), Lane(), seconds=0, revision=None)
            event("job failed: it keeps killing workers", logging.ERROR, job_id=name.split(":")[0])
        self.jobs.turns.add(missing_turns)
