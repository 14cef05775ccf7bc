"""What repricing and scenarios ask of a contract: the per-path change of its estimates, shocked less base.

    V(moved) - V(base) = E[Y(moved, z) - Y(base, z)]

That holds for any estimator Y of the value. The best is the one that moves most smoothly with the market,
which is often not the best for the value itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Generic, NamedTuple, TypeVar

from quietpath.estimators.bias import Check, Valuation
from quietpath.numerics.arrays import Cube
from quietpath.planning.choice import Choice
from quietpath.problem import Problem
from quietpath.risk.finite_differences import usual_greek
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import Block, Pseudo

T = TypeVar("T")

LEDGER = "ledger"  # the rows of each cash flow, and of the probability of a stop at its time
FINEST = "finest "  # before a name: an American's rows on its finest dates, whose time steps are checked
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
    rows: Valuation  # which takes the draws of the longer grid
    checks: list[Check] | None  # of the Greeks; None if the two markets would take them differently
    path_cost: float  # counted nanoseconds
    distance: float
    methods: dict[str, str]  # of the Greeks
    price: Roughness
    greeks: Roughness = Roughness.JUMPS
    is_exact: bool = False  # whether every path gives the same
    # The sum of its two values, if it is a vanilla that is its own control on a surface.
    values_on_the_surface: float | None = None

    @property
    def longer(self) -> Problem:
        """Return the market that has more time steps, as the base has once a day has passed."""
        return self.base if self.base.steps >= self.shocked.steps else self.shocked

    def across_a_jump(self, name: str, output: int) -> float:
        """Return what one path would contribute to the change, if it lay across a jump or a kink.

        After a small move few paths do, and perhaps none that was drawn. The sample variance cannot show
        that.
        """
        is_greek = name in self.methods
        roughness = self.greeks if is_greek else self.price
        if self.is_exact or roughness is Roughness.SMOOTH:
            return 0.0
        size = self.base.product.usual_payoff(self.base.model)
        size *= usual_greek(self.shocked, name, output) if is_greek else 1.0
        return size * (1.0 if roughness is Roughness.JUMPS else min(self.distance, 1.0))


class BaseValuation(ABC):
    """A contract in its base market, with whatever was trained there."""

    problem: Problem
    choice: Choice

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


class LatestBlock(Generic[T]):
    """Remembers what was made of the latest draws, since every scenario needs the base market's own rows."""

    def __init__(self, make: Callable[[Cube, int], T]) -> None:
        self._make = make
        self._latest: tuple[Cube, T] | None = None

    def __call__(self, draws: Cube, start: int) -> T:
        if self._latest is None or self._latest[0] is not draws:
            self._latest = draws, self._make(draws, start)
        return self._latest[1]


class Side(NamedTuple):
    """One of a change's two markets."""

    rows: Valuation  # which takes its own draws
    checks: list[Check]
    methods: dict[str, str]
    own_draws: Callable[[Cube, int], Cube] = lambda draws, _: draws  # given those of the longer grid

    def checked_by(self, check: Check, block: Block) -> Rows:
        own = replace(block, draws=self.own_draws(block.draws, block.start), memo={})
        return check.difference(own, on_the_finest_dates(self.rows(own.draws, own.start)))


def checks_of_the_change(base: Side, shocked: Side) -> list[Check] | None:
    """Return the shocked market's checks less the base's, or None if their Greeks are taken differently."""
    sources = [[(check.source, check.share) for check in side.checks] for side in (base, shocked)]
    if base.methods != shocked.methods or sources[0] != sources[1]:
        return None

    def of_the_change(at_base: Check, there: Check) -> Check:
        def difference(block: Block, _: Rows) -> Rows:
            return less(shocked.checked_by(there, block), base.checked_by(at_base, block))

        return replace(at_base, difference=difference)

    return list(map(of_the_change, base.checks, shocked.checks))


def on_the_finest_dates(rows: Rows) -> Rows:
    """Return the rows, with an American's from its finest dates in place of the extrapolated ones."""
    return rows | {name.removeprefix(FINEST): each for name, each in rows.items() if name.startswith(FINEST)}


def less(shocked: Rows, base: Rows) -> Rows:
    """Return the shocked market's rows less the base market's. A cash flow since paid is left out."""
    if LEDGER in shocked:
        base = base | {LEDGER: base[LEDGER][-len(shocked[LEDGER]) :]}
    return {name: rows - base[name] for name, rows in shocked.items()}
