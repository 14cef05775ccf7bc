"""What passes between the job store and a worker: a task, and the change that comes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

from quietpath.api.errors import QuietpathError

_HELP = "help"
_RUN = ":r"  # and the job's count of restarts end the name of a slice, and so say which run issued it


@dataclass(frozen=True)
class Lane:
    """Whose share a task counts against: its path in the scheduler's tree, and the scores along it."""

    names: Sequence[str] = ()
    scores: Sequence[float] = ()


@dataclass(frozen=True)
class Task:
    """Named ID to start a job, ID:NUMBER:rN for a slice, or ID:help:N to help train it."""

    name: str
    lane: Lane
    workers: int
    job_format: int
    kind: str
    request: bytes
    owner: str
    cache_scope: str
    spent: float  # seconds in which some worker has been on the job
    training: str  # the plan of its present round, with what its legs borrowed; empty until it has started
    estimator: str  # the fingerprint of the worker that has leased the task
    run_estimator: str  # that of the stored run; empty if there is no run, or if its job format had none
    restarts: int  # how often a run of the job has been replaced by another estimator's
    assets: Sequence[bytes] = ()  # of the request's market

    @property
    def job_id(self) -> str:
        return self.name.split(":")[0]

    @property
    def helps(self) -> bool:
        return f":{_HELP}:" in self.name

    @property
    def slice_number(self) -> int | None:
        """Return a slice's number among the job's, or None for any other task."""
        _, *parts = self.name.split(":")
        return int(parts[0]) if parts and not self.helps else None

    @property
    def is_outdated(self) -> bool:
        """Return whether it is a slice of another estimator's run, which this worker must begin again."""
        return self.slice_number is not None and self.run_estimator != self.estimator

    @property
    def is_superfluous(self) -> bool:
        """Return whether it would begin a run that has been begun, or is a slice of one that is replaced."""
        if self.slice_number is None:
            return bool(self.training)
        return int(self.name.partition(_RUN)[2] or 0) != self.restarts

    @property
    def restarts_after(self) -> int:
        """Return the job's count of restarts once this task's outcome is stored."""
        return self.restarts + self.is_outdated

    def slice_name(self, number: int) -> str:
        """Return the name of the task for a slice of this job.

        A job's tasks are taken in the order of their names, so the number has a fixed width.
        """
        return f"{self.job_id}:{number:013}{_RUN}{self.restarts_after}"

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
        """Return the change that queues a paused task, which only this worker can take while it lives."""
        return cls({f"holder:{task.name}": worker}, [task.name, *helpers])

    @classmethod
    def put_off(cls, task: Task, memory: float = 0) -> Self:
        """Return the change that has a task begin again, on a worker with `memory` bytes free to pause it."""
        return cls({f"needs:{task.name}": str(memory)}, [task.name])


@dataclass(frozen=True)
class StoredRun:
    run: bytes
    sums: dict[int, bytes]  # of the legs that a merge adds to


def sums_field(leg: int) -> str:
    """Return the field of a job's record that holds one leg's sums."""
    return f"sums:{leg}"


@dataclass(frozen=True)
class Merge:
    """A change that depends on the job's stored run, and so is worked out again if that has changed."""

    change: Callable[[StoredRun | None], Change]
    legs: Sequence[int] = ()  # whose sums it reads
