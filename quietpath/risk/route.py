"""What every way to a Greek has in common."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from quietpath.numerics.arrays import Cube, Vector
from quietpath.techniques.pricer import Sample

# By the estimate's name: [output, estimate and controls, path]; or a sweep's rows, which stand in for such.
Rows = dict[str, Any]


class Route(ABC):
    """One way to estimate the Greeks in `names` on the price's own draws."""

    names: Sequence[str]
    method: str  # as the reply names it
    cost: float  # counted, relative to the price's
    knows_of_all_paths = False  # whether it integrates over outcomes, so that no scatter means no error
    is_rough = False  # whether its variance may lie in paths that a small sample lacks altogether

    @abstractmethod
    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        """Return the Greeks' rows on the paths that are numbered from `start`, given the price's sample."""

    @abstractmethod
    def gains(self, name: str) -> Vector | float:
        """Return by how much each output of a Greek multiplies the rounding of a price."""


class FiniteDifference(Route):
    """A route that is off by a truncation error, which bumps of twice the width measure."""

    @abstractmethod
    def truncation(self, draws: Cube, start: int, rows: Rows) -> Rows:
        """Return a bound on the truncation error in each Greek, given its `rows` on these draws."""
