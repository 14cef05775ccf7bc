"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

For a log spot that goes from a to b with variance v, a barrier h beyond both, and a uniform U:

    the chance of no crossing    1 - exp(-2 (h - a) (h - b) / v)
    the maximum                  the h at which that chance is 1 - U

Where the variance moves with the spot, a path that reaches h has had another variance on its way than one
that goes straight. To first order, v is then the step's own plus skew x (h - (a + b) / 2).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from quietpath.compiler.recurrence import Recurrence, Results
from quietpath.compiler.tape import VALUE, Tape
from quietpath.graph.values import Value, exp, log, maximum, minimum, normal_cdf, sqrt
from quietpath.models.adjoint import Adjoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.products.observables import Extreme

LEAST_VARIANCE = 1e-200  # stands in for zero, where the formulas reach their limits without 0 / 0
_LEAST_DISTANCE = 1e-12  # from the barrier, so that a path that ends on it has a time of crossing

OfBridges = Callable[[Bridges, Tape], Matrix]  # a value for each piece, made by formulas on the tape


def _bridges(paths: Paths) -> Bridges:
    assert isinstance(paths, DiffusionPaths)
    return paths.bridges


def _formula_of(formula: Recurrence, bridges: Bridges, tape: Tape, **terms: float) -> Matrix:
    return tape.apply(formula, **bridges.arguments, **terms)


def pull_back_bridges(
    function: OfBridges, seeds: Matrix, steps: slice, adjoint: Adjoint, discounts: bool = False
) -> None:
    """Pull back seeds x a function of each step's own bridge. It reads the interest, if it `discounts`."""
    bridges, tape, log_spot = adjoint.paths.bridges.of_steps(steps), Tape(), adjoint.log_spot[:, 0]
    function(bridges, tape)
    inputs = [
        (bridges.starts, log_spot[:-1][steps]),
        (bridges.ends, log_spot[1:][steps]),
        (bridges.variance, adjoint.bridge_variance[steps, 0]),
        (bridges.skew, adjoint.skew[steps]),
    ]
    if not discounts:
        tape.pull_back(seeds, inputs)
        return
    interest, nodes = np.zeros(seeds.shape), np.arange(steps.start, steps.stop)
    tape.pull_back(seeds, [*inputs, (bridges.interest, interest)])
    # To earn a step's interest is to be paid at its start, and to pay at its end.
    adjoint.pay(nodes, interest)
    adjoint.pay(nodes + 1, -interest)


@Recurrence
def _peak(
    starts: Value, ends: Value, variance: Value, skew: Value, draws: Value, side: Value, **_: Value
) -> Results:
    """With y = side (h - (a + b) / 2) and L = -log(U) / 2:  y^2 - (b - a)^2 / 4 = L (v + side skew y)."""
    big_l = -minimum(log(maximum(normal_cdf(draws), TINY)), 0.0) / 2
    half_move = abs(ends - starts) / 2
    centre = big_l * side * skew / 2
    y = centre + sqrt(centre**2 + half_move**2 + big_l * variance)
    return {VALUE: (starts + ends) / 2 + side * maximum(y, half_move)}


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    bridge_draws = 1

    def _peaks(self, bridges: Bridges, tape: Tape) -> Matrix:
        """Return the log of each piece's own extreme."""
        return _formula_of(_peak, bridges, tape, side=self.side)

    def _of_peaks(self, paths: Paths) -> tuple[Extreme, Matrix]:
        """Return the same extreme taken over the pieces' peaks, and those peaks as if they were log spots."""
        peaks = self._peaks(_bridges(paths), Tape())
        return Extreme(np.arange(len(peaks)), self.weights, self.side, self.running), peaks[:, None]

    def _evaluate(self, paths: Paths) -> Vector:
        at_nodes, (between, peaks) = super()._evaluate(paths), self._of_peaks(paths)
        return self.side * np.maximum(self.side * at_nodes, self.side * between.read(peaks, between.nodes))

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        between, peaks = self._of_peaks(adjoint.paths)
        seeds = between.slopes(peaks, between.nodes, weights)[:, 0]
        pull_back_bridges(self._peaks, seeds, slice(0, adjoint.steps), adjoint)


def crossing_chance(
    start: Value, end: Value, variance: Value, skew: Value, h: Value, side: Value | float
) -> Value:
    distances = maximum(0.0, side * (h - start)) * maximum(0.0, side * (h - end))
    on_the_way = variance + skew * (h - (start + end) / 2)
    return exp(-2 * distances / maximum(LEAST_VARIANCE, on_the_way))


@Recurrence
def _no_crossing(
    starts: Value, ends: Value, variance: Value, skew: Value, h: Value, side: Value, **_: Value
) -> Results:
    return {VALUE: 1 - crossing_chance(starts, ends, variance, skew, h, side)}


def uncrossed(log_barrier: float, side: float) -> OfBridges:
    """Return the function that gives each piece's chance of staying short of the barrier."""
    return partial(_formula_of, _no_crossing, h=log_barrier, side=side)


def keep_uncrossed(paths: Paths, log_barrier: float, side: float, chance: Matrix) -> None:
    """Multiply `chance` by that of staying short of the barrier in each step."""
    bridges = _bridges(paths)
    by_piece = uncrossed(log_barrier, side)(bridges, Tape())
    for piece in range(bridges.pieces):
        chance *= by_piece[piece :: bridges.pieces]


@Recurrence
def _growth_after_crossing(
    starts: Value,
    ends: Value,
    variance: Value,
    interest: Value,
    draws: Value,
    h: Value,
    side: Value,
    **_: Value,
) -> Results:
    """The time before a crossing, over the time after, is inverse Gaussian. Michael, Schucany and Haas (1976)
    draw it as its mean divided or multiplied by `ratio`. Here both roots are taken, with their chances."""
    before = maximum(0.0, side * (h - starts)) + _LEAST_DISTANCE
    after = abs(h - ends) + _LEAST_DISTANCE
    scatter = draws**2 * variance / (2 * before * after)
    ratio = 1 + scatter + sqrt(scatter * (2 + scatter))
    early = before / (before + after * ratio)  # as shares of the piece
    late = before * ratio / (before * ratio + after)
    return {VALUE: (ratio * exp(interest * (1 - early)) + exp(interest * (1 - late))) / (ratio + 1)}


def growth_within_piece(log_barrier: float, side: float) -> OfBridges:
    """Return the function that gives what one unit paid at a crossing has grown to by its piece's end."""
    return partial(_formula_of, _growth_after_crossing, h=log_barrier, side=side)


def growth_after_crossing(paths: Paths, log_barrier: float, side: float) -> Matrix:
    """Return what one unit paid at the first crossing has grown to by its step's end, if there is one."""
    bridges = _bridges(paths)
    within_piece = growth_within_piece(log_barrier, side)(bridges, Tape())
    if bridges.pieces == 1:
        return within_piece
    by_step = -1, bridges.pieces, paths.count
    chances = uncrossed(log_barrier, side)(bridges, Tape()).reshape(by_step)
    first_crossing = -np.diff(np.cumprod(chances, axis=1), axis=1, prepend=1.0)
    interest = bridges.interest.reshape(by_step)
    after_piece = np.exp(interest.sum(axis=1, keepdims=True) - interest.cumsum(axis=1))
    growth = after_piece * within_piece.reshape(by_step)
    return np.sum(first_crossing * growth, axis=1) / (first_crossing.sum(axis=1) + TINY)
