"""What passes between the job store and a worker: a task, and the change that comes of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Self

from quietpath.api.errors import QuietpathError
from quietpath.planning.resolution import Resolution
from quietpath_workers.records import FORMAT

_HELP = "help"
_MARK = ":f"  # and a job format end the name of a slice, since format 5


@dataclass(frozen=True)
class Lane:
    """Whose share a task counts against: its path in the scheduler's tree, and the scores along it."""

    names: Sequence[str] = ()
    scores: Sequence[float] = ()


@dataclass(frozen=True)
class Task:
    """Named ID to start a job, ID:START:STOP:RESOLUTION:f7 for a slice, or ID:help:N to help train it."""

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
