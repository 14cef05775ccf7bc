"""What a path does between its nodes, where it is a Brownian bridge (Glasserman 2004, section 6.4).

Exact under Black-Scholes. Under the other models it takes a step's variance as even and any jump as
coming at the step's end, which is why those are given more steps.
"""

import math
from dataclasses import dataclass

import numpy as np

from quietpath.models.base import Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector, spread
from quietpath.numerics.functions import TINY, exp, log, norm_cdf
from quietpath.numerics.jit import kernel
from quietpath.products.levels import Extreme

OWN_DRAW = 1  # the row of a step's draws that belongs to the product


def bridges(paths: Paths) -> tuple[Matrix, Matrix, Matrix]:
    """Each step's start, the end of its continuous part, and its variance; [step, path]."""
    law, log_spot = paths.law, paths.log_spot[:, 0]
    ends = log_spot[1:] if law.jump is None else log_spot[1:] - law.jump
    variance = law.deviation[:, 0] ** 2 if law.bridge_variance is None else law.bridge_variance
    return log_spot[:-1], ends, spread(variance, *ends.shape)


@kernel
def _peaks(starts: Matrix, ends: Matrix, variance: Matrix, draws: Cube, side: float, best: Vector) -> None:
    for step in range(len(starts)):
        start, end, width, z = starts[step], ends[step], variance[step], draws[step, OWN_DRAW]
        for p in range(best.size):
            reach = (end[p] - start[p]) ** 2 - 2 * width[p] * min(log(max(norm_cdf(z[p]), TINY)), 0.0)
            best[p] = max(best[p], (side * (start[p] + end[p]) + math.sqrt(reach)) / 2)


@dataclass(frozen=True, eq=False)
class ContinuousExtreme(Extreme):
    extra_factors = 1

    def _evaluate(self, paths: Paths) -> Vector:
        best = self.side * np.log(super()._evaluate(paths) + TINY)
        _peaks(*bridges(paths), paths.draws, self.side, best)
        return np.exp(self.side * best)


@kernel
def _no_crossing(
    starts: Matrix, ends: Matrix, variance: Matrix, level: float, side: float, chance: Matrix
) -> None:
    for step in range(len(starts)):
        start, end, width, out = starts[step], ends[step], variance[step], chance[step]
        for p in range(out.size):
            room = max(side * (level - start[p]), 0.0) * max(side * (level - end[p]), 0.0)
            out[p] *= 1.0 - exp(-2.0 * room / max(width[p], 1e-200))


def keep_uncrossed(paths: Paths, level: float, side: float, chance: Matrix) -> None:
    """Multiply `chance` by that of each bridge staying short of the log `level`."""
    _no_crossing(*bridges(paths), level, side, chance)


def discount_within_step(paths: Paths, level: float) -> Matrix:
    """From a crossing back to its step's start, given that there is one.

    time before / time after is inverse Gaussian. Michael, Schucany and Haas (1976) draw it as one of
    two roots; here both are taken, with their chances.
    """
    starts, ends, variance = bridges(paths)
    before, after = np.abs(level - starts) + 1e-12, np.abs(level - ends) + 1e-12
    scatter = paths.draws[:, OWN_DRAW] ** 2 * variance / (2 * before * after)
    ratio = 1 + scatter + np.sqrt(scatter * (2 + scatter))
    early, late = before / (before + after * ratio), before * ratio / (before * ratio + after)
    return (ratio * np.exp(-paths.law.interest * early) + np.exp(-paths.law.interest * late)) / (ratio + 1)
