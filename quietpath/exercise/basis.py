"""A regression basis: functions of today's state, and one-period increments of known mean."""

import math
from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from quietpath.exercise.bermudan import Bermudan, Trajectory
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.jit import kernel


class Basis(ABC):
    """The continuation value is fitted on `features`."""

    cost = 60.0  # counted nanoseconds a path and date

    def __init__(self, bermudan: Bermudan) -> None:
        self.bermudan = bermudan

    def on(self, bermudan: Bermudan) -> Self:
        """The same functions under a slightly bumped model."""
        return type(self)(bermudan)

    @abstractmethod
    def features(self, date: int, state: Matrix) -> Matrix:
        """[feature, path]."""


class HedgingBasis(Basis):
    """Any sum of loading(state) x increment is a martingale, so its coefficients can be fitted freely."""

    @abstractmethod
    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        """Loadings [loading, path], known at the period's start, and increments [increment, path]."""


@kernel
def _chebyshev(x: Vector, rows: Matrix) -> None:
    constant, linear = rows[0], rows[1]
    for p in range(x.size):
        constant[p], linear[p] = 1.0, x[p] / math.sqrt(1 + x[p] * x[p])
    for n in range(2, len(rows)):
        row, last, before = rows[n], rows[n - 1], rows[n - 2]
        for p in range(x.size):
            row[p] = 2 * linear[p] * last[p] - before[p]


def chebyshev(x: Vector, count: int) -> Matrix:
    """The first `count` Chebyshev polynomials of x squashed into (-1, 1), so that no path has leverage."""
    rows = np.empty((count, x.size))
    _chebyshev(x, rows)
    return rows


def products(first: Matrix, second: Matrix) -> Matrix:
    """Every row of `first` times every row of `second`."""
    return (first[:, None] * second).reshape(-1, first.shape[1])
