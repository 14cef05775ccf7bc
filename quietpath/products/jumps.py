"""The adjoint of a value that jumps where one spot crosses a level on a date: a localised likelihood ratio.

A step ends at x = F(z), with slope q = F'(z). When the market moves F by dF, move the draw z too, by
-g dF / q, where g is 1 at the level and falls to 0 two deviations short of it. No path then crosses the
level, and the draw's density pays for that (Fournie and others 1999). For a jump of size J,

    the adjoint of F = (1 - g) x that of x  +  J (g z - g' + g q' / q) / q
    that of log q    = -J g

where a prime is a slope in z. It is unbiased, and only the paths near the level add any noise. A step is
s z + c z^2 and a constant; if a dividend comes off on the date itself, that drop is taken as a part of it.
"""

import numpy as np

from quietpath.models.adjoint import Adjoint
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.numerics.functions import SPOT_FLOOR, exp
from quietpath.numerics.groups import for_each_path
from quietpath.numerics.jit import kernel

_REACH = 2.0  # deviations of the step; about where the variance is least
_LEAST_SLOPE = 0.1  # of s. A step turns back only beyond five deviations


@kernel
def _seed_jumps(
    nodes: Indices,
    steps: Indices,
    log_spot: Cube,
    shocks: Cube,
    deviations: Matrix,
    curvatures: Matrix,
    dividend: Vector,
    level: float,
    side: float,
    jumps: Matrix,
    x_bar: Cube,
    kept: Cube,
    s_bar: Cube,
    c_bar: Cube,
) -> None:
    """Where a node follows a drop, its row of `jumps` becomes the seed on that dividend."""
    count = jumps.shape[1]
    stretch, jump_g = np.ones(count), np.empty(count)
    for i in range(nodes.size):
        node, step = nodes[i], steps[i]
        x, z, jump = log_spot[node, 0], shocks[step, 0], jumps[i]
        s, c = for_each_path(deviations[step], count), for_each_path(curvatures[step], count)
        seed, share, s_seed, c_seed = x_bar[node, 0], kept[node, 0], s_bar[step, 0], c_bar[step, 0]
        drops, before = step + 1 < node, log_spot[node - 1, 0]
        for p in range(count if drops else 0):
            stretch[p] = exp(before[p]) / max(exp(before[p]) - dividend[node - 1], SPOT_FLOOR)
        for p in range(count):
            deviation = max(s[p], LEAST_DEVIATION)
            slope = max(deviation + 2.0 * c[p] * z[p], _LEAST_SLOPE * deviation)
            per_slope, per_reach = 1.0 / slope, 1.0 / (_REACH * deviation)
            nearness = min(max(1.0 - side * (level - x[p]) * per_reach, 0.0), 1.0)
            g = nearness * nearness
            bend = 2.0 * c[p] * per_slope + (1.0 - stretch[p]) * slope
            jump_g[p], share[p] = jump[p] * g, 1.0 - g
            score = jump_g[p] * (z[p] + bend) * per_slope / stretch[p]
            seed[p] = (1.0 - g) * seed[p] + score - jump[p] * 2.0 * nearness * side * per_reach
            s_seed[p] -= jump_g[p] * per_slope
            c_seed[p] -= jump_g[p] * per_slope * 2.0 * z[p]
        for p in range(count if drops else 0):
            x_bar[node - 1, 0, p] -= jump_g[p] * (1.0 - stretch[p])
            jump[p], stretch[p] = -jump_g[p] * stretch[p] * exp(-before[p]), 1.0


def seed_jumps(nodes: Indices, log_level: float, side: float, jumps: Matrix, adjoint: Adjoint) -> None:
    """`jumps` [node, path] is what each path would lose by being beyond the level there, or 0 if it is.

    `side` is +1 if that is above. The adjoint must hold the seeds of this value, and of no other.
    """
    paths = adjoint.paths
    steps = nodes - 1 - (adjoint.model.lengths[nodes - 1] == 0)
    if (is_random := steps >= 0).sum() < nodes.size:
        nodes, steps, jumps = nodes[is_random], steps[is_random], jumps[is_random]
    s, c = (np.ascontiguousarray(each) for each in paths.parabolas)
    given = paths.log_spot, paths.shocks, s, c, paths.dividend[:, 0].copy()
    seeds = adjoint.log_spot, adjoint.kept, adjoint.deviation, adjoint.curvature
    _seed_jumps(nodes, steps, *given, log_level, side, jumps, *seeds)
    adjoint.dividends += [(nodes[i] - 1, jumps[i][None]) for i in np.flatnonzero(steps + 1 < nodes)]
