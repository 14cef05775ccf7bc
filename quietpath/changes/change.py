"""What repricing and scenarios ask of a contract: the per-path change of its estimates, shocked less base.

    V(moved) - V(base) = E[Y(moved, z) - Y(base, z)]

That holds for any estimator Y of the value. The best is the one that moves most smoothly with the market,
which is often not the best for the value itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

from quietpath.estimators.bias import Rows
from quietpath.numerics.arrays import Cube
from quietpath.problem import Problem
from quietpath.risk.finite_differences import usual_greek
from quietpath.techniques.samplers import Pseudo

# Further rows that a reply needs, beside the price and the Greeks.
LEDGER, DUAL, BERMUDAN = "ledger", "dual", "bermudan"
LEDGER_PATHS = 4096  # only the first paths give the change of each cash flow, of which there may be hundreds


class Roughness(Enum):
    """Of one path's estimate, as a function of the market."""

    SMOOTH = auto()
    CORNERS = auto()
    JUMPS = auto()


@dataclass(frozen=True)
class Change:
    base: Problem
    shocked: Problem
    rows: Callable[[Cube, int], Rows]  # given the longer grid's draws, and the number of their first path
    path_cost: float  # counted nanoseconds
    distance: float
    methods: dict[str, str] | None  # of the Greeks; None if the two markets would take them differently
    price: Roughness
    greeks: Roughness = Roughness.JUMPS
    is_exact: bool = False  # whether every path gives the same

    def unseen(self, name: str, output: int, paths: float) -> float:
        """Return what one more path might add to the change, if it lay across a jump or a kink.

        After a small move few paths do, and perhaps none that was drawn. The sample variance cannot show
        that.
        """
        is_greek = name in (self.methods or ())
        roughness = self.greeks if is_greek else self.price
        if self.is_exact or roughness is Roughness.SMOOTH:
            return 0.0
        size = self.base.product.usual_payoff(self.base.model)
        size *= usual_greek(self.shocked, name, output) if is_greek else 1.0
        return size * (1.0 if roughness is Roughness.JUMPS else min(self.distance, 1.0)) / paths


class BaseValuation(ABC):
    """A contract in its base market, with whatever was trained there."""

    problem: Problem

    @abstractmethod
    def change_to(self, shocked: Problem, how_far: float | None = None) -> Change:
        """Return the change from the base market to the shocked one.

        On a check's time grid, `how_far` is the distance on the main grid, so that both choose the same
        estimator.
        """

    @abstractmethod
    def sampler(self, grid: Problem) -> Pseudo:
        """Return a sampler that suits this contract's changes, on the time grid of `grid`."""

    @abstractmethod
    def on(self, grid: Problem) -> "BaseValuation":
        """Return the same valuation on another time grid, for a check on the time steps."""

    def forget_moves(self) -> None:
        """Release whatever has been kept of the shocked markets."""
        return


class LatestBlock:
    """Remembers what was made of the latest draws, since every scenario needs the base market's own rows."""

    def __init__(self, make: Callable[[Cube, int], Rows]) -> None:
        self._make = make
        self._latest: tuple[Cube, Rows] | None = None

    def __call__(self, draws: Cube, start: int) -> Rows:
        if self._latest is None or self._latest[0] is not draws:
            self._latest = draws, self._make(draws, start)
        return self._latest[1]


def less(shocked: Rows, base: Rows) -> Rows:
    """Return the shocked market's rows less the base market's. A cash flow since paid is left out."""
    if LEDGER in shocked:
        base = base | {LEDGER: base[LEDGER][-len(shocked[LEDGER]) :]}
    return {name: rows - base[name] for name, rows in shocked.items()}
