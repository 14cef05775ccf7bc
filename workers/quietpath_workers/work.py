"""One job as one worker knows it: its request, its deadline, and how it tells the job store of its work."""

import gc
import json
import time
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from pydantic_core import from_json, to_json

from quietpath.api.errors import QuietpathError
from quietpath.api.requests import Instructions
from quietpath.api.results import Progress, Result
from quietpath.artifacts.pieces import Share, alone
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.planning.migration import migrated_job
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.records import FORMAT, stored_request
from quietpath_workers.task_records import Change, Merge, Task

INLINE_SECONDS = 0.25  # a job that is done by then never becomes slices
_MOST_WAITING = 64  # slices that have finished ahead of a slow one


class Work(ABC):
    def __init__(self, task: Task, store: RedisStore, kind: type[Instructions]) -> None:
        if task.job_format > FORMAT:
            raise QuietpathError(
                "This job was stored by a later release than the worker's; upgrade the workers."
            )
        if task.job_format < FORMAT:
            self.request = kind.model_validate(migrated_job(json.loads(task.request)))
        else:
            self.request = kind.model_validate_json(task.request)
        self.has_pieces = False  # whether its training could be shared out
        self._store = store.scoped(task.cache_scope)
        self._is_rebuilding = False  # what the first worker trained, without which there is no result
        self.take_up(task)

    def take_up(self, task: Task) -> None:
        """Make `task` the present one, and set the deadline from the time that the job has left.

        This is done at each claim, since other workers may have spent the job's time too.
        """
        self.task = task
        self._deadline = time.monotonic() + self.request.max_seconds - task.spent

    @abstractmethod
    def perform(self) -> Change | Merge:
        """Perform the present task, and return its change to the job or its merge."""

    @abstractmethod
    def memory_needed(self) -> float:
        """Return roughly how many bytes the present task holds."""

    def artifacts(self, store: Store, share: Share = alone) -> Artifacts:
        return Artifacts(store, self.request.cache, self._checkpoint, share=share)

    def room_for_slices(self, in_flight: int, waiting: int) -> int:
        """Return how many more slices to issue: enough to keep every worker busy."""
        return 0 if waiting > _MOST_WAITING else max(self.task.workers + 1 - in_flight, 0)

    @staticmethod
    def unless_started(change: Change) -> Merge:
        """Store the start of a run, unless a retry of the task has stored one already."""
        return lambda stored: Change() if stored else change

    @staticmethod
    def read_run(stored: bytes | None) -> Any:
        """Parse a stored run. It may have a million lists, which the collector would scan many times."""
        gc.disable()
        try:
            return from_json(stored or b"")
        finally:
            gc.enable()

    def going_on(self, run: Any, progress: Progress, training: Any, slices: Sequence[str]) -> Change:
        """Return the change that stores an unfinished run and queues its `slices`.

        `training` is what another worker needs before it can take a slice.
        """
        stored = to_json(run).decode()  # which may be megabytes; `json` takes five times as long
        fields = {"run": stored, "progress": progress.to_json(), "training": json.dumps(training)}
        fields |= {"estimator": self.task.estimator, "restarts": str(self.task.restarts_after)}
        if self.task.job_format < FORMAT:
            fields["request"] = stored_request(self.request)
        return Change({"format": str(FORMAT)} | fields, slices)

    @staticmethod
    def succeeded(result: Result, simulated_paths: int | None = None) -> Change:
        paths = result.paths * bool(result.seconds.simulate) if simulated_paths is None else simulated_paths
        counts = {
            "paths": paths,
            "seconds:train": result.seconds.train,
            "seconds:simulate": result.seconds.simulate,
        }
        return Change({"format": str(FORMAT), "result": result.to_json()}, (), counts, "succeeded")

    def _checkpoint(self) -> None:
        pausing.give_way()
        if self._late() and not self._is_rebuilding:
            raise out_of_time_in_training(self.request)

    def _late(self) -> bool:
        return time.monotonic() > self._deadline
