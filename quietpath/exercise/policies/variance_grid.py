"""A table over the log spot and the variance, and the kernels that fill and read it.

A node is a log spot, and a level is the root of a variance.
"""

import math
from typing import NamedTuple

import numpy as np

from quietpath.numerics.arrays import Cube, Matrix, SingleHypercube, Vector
from quietpath.numerics.jit import kernel
from quietpath.numerics.tables import cubic

# The degrees of the Hermite polynomials in each term: in the spot's own draw, and in the variance's.
TERMS = ((0, 0), (1, 0), (2, 0), (3, 0), (0, 1), (0, 2), (0, 3), (1, 1), (2, 1), (1, 2), (0, 4), (2, 2))
_TERMS = len(TERMS)
# [step, level, node, term]. A hedge has mean zero whatever its coefficients, so single precision will do.
Hedges = SingleHypercube


class Grid(NamedTuple):
    """Both axes are evenly spaced."""

    first_node: float
    node_gap: float
    first_level: float
    level_gap: float


@kernel
def project(
    later: Matrix,
    levels: Matrix,
    means: Matrix,
    deviations: Matrix,
    draws: Vector,
    spot_weights: Matrix,
    variance_weights: Matrix,
    out: Cube,
) -> None:
    """Add one step's quadrature to `out`, which is [level, term, node].

    `later` is the next value, [level, node], with as many nodes again each side. `levels`, `means` and
    `deviations` are in grid gaps, for [level, variance's draw]. They say where the variance goes, and how the
    log spot then moves, which is the same from every node. The `weights` are each [degree, draw].
    """
    nodes = out.shape[2]
    row, by_degree = np.empty(later.shape[1]), np.empty((len(spot_weights), nodes))
    flat, slope, bend, skew = by_degree[0], by_degree[1], by_degree[2], by_degree[3]
    for level in range(len(out)):
        for k in range(levels.shape[1]):
            start, reach = nodes + means[level, k], draws[-1] * deviations[level, k]
            low = cubic(start - reach, 2 * nodes + 1)[0]
            high = cubic(start + reach, 2 * nodes + 1)[0] + nodes + 3
            first, a, b, c, d = cubic(levels[level, k], len(later))
            at_a, at_b = later[first, low:], later[first + 1, low:]
            at_c, at_d = later[first + 2, low:], later[first + 3, low:]
            reached = row[low:high]
            for i in range(reached.size):
                reached[i] = a * at_a[i] + b * at_b[i] + c * at_c[i] + d * at_d[i]

            by_degree[:] = 0.0
            for j in range(draws.size):
                first, a, b, c, d = cubic(start + draws[j] * deviations[level, k], 2 * nodes + 1)
                near = row[first:]
                w0, w1 = spot_weights[0, j], spot_weights[1, j]
                w2, w3 = spot_weights[2, j], spot_weights[3, j]
                for i in range(nodes):
                    value = a * near[i] + b * near[i + 1] + c * near[i + 2] + d * near[i + 3]
                    flat[i] += w0 * value
                    slope[i] += w1 * value
                    bend[i] += w2 * value
                    skew[i] += w3 * value
            for term in range(_TERMS):
                in_spot, in_variance = TERMS[term]
                weight, part, total = variance_weights[in_variance, k], by_degree[in_spot], out[level, term]
                for i in range(nodes):
                    total[i] += weight * part[i]


@kernel
def hedge(tables: Hedges, grid: Vector, log_spot: Cube, variance: Cube, draws: Cube, out: Matrix) -> None:
    """Fill `out` with each step's martingale increment, whose coefficients are interpolated bilinearly.

    The variance's draw comes last among a step's `draws`.
    """
    first_node, node_gap, first_level, level_gap = grid[0], grid[1], grid[2], grid[3]
    count, last_level, last_node = out.shape[1], tables.shape[1] - 1.0001, tables.shape[2] - 1.0001
    across, up, a = np.empty(count), np.empty(count), np.empty(_TERMS, np.float32)
    for step in range(len(out)):
        x, v, table = log_spot[step, 0], variance[step, 0], tables[step]
        spot_draw, variance_draw, increment = draws[step, 0], draws[step, -1], out[step]
        for p in range(count):
            across[p] = min(max((x[p] - first_node) / node_gap, 0.0), last_node)
            up[p] = min(max((math.sqrt(v[p]) - first_level) / level_gap, 0.0), last_level)
        for p in range(count):
            node, level = np.uint64(across[p]), np.uint64(up[p])
            s, t = np.float32(across[p] - node), np.float32(up[p] - level)
            next_node, next_level = node + np.uint64(1), level + np.uint64(1)
            for term in range(_TERMS):
                below = table[level, node, term] + s * (
                    table[level, next_node, term] - table[level, node, term]
                )
                above = table[next_level, node, term] + s * (
                    table[next_level, next_node, term] - table[next_level, node, term]
                )
                a[term] = below + t * (above - below)
            z, w = spot_draw[p], variance_draw[p]
            z2, w2 = z * z - 1.0, w * w - 1.0
            in_spot = a[1] * z + a[2] * z2 + a[3] * z * (z2 - 2.0)
            in_variance = a[4] * w + a[5] * w2 + a[6] * w * (w2 - 2.0) + a[10] * (w2 * (w2 - 4.0) - 2.0)
            increment[p] = in_spot + in_variance + z * (a[7] * w + a[9] * w2) + z2 * (a[8] * w + a[11] * w2)
