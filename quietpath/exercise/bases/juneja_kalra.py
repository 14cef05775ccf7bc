"""Functions exp(b y - a y^2 / 2) of y = u . log S + c: Juneja and Kalra (2009), eq. 61, along one direction.

Under a normal y their expectations are known (eq. 65), and the law tilted by one of them is normal again.
"""

import math
from dataclasses import dataclass
from itertools import combinations, product
from typing import Self

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.numerics.arrays import Array, Matrix, Vector, broadcast
from quietpath.numerics.functions import exp
from quietpath.numerics.jit import kernel


@kernel
def _expectations(mean: Matrix, variance: Matrix, terms: Matrix, out: Matrix) -> None:
    for k in range(len(out)):
        offset, slope, curvature, centre, value = terms[k, 0], terms[k, 1], terms[k, 2], mean[k], out[k]
        if variance.shape[1] == 1:
            half = 0.5 / (1 + curvature * variance[k, 0])
            lift, size = slope * slope * variance[k, 0], math.sqrt(2 * half)
            for p in range(value.size):
                y = centre[p] + offset
                value[p] = size * exp(half * (y * (2 * slope - curvature * y) + lift))
        else:
            for p in range(value.size):
                y, width = centre[p] + offset, variance[k, p]
                half = 0.5 / (1 + curvature * width)
                value[p] = math.sqrt(2 * half) * exp(
                    half * (y * (2 * slope - curvature * y) + slope**2 * width)
                )


@dataclass(frozen=True)
class Exponentials:
    directions: Matrix  # u, [function, asset]
    terms: Matrix  # c, b and a, [function, 3]

    @classmethod
    def of(
        cls, directions: Array, offset: Array | float, slope: Array | float, curvature: Array | float
    ) -> Self:
        terms = np.stack([broadcast(term, len(directions)) for term in (offset, slope, curvature)], axis=1)
        return cls(np.array(directions, float), terms)

    @classmethod
    def unpack(cls, packed: Matrix) -> Self:
        return cls(packed[:, 3:].copy(), packed[:, :3].copy())

    def packed(self) -> Matrix:
        return np.hstack([self.terms, self.directions])

    def expected(self, mean: Matrix, variance: Matrix) -> Matrix:
        """Return the expectations, [function, path], where u . log S is normal with these moments."""
        out = np.empty(mean.shape)
        _expectations(mean, variance, self.terms, out)
        return out

    def at(self, state: Matrix) -> Matrix:
        along = self.directions @ state[: self.directions.shape[1]]
        return self.expected(along, np.zeros((len(self.terms), 1)))


def gaussian(bermudan: BermudanOption) -> Exponentials:
    """Return the paper's seven functions for one asset (section 6.2), chosen for a strike of 40."""
    return Exponentials.of(np.ones((7, 1)), np.log(40) + bermudan.log_constant, np.arange(-3.0, 4.0), 2.0)


def hermite(bermudan: BermudanOption) -> Exponentials:
    """Return powers that span the paper's set (6.3.1).

    That set is the Hermite polynomials to degree 4, and products of assets.
    """
    each = np.eye(bermudan.model.assets)
    powers = [np.zeros(len(each))]
    powers += [degree * asset for asset in each for degree in range(1, 5)]
    powers += [first + second for first, second in combinations(each, 2)]
    if len(each) > 2:
        powers.append(each.sum(axis=0))
    return Exponentials.of(np.array(powers), 0.0, 1.0, 0.0)


def monomial(bermudan: BermudanOption) -> Exponentials:
    """Return the powers up to 5 (eq. 68) of one or two assets at a time.

    The paper's fit kept only single assets.
    """
    each = np.eye(bermudan.model.assets)
    pairs = product(combinations(each, 2), range(6), range(6))
    powers = np.unique([m * first + n * second for (first, second), m, n in pairs], axis=0)
    return Exponentials.of(powers, 0, 1, 0)


class ExponentialMartingale:
    """The increments of a fitted value function J, J(next) - E[J(next)]: eq. 53."""

    def __init__(self, bermudan: BermudanOption, functions: Exponentials, coefficients: Matrix) -> None:
        self.bermudan, self.functions = bermudan, functions
        self.coefficients = coefficients[len(coefficients) - bermudan.last :]  # row n is for date n + 1
        self.cost = 8.0 * len(functions.terms)

    def on(self, bermudan: BermudanOption) -> "ExponentialMartingale":
        return ExponentialMartingale(bermudan, self.functions, self.coefficients)

    def increments(self, trajectory: Trajectory) -> Matrix:
        def increment(period: int) -> Vector:
            law = self.bermudan.conditional(trajectory, period, self.functions.directions)
            innovation = self.functions.at(trajectory.states[period + 1]) - self.functions.expected(*law)
            return self.coefficients[trajectory.first + period] @ innovation

        return trajectory.discount * np.array([increment(period) for period in trajectory.periods])
