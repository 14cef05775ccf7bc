"""From the adjoints of a spot's tables to those of its surface: `tabulate` in steps.py, backwards.

It has three linear stages, whose coefficients are worked out once. The adjoints of s and c give those of a
step's deviation and of its variance's slope. Those are unsharpened, and give the adjoints of the variance at
the four points at which a node reads it. Each of these falls on the nodes of two slices, and on a level.
"""

import numpy as np

from quietpath.market.surfaces import LocalSurface
from quietpath.models.smile.local_variance import LocalVariance, locate
from quietpath.models.smile.steps import (
    CURVATURE_PER_DEVIATION,
    POINTS,
    PROBABILITIES,
    Tabulation,
    VarianceAt,
)
from quietpath.numerics.arrays import Cube, Hypercube, IndexMatrix, Indices, Matrix, SingleHypercube, Vector
from quietpath.numerics.groups import GROUPS
from quietpath.numerics.jit import kernel

_TRIAL_MOVE = 1e-7  # of a log spot, for the variance's slope at a point
_LEAST_DEVIATION = 1e-12  # below it a step has no variance, and its coefficients no derivative


@kernel
def _spread(
    table_bar: SingleHypercube,
    to_moments: Hypercube,
    to_points: Hypercube,
    points: Cube,
    pieces: IndexMatrix,
    weights: Matrix,
    starts: Indices,
    nodes: Vector,
    values: Vector,
    values_bar: Matrix,
    levels_bar: Matrix,
) -> None:
    """Add the tables' adjoints to those of the slices' values and of the log levels.

    A piece is a step, two slices and a level. Slice j has the `nodes` and `values` from starts[j] on.
    """
    size = table_bar.shape[1]
    moments, is_reached = np.empty((size, 2, GROUPS)), np.empty(size, np.bool_)
    own, point_bar, step = np.empty(GROUPS), np.empty(GROUPS), -1
    for piece in range(len(pieces)):
        if pieces[piece, 0] != step:
            step = pieces[piece, 0]
            moments[:], is_reached[:] = 0.0, False
            for i in range(size):
                reached = 0
                for group in range(GROUPS):
                    reached += table_bar[step, i, 0, group] != 0.0
                for moment in range(2 if reached else 0):
                    of_s, of_c = to_moments[step, i, moment, 0], to_moments[step, i, moment, 1]
                    for group in range(GROUPS):
                        own[group] = of_s * table_bar[step, i, 0, group] + of_c * table_bar[step, i, 1, group]
                    side = 1 / 12 if 0 < i < size - 1 else 0.0
                    for j in range(max(i - 1, 0), min(i + 2, size)):
                        is_reached[j], share = True, 1 + 2 * side if j == i else -side
                        for group in range(GROUPS):
                            moments[j, moment, group] += share * own[group]

        earlier, later, level = pieces[piece, 1], pieces[piece, 2], pieces[piece, 3]
        first, both, second = weights[0, piece], weights[1, piece], weights[2, piece]
        a = c = 0
        for i in range(size):
            for k in range(points.shape[2] if is_reached[i] else 0):
                of_deviation, of_slope = to_points[step, i, k, 0], to_points[step, i, k, 1]
                for group in range(GROUPS):
                    point_bar[group] = 2 * (
                        of_deviation * moments[i, 0, group] + of_slope * moments[i, 1, group]
                    )
                a, b, share = locate(nodes, starts[earlier], starts[earlier + 1], points[step, i, k], a)
                c, d, later_share = locate(nodes, starts[later], starts[later + 1], points[step, i, k], c)
                u = values[a] + share * (values[b] - values[a])
                v = values[c] + later_share * (values[d] - values[c])
                of_u, of_v = first * u + both * v, both * u + second * v
                for node, size_of in (
                    (a, of_u * (1 - share)),
                    (b, of_u * share),
                    (c, of_v * (1 - later_share)),
                    (d, of_v * later_share),
                ):
                    for group in range(GROUPS):
                        values_bar[node, group] += size_of * point_bar[group]
                for group in range(GROUPS):
                    levels_bar[level, group] += (of_u * u + of_v * v) * point_bar[group]


class TablesAdjoint:
    def __init__(
        self,
        made: Tabulation,
        variance_at: VarianceAt,
        surface: LocalSurface,
        times: Vector,
        shares: Vector,
        points: Cube,
    ) -> None:
        """Each table covers its entry in `shares` of the variance between consecutive `times`. `points` are
        the tabulation's own, as the surface reads them."""
        self.to_moments, self.to_points = _to_moments(made), _to_points(made, variance_at)
        self.points, self.levels = np.ascontiguousarray(np.moveaxis(points, 0, 2)), surface.levels.size
        self.variance = variance = LocalVariance(surface, times)
        self.weights, self.values = variance.weights * shares[variance.pieces[:, 0]], variance.values

    def __call__(self, table_bar: SingleHypercube) -> tuple[Matrix, Matrix]:
        """Return the adjoints of the slices' values, slice after slice, and of the log levels, by group."""
        values_bar, levels_bar = np.zeros((self.values.size, GROUPS)), np.zeros((self.levels, GROUPS))
        stages = self.to_moments, self.to_points, self.points, self.variance.pieces, self.weights
        _spread(
            table_bar, *stages, self.variance.starts, self.variance.nodes, self.values, values_bar, levels_bar
        )
        return values_bar, levels_bar


def _over(numerator: Matrix | float, deviation: Matrix) -> Matrix:
    return np.where(deviation > _LEAST_DEVIATION, numerator / np.maximum(deviation, _LEAST_DEVIATION), 0.0)


def _to_moments(made: Tabulation) -> Hypercube:
    """Return the derivatives of s and c in the sharpened standard deviation and variance slope.

    The shape is [step, node, standard deviation and slope, s and c].
    """
    deviation, c, s = made.deviation, made.curvature, made.tables[:, :, 0]
    is_free = c == made.slope / 4
    follows_deviation = ~is_free & (np.abs(c) < made.most_curvature)
    c_slopes = follows_deviation * np.sign(c * deviation) * CURVATURE_PER_DEVIATION, is_free / 4
    s_in_c, s_in_deviation = (
        _over(-(deviation**2) - 2 * made.curved_share * c, s),
        _over(deviation * (1 - 2 * c), s),
    )
    found = np.empty((*c.shape, 2, 2))
    for moment, c_slope in enumerate(c_slopes):
        found[..., moment, 0], found[..., moment, 1] = s_in_c * c_slope, c_slope
    found[..., 0, 0] += s_in_deviation
    return found


def _to_points(made: Tabulation, variance_at: VarianceAt) -> Hypercube:
    """Return the derivatives of the unsharpened standard deviation and slope in each point's variance.

    The shape is [step, node, the start and the three points half-way, standard deviation and slope].
    """
    spread, around = made.spread, made.variances[1:]
    found, per_spread = np.zeros((*spread.shape, 1 + POINTS.size, 2)), _over(1.0, spread)
    per_deviation = _over(0.5, np.sqrt(np.tensordot(PROBABILITIES, around, 1)))
    for k, (point, probability) in enumerate(zip(POINTS, PROBABILITIES, strict=True), 1):
        found[..., k, 0] = probability * per_deviation
        found[..., k, 1] = point * per_spread / (2 * POINTS[-1] ** 2)
        # The variance at the start decides where this point lies.
        slope = (variance_at(made.points[k] + _TRIAL_MOVE) - made.variances[k]) / _TRIAL_MOVE
        found[..., 0, :] += found[..., k, :] * (slope * (point * per_spread - 1) / 4)[..., None]
    found[..., 0, 1] -= (around[-1] - around[0]) * per_spread**3 / (8 * POINTS[-1])
    return found
