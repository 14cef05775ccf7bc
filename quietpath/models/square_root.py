"""The square-root process dx = speed (mean - x) dt + volatility sqrt(x) dW: Heston's variance, CIR's rate.

Andersen's (2008) quadratic-exponential (QE) step matches the true conditional mean m and variance s^2,
and is never negative, whether or not the Feller condition holds. With a normal draw z:

    s^2 / m^2 <= 1.5    x' = (sqrt(c) + sqrt(a) z)^2,          c = sqrt(m^2 - s^2 / 2),  a = m - c
    otherwise           x' = b log max(m / (b N(-z)), 1),      b = (s^2 / m + m) / 2

The second is zero, or with chance m / b an exponential of mean b. The integral of x over a step of length h
is taken as middle + ends (x + x'), where ends = tanh(speed h / 2) / speed and middle = mean (h - 2 ends).
That has the exact expectation, and tends to the trapezoid rule.
"""

import math
from dataclasses import dataclass

import numpy as np

from quietpath.models.conditionally_gaussian import ConditionallyGaussian
from quietpath.models.law import Law
from quietpath.models.square_root_adjoint import LEAST_MEAN, LEAST_ROOM, qe_steps_back
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import TINY, log, norm_cdf, quick_log
from quietpath.numerics.jit import kernel

_SWITCH = 1.5  # of s^2 / m^2. Andersen's choice: each branch is valid from 1 to 2
_LEAST_SPEED = 1e-9  # stands in for zero, where the formulas reach their limits without 0/0
_LEAST_FELLER_RATIO = 0.005  # below it, paths leave zero too seldom for a sample to show what that is worth
_ROOT_RANGE = 3.5  # deviations of sqrt(x), beyond its expected path
_LEAST_ROOT_RANGE = 0.1  # of the root itself, so that an x that cannot move still has a grid
_LEAST_SWEPT_VOLATILITY = 0.005  # a derivative in it is a difference of terms that are 1 / it as large


@kernel
def _qe_steps(
    draws: Cube,
    row: int,
    mean_intercept: Vector,
    mean_slope: Vector,
    variance_intercept: Vector,
    variance_slope: Vector,
    switch_below: Vector,
    loading: Vector,
    x: Matrix,
    innovation: Matrix,
    log_mgf: Matrix,
) -> None:
    """Every path takes the quadratic step. The few near zero are then packed together and done again."""
    lanes, packed = np.empty(x.shape[1] + 1, np.int64), np.empty((4, x.shape[1]))
    values, means, sizes, scratch = packed[0], packed[1], packed[2], packed[3]
    for step in range(len(innovation)):
        mean_0, mean_1 = mean_intercept[step], mean_slope[step]
        variance_0, variance_1 = variance_intercept[step], variance_slope[step]
        u, z = loading[step], draws[step, row]
        before, after = x[step], x[step + 1]
        move, correction = innovation[step], log_mgf[step]
        for p in range(z.size):
            m = max(mean_0 + mean_1 * before[p], LEAST_MEAN)
            half_variance = min(0.5 * (variance_0 + variance_1 * before[p]), m * m)
            c = math.sqrt(max(m * m - half_variance, 0.0))
            a = half_variance / (m + c)  # m - c, without the cancellation
            move[p] = 2.0 * math.sqrt(c * a) * z[p] + a * (z[p] * z[p] - 1.0)
            after[p] = max(m + move[p], 0.0)
            room = max(1.0 - 2.0 * u * a, LEAST_ROOM)
            correction[p] = 2.0 * u * u * a * c / room - 0.5 * quick_log(room) - u * a

        count, threshold = 0, switch_below[step]
        if threshold > 0.0:
            for p in range(z.size):
                lanes[count] = p
                count += before[p] < threshold
        for i in range(count):
            values[i], scratch[i] = before[lanes[i]], z[lanes[i]]
        for i in range(count):
            means[i] = max(mean_0 + mean_1 * values[i], LEAST_MEAN)
            sizes[i] = 0.5 * ((variance_0 + variance_1 * values[i]) / means[i] + means[i])
            scratch[i] = max(norm_cdf(-scratch[i]), TINY)
        for i in range(count):
            values[i] = sizes[i] * log(max(means[i] / (sizes[i] * scratch[i]), 1.0))
            scratch[i] = log(1.0 + u * means[i] / max(1.0 - u * sizes[i], LEAST_ROOM)) - u * means[i]
        for i in range(count):
            after[lanes[i]] = values[i]
            move[lanes[i]] = values[i] - means[i]
            correction[lanes[i]] = scratch[i]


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
        self.switch_below = self._switch_points()
        self.ends = np.tanh(self.speed * lengths / 2) / self.speed
        self.middle = mean * np.maximum(lengths - 2 * self.ends, 0.0)
        self.times = np.append(0.0, np.cumsum(lengths))
        self.expected = mean + (today - mean) * np.exp(-self.speed * self.times)  # by node

    def root_range(self) -> tuple[float, float]:
        """The least and the greatest sqrt(x) that a grid over the whole life must span."""
        roots = np.sqrt(self.expected)
        reach = (
            _ROOT_RANGE * self.volatility / 2 * math.sqrt(self.memory(0)) + _LEAST_ROOT_RANGE * roots.max()
        )
        return max(roots.min() - reach, 0.0), roots.max() + reach

    def _transition(self, lengths: Vector) -> Transition:
        kept, gone = np.exp(-self.speed * lengths), -np.expm1(-self.speed * lengths)
        noise = self.volatility**2 * gone / self.speed
        return Transition(self.mean * gone, kept, noise * self.mean * gone / 2, noise * kept)

    def _switch_points(self) -> Vector:
        """The x below which each step is exponential. s^2 / m^2 falls as x rises, and s^2 is linear in m,
        so it passes the switch at the larger root of a quadratic in m."""
        step = self.transition
        slope = self.volatility**2 * -np.expm1(-self.speed * self.lengths) / self.speed  # of s^2 in m
        discriminant = slope**2 + 4 * _SWITCH * (step.variance_intercept - slope * step.mean_intercept)
        critical_mean = (slope + np.sqrt(np.maximum(discriminant, 0))) / (2 * _SWITCH)
        reached_at_zero = self.volatility**2 > 2 * _SWITCH * self.speed * self.mean
        return reached_at_zero * (critical_mean - step.mean_intercept) / np.maximum(step.mean_slope, 1e-200)

    def simulate(
        self, draws: Cube, row: int, steps: slice, start: Vector, loading: Vector
    ) -> tuple[Matrix, Matrix, Matrix]:
        """x by node; its innovations x' - m; and log E[exp(loading x innovation)]."""
        x = np.empty((len(draws) + 1, start.size))
        x[0] = start
        innovation, log_mgf = np.empty((2, len(draws), start.size))
        _qe_steps(
            draws,
            row,
            self.transition.mean_intercept[steps],
            self.transition.mean_slope[steps],
            self.transition.variance_intercept[steps],
            self.transition.variance_slope[steps],
            self.switch_below[steps],
            loading[steps],
            x,
            innovation,
            log_mgf,
        )
        return x, innovation, log_mgf

    @property
    def can_be_swept(self) -> bool:
        feller_ratio = 2 * self.speed * self.mean / max(self.volatility, TINY**0.5) ** 2
        return self.volatility > _LEAST_SWEPT_VOLATILITY and feller_ratio > _LEAST_FELLER_RATIO

    def terms(self, loading: Vector) -> Matrix:
        """[step, term], in the order that square_root_adjoint.py names."""
        return np.column_stack([*vars(self.transition).values(), loading, self.middle, self.ends])

    def simulate_back(
        self,
        draws: Cube,
        row: int,
        steps: slice,
        terms: Matrix,
        x: Matrix,
        seeds: tuple[Matrix, Matrix, Matrix],
        sums: Cube,
        with_draws: bool = False,
    ) -> tuple[Vector, Matrix]:
        """`seeds` are on each step's tilt, loading x innovation - the log of its exponential's mean; on its
        integral; and on x. Returns the adjoints of the first x, and of the draws if they are wanted."""
        x, tilts, integrals, x_bar = map(np.ascontiguousarray, (x, *seeds))
        draws_bar = np.empty(tilts.shape if with_draws else (0, 0))
        qe_steps_back(
            draws,
            row,
            terms[steps],
            self.switch_below[steps],
            x,
            tilts,
            integrals,
            x_bar,
            draws_bar,
            sums[steps],
        )
        return x_bar[0], draws_bar

    def integral(self, x: Matrix, steps: slice = slice(None)) -> Matrix:
        total = x[1:] + x[:-1]
        total *= self.ends[steps, None]
        total += self.middle[steps, None]
        return total

    def moments_after(self, steps: slice, start: Vector) -> tuple[Vector, Vector]:
        """Mean and variance. Both are linear in the start, so many steps match them just as one does."""
        whole = self._transition(self.lengths[steps].sum(keepdims=True))
        mean = whole.mean_intercept + whole.mean_slope * start
        variance = whole.variance_intercept + whole.variance_slope * start
        return mean, variance

    def bond_prices(self) -> Vector:
        """To each node."""
        return np.exp(-self.bond_interest(self.times, self.expected[0]))

    def bond_interest(self, lengths: Array, start: Array) -> Array:
        """-log E[exp(-the integral of x)] from x = `start`: Cox, Ingersoll and Ross (1985), eq. 23."""
        gamma = math.hypot(self.speed, math.sqrt(2) * self.volatility)
        gone, excess = -np.expm1(-gamma * lengths), self.volatility**2 / (gamma + self.speed)
        shortfall = np.maximum(excess * gone / gamma, TINY)  # so written to hold as the volatility vanishes
        loading = gone / (gamma * (1 - shortfall))
        lag = lengths + np.log1p(-shortfall) / shortfall * gone / gamma
        return 2 * self.speed * self.mean / (gamma + self.speed) * lag + loading * start

    def memory(self, node: int | slice) -> Vector:
        """How much a unit innovation at a node adds to the integral from there to maturity."""
        return -np.expm1(-self.speed * (self.times[-1] - self.times[node])) / self.speed


class SquareRootModel(ConditionallyGaussian):
    """One spot, whose factor is a square-root process."""

    process: SquareRootProcess
    factor_control_count = 2

    def factor_controls(self, law: Law) -> Matrix:
        """The factor's stochastic integral and its time integral, each less its exact mean."""
        assert law.innovation is not None
        in_time_integral = self.process.memory(slice(1, None)) + self.process.ends
        return np.array([np.ones(len(law.innovation)), in_time_integral]) @ law.innovation
