"""One round of a run: which paths of which legs it simulates, packed into slices that any worker may take.

A slice's edges depend on counted costs alone, so the result has the same bits however they are shared out.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Self

from quietpath.artifacts.session import Pins
from quietpath.engine.legs.simulator import SLICE_NANOSECONDS
from quietpath.estimators.bias import Source
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution


@dataclass(frozen=True)
class LegSpec:
    """All that a worker needs, beside the request, to make the same leg as any other worker does."""

    holdings: tuple[int, ...]
    scenarios: tuple[int, ...] = ()  # under which it takes their change; or none, for their value
    resolution: Resolution = DEFAULT_RESOLUTION
    attempt: int = 0  # only the first may reprice. A later one's paths replace an earlier one's
    # What the worker that opened it took from the cache.
    anchor: str | None = None
    pins: Pins = field(default_factory=dict)


@dataclass(frozen=True)
class Trial:
    """What a leg by another of `auto`'s offers must do, to take the place of the present one."""

    incumbent: LegSpec
    tolerances: dict[str, float]  # the leg's share of each
    with_bounded_bias: list[str]  # the estimates whose tolerances bound their bias too
    cost_to_beat: float  # counted nanoseconds


@dataclass(frozen=True)
class Span:
    """Some consecutive paths of one leg. With no `stop` it opens the leg, which then decides how many."""

    leg: int
    spec: LegSpec
    start: int = 0
    stop: int | None = None
    slice_paths: int = 0
    unchecked: frozenset[Source] = frozenset()
    trial: Trial | None = None

    @property
    def slices(self) -> int:
        return 1 if self.stop is None else math.ceil((self.stop - self.start) / self.slice_paths)

    def slice(self, number: int) -> Self:
        if self.stop is None:
            return self
        start = self.start + number * self.slice_paths
        return replace(self, start=start, stop=min(start + self.slice_paths, self.stop))


@dataclass(frozen=True)
class Plan:
    packs: list[list[Span]]  # each is one span of any length, or several short ones that make one slice
    first: int = 0  # the number of its first slice, among all the job's

    @classmethod
    def of(cls, costed: Iterable[tuple[Span, float]], first: int) -> Self:
        """Return the plan of these spans, given with their counted nanoseconds."""
        packs, nanoseconds_left = list[list[Span]](), 0.0
        for span, cost in costed:
            if nanoseconds_left <= 0 or span.slices > 1:
                packs.append([])
                nanoseconds_left = SLICE_NANOSECONDS if span.slices == 1 else 0.0
            packs[-1].append(span)
            nanoseconds_left -= cost
        return cls(packs, first)

    @property
    def stop(self) -> int:
        return self.first + sum(pack[0].slices for pack in self.packs)

    def spans(self, number: int) -> list[Span]:
        """Return the spans of the numbered slice, or none for a slice of another round."""
        number -= self.first
        for pack in self.packs:
            if 0 <= number < pack[0].slices:
                return [span.slice(number) for span in pack]
            number -= pack[0].slices
        return []
