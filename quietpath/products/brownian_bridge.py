"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

For a log spot that goes from a to b with variance v, a barrier h beyond both, and a uniform U:

    the probability of no crossing    1 - exp(-2 (h - a) (h - b) / v)
    the maximum                  the h at which that probability is 1 - U

Where the variance moves with the spot, a path that reaches h has had another variance on its way than one
that goes straight. To first order, v is then the step's own plus skew x (h - (a + b) / 2).
"""

from dataclasses import dataclass
from typing import cast

import numpy as np

from quietpath.compiler.taped import Formula
from quietpath.graph.values import Value, exp, log, maximum, minimum, normal_cdf, sqrt
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.products.observables import Extreme

LEAST_VARIANCE = 1e-200  # stands in for zero, where the formulas reach their limits without 0 / 0
_LEAST_DISTANCE = 1e-12  # from the barrier, so that a path that ends on it has a time of crossing


def _bridges(paths: Paths) -> Bridges:
    return cast(DiffusionPaths, paths).bridges


@Formula
def _peak(starts: Value, ends: Value, variance: Value, skew: Value, draws: Value, side: Value) -> Value:
    """Return the bridge's extreme h, drawn from the uniform U = N(draws).

    With y = side (h - (a + b) / 2) and L = -log(U) / 2:  y^2 - (b - a)^2 / 4 = L (v + side skew y).
    """
    big_l = -minimum(log(maximum(normal_cdf(draws), TINY)), 0.0) / 2
    half_move = abs(ends - starts) / 2
    centre = big_l * side * skew / 2
    y = centre + sqrt(centre**2 + half_move**2 + big_l * variance)
    return (starts + ends) / 2 + side * maximum(y, half_move)


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    bridge_draws = 1

    def _evaluate(self, paths: Paths) -> Vector:
        """Take the extreme of the pieces' peaks, which are never short of their ends."""
        if not len(paths.draws):
            return super()._evaluate(paths)
        peaks = _peak(**_bridges(paths).arguments, side=self.side)
        return self.read(peaks[:, None], np.arange(len(peaks)))


def crossing_probability(
    start: Value, end: Value, variance: Value, skew: Value, h: Value, side: Value | float
) -> Value:
    distances = maximum(0.0, side * (h - start)) * maximum(0.0, side * (h - end))
    on_the_way = variance + skew * (h - (start + end) / 2)
    return exp(-2 * distances / maximum(LEAST_VARIANCE, on_the_way))


@Formula
def _no_crossing(starts: Value, ends: Value, variance: Value, skew: Value, h: Value, side: Value) -> Value:
    return 1 - crossing_probability(starts, ends, variance, skew, h, side)


def uncrossed(paths: Paths, log_barrier: float, side: float) -> Matrix:
    """Return the probability of staying short of the barrier in each step."""
    bridges = _bridges(paths)
    return bridges.over_pieces(_no_crossing(**bridges.arguments, h=log_barrier, side=side))


@Formula
def _growth_after_crossing(
    starts: Value, ends: Value, variance: Value, interest: Value, draws: Value, h: Value, side: Value
) -> Value:
    """Return what one unit paid at the crossing has grown to by the end of the piece.

    The time before a crossing, over the time after, is inverse Gaussian. Michael, Schucany and Haas (1976)
    draw it as its mean divided or multiplied by `ratio`. Here both roots are taken, each weighted.
    """
    before = maximum(0.0, side * (h - starts)) + _LEAST_DISTANCE
    after = abs(h - ends) + _LEAST_DISTANCE
    scatter = draws**2 * variance / (2 * before * after)
    ratio = 1 + scatter + sqrt(scatter * (2 + scatter))
    early = before / (before + after * ratio)  # as shares of the piece
    late = before * ratio / (before * ratio + after)
    return (ratio * exp(interest * (1 - early)) + exp(interest * (1 - late))) / (ratio + 1)


def growth_after_crossing(paths: Paths, log_barrier: float, side: float) -> Matrix:
    """Return what one unit paid at the first crossing has grown to by its step's end, if there is one."""
    bridges = _bridges(paths)
    within_piece = _growth_after_crossing(**bridges.arguments, h=log_barrier, side=side)
    if bridges.pieces == 1:
        return within_piece
    probabilities = _no_crossing(**bridges.arguments, h=log_barrier, side=side)
    grown = bridges.by_step_end(within_piece * (1 - probabilities), probabilities)
    return grown / (1 - bridges.over_pieces(probabilities) + TINY)
