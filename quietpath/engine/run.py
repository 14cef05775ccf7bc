"""The state of a run. A job is a sum of independent legs, and each leg draws one sequence of paths.

A leg's slices are merged in the order of their paths, whatever order they arrive in. A leg that measures too
much bias, or whose repricing would not pay, begins again as a new attempt.
"""

from dataclasses import dataclass, field, replace
from enum import StrEnum, auto
from typing import Annotated, Any

from pydantic import PlainSerializer, PlainValidator

from quietpath.api.results import CacheStatus, CacheUse
from quietpath.artifacts import records
from quietpath.artifacts.store import Place
from quietpath.engine.legs.findings import Findings
from quietpath.engine.plan import LegSpec, Plan, Span
from quietpath.numerics.moments import Accumulator

StoredMoments = Annotated[
    Accumulator, PlainValidator(Accumulator.from_json), PlainSerializer(Accumulator.to_json)
]


@dataclass
class Leg:
    spec: LegSpec
    target: int = 0  # the path at which its present round ends
    checked_paths: int = 0  # on which its time steps have been checked
    findings: Findings | None = None  # from all the paths that are merged
    fallback: Findings | None = None  # the sharpest of its earlier attempts, should the time run out
    answer: Findings | None = None  # what the reply gives, once it goes on only to sharpen an anchor
    place: Place | None = None  # among the anchors, if it may have one
    wants_an_anchor: bool = True
    cache: CacheUse = field(default_factory=lambda: CacheUse(status="off"))
    has_given_up: bool = False  # its repricing
    tried: list[str] = field(default_factory=list)  # the offers of `auto` that have had a pilot run

    def begin_again(self, **changes: Any) -> None:
        """Begin a new attempt, with these changes to its spec."""
        self.spec = replace(self.spec, attempt=self.spec.attempt + 1, anchor=None, pins={}, **changes)
        self.target = self.checked_paths = 0
        self.findings, self.has_given_up = None, False


@dataclass(frozen=True)
class Part:
    """What one span of a slice has left. It has findings unless it has moments that must first be merged."""

    paths: int
    moments: StoredMoments | None = None
    findings: Findings | None = None


@dataclass
class Sums:
    """One leg's merged paths. They are far larger than its findings, so they are stored apart."""

    paths: int = 0
    moments: StoredMoments | None = None
    measured: Findings | None = None  # with their cells, for a leg that keeps no moments
    waiting: dict[int, Part] = field(default_factory=dict)  # by first path, if they came before their turn

    def take(self, start: int, part: Part) -> None:
        self.waiting[start] = part
        while self.paths in self.waiting:
            self._merge(self.waiting.pop(self.paths))

    def take_all(self) -> None:
        """Merge the parts that are waiting, though some paths before theirs will never come."""
        for start in sorted(self.waiting):
            self._merge(self.waiting.pop(start))

    def _merge(self, part: Part) -> None:
        self.paths += part.paths
        if part.moments is None:
            assert part.findings
            self.measured = self.measured.averaged_with(part.findings) if self.measured else part.findings
        elif self.moments is None:
            self.moments = part.moments
        else:
            self.moments.merge(part.moments)


@dataclass(frozen=True)
class Opening:
    """What the worker that opens a leg decides for all the others."""

    spec: LegSpec
    target: int
    place: Place | None
    cache: CacheUse


class Setback(StrEnum):
    """Why a span was given up."""

    LOST_ITS_TRIAL = auto()
    ANCHOR_DOES_NOT_SUIT = auto()  # so what the leg has found may be wrong
    ANCHOR_IS_LOST = auto()  # but what the leg has found still stands


@dataclass(frozen=True)
class Outcome:
    span: Span
    wanted_paths: int = 0
    part: Part | None = None  # None if the time ran out first, or if it gave up
    opening: Opening | None = None
    setback: Setback | None = None

    @property
    def is_whole(self) -> bool:
        """Return False if the time ran out before all of the span's paths were done."""
        return self.setback is not None or (self.part is not None and self.part.paths == self.wanted_paths)


@dataclass
class Slice:
    number: int
    outcomes: list[Outcome] = field(default_factory=list)
    train_seconds: float = 0.0
    simulate_seconds: float = 0.0
    cost: float = 0.0  # of its paths, in counted nanoseconds
    lookups: list[tuple[str, CacheStatus]] = field(default_factory=list)  # by the kind of artifact
    ran_out_in_training: bool = False


@dataclass
class Run:
    legs: list[Leg]
    plan: Plan
    issued: int = 0  # slices
    pending: list[int] = field(default_factory=list)  # the numbers of those that have not come back
    sums: dict[int, Sums] = field(default_factory=dict)  # by leg. A worker reads only those that it adds to
    train_seconds: float = 0.0
    simulate_seconds: float = 0.0
    ended: bool = False
    out_of_time: bool = False
    ran_out_in_training: bool = False

    @property
    def is_sharpening(self) -> bool:
        return any(leg.answer for leg in self.legs)

    def written(self) -> str:
        """Return the run as text, without its sums. Each leg has a line, so that it can pause."""
        return "\n".join(map(records.written, [replace(self, legs=[], sums={}), *self.legs]))

    @classmethod
    def read(cls, text: bytes) -> "Run":
        first, *legs = text.split(b"\n")
        return replace(records.read(cls, first), legs=[records.read(Leg, each) for each in legs])
