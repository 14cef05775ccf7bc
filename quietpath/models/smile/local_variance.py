"""A local surface's variance over some time steps, at many points in each.

A step is cut into pieces, each between two slices u and v. A piece's variance is a quadratic form in the two:

    weights[0] u^2  +  2 weights[1] u v  +  weights[2] v^2
"""

import numpy as np

from quietpath.market.surfaces import LocalSurface
from quietpath.numerics.arrays import IndexMatrix, Indices, Matrix, Vector
from quietpath.numerics.jit import kernel, scalar


@scalar
def locate(nodes: Vector, first: int, stop: int, point: float, guess: int) -> tuple[int, int, float]:
    """Return a slice's two nodes about a point, and the second's share. The search widens from a guess."""
    low = min(max(guess, first), max(stop - 2, first))
    high, reach = min(low + 1, stop - 1), 1
    while low > first and nodes[low] > point:
        low, high, reach = max(low - reach, first), low, 2 * reach
    while high < stop - 1 and nodes[high] <= point:
        low, high, reach = high, min(high + reach, stop - 1), 2 * reach
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] <= point else (low, middle)
    share = (point - nodes[low]) / (nodes[high] - nodes[low]) if high > low else 0.0
    return low, high, min(max(share, 0.0), 1.0)


@scalar
def _read_slice(nodes: Vector, values: Vector, first: int, stop: int, points: Vector, out: Vector) -> None:
    """Interpolate one slice linearly at the `points`, into `out`.

    Each point is guessed to lie as many nodes beyond the last as that did beyond the one before.
    """
    low, stride = first, 0
    for p in range(points.size):
        before = low
        low, high, share = locate(nodes, first, stop, points[p], low + stride)
        out[p], stride = values[low] + share * (values[high] - values[low]), low - before


@kernel
def _add_variances(
    pieces: IndexMatrix,
    weights: Matrix,
    starts: Indices,
    nodes: Vector,
    values: Vector,
    points: Matrix,
    out: Matrix,
) -> None:
    slices, read = np.empty((2, out.shape[1])), np.full((2, 2), -1)  # which slice each holds, at which points
    for piece in range(len(pieces)):
        step = pieces[piece, 0]
        row = step if len(points) > 1 else 0
        for side in range(2):
            own = pieces[piece, 1 + side]
            if read[side, 0] != own or read[side, 1] != row:
                _read_slice(nodes, values, starts[own], starts[own + 1], points[row], slices[side])
                read[side, 0], read[side, 1] = own, row
        u, v, total = slices[0], slices[1], out[step]
        first, both, second = weights[0, piece], weights[1, piece], weights[2, piece]
        for p in range(total.size):
            total[p] += u[p] * (first * u[p] + 2 * both * v[p]) + second * v[p] * v[p]


class LocalVariance:
    def __init__(self, surface: LocalSurface, times: Vector) -> None:
        """The steps lie between consecutive `times`."""
        pieces, self.steps = surface.pieces(times), times.size - 1
        self.pieces = np.column_stack([pieces.step, pieces.earlier, pieces.later, pieces.level])
        self.weights = pieces.weights
        # Slice j has the nodes and the values from starts[j] on.
        self.starts = np.cumsum([0, *(each.size for each in surface.nodes)])
        self.nodes, self.values = np.concatenate(surface.nodes), np.concatenate(surface.values)

    def __call__(self, points: Matrix) -> Matrix:
        """Return sigma^2 integrated over each step, at its own row of `points` or at their only one."""
        total = np.zeros((self.steps, points.shape[1]))
        slices = self.starts, self.nodes, self.values
        _add_variances(self.pieces, self.weights, *slices, np.ascontiguousarray(points), total)
        return total
