"""A function of several coordinates that is a linear spline in each of them.

    J(y) = the sum over i, j, ... of  values[i, j, ...] x hat_i(y_0) x hat_j(y_1) x ...

hat_i is 1 at knot i and 0 at the others, and the outer two go straight on past the ends. If the coordinates
are independent normals, E[J] is the same sum with each hat replaced by its own expectation. That is a second
difference of Bachelier's calls E[(y - k)+] in the knots k.
"""

from collections.abc import Iterable

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.numerics.functions import NORMAL_REACH, ROOT_TWO_PI, exp, scaled_tail
from quietpath.numerics.jit import kernel

_GAUSS_POINTS = 0.5 + np.array([-1, 1]) / 12**0.5  # as shares of a cell
_CACHED_NUMBERS = 1 << 16  # of a half-done sum, so that it stays in the CPU's cache


@kernel
def _expected_hats(means: Matrix, deviations: Vector, knots: Matrix, hats: Cube) -> None:
    """Fill `hats` with the expectation of each hat function, [axis, knot, point].

    A ramp rises from 0 to 1 across a cell, and is a spread of two calls. A hat is a spread of two ramps. The
    first call is a forward and the last is nothing, so that the outer ramps go straight on.
    """
    count, cells = means.shape[1], knots.shape[1] - 1
    call, next_call, ramp = np.empty(count), np.empty(count), np.empty(count)
    for axis in range(len(knots)):
        mean, deviation = means[axis], max(deviations[axis], LEAST_DEVIATION)
        for p in range(count):
            call[p], ramp[p] = mean[p] - knots[axis, 0], 1.0
        for cell in range(cells):
            strike, is_inner = knots[axis, cell + 1], 1.0 * (cell < cells - 1)
            for p in range(count):
                d = min(abs(mean[p] - strike) * (1 / deviation), NORMAL_REACH)
                time_value = deviation * exp(-0.5 * d * d) * (1 / ROOT_TWO_PI - d * scaled_tail(d))
                next_call[p] = is_inner * (max(mean[p] - strike, 0.0) + time_value)
            hat, per_width = hats[axis, cell], 1 / (strike - knots[axis, cell])
            for p in range(count):
                next_ramp = (call[p] - next_call[p]) * per_width
                hat[p] = ramp[p] - next_ramp
                call[p], ramp[p] = next_call[p], next_ramp
        for p in range(count):
            hats[axis, cells, p] = ramp[p]


def expected_hats(means: Matrix, deviations: Vector, knots: Matrix) -> Cube:
    """Return each hat's expectation, [axis, knot, point], for normals with the `means` [axis, point].

    `knots` is [axis, knot].
    """
    hats = np.empty((*knots.shape, means.shape[1]))
    _expected_hats(np.ascontiguousarray(means), deviations, knots, hats)
    return hats


def expectation(values: Array, knots: Matrix, means: Matrix, deviations: Vector) -> Vector:
    """Return E[J] for each column of the means."""
    first, *others = expected_hats(means, deviations, knots)
    by_first = values.reshape(len(values), -1).T
    found, together = np.empty(means.shape[1]), max(_CACHED_NUMBERS // len(by_first), 1)
    for start in range(0, found.size, together):
        paths = slice(start, start + together)
        summed = by_first @ first[:, paths]
        for hats in others:
            summed = np.einsum("kjp,kp->jp", summed.reshape(len(hats), -1, summed.shape[1]), hats[:, paths])
        found[paths] = summed[0]
    return found


@kernel
def _evaluate(values: Matrix, knots: Cube, points: Cube, out: Matrix) -> None:
    """Write each spline's values at its points into `out`, by summing over the corners of their cells.

    Each point's own cell has two knots on each axis. Bit `axis` of a corner's number says which.
    """
    axes, size, count = knots.shape[1], knots.shape[2], out.shape[1]
    first_corner, cell = np.empty(count, np.int64), np.empty(count, np.int64)
    shares, weight = np.empty((axes, count)), np.empty(count)
    for spline in range(len(values)):
        first_corner[:], out[spline] = 0, 0.0
        for axis in range(axes):
            y, own = points[spline, axis], knots[spline, axis]
            cell[:] = 0
            for knot in own[1:-1]:
                for p in range(count):
                    cell[p] += y[p] > knot
            for p in range(count):
                shares[axis, p] = (y[p] - own[cell[p]]) / (own[cell[p] + 1] - own[cell[p]])
                first_corner[p] = first_corner[p] * size + cell[p]

        for corner in range(1 << axes):
            offset, weight[:] = 0, 1.0
            for axis in range(axes):
                is_above = corner >> axis & 1
                offset = offset * size + is_above
                for p in range(count):
                    weight[p] *= shares[axis, p] if is_above else 1.0 - shares[axis, p]
            for p in range(count):
                out[spline, p] += weight[p] * values[spline, first_corner[p] + offset]


def evaluate(values: Array, knots: Cube, points: Cube) -> Matrix:
    """Return the values of several splines, each at its own `points` [spline, axis, point]."""
    out = np.empty((len(points), points.shape[2]))
    _evaluate(values.reshape(len(values), -1), knots, np.ascontiguousarray(points), out)
    return out


def along_each_axis(operators: Iterable[Matrix], table: Array) -> Array:
    """Apply one matrix [old entry, new entry] along each axis of the table, and return the result."""
    for operator in operators:  # each takes the first axis, and leaves its own last
        table = (table.reshape(len(table), -1).T @ operator).reshape(*table.shape[1:], -1)
    return table


def fitting_points(knots: Array) -> Array:
    """Return the two Gauss-Legendre points of each cell, along the last axis."""
    points = knots[..., :-1, None] + np.diff(knots)[..., None] * _GAUSS_POINTS
    return points.reshape(*knots.shape[:-1], -1)


def least_squares_fit(knots: Vector) -> Matrix:
    """Return the matrix [fitting point, knot] that takes a curve at those points to its best spline.

    That spline has the least integrated square error. A chord would lie above a convex curve; this keeps its
    area. The matrix serves any scale of the knots.
    """
    [hats] = expected_hats(fitting_points(knots[None]), np.zeros(1), knots[None])
    weighted = hats * np.repeat(np.diff(knots), _GAUSS_POINTS.size)
    return np.linalg.solve(weighted @ hats.T, weighted).T
