"""The adjoint of a value that jumps where one spot crosses a level on a date: a localised likelihood ratio.

A step ends at x = F(z), with slope q = F'(z). When the market moves F towards the level by dF, move the draw
z too, by -g dF / q, where g is 1 at the level and falls to 0 two deviations short of it. No path then crosses
the level, and the draw's density pays for that (Fournie and others 1999). Its likelihood ratio is

    1  +  dF (g z - g' + g q' / q) / q  -  g dq / q

where a prime is a slope in z. This is a rewrite of the model's step, in which dF and dq are zero but have
derivatives. It is unbiased, and only the paths near the level add any noise. If a dividend comes off on the
date itself, the level is moved to before that drop.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietpath.compiler.recurrence import Results
from quietpath.compiler.taped import leaf
from quietpath.graph.values import Value, clip, held, maximum, where
from quietpath.models.adjoint import Adjoint, Rewritten, TermArrays
from quietpath.models.model import Model
from quietpath.models.paths import Paths
from quietpath.models.step import Step
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.products.hits import short_of_barrier

_REACH = 2.0  # deviations of the step; about where the variance is least
_LEAST_SLOPE = 0.1  # of the deviation. A step turns back only beyond five of them
_NO_LEVEL = 1e3  # in logs


def _keep_to_its_side(step: Step, start: Value, z: Value, level: Value, side: Value) -> tuple[Value, Results]:
    """Return the moved draw; and as the `probability` of ending short of the level, its likelihood ratio."""
    beyond = start + step.move(z) - level
    curvature = 0.0 * z if step.curvature is None else step.curvature
    slope = step.deviation + 2 * curvature * z
    d_end, d_slope = beyond - held(beyond), slope - held(slope)

    deviation = maximum(held(step.deviation), LEAST_DEVIATION)
    per_q = 1 / maximum(held(slope), _LEAST_SLOPE * deviation)
    per_reach = side / (_REACH * deviation)
    nearness = clip(1 + held(beyond) * per_reach, 0.0, 1.0)
    g = nearness**2

    in_end = g * per_q * (z + 2 * held(curvature) * per_q) - 2 * nearness * per_reach
    ratio = 1 + d_end * in_end - d_slope * (g * per_q)
    return z - d_end * (g * per_q), {"probability": where(side * beyond < 0, ratio, 0.0)}


@dataclass(frozen=True, eq=False)
class DatedLevel:
    log_level: float
    side: float  # +1 if beyond it is above
    watched: Array  # whether each step ends on one of its dates

    def _drops(self, model: Model) -> Indices:
        """Return the watched steps that are a dividend's drop, and so have no draw."""
        return np.flatnonzero(self.watched & (model.lengths == 0))

    def terms(self, model: Model) -> TermArrays:
        """Return the level at the end of each step that has a draw. No spot ever ends below the floor."""
        levels = np.full(self.watched.size, self.side * _NO_LEVEL)
        drops, level = self._drops(model), np.exp(self.log_level)
        levels[self.watched & (model.lengths > 0)] = self.log_level
        drops = drops[drops > 0]
        before = level * np.exp(-model.carry[drops, 0]) + model.dividend[drops, 0] * (level > SPOT_FLOOR)
        levels[drops - 1] = np.log(before)
        return {"levels": levels}

    def pull_back(self, value: Callable[[Paths, Matrix], Vector], weights: Vector, adjoint: Adjoint) -> None:
        """Pull back weights x the `value` of some paths, given whether each step ends short of the level."""
        own, paths = adjoint.branch(), adjoint.paths
        probabilities = short_of_barrier(paths.log_spot, self.watched, self.log_level, self.side)
        seeds = np.zeros(probabilities.shape)
        own.seed(value(own.taped, leaf(probabilities, seeds)), weights)
        drops = self._drops(own.model)
        seeds[drops[drops > 0] - 1] = seeds[drops[drops > 0]]

        arguments = {"level": self.terms(own.model)["levels"][:, None], "side": self.side}
        sums = {"level": own.gradient["levels"]}
        own.rewritten = Rewritten(_keep_to_its_side, arguments, {"probability": seeds}, sums)
