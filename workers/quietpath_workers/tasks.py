"""What a worker does with its turn: work for a moment on the most deserving task, and then on the next."""

import gc
import time
import uuid
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, TypeVar

from quietpath.api.errors import QuietpathError
from quietpath.api.limits import LIMITS
from quietpath_workers.attempts import AnyWork, Attempt, work_of
from quietpath_workers.cache import RedisStore
from quietpath_workers.fingerprint import FINGERPRINT
from quietpath_workers.jobs import JobStore
from quietpath_workers.leases import FreeWorker, Leases, Room
from quietpath_workers.logs import event, log
from quietpath_workers.pausing import POLL_SECONDS
from quietpath_workers.records import FORMAT
from quietpath_workers.task_records import Change, Merge, StoredRun, Task
from quietpath_workers.trouble import REDIS_TROUBLE, Alarm

T = TypeVar("T")

_QUANTUM_SECONDS = 0.4  # the longest that a task's work keeps others waiting, and about what a slice takes
_MERGE_SECONDS = 0.2  # more, for its merge. Only that of a very large run needs so long
_RETRY_SECONDS = 0.25
# Paused tasks keep their arrays. A key may have half of what other keys leave, so one alone has room for the
# largest job, and some room is always left for the next key.
_PAUSED_BYTES = 2 * LIMITS.memory_bytes
_REMEMBERED_BYTES = 512 << 20  # for open jobs between their slices, besides the latest


@dataclass
class _Held:
    """A job whose arrays this worker holds."""

    work: AnyWork
    attempt: Attempt | None = None  # its task, from when that begins until it ends
    has_helpers: bool = False
    memory: float = 0.0  # estimated bytes, once the job has outlasted a quantum

    @property
    def ready_task(self) -> str:
        """Return the name of the job's paused task, or an empty string while that task is resting."""
        is_resting = self.attempt and time.monotonic() < self.attempt.rests_until
        return "" if is_resting else self.work.task.name


def take_turn() -> None:
    """Take one turn on this process's runner. This is the only function that rq may call."""
    Runner.current.take_turn()


class Runner:
    current: ClassVar["Runner"]

    def __init__(
        self, jobs: JobStore, store: RedisStore, draining: Callable[[], bool], estimator: str = FINGERPRINT
    ) -> None:
        self.name = f"{FORMAT}:{estimator}:{uuid.uuid4().hex}"  # as lua/records.lua reads it
        self.leases, self.store, self.draining = Leases(jobs, estimator), store, draining
        self.task: Task | None = None
        self.is_in_turn = False
        self.alarm = Alarm("This worker cannot work")
        self._next_task: Task | None = None  # leased by a commit, and so served even in a shutdown
        self._paused: dict[str, _Held] = {}  # by job
        self._remembered: dict[str, _Held] = {}  # the least recently served first

    def take_turn(self) -> None:
        self.is_in_turn = True
        try:
            while task := self._next_task or self._patiently(self._claim):
                self.task, self._next_task = task, None
                self._serve(task)
                self.task = self._next_task
        finally:
            self.task, self._next_task, self.is_in_turn = None, None, False
            for job_id in list(self._paused):  # any other worker may begin them again
                self._abandon(job_id)

    def forget_ended_jobs(self) -> None:
        """Release what this worker remembers of jobs that have ended.

        The heartbeat calls this, since a job may end elsewhere while this worker sleeps.
        """
        for job_id in (ended := self.leases.ended_among(list(self._remembered))):
            self._remembered.pop(job_id, None)
        if ended:
            gc.collect()  # an estimator's parts refer to one another

    def _claim(self) -> Task | None:
        """Lease and return a task, or None once this worker can get none and has none that is resting."""
        while not self.draining():
            for job_id in self.leases.ended_among(self._paused):
                self._abandon(job_id)
            paused = {job_id: held.ready_task for job_id, held in self._paused.items()}
            task = self.leases.claim(self.name, paused, self._room())
            if task or all(paused.values()):
                return task
            time.sleep(POLL_SECONDS)
        return None

    def _room(self) -> Room:
        held_by: Counter[str] = Counter()
        for held in self._paused.values():
            held_by[held.work.task.owner] += int(held.memory)
        free = _PAUSED_BYTES - held_by.total()
        return Room({owner: max(free - own, 0) / 2 for owner, own in held_by.items()}, free / 2)

    def _serve(self, task: Task) -> None:
        began = time.monotonic()
        outcome = self._guarded(task, lambda: self._work_on(task))
        seconds = time.monotonic() - began
        failure = self._guarded(task, lambda: self._commit(task, outcome, seconds))
        if failure is not None:  # of the merge
            self._commit(task, failure, seconds)

    def _work_on(self, task: Task) -> Change | Merge:
        """Work on the task for one quantum, and return the change or the merge to commit."""
        until = time.monotonic() + _QUANTUM_SECONDS
        if task.is_superfluous:
            self._abandon(task.job_id)
            return Change()
        held = self._paused.pop(task.job_id, None) or self._remembered.pop(task.job_id, None)
        held = held or _Held(work_of(task, self.store))
        held.work.take_up(task)
        attempt = held.attempt or Attempt(held.work)
        outcome = attempt.work(until)
        if outcome is None:
            return self._pause(task, held, attempt)
        if isinstance(outcome, Change):
            return self._finish(task, held, outcome)
        if held.attempt:  # its merge may be a paused one, which must be unwound if the job has ended
            self._paused[task.job_id] = held
        merge, until = outcome, time.monotonic() + _MERGE_SECONDS

        def merge_or_pause(stored: StoredRun | None) -> Change:
            """Merge the outcome into the stored run, or pause, and return the change.

            The commit calls this again whenever another worker's commit has come first.
            """
            self._paused.pop(task.job_id, None)
            self._remembered.pop(task.job_id, None)
            change = attempt.merge(merge, stored, until)
            return self._finish(task, held, change) if change else self._pause(task, held, attempt)

        return Merge(merge_or_pause, merge.legs)

    def _finish(self, task: Task, held: _Held, change: Change) -> Change:
        held.attempt = None
        self._remembered[task.job_id] = held
        return change

    def _pause(self, task: Task, held: _Held, attempt: Attempt) -> Change:
        room = self._room().of(task.owner)
        granted = held.memory if held.attempt else 0.0  # at its last pause
        self._paused[task.job_id], held.attempt = held, attempt
        held.memory = min(held.work.memory_needed(), LIMITS.memory_bytes)
        if held.memory > max(room, granted):
            self._abandon(task.job_id)
            return Change.put_off(task, held.memory)
        calls_helpers = task.name == task.job_id and held.work.has_pieces and not held.has_helpers
        held.has_helpers |= calls_helpers
        return Change.paused(task, self.name, task.helper_names() if calls_helpers else ())

    def _abandon(self, job_id: str) -> None:
        if (held := self._paused.pop(job_id, None)) and held.attempt:
            held.attempt.abandon()
            del held
            gc.collect()

    def _commit(self, task: Task, outcome: Change | Merge, seconds: float) -> None:
        committed = self._patiently(lambda: self.leases.commit(task, outcome, seconds, self._if_free()))
        change, self._next_task = (committed.change, committed.next_task) if committed else (None, None)
        if change and task.name not in change.tasks:  # a paused merge goes if its run was replaced
            self._abandon(task.job_id)
        if change is None or change.status or task.helps:
            self._forget(task.job_id)
        elif held := self._remembered.get(task.job_id):
            held.memory = held.memory or held.work.memory_needed()
            self._forget_the_oldest()
        if change and change.status:
            event(f"job {change.status}", job_id=task.job_id)

    def _if_free(self) -> FreeWorker | None:
        """Return this worker if a commit may claim its next task, or else None.

        Paused tasks need a check of their own before each claim.
        """
        return None if self._paused or self.draining() else FreeWorker(self.name, self._room())

    def _forget(self, job_id: str) -> None:
        was_long = bool((held := self._remembered.pop(job_id, None)) and held.memory)
        del held
        if was_long:
            gc.collect()

    def _forget_the_oldest(self) -> None:
        total = 0.0
        for job_id, held in list(self._remembered.items())[-2::-1]:
            total += held.memory
            if total > _REMEMBERED_BYTES:
                self._forget(job_id)

    def _guarded(self, task: Task, action: Callable[[], T]) -> T | Change:
        """Return the action's result, or the change that fails the job.

        A helper leaves failing to the job's own worker.
        """
        try:
            return action()
        except QuietpathError as error:
            failure = error
        except Exception:
            log.exception("job failed", extra={"fields": {"job_id": task.job_id}})
            failure = QuietpathError("The pricer failed on this request; the worker's log says how.")
        return Change() if task.helps else Change.failure(failure)

    def _patiently(self, action: Callable[[], T]) -> T | None:
        """Return the action's result, retrying while Redis is away or refuses.

        If the worker is shutting down, return None instead of retrying.
        """
        while True:
            try:
                return action()
            except REDIS_TROUBLE as error:
                self.alarm.ring(error)
            if self.draining():
                return None
            time.sleep(_RETRY_SECONDS)
