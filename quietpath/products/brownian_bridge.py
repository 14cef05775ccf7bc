"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

For a log spot that goes from a to b with variance v, a barrier h beyond both, and a uniform U:

    the chance of no crossing    1 - exp(-2 (h - a) (h - b) / v)
    the maximum                  the h at which that chance is 1 - U

Where the variance moves with the spot, a path that reaches h has had another variance on its way than one
that goes straight. To first order, v is then the step's own plus skew x (h - (a + b) / 2).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges, BridgeSeeds
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import TINY, exp, log, norm_cdf
from quietpath.numerics.groups import for_each_path
from quietpath.numerics.jit import kernel
from quietpath.numerics.slopes import local_slopes
from quietpath.products.observables import Extreme

_LEAST_DISTANCE = 1e-12  # from the barrier, so that a path that ends on it has a time of crossing


def _bridges(paths: Paths) -> Bridges:
    assert isinstance(paths, DiffusionPaths)
    return paths.bridges


def pull_back_bridges(
    function: Callable[[Bridges], Matrix],
    seeds: Matrix,
    steps: slice,
    adjoint: Adjoint,
    discounts: bool = False,
) -> None:
    """Of seeds x a function of each step's own bridge. It reads the interest too, if it `discounts`."""
    bridges = adjoint.paths.bridges.of_steps(steps)
    deviation = math.sqrt(bridges.variance.mean())
    scales = {"starts": deviation, "ends": deviation, "variance": deviation**2, "skew": deviation}
    scales |= {"interest": 1.0} if discounts else {}

    def moved(*arrays: Matrix) -> Matrix:
        changes: dict[str, Any] = dict(zip(scales, arrays, strict=True))
        return function(replace(bridges, **changes))

    slopes = local_slopes(moved, [getattr(bridges, name) for name in scales], list(scales.values()))
    starts, ends, variance, skew, *interest = (seeds * slope for slope in slopes)
    adjoint.paths.seed_bridges(adjoint, steps, BridgeSeeds(starts, ends, variance, skew))
    for each in interest:  # to earn a step's interest is to be paid at its start, and to pay at its end
        nodes = np.arange(steps.start, steps.stop)
        adjoint.pay(nodes, each)
        adjoint.pay(nodes + 1, -each)


@kernel
def _peaks(
    starts: Matrix, ends: Matrix, variance: Matrix, skew: Matrix, draws: Matrix, side: float, peaks: Matrix
) -> None:
    """With y = side (h - (a + b) / 2) and L = -log(U) / 2:  y^2 - (b - a)^2 / 4 = L (v + side skew y)."""
    for piece in range(len(starts)):
        a, b, v, z, peak = starts[piece], ends[piece], variance[piece], draws[piece], peaks[piece]
        lean = for_each_path(skew[piece], peak.size)
        for p in range(peak.size):
            big_l = -0.5 * min(log(max(norm_cdf(z[p]), TINY)), 0.0)
            half_move, centre = 0.5 * abs(b[p] - a[p]), 0.5 * big_l * side * lean[p]
            y = centre + math.sqrt(centre * centre + half_move * half_move + big_l * v[p])
            peak[p] = 0.5 * side * (a[p] + b[p]) + max(y, half_move)


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    bridge_draws = 1

    def _bridge_scores(self, bridges: Bridges) -> Matrix:
        peaks, draws = np.empty(bridges.starts.shape), np.ascontiguousarray(bridges.draws)
        _peaks(bridges.starts, bridges.ends, bridges.variance, bridges.skew, draws, self.side, peaks)
        return peaks

    def _evaluate(self, paths: Paths) -> Vector:
        at_nodes = self.side * np.log(super()._evaluate(paths) + TINY)
        between = self._bridge_scores(_bridges(paths)).max(axis=0, initial=-np.inf)
        return np.exp(self.side * np.maximum(at_nodes, between))

    def pull_back(self, weights: Vector, adjoint: Adjoint) -> None:
        seeds = self.side * self.at_the_best(self._bridge_scores(adjoint.paths.bridges), weights)
        pull_back_bridges(self._bridge_scores, seeds, slice(0, adjoint.steps), adjoint)


@kernel
def _no_crossing(
    starts: Matrix, ends: Matrix, variance: Matrix, skew: Matrix, h: float, side: float, chance: Matrix
) -> None:
    """Multiplies each row of `chance` by the chances of its own equal share of the pieces."""
    for piece in range(len(starts)):
        a = starts[piece]
        b = ends[piece]
        v = variance[piece]
        lean = for_each_path(skew[piece], starts.shape[1])
        out = chance[piece * len(chance) // len(starts)]
        for p in range(out.size):
            room = max(side * (h - a[p]), 0.0) * max(side * (h - b[p]), 0.0)
            on_the_way = v[p] + lean[p] * (h - 0.5 * (a[p] + b[p]))
            out[p] *= 1.0 - exp(-2.0 * room / max(on_the_way, 1e-200))


def keep_uncrossed(paths: Paths, log_barrier: float, side: float, chance: Matrix) -> None:
    """Multiply `chance` by that of staying short of the barrier, in each step or in each of their pieces."""
    bridges = _bridges(paths)
    _no_crossing(bridges.starts, bridges.ends, bridges.variance, bridges.skew, log_barrier, side, chance)


@kernel
def _no_crossing_back(
    starts: Matrix,
    ends: Matrix,
    variance: Matrix,
    skew: Matrix,
    h: float,
    side: float,
    seeds: Matrix,
    slopes: Cube,
) -> None:
    """Fills `slopes` with the seeds on the starts, the ends, the variance and the skew."""
    for step in range(len(starts)):
        a, b, v, seed = starts[step], ends[step], variance[step], seeds[step]
        lean = for_each_path(skew[step], seed.size)
        a_bar, b_bar, v_bar, skew_bar = slopes[0, step], slopes[1, step], slopes[2, step], slopes[3, step]
        for p in range(seed.size):
            before, after, reach = side * (h - a[p]), side * (h - b[p]), h - 0.5 * (a[p] + b[p])
            rate = 2.0 / max(v[p] + lean[p] * reach, 1e-200)
            exponent = rate * before * after
            room_bar = seed[p] * rate * exp(-exponent) if min(before, after) > 0.0 else 0.0
            v_bar[p] = -0.5 * room_bar * exponent
            a_bar[p] = -side * room_bar * after - 0.5 * lean[p] * v_bar[p]
            b_bar[p] = -side * room_bar * before - 0.5 * lean[p] * v_bar[p]
            skew_bar[p] = v_bar[p] * reach


def pull_back_uncrossed(log_barrier: float, side: float, seeds: Matrix, adjoint: Adjoint) -> None:
    """Of seeds x each step's chance of staying short of the barrier."""
    bridges, slopes = adjoint.paths.bridges, np.empty((4, *seeds.shape))
    given = bridges.starts, bridges.ends, bridges.variance, bridges.skew
    _no_crossing_back(*given, log_barrier, side, seeds, slopes)
    adjoint.paths.seed_bridges(adjoint, slice(None), BridgeSeeds(*slopes))


def growth_after_crossing(paths: Paths, log_barrier: float, side: float) -> Matrix:
    """What one unit paid at the first crossing has grown to by its step's end, given that there is one."""
    bridges = _bridges(paths)
    if bridges.pieces == 1:
        return growth_within_piece(bridges, log_barrier, side)
    within_piece = _discount_within_piece(bridges, log_barrier, side)
    uncrossed: Array = np.ones(bridges.starts.shape)
    keep_uncrossed(paths, log_barrier, side, uncrossed)
    by_step = -1, bridges.pieces, paths.count
    first_crossing = -np.diff(np.cumprod(uncrossed.reshape(by_step), axis=1), axis=1, prepend=1.0)
    to_end = np.exp(np.cumsum(bridges.interest.reshape(by_step)[:, ::-1], axis=1)[:, ::-1])
    growth = to_end * within_piece.reshape(by_step)
    return np.sum(first_crossing * growth, axis=1) / (first_crossing.sum(axis=1) + TINY)


def growth_within_piece(bridges: Bridges, log_barrier: float, side: float) -> Matrix:
    return np.exp(bridges.interest) * _discount_within_piece(bridges, log_barrier, side)


def _discount_within_piece(bridges: Bridges, log_barrier: float, side: float) -> Matrix:
    """time before / time after is inverse Gaussian. Michael, Schucany and Haas (1976) draw it as one of
    two roots, its mean divided or multiplied by `ratio`; here both are taken, with their chances."""
    before = np.maximum(side * (log_barrier - bridges.starts), 0) + _LEAST_DISTANCE
    after = np.abs(log_barrier - bridges.ends) + _LEAST_DISTANCE
    scatter = bridges.draws**2 * bridges.variance / (2 * before * after)
    ratio = 1 + scatter + np.sqrt(scatter * (2 + scatter))
    early = before / (before + after * ratio)  # as shares of the piece
    late = before * ratio / (before * ratio + after)
    return (ratio * np.exp(-bridges.interest * early) + np.exp(-bridges.interest * late)) / (ratio + 1)
