"""The job store as workers see it: leasing a task, storing its outcome, and what happens when one dies."""

import logging
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

from quietpath.api.errors import QuietpathError
from quietpath_workers.fingerprint import FINGERPRINT
from quietpath_workers.jobs import JobStore
from quietpath_workers.logs import event
from quietpath_workers.records import FORMAT, OPEN, OPEN_STATUSES, job_key
from quietpath_workers.task_records import Change, Lane, Merge, StoredRun, Task, sums_field

LEASE_SECONDS = 5
MOST_DEATHS = 3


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
    """Return the arguments that describe a worker to lua/claiming.lua."""
    return {"worker": worker, "paused": paused, "room": room.by_owner, "room_for_others": room.for_others}


def _task_of(claimed: list[Any] | None, estimator: str) -> Task | None:
    if claimed is None:
        return None
    name, lane, scores, workers, job = claimed
    version, kind, request, owner, cache_scope, spent, training, run_estimator, restarts, *assets = job
    return Task(
        name=name.decode(),
        lane=Lane([part.decode() for part in lane], list(map(float, scores))),
        workers=workers,
        job_format=int(version),
        kind=kind.decode(),
        request=request,
        owner=owner.decode(),
        cache_scope=(cache_scope or b"").decode(),
        spent=float(spent or 0),
        training=(training or b"").decode(),
        estimator=estimator,
        run_estimator=(run_estimator or b"").decode(),
        restarts=int(restarts or 0),
        assets=assets,
    )


class Leases:
    def __init__(self, jobs: JobStore, estimator: str = FINGERPRINT) -> None:
        self.jobs, self._estimator = jobs, estimator
        self._claim = jobs.script("claim", lease_seconds=LEASE_SECONDS, estimator=estimator)
        self._beat = jobs.script("beat", lease_seconds=LEASE_SECONDS)
        self._commit = jobs.script("commit", lease_seconds=LEASE_SECONDS, estimator=estimator)
        self._sweep = jobs.script("sweep", most_deaths=MOST_DEATHS)

    def claim(self, worker: str, paused: Mapping[str, str], room: Room) -> Task | None:
        """Lease the next task to the worker and return it, or None if there is none.

        `paused` names the task that the worker holds of each job; an empty name rules the job out.
        """
        self.jobs.check()
        return _task_of(self._claim(**_claimant(worker, paused, room)), self._estimator)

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

        The lane is charged `seconds`, and what any merge takes. If the change ends the job, a `free` worker
        claims its next task in the same round trip.
        """
        began = time.monotonic()

        def charge() -> float:
            return seconds if isinstance(outcome, Change) else seconds + time.monotonic() - began

        revision: int | None
        if isinstance(outcome, Change):
            change, revision = outcome, None
        elif task.slice_number is None:  # the first task finds no run, unless a retry of it has come first
            change, revision = outcome.change(None), 0
        else:
            change, revision = self._merge(task, outcome)
        while not (committed := self._write(task.name, change, task.lane, charge(), revision, free)):
            assert not isinstance(outcome, Change)
            change, revision = self._merge(task, outcome)
        return committed

    def _merge(self, task: Task, merge: Merge) -> tuple[Change, int | None]:
        stored: list[Any] = self.jobs.redis.hmget(
            job_key(task.job_id),
            ["status", "format", "restarts", "run", "revision", *map(sums_field, merge.legs)],
        )
        status, version, restarts, run, revision, *sums = stored
        if not status or status.decode() not in OPEN_STATUSES:
            return Change(), None
        if int(version) > FORMAT:  # a worker of a later release has taken the job over
            return Change.put_off(task), None
        if int(restarts or 0) != task.restarts:  # the task's run has been replaced since it was leased
            return Change(), None
        has_a_run = run and not task.is_outdated  # another estimator's run is not read, but replaced
        found = StoredRun(run, dict(zip(merge.legs, sums, strict=True))) if has_a_run else None
        return merge.change(found), int(revision or 0)

    def _write(
        self,
        task: str,
        change: Change,
        lane: Lane,
        seconds: float,
        revision: int | None,
        free: FreeWorker | None = None,
    ) -> Committed | None:
        """Commit a change and return what was committed, or None if the job is no longer at `revision`."""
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
        return Committed(change if was_open else None, _task_of(claimed, self._estimator))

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
