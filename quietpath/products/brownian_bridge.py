"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

For a log spot that goes from a to b with variance v, a barrier h beyond both, and a uniform U:

    the chance of no crossing    1 - exp(-2 (h - a) (h - b) / v)
    the maximum                  the h at which that chance is 1 - U

Where the variance moves with the spot, a path that reaches h has had another variance on its way than one
that goes straight. To first order, v is then the step's own plus skew x (h - (a + b) / 2).
"""

import math
from dataclasses import dataclass

import numpy as np

from quietpath.models.diffusion import DiffusionPaths
from quietpath.models.law import Bridges
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.functions import TINY, exp, log, norm_cdf
from quietpath.numerics.jit import kernel, scalar
from quietpath.products.observables import Extreme

_LEAST_DISTANCE = 1e-12  # from the barrier, so that a path that ends on it has a time of crossing


def _bridges(paths: Paths) -> Bridges:
    assert isinstance(paths, DiffusionPaths)
    return paths.bridges


@scalar
def _for_each_path(values: Vector, count: int) -> Vector:
    return values if values.size == count else np.full(count, values[0])


@kernel
def _peaks(
    starts: Matrix, ends: Matrix, variance: Matrix, skew: Matrix, draws: Matrix, side: float, best: Vector
) -> None:
    """With y = side (h - (a + b) / 2) and L = -log(U) / 2:  y^2 - (b - a)^2 / 4 = L (v + side skew y)."""
    for piece in range(len(starts)):
        a, b, v, z, lean = (
            starts[piece],
            ends[piece],
            variance[piece],
            draws[piece],
            _for_each_path(skew[piece], best.size),
        )
        for p in range(best.size):
            big_l = -0.5 * min(log(max(norm_cdf(z[p]), TINY)), 0.0)
            half_move, centre = 0.5 * abs(b[p] - a[p]), 0.5 * big_l * side * lean[p]
            y = centre + math.sqrt(centre * centre + half_move * half_move + big_l * v[p])
            best[p] = max(best[p], 0.5 * side * (a[p] + b[p]) + max(y, half_move))


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    bridge_draws = 1

    def _evaluate(self, paths: Paths) -> Vector:
        bridges, best = _bridges(paths), self.side * np.log(super()._evaluate(paths) + TINY)
        draws = np.ascontiguousarray(bridges.draws)
        _peaks(bridges.starts, bridges.ends, bridges.variance, bridges.skew, draws, self.side, best)
        return np.exp(self.side * best)


@kernel
def _no_crossing(
    starts: Matrix, ends: Matrix, variance: Matrix, skew: Matrix, h: float, side: float, chance: Matrix
) -> None:
    """Multiplies each row of `chance` by the chances of its own equal share of the pieces."""
    for piece in range(len(starts)):
        a, b, v, lean = (
            starts[piece],
            ends[piece],
            variance[piece],
            _for_each_path(skew[piece], starts.shape[1]),
        )
        out = chance[piece * len(chance) // len(starts)]
        for p in range(out.size):
            room = max(side * (h - a[p]), 0.0) * max(side * (h - b[p]), 0.0)
            on_the_way = v[p] + lean[p] * (h - 0.5 * (a[p] + b[p]))
            out[p] *= 1.0 - exp(-2.0 * room / max(on_the_way, 1e-200))


def keep_uncrossed(paths: Paths, log_barrier: float, side: float, chance: Matrix) -> None:
    """Multiply `chance` by that of staying short of the barrier, in each step or in each of their pieces."""
    bridges = _bridges(paths)
    _no_crossing(bridges.starts, bridges.ends, bridges.variance, bridges.skew, log_barrier, side, chance)


def growth_after_crossing(paths: Paths, log_barrier: float, side: float) -> Matrix:
    """What one unit paid at the first crossing has grown to by its step's end, given that there is one."""
    bridges = _bridges(paths)
    within_piece = _discount_within_piece(bridges, log_barrier, side)
    if bridges.pieces == 1:
        return np.exp(bridges.interest) * within_piece
    uncrossed: Array = np.ones(bridges.starts.shape)
    keep_uncrossed(paths, log_barrier, side, uncrossed)
    by_step = -1, bridges.pieces, paths.count
    first_crossing = -np.diff(np.cumprod(uncrossed.reshape(by_step), axis=1), axis=1, prepend=1.0)
    to_end = np.exp(np.cumsum(bridges.interest.reshape(by_step)[:, ::-1], axis=1)[:, ::-1])
    growth = to_end * within_piece.reshape(by_step)
    return np.sum(first_crossing * growth, axis=1) / (first_crossing.sum(axis=1) + TINY)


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
