"""The square-root process dx = speed (mean - x) dt + volatility sqrt(x) dW: Heston's variance, CIR's rate.

Andersen's (2008) quadratic-exponential (QE) step matches the true conditional mean m and variance s^2,
and is never negative, whether or not the Feller condition holds. With a normal draw z:

    s^2 / m^2 <= 1.5    x' = (sqrt(c) + sqrt(a) z)^2,          c = sqrt(m^2 - s^2 / 2),  a = m - c
    otherwise           x' = b log max(m / (b N(-z)), 1),      b = (s^2 / m + m) / 2

The second is zero, or with probability m / b an exponential of mean b. The integral of x over a step of
length h is taken as middle + ends (x + x'), where ends = tanh(speed h / 2) / speed and middle = mean (h - 2
ends). That has the exact expectation, and tends to the trapezoid rule. For a loading u, log E[exp(u (x' -
m))] is

    quadratic      2 u^2 a c / R - log(R) / 2 - u a,        R = 1 - 2 u a
    exponential    log(1 + u m / R) - u m,                  R = 1 - u b

In a derivative each step keeps its branch. Both branches match the same two moments, so a path that changes
branch under a bump changes its expected value only by the scheme's own error. That vanishes with the step,
and the run's check on its steps measures it.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from quietpath.graph.values import Operand, Value, log, maximum, minimum, normal_cdf, seldom, sqrt, where
from quietpath.models.conditionally_gaussian import ConditionallyGaussian
from quietpath.models.law import Law
from quietpath.models.step import Terms
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.numerics.functions import TINY

_SWITCH = 1.5  # of s^2 / m^2. Andersen's choice: each branch is valid from 1 to 2
_LEAST_MEAN = 1e-100  # stands in for zero, so that nothing is 0 / 0
_LEAST_R = 1e-9  # the time grid keeps the moment generating function finite; this guards its pole
_LEAST_SPEED = 1e-9  # stands in for zero, where the formulas reach their limits without 0/0
_LEAST_FELLER_RATIO = 0.005  # below it, paths leave zero too seldom for a sample to show what that is worth
_ROOT_RANGE = 3.5  # deviations of sqrt(x), beyond its expected path
_LEAST_ROOT_RANGE = 0.1  # of the root itself, so that an x that cannot move still has a grid
_LEAST_ADJOINT_VOLATILITY = 0.005  # a derivative in it is a difference of terms that are 1 / it as large


class SquareRootStep(NamedTuple):
    after: Value  # x'
    innovation: Value  # x' - m
    log_mgf: Value  # log E[exp(u (x' - m))]
    integral: Value


def qe_step(x: Value, z: Value, terms: Terms, u: Operand = 0.0) -> SquareRootStep:
    """Return one step from x. The `terms` are those of `SquareRootProcess.step_terms`."""
    m = maximum(terms.mean_intercept + terms.mean_slope * x, _LEAST_MEAN)
    variance = terms.variance_intercept + terms.variance_slope * x
    is_exponential = seldom(variance > _SWITCH * m**2)
    branches = zip(_exponential(m, variance, z, u), _quadratic(m, variance, z, u), strict=True)
    after, innovation, log_mgf = (where(is_exponential, *pair) for pair in branches)
    return SquareRootStep(after, innovation, log_mgf, terms.middle + terms.ends * (x + after))


def _quadratic(m: Value, variance: Value, z: Value, u: Operand) -> tuple[Value, Value, Value]:
    half_variance = minimum(variance / 2, m**2)
    c = sqrt(m**2 - half_variance)
    a = half_variance / (m + c)  # m - c, without the cancellation
    innovation = 2 * sqrt(c * a) * z + a * (z**2 - 1)
    r = maximum(1 - 2 * u * a, _LEAST_R)
    log_mgf = 2 * u**2 * a * c / r - log(r) / 2 - u * a
    return maximum(m + innovation, 0.0), innovation, log_mgf


def _exponential(m: Value, variance: Value, z: Value, u: Operand) -> tuple[Value, Value, Value]:
    b = (variance / m + m) / 2
    after = b * log(maximum(1.0, m / (b * maximum(normal_cdf(-z), TINY))))
    r = maximum(1 - u * b, _LEAST_R)
    return after, after - m, log(1 + u * m / r) - u * m


@dataclass(frozen=True)
class Transition:
    """The mean and the variance of x after each step, which are both linear in x before it."""

    mean_intercept: Vector
    mean_slope: Vector
    variance_intercept: Vector
    variance_slope: Vector


class SquareRootProcess:
    def __init__(self, today: float, speed: float, mean: float, volatility: float, lengths: Vector) -> None:
        self.mean, self.volatility, self.lengths = mean, volatility, lengths
        self.speed = max(speed, _LEAST_SPEED)
        self.transition = self._transition(lengths)
        self.ends = np.tanh(self.speed * lengths / 2) / self.speed
        self.middle = mean * np.maximum(lengths - 2 * self.ends, 0.0)
        self.times = np.append(0.0, np.cumsum(lengths))
        self.expected = mean + (today - mean) * np.exp(-self.speed * self.times)  # by node

    def root_range(self) -> tuple[float, float]:
        """Return the least and the greatest sqrt(x) that a grid over the whole life must span."""
        roots = np.sqrt(self.expected)
        reach = (
            _ROOT_RANGE * self.volatility / 2 * math.sqrt(self.memory(0)) + _LEAST_ROOT_RANGE * roots.max()
        )
        return max(roots.min() - reach, 0.0), roots.max() + reach

    def _transition(self, lengths: Vector) -> Transition:
        kept, gone = np.exp(-self.speed * lengths), -np.expm1(-self.speed * lengths)
        noise = self.volatility**2 * gone / self.speed
        return Transition(self.mean * gone, kept, noise * self.mean * gone / 2, noise * kept)

    def step_terms(self) -> dict[str, Vector]:
        return vars(self.transition) | {"middle": self.middle, "ends": self.ends}

    @property
    def has_adjoint(self) -> bool:
        feller_ratio = 2 * self.speed * self.mean / max(self.volatility, TINY**0.5) ** 2
        return self.volatility > _LEAST_ADJOINT_VOLATILITY and feller_ratio > _LEAST_FELLER_RATIO

    def expected_integral(self) -> Vector:
        """Return the mean of the integral of x over each step."""
        return self.middle + self.ends * (self.expected[1:] + self.expected[:-1])

    def moments_after(self, steps: slice, start: Vector) -> tuple[Vector, Vector]:
        """Return the mean and the variance of x after `steps`, from x = `start`.

        Both are linear in the start, so many steps match them just as one does.
        """
        whole = self._transition(self.lengths[steps].sum(keepdims=True))
        mean = whole.mean_intercept + whole.mean_slope * start
        variance = whole.variance_intercept + whole.variance_slope * start
        return mean, variance

    def bond_prices(self) -> Vector:
        """Return today's price of one unit paid at each node, with x as the short rate."""
        return np.exp(-self.bond_interest(self.times, self.expected[0]))

    def bond_interest(self, lengths: Array, start: Array) -> Array:
        """Return -log E[exp(-the integral of x)] from x = `start`: Cox, Ingersoll and Ross (1985), eq. 23."""
        gamma = math.hypot(self.speed, math.sqrt(2) * self.volatility)
        gone, excess = -np.expm1(-gamma * lengths), self.volatility**2 / (gamma + self.speed)
        shortfall = np.maximum(excess * gone / gamma, TINY)  # so written to hold as the volatility vanishes
        loading = gone / (gamma * (1 - shortfall))
        lag = lengths + np.log1p(-shortfall) / shortfall * gone / gamma
        return 2 * self.speed * self.mean / (gamma + self.speed) * lag + loading * start

    def memory(self, node: int | slice) -> Vector:
        """Return how much a unit innovation at a node adds to the integral of x from there to maturity."""
        return -np.expm1(-self.speed * (self.times[-1] - self.times[node])) / self.speed


class SquareRootModel(ConditionallyGaussian):
    """One spot, whose factor is a square-root process."""

    process: SquareRootProcess
    factor_control_count = 2

    @property
    def law_results(self) -> tuple[str, ...]:
        return *super().law_results, "innovation"

    @property
    def has_adjoint(self) -> bool:
        return self.process.has_adjoint

    def factor_controls(self, law: Law) -> Matrix:
        """Return the factor's stochastic integral and its time integral, each less its exact mean."""
        innovation = law.innovation
        assert innovation is not None
        return law.once("factor controls", lambda: self._to_controls @ innovation)

    @cached_property
    def _to_controls(self) -> Matrix:
        in_time_integral = self.process.memory(slice(1, None)) + self.process.ends
        return np.array([np.ones(self.lengths.size), in_time_integral])
