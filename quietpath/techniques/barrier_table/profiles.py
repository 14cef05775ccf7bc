"""How the value after a step depends on two independent normals:

    V(n + 1) - E[V(n + 1)]  is about  f(b) + u g(b)

b is the spot's own Brownian increment, and u is the rest of the variance's. A barrier is crossed along b,
where it leaves a corner that no polynomial follows. So f and g are piecewise-linear functions through evenly
spaced knots, and flat beyond them. f is lowered until its mean is zero, and u g(b) has mean zero whatever g
is.
"""

import numpy as np

from quietpath.numerics import normal
from quietpath.numerics.arrays import Array, Matrix, SingleHypercube, Vector
from quietpath.numerics.jit import kernel

# Of b. A step that goes further is not hedged, and could hold most of the variance while too rare to be seen.
# With a variance the steps are short, and the rest of the hedge is rough enough to outweigh it.
_REACH, _REACH_WITH_A_VARIANCE = 6.0, 4.5


class Quadrature:
    """Its points are the knots, each with u at -1 and at 1: Gauss's rule of two points."""

    def __init__(self, knots: int, has_variance: bool) -> None:
        self.reach = _REACH_WITH_A_VARIANCE if has_variance else _REACH
        b = np.linspace(-self.reach, self.reach, knots)
        u = np.array([-1.0, 1.0] if has_variance else [0.0])
        self.points = np.array([np.repeat(b, u.size), np.tile(u, knots)])
        density = np.exp(-(self.points[0] ** 2) / 2)
        self.probabilities = density / density.sum()  # the trapezoid rule

        # A chord lies above a convex curve, by a twelfth of its second difference on average.
        sharpened = np.eye(knots)
        sharpened[1:-1] -= np.diff(np.eye(knots), 2, axis=0) / 12
        f = sharpened - _piecewise_linear_weights(b) @ sharpened
        by_point = np.einsum("ki,u->iuk", f, np.ones(u.size)), np.einsum("ki,u->iuk", np.eye(knots), u)
        self._to_profiles = np.stack(by_point, axis=-1).reshape(knots * u.size, -1) / u.size

    def profiles(self, values: Array) -> Array:
        """Return f and g at each knot in turn, given the values [..., point]."""
        return values @ self._to_profiles


def _piecewise_linear_weights(knots: Vector) -> Vector:
    """Return the weights on a piecewise-linear function's values at the knots that give its mean over b.

    Each knot's hat function is a second difference of the calls E[(b - k)+].
    """
    calls = normal.bachelier(-knots, np.ones(1))
    return np.diff(np.concatenate([[-1.0], np.diff(calls) / np.diff(knots), [0.0]]))


@kernel
def add_profiles(
    tables: SingleHypercube,
    reach: float,
    levels: Matrix,
    nodes: Matrix,
    b: Matrix,
    u: Matrix,
    held: Matrix,
    total: Vector,
) -> None:
    """Add to `total` the increments f(b) + u g(b) of `held` units in each step.

    `tables` is [step, level, node, profiles], and is interpolated linearly.
    """
    top_level, top_node, top_knot = tables.shape[1] - 1, tables.shape[2] - 1, tables.shape[3] // 2 - 1
    one, a = np.uint64(1), np.empty(4, np.float32)
    for step in range(len(held)):
        table = tables[step]
        for p in range(total.size):
            if held[step, p] == 0.0:
                continue
            across = min(max(nodes[step, p], 0.0), top_node - 1e-9)
            up = min(max(levels[step, p], 0.0), top_level)
            along = min(max((b[step, p] / reach + 1.0) * 0.5 * top_knot, 0.0), top_knot - 1e-9)
            node, level, knot = np.uint64(across), np.uint64(up), np.uint64(along)
            s, t, r = np.float32(across - node), np.float32(up - level), along - knot
            next_level = min(level + one, np.uint64(top_level))
            for i in range(4):  # f and g at this knot, and then at the next
                at = knot + knot + np.uint64(i)
                below, above = table[level, node, at], table[next_level, node, at]
                below += s * (table[level, node + one, at] - below)
                above += s * (table[next_level, node + one, at] - above)
                a[i] = below + t * (above - below)
            f, g = a[0] + r * (a[2] - a[0]), a[1] + r * (a[3] - a[1])
            total[p] += held[step, p] * (f + u[step, p] * g)
