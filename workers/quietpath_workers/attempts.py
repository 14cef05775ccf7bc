"""One attempt at a task, in two stages that may each be paused: the work itself, and its merge."""

from functools import partial

from quietpath.api.errors import QuietpathError
from quietpath_workers.cache import RedisStore
from quietpath_workers.calibration_work import CalibrationWork
from quietpath_workers.pausing import Pausable
from quietpath_workers.records import CALIBRATION, FORMAT
from quietpath_workers.task_records import Change, Merge, StoredRun, Task
from quietpath_workers.work import Work

AnyWork = Work | CalibrationWork


def work_of(task: Task, store: RedisStore) -> AnyWork:
    if task.job_format > FORMAT:
        raise QuietpathError("This job was stored by a later release than the worker's; upgrade the workers.")
    return CalibrationWork(task, store) if task.kind == CALIBRATION else Work(task, store)


class Attempt:
    def __init__(self, work: AnyWork) -> None:
        self._working = Pausable(work.perform)
        self._merging: Pausable[Change] | None = None
        self._merged_into: StoredRun | None = None

    @property
    def rests_until(self) -> float:
        return self._working.rests_until

    def work(self, until: float) -> Change | Merge | None:
        """Return the work's outcome, or None if it has paused at about the time `until`."""
        return self._working.resume(until)

    def merge(self, merge: Merge, stored: StoredRun | None, until: float) -> Change | None:
        """Return the change to the `stored` run, or None if the merge has paused.

        It begins again if another worker has changed that run since it began.
        """
        if stored != self._merged_into:
            self._abandon_merge()
        if not self._merging:
            self._merging, self._merged_into = Pausable(partial(merge.change, stored)), stored
        return self._merging.resume(until)

    def abandon(self) -> None:
        self._working.abandon()
        self._abandon_merge()

    def _abandon_merge(self) -> None:
        if self._merging:
            self._merging.abandon()
        self._merging = None
