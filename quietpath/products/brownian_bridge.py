"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

For a log spot that goes from a to b with variance v, a barrier h beyond both, and a uniform U:

    the chance of no crossing    1 - exp(-2 (h - a) (h - b) / v)
    the maximum                  (a + b + sqrt((b - a)^2 - 2 v log U)) / 2

Both are exact under Black-Scholes. Under the other models they take a step's variance as even and any jump
as coming at the step's end, which is why those are given more steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from quietpath.models.conditionally_gaussian import GaussianPaths
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector, broadcast
from quietpath.numerics.functions import TINY, exp, log, norm_cdf
from quietpath.numerics.jit import kernel
from quietpath.products.observables import Extreme

_BRIDGE_ROW = 1  # of a step's draws: the first after the one spot's
_LEAST_DISTANCE = 1e-12  # from the barrier, so that a path that ends on it has a time of crossing


def bridges(paths: Paths) -> tuple[Matrix, Matrix, Matrix]:
    """Each step's start, the end of its continuous part, and its variance; [step, path]."""
    assert isinstance(paths, GaussianPaths)
    law, log_spot = paths.law, paths.log_spot[:, 0]
    ends = log_spot[1:] if law.jump is None else log_spot[1:] - law.jump
    variance = law.deviation[:, 0] ** 2 if law.bridge_variance is None else law.bridge_variance
    return log_spot[:-1], ends, broadcast(variance, *ends.shape)


@kernel
def _peaks(starts: Matrix, ends: Matrix, variance: Matrix, draws: Cube, side: float, best: Vector) -> None:
    for step in range(len(starts)):
        a, b, v, z = starts[step], ends[step], variance[step], draws[step, _BRIDGE_ROW]
        for p in range(best.size):
            log_uniform = min(log(max(norm_cdf(z[p]), TINY)), 0.0)
            reach = math.sqrt((b[p] - a[p]) ** 2 - 2 * v[p] * log_uniform)
            best[p] = max(best[p], (side * (a[p] + b[p]) + reach) / 2)


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    bridge_draws = 1

    def _evaluate(self, paths: Paths) -> Vector:
        best = self.side * np.log(super()._evaluate(paths) + TINY)
        _peaks(*bridges(paths), paths.draws, self.side, best)
        return np.exp(self.side * best)


@kernel
def _no_crossing(
    starts: Matrix, ends: Matrix, variance: Matrix, h: float, side: float, chance: Matrix
) -> None:
    for step in range(len(starts)):
        a, b, v, out = starts[step], ends[step], variance[step], chance[step]
        for p in range(out.size):
            room = max(side * (h - a[p]), 0.0) * max(side * (h - b[p]), 0.0)
            out[p] *= 1.0 - exp(-2.0 * room / max(v[p], 1e-200))


def keep_uncrossed(paths: Paths, log_barrier: float, side: float, chance: Matrix) -> None:
    """Multiply `chance` by that of each bridge staying short of the barrier."""
    _no_crossing(*bridges(paths), log_barrier, side, chance)


def discount_within_step(paths: Paths, log_barrier: float) -> Matrix:
    """From a crossing back to its step's start, given that there is one.

    time before / time after is inverse Gaussian. Michael, Schucany and Haas (1976) draw it as one of
    two roots, its mean divided or multiplied by `ratio`; here both are taken, with their chances.
    """
    starts, ends, variance = bridges(paths)
    before = np.abs(log_barrier - starts) + _LEAST_DISTANCE
    after = np.abs(log_barrier - ends) + _LEAST_DISTANCE
    scatter = paths.draws[:, _BRIDGE_ROW] ** 2 * variance / (2 * before * after)
    ratio = 1 + scatter + np.sqrt(scatter * (2 + scatter))
    early = before / (before + after * ratio)  # as shares of the step
    late = before * ratio / (before * ratio + after)
    return (ratio * np.exp(-paths.interest * early) + np.exp(-paths.interest * late)) / (ratio + 1)
