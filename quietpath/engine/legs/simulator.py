"""What the run loop asks of a leg once it is trained."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from quietpath.engine.legs.findings import Findings, Pace
from quietpath.estimators.bias import Source
from quietpath.models.shared_paths import SharedPaths
from quietpath.numerics.arrays import power_of_two_below
from quietpath.numerics.moments import Accumulator

Late = Callable[[], bool]  # says whether the job's time is up

SLICE_NANOSECONDS = 4e8  # of counted cost: under a second on a slow core
SHARED_COST = 0.05  # of its own path's, for a position that reads paths which another has made
GRAIN = 256  # paths. Rounds end on a multiple of this, which suits vector lanes, pairs and scrambles
# A leg of many estimates fits their controls in each slice, and keeps only their cells' means. So its slices
# are longer, which Sobol points gain from, and have enough paths for a cell's mean to be nearly normal.
_MEASURED_SLICE_NANOSECONDS, MEASURED_GRAIN = 2.5e9, 1024


@dataclass(frozen=True)
class Simulated:
    """Some consecutive paths of one leg: as moments, which merge exactly, or else already measured."""

    paths: int  # fewer than were asked for only if the time ran out
    moments: Accumulator | None = None
    findings: Findings | None = None


class WouldNotPayError(Exception):
    """A leg cannot be repriced from its anchor, and should run cold."""


class LostAnchorError(Exception):
    """The cache has lost a leg's anchor since the leg was opened, so it must run cold."""


class Simulator(ABC):
    """A trained, immutable recipe: the same paths always give the same numbers."""

    pace: Pace

    @abstractmethod
    def simulate(self, start: int, stop: int, unchecked: frozenset[Source], late: Late) -> Simulated:
        """Simulate paths from `start`: one block, and then more until `stop` or until it is `late`."""

    def findings(self, moments: Accumulator, paths: int) -> Findings:
        """Measure the merged moments of its slices, if it gives any."""
        raise NotImplementedError


def measured_slice_paths(path_cost: float, least: int) -> int:
    """Return the paths in a slice of a leg whose slices are each measured by themselves."""
    return max(power_of_two_below(_MEASURED_SLICE_NANOSECONDS / max(path_cost, 1e-3)), MEASURED_GRAIN, least)


def blocks(
    start: int, stop: int, size: int, late: Late, shared: SharedPaths | None
) -> Iterator[tuple[int, int]]:
    """Yield each block's first path and its number of paths. Any `shared` paths are kept for one block."""
    try:
        for first in range(start, stop, size):
            if first > start and late():
                return
            if shared:
                shared.begin_block()
            yield first, min(size, stop - first)
    finally:
        if shared:
            shared.end()
