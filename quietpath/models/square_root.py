"""The square-root process dx = speed (mean - x) dt + volatility sqrt(x) dW: Heston's variance, CIR's rate.

Andersen's (2008) quadratic-exponential step matches the true conditional mean and variance, and is
never negative, whether or not the Feller condition holds.
"""

import math

import numpy as np

from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.functions import TINY, log, norm_cdf, quick_log
from quietpath.numerics.jit import kernel

_SWITCH = 1.5  # of variance / mean^2, above which the step is exponential


@kernel
def _steps(draws: Cube, terms: Matrix, level: Matrix, surprise: Matrix, log_mgf: Matrix) -> None:
    """A row of `terms`: intercept and slope of the mean, the same of the variance, tilt, switch."""
    lanes, packed = np.empty(level.shape[1] + 1, np.int64), np.empty((4, level.shape[1]))
    values, means, sizes, scratch = packed[0], packed[1], packed[2], packed[3]
    for step in range(len(surprise)):
        mean_0, mean_1, variance_0, variance_1 = (
            terms[step, 0],
            terms[step, 1],
            terms[step, 2],
            terms[step, 3],
        )
        tilt, z = terms[step, 4], draws[step, draws.shape[1] - 1]
        before, after, move, correction = level[step], level[step + 1], surprise[step], log_mgf[step]
        for p in range(z.size):
            mean = max(mean_0 + mean_1 * before[p], 1e-100)
            half_variance = min(0.5 * (variance_0 + variance_1 * before[p]), mean * mean)
            centre = math.sqrt(max(mean * mean - half_variance, 0.0))  # the a b^2 of a (b + z)^2
            a = half_variance / (mean + centre)
            move[p] = 2.0 * math.sqrt(centre * a) * z[p] + a * (z[p] * z[p] - 1.0)
            after[p] = max(mean + move[p], 0.0)
            room = max(1.0 - 2.0 * tilt * a, 1e-9)
            correction[p] = 2.0 * tilt * tilt * a * centre / room - 0.5 * quick_log(room) - tilt * a
        # Few paths are close enough to zero for the exponential step, so they are packed together first.
        count, switch_below = 0, terms[step, 5]
        for p in range(z.size if switch_below > 0.0 else 0):
            lanes[count] = p
            count += before[p] < switch_below
        for i in range(count):
            values[i], scratch[i] = before[lanes[i]], z[lanes[i]]
        for i in range(count):
            means[i] = max(mean_0 + mean_1 * values[i], 1e-100)
            sizes[i] = 0.5 * ((variance_0 + variance_1 * values[i]) / means[i] + means[i])
            scratch[i] = max(norm_cdf(-scratch[i]), TINY)
        for i in range(count):  # zero, or with chance mean / size an exponential of that size
            values[i] = sizes[i] * log(max(means[i] / (sizes[i] * scratch[i]), 1.0))
            scratch[i] = log(1.0 + tilt * means[i] / max(1.0 - tilt * sizes[i], 1e-9)) - tilt * means[i]
        for i in range(count):
            after[lanes[i]], move[lanes[i]], correction[lanes[i]] = (
                values[i],
                values[i] - means[i],
                scratch[i],
            )


class SquareRoot:
    def __init__(self, today: float, speed: float, mean: float, volatility: float, lengths: Vector) -> None:
        self.today, self.mean, self.volatility, self.lengths = today, mean, volatility, lengths
        self.speed = max(speed, 1e-9)
        self.moments = self._moment_terms(lengths)
        # The ratio falls as the level rises, so it passes the switch at one root of a quadratic.
        mean_0, decay, variance_0, _ = self.moments.T
        slope = volatility**2 * -np.expm1(-self.speed * lengths) / self.speed  # of variance in mean
        critical_mean = (
            slope + np.sqrt(np.maximum(slope**2 + 4 * _SWITCH * (variance_0 - slope * mean_0), 0))
        ) / (2 * _SWITCH)
        reached = volatility**2 > 2 * _SWITCH * self.speed * mean  # even at zero, where the ratio is largest
        self.switch_below = reached * (critical_mean - mean_0) / np.maximum(decay, 1e-200)
        # The integral over a step is taken as middle + ends x (the sum of its two end points),
        # which has the exact expectation and tends to the trapezoid rule.
        self.ends = np.tanh(self.speed * lengths / 2) / self.speed
        self.middle = mean * np.maximum(lengths - 2 * self.ends, 0.0)
        self.times = np.append(0.0, np.cumsum(lengths))
        self.expected = mean + (today - mean) * np.exp(-self.speed * self.times)  # by node

    def _moment_terms(self, lengths: Vector) -> Matrix:
        decay, gone = np.exp(-self.speed * lengths), -np.expm1(-self.speed * lengths)
        rate = self.volatility**2 * gone / self.speed
        return np.stack([self.mean * gone, decay, rate * self.mean * gone / 2, rate * decay], axis=1)

    def simulate(
        self, draws: Cube, steps: slice, start: Vector, tilt: Vector
    ) -> tuple[Matrix, Matrix, Matrix]:
        """On the last factor of `draws`: the level by node, surprises, and log E[exp(tilt x surprise)]."""
        level, (surprise, log_mgf) = (
            np.empty((len(draws) + 1, start.size)),
            np.empty((2, len(draws), start.size)),
        )
        level[0] = start
        terms = np.column_stack([self.moments[steps], tilt[steps], self.switch_below[steps]])
        _steps(draws, terms, level, surprise, log_mgf)
        return level, surprise, log_mgf

    def integral(self, level: Matrix, steps: slice = slice(None)) -> Matrix:
        total = level[1:] + level[:-1]
        total *= self.ends[steps, None]
        total += self.middle[steps, None]
        return total

    def after(self, steps: slice, start: Vector) -> tuple[Vector, Vector]:
        """Mean and variance. Both are linear in the start, so many steps match them just as one does."""
        [(mean_0, mean_1, variance_0, variance_1)] = self._moment_terms(
            self.lengths[steps].sum(keepdims=True)
        )
        return mean_0 + mean_1 * start, variance_0 + variance_1 * start

    def memory(self, node: int | slice) -> Vector:
        """How much a unit surprise at a node adds to the integral from there to maturity."""
        return -np.expm1(-self.speed * (self.times[-1] - self.times[node])) / self.speed

    def controls(self, surprise: Matrix) -> Matrix:
        """The stochastic integral and the time integral, each less its exact mean."""
        return np.array([np.ones(len(surprise)), self.memory(slice(1, None)) + self.ends]) @ surprise
