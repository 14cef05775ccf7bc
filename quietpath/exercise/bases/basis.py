"""A regression basis: functions of a date's state, and one-period increments of known mean."""

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np

from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.jit import kernel


class Basis(ABC):
    """The continuation value is fitted on `features`."""

    cost = 60.0  # counted nanoseconds a path and date
    floor = -np.inf  # of the fitted continuation value

    def __init__(self, bermudan: StoppingProblem) -> None:
        self.bermudan = bermudan

    def on(self, bermudan: Any) -> Self:
        """Return the same basis functions under a slightly bumped model."""
        return type(self)(bermudan)

    @abstractmethod
    def features(self, date: int, state: Matrix) -> Matrix:
        """Return the basis functions' values at the states, [feature, path]."""

    def live_paths(self, state: Matrix) -> Indices | slice:
        """Return the paths that a regression can learn from. On any others, all of its functions are zero."""
        return slice(None)

    def fitted(self, coefficients: Vector, date: int, state: Matrix) -> Vector:
        return coefficients @ self.features(date, state)


class HedgingBasis(Basis):
    """Any sum of loading(state) x increment is a martingale, so its coefficients can be fitted freely."""

    least_ridge = 1e-9  # of their regression, on columns of unit length

    @abstractmethod
    def hedges(self, trajectory: Trajectory, period: int) -> tuple[Matrix, Matrix]:
        """Return the loadings [loading, path] and the increments [increment, path] of one period.

        The loadings are known at the period's start. Only the `live_paths` have either.
        """

    def hedged(self, coefficients: Matrix, trajectory: Trajectory, period: int) -> Vector:
        """Return the martingale's increment, for coefficients [increment, loading]."""
        return combined(coefficients, *self.hedges(trajectory, period))

    @property
    def shape(self) -> dict[str, Any]:
        """Return whatever decides the basis functions, beyond the kind of contract.

        Cached fits must agree in it.
        """
        return {"assets_alike": False}


def combined(coefficients: Matrix, loadings: Matrix, increments: Matrix) -> Vector:
    return np.einsum("lp,lp->p", coefficients.T @ increments, loadings)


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
    """Return the Chebyshev polynomials T_0 to T_(count - 1) of x / sqrt(1 + x^2).

    That argument lies in (-1, 1), so no path has much leverage.
    """
    rows = np.empty((count, x.size))
    _chebyshev(x, rows)
    return rows


def products(first: Matrix, second: Matrix) -> Matrix:
    """Return every row of `first` times every row of `second`."""
    return (first[:, None] * second).reshape(-1, first.shape[1])
