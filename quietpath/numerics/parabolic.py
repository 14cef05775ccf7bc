"""The equation of a lognormal diffusion, dv = (variance x^2 v'' / 2 + drift x v'), on an uneven grid of x.

It serves prices as functions of the spot, backwards in time, and of the strike, forwards (Dupire 1994). A
step is TR-BDF2 (Bank and others 1985): of second order, and it damps the ripples that a payoff's corner would
start. The ends of the grid are held still.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.jit import kernel, scalar

_IMPLICIT = 1 - math.sqrt(0.5)  # the share of a step that both stages take implicitly
_STAGE_WEIGHT = (1 + math.sqrt(2)) / 2  # of the first stage's result, in the second's


@scalar
def _eliminate(below: Vector, above: Vector, share: float, ratios: Vector, pivots: Vector) -> None:
    """Factor 1 - share x L into `ratios` and `pivots`.

    Here (L v)[i] = below[i] (v[i - 1] - v[i]) + above[i] (v[i + 1] - v[i]).
    """
    ratio = 0.0
    for i in range(below.size):
        pivots[i] = 1.0 / (1.0 + share * (below[i] + above[i] - below[i] * ratio))
        ratios[i] = ratio = share * above[i] * pivots[i]


@scalar
def _substitute(below: Vector, share: float, ratios: Vector, pivots: Vector, values: Vector) -> None:
    for i in range(1, values.size):
        values[i] = (values[i] + share * below[i] * values[i - 1]) * pivots[i]
    for i in range(values.size - 2, -1, -1):
        values[i] += ratios[i] * values[i + 1]


@kernel
def _steps(below: Matrix, above: Matrix, values: Matrix) -> None:
    """Fill each row of `values` after the first from the one before it."""
    ratios, pivots = np.empty(values.shape[1]), np.empty(values.shape[1])
    for step in range(len(below)):
        low, high, old, new = below[step], above[step], values[step], values[step + 1]
        _eliminate(low, high, _IMPLICIT, ratios, pivots)
        new[0], new[-1] = old[0], old[-1]
        for i in range(1, new.size - 1):
            new[i] = old[i] + _IMPLICIT * (low[i] * (old[i - 1] - old[i]) + high[i] * (old[i + 1] - old[i]))
        _substitute(low, _IMPLICIT, ratios, pivots, new)
        for i in range(new.size):
            new[i] = old[i] + _STAGE_WEIGHT * (new[i] - old[i])
        _substitute(low, _IMPLICIT, ratios, pivots, new)


@scalar
def advance_tangents(below: Vector, above: Vector, tangents: Matrix, columns: int) -> None:
    """Advance the first `columns` of [node, parameter], side by side, by one Crank-Nicolson step in place."""
    ratios, pivots, halfway = np.empty(below.size), np.empty(below.size), np.empty((below.size, columns))
    _eliminate(below, above, 0.5, ratios, pivots)
    halfway[0] = tangents[0, :columns]
    for i in range(1, below.size):
        given, before, row = tangents[i], halfway[i - 1], halfway[i]
        carried, pivot = 0.5 * below[i], pivots[i]
        for j in range(columns):
            row[j] = (given[j] + carried * before[j]) * pivot
    for i in range(below.size - 2, -1, -1):
        out, after, row, ratio = tangents[i], halfway[i + 1], halfway[i], ratios[i]
        for j in range(columns):
            row[j] += ratio * after[j]
            out[j] = 2.0 * row[j] - out[j]


@dataclass(frozen=True)
class Grid:
    logs: Vector  # of x, with one node at 0

    @classmethod
    def around_one(cls, width: float, lowest: float, highest: float, spacing: float) -> Self:
        """Return the grid log x = width x sinh(a multiple of `spacing`).

        Its nodes are even within `width`, and ever wider apart beyond it.
        """
        first, last = np.arcsinh(np.array([lowest, highest]) / width) / spacing
        return cls(width * np.sinh(spacing * np.arange(math.floor(first), math.ceil(last) + 1)))

    @cached_property
    def x(self) -> Vector:
        return np.exp(self.logs)

    @cached_property
    def _gaps(self) -> tuple[Vector, Vector]:
        """Return the distances from each inner node to its two neighbours, as shares of its own x."""
        steps = np.diff(self.logs)
        return -np.expm1(-steps[:-1]), np.expm1(steps[1:])

    def operator(self, variance: Matrix, drift: Matrix | None = None) -> tuple[Matrix, Matrix]:
        """Return L by step, as `below` and `above`, for the [step, node] variance and drift of each.

        Its diffusion term leaves a straight line as it is.
        """
        down, up = self._gaps
        for_below = for_above = variance[:, 1:-1]
        if drift is not None:
            for_below, for_above = for_below - drift[:, 1:-1] * up, for_above + drift[:, 1:-1] * down
        below, above = np.zeros((2, *variance.shape))
        below[:, 1:-1], above[:, 1:-1] = for_below / (down * (down + up)), for_above / (up * (down + up))
        return below, above

    def stencil(self, points: Vector) -> tuple[Indices, Matrix]:
        """Return the four nodes about each point, and Lagrange's weights on them.

        A point outside the grid takes the value at the nearer end.
        """
        points = np.clip(points, self.x[0], self.x[-1])
        first = np.clip(np.searchsorted(self.x, points) - 2, 0, self.x.size - 4)
        nodes = first + np.arange(4)[:, None]
        x, weights = self.x[nodes], np.ones(nodes.shape)
        for turn in (1, 2, 3):
            other = x[np.arange(-turn, 4 - turn)]
            weights *= (points - other) / (x - other)
        return nodes, weights

    def interpolate(self, values: Vector, points: Vector) -> Vector:
        """Return the cubic interpolation at the `points` of `values`, which is [node] or [node, column]."""
        nodes, weights = self.stencil(points)
        return np.einsum("sp,sp...->p...", weights, values[nodes])


def solve(below: Matrix, above: Matrix, start: Vector) -> Matrix:
    """Return the values before each step, and after the last."""
    values = np.empty((len(below) + 1, start.size))
    values[0] = start
    _steps(np.ascontiguousarray(below), np.ascontiguousarray(above), values)
    return values
