"""The state of a run: rounds of paths, cut into slices that any worker may simulate in any order.

Slices are merged in order and their edges depend on counted costs alone, so the result has the same
bits however they were shared out. A run that measures too much bias begins again at a finer resolution.
"""

from dataclasses import dataclass, field
from typing import Any, Self

from quietpath.numerics.moments import Accumulator
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution


@dataclass
class Slice:
    start: int
    paths: int  # fewer than planned only if the time ran out
    accumulator: Accumulator
    seconds: float

    def to_json(self) -> list[Any]:
        return [self.start, self.paths, self.accumulator.to_json(), self.seconds]

    @classmethod
    def from_json(cls, stored: list[Any]) -> Self:
        return cls(stored[0], stored[1], Accumulator.from_json(stored[2]), stored[3])


@dataclass
class Run:
    target: int  # where this round ends
    slice_paths: int
    resolution: Resolution = DEFAULT_RESOLUTION
    paths: int = 0  # merged into the accumulator
    issued: int = 0  # handed out as slices
    unchecked_from: int | None = None  # the path of this round at which its check on steps ends, if it does
    accumulator: Accumulator = field(default_factory=Accumulator)
    waiting: dict[int, Slice] = field(default_factory=dict)  # finished before their turn, by start
    fallback: dict[str, Any] | None = None  # once it refines, the sharpest result so far, should time run out
    answer: dict[str, Any] | None = None  # its result, once it goes on only to sharpen an anchor
    wants_anchor: bool = False
    train_seconds: float = 0.0
    simulate_seconds: float = 0.0
    ended: bool = False
    out_of_time: bool = False

    def take(self, part: Slice) -> None:
        """Accept a slice. A repeat is harmless."""
        if part.start >= self.paths:
            self.waiting[part.start] = part
        while self.paths in self.waiting:
            self._merge(self.waiting.pop(self.paths))

    def begin_again(self, resolution: Resolution, target: int) -> None:
        self.resolution, self.target, self.unchecked_from = resolution, target, None
        self.paths = self.issued = 0
        self.accumulator, self.waiting = Accumulator(), {}

    def cut_short(self) -> None:
        """End now, with every path that has been simulated."""
        for start in sorted(self.waiting):
            self._merge(self.waiting.pop(start))
        self.ended = self.out_of_time = True

    def _merge(self, part: Slice) -> None:
        self.accumulator.merge(part.accumulator)
        self.paths += part.paths
        self.simulate_seconds += part.seconds

    def to_json(self) -> dict[str, Any]:
        waiting = [part.to_json() for part in self.waiting.values()]
        return {**vars(self), "accumulator": self.accumulator.to_json(), "waiting": waiting}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> Self:
        parsed: dict[str, Any] = {
            "resolution": Resolution(*stored["resolution"]),
            "accumulator": Accumulator.from_json(stored["accumulator"]),
            "waiting": {part.start: part for part in map(Slice.from_json, stored["waiting"])},
        }
        return cls(**stored | parsed)
