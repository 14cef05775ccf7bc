"""How the value after a step depends on two independent normals:

    V(n + 1) - E[V(n + 1)]  is about  f(b) + u g(b) + (u^2 - 1) h(b)

b is the spot's own Brownian increment, and u is the rest of the variance's. A barrier is crossed along b,
where it leaves a corner that no polynomial follows. So f, g and h are piecewise-linear functions through
evenly spaced knots, and flat beyond them. f is lowered until its mean is zero, and the other terms have mean
zero whatever g and h are.
"""

import numpy as np
from numpy.polynomial import hermite_e

from quietpath.numerics import normal
from quietpath.numerics.arrays import Array, Indices, Matrix, SingleHypercube, Vector
from quietpath.numerics.jit import kernel, scalar

# Of b. A step that goes further is not hedged, and could hold most of the variance while too rare to be seen.
# With a variance the steps are short, and the rest of the hedge is rough enough to outweigh it.
_REACH, _REACH_WITH_A_VARIANCE = 6.0, 4.5


class Quadrature:
    """Its points are the knots, each with u at the three points of Gauss's rule."""

    def __init__(self, knots: int, has_variance: bool) -> None:
        self.reach = _REACH_WITH_A_VARIANCE if has_variance else _REACH
        b = np.linspace(-self.reach, self.reach, knots)
        u, weights = hermite_e.hermegauss(3 if has_variance else 1)
        weights /= weights.sum()
        self.points = np.array([np.repeat(b, u.size), np.tile(u, knots)])
        density = np.outer(np.exp(-(b**2) / 2), weights).ravel()
        self.probabilities = density / density.sum()  # the trapezoid rule

        # A chord lies above a convex curve, by a twelfth of its second difference on average.
        sharpened = np.eye(knots)
        sharpened[1:-1] -= np.diff(np.eye(knots), 2, axis=0) / 12
        f = sharpened - _piecewise_linear_weights(b) @ sharpened
        in_b, in_u = [f, np.eye(knots), np.eye(knots)], weights * [np.ones(u.size), u, (u**2 - 1) / 2]
        by_point = np.einsum("tki,tu->iutk", in_b[: u.size], in_u[: u.size])
        self._to_profiles = by_point.reshape(knots * u.size, -1)

    def profiles(self, values: Array) -> Array:
        """Return f at every knot, and then any g and h, given the values [..., point]."""
        return values @ self._to_profiles


def _piecewise_linear_weights(knots: Vector) -> Vector:
    """Return the weights on a piecewise-linear function's values at the knots that give its mean over b.

    Each knot's hat function is a second difference of the calls E[(b - k)+].
    """
    calls = normal.bachelier(-knots, np.ones(1))
    return np.diff(np.concatenate([[-1.0], np.diff(calls) / np.diff(knots), [0.0]]))


@scalar
def _bilinear(profiles: Matrix, node: np.uint64, s: float, entry: np.uint64, r: float) -> float:
    """Return a profile a share s of the way to the next node, and r of the way to the next knot."""
    next_node, next_entry = node + np.uint64(1), entry + np.uint64(1)
    here = profiles[node, entry] + s * (profiles[next_node, entry] - profiles[node, entry])
    there = profiles[node, next_entry] + s * (profiles[next_node, next_entry] - profiles[node, next_entry])
    return here + r * (there - here)


@kernel
def add_profiles(
    tables: SingleHypercube,
    reach: float,
    knots: int,
    levels: Matrix,
    nodes: Matrix,
    b: Matrix,
    u: Matrix,
    held: Matrix,
    periods: Indices,
    sums: Matrix,
) -> None:
    """Add the increments f(b) + u g(b) + (u^2 - 1) h(b) of `held` units in each step to the `sums` of its
    period.

    `tables` is [step, level, node, profiles], and is interpolated linearly.
    """
    top_level, top_node, top_knot = tables.shape[1] - 1, tables.shape[2] - 1, knots - 1
    one, has_variance = np.uint64(1), tables.shape[3] > knots
    for step in range(len(held)):
        table, total = tables[step], sums[periods[step]]
        for p in range(total.size):
            if held[step, p] == 0.0:
                continue
            across = min(max(nodes[step, p], 0.0), top_node - 1e-9)
            along = min(max((b[step, p] / reach + 1.0) * 0.5 * top_knot, 0.0), top_knot - 1e-9)
            node, knot = np.uint64(across), np.uint64(along)
            s, r = across - node, along - knot
            if top_level == 0:
                total[p] += held[step, p] * _bilinear(table[0], node, s, knot, r)
                continue
            up = min(max(levels[step, p], 0.0), top_level - 1e-9)
            level = np.uint64(up)
            below, above, t, draw = table[level], table[level + one], up - level, u[step, p]
            increment = (1 - t) * _bilinear(below, node, s, knot, r) + t * _bilinear(above, node, s, knot, r)
            if has_variance:
                for factor in (draw, draw * draw - 1):
                    knot += np.uint64(knots)
                    profile = (1 - t) * _bilinear(below, node, s, knot, r) + t * _bilinear(
                        above, node, s, knot, r
                    )
                    increment += factor * profile
            total[p] += held[step, p] * increment
