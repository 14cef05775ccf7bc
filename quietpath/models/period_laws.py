"""Each period's law of an underlying, as a mixture of lognormals, and where that takes the underlying."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

import numpy as np

from quietpath.models.conditionally_gaussian import IndependentIncrements
from quietpath.models.model import LEAST_SPOT_LEFT
from quietpath.numerics.arrays import Array, Cube, Vector
from quietpath.numerics.black import LEAST_DEVIATION

_RANGE = 6  # terminal deviations each way; beyond it an option's value is as good as straight
_LEAST_WIDTH, _VARIANCE_MULTIPLE = 0.3, 1.5  # of a density that is wider than the true one
DEGREES_OF_FREEDOM = 12  # of that density, a Student's t
_LOG_LIMIT = 200  # so that squares do not overflow


def period_laws(
    model: IndependentIncrements, weights: Vector, by_period: Callable[[Array], Array], drops: Vector
) -> Cube:
    """Return each period's law of the underlying, [period, 4, part], as numerics/splines.py takes them.

    The underlying's log is weights . log spot.
    """
    mixture = model.mixture(weights, by_period)
    discounted = mixture.probabilities * np.exp(-by_period(model.interest))[:, None]
    growth = np.exp(mixture.means + mixture.variances / 2)
    deviation = np.maximum(np.sqrt(mixture.variances), LEAST_DEVIATION)
    return np.stack(np.broadcast_arrays(discounted, growth, deviation, drops[:, None]), axis=1)


@dataclass(frozen=True)
class Whereabouts:
    """Of the log underlying, at the end of each period."""

    centres: Vector
    widths: Vector  # wider than the true deviations, so that nearby spots are served too
    period_variances: Vector
    terminal_deviation: float
    low: float
    high: float

    @classmethod
    def of(cls, laws: Cube, today: float) -> Self:
        weight, growth, deviation, drop = laws.transpose(1, 0, 2)
        probability = weight / weight.sum(axis=1, keepdims=True)
        log_step = np.log(growth) - deviation**2 / 2
        mean_step = np.sum(probability * log_step, axis=1)
        step_variance = np.sum(probability * (deviation**2 + (log_step - mean_step[:, None]) ** 2), axis=1)
        variances = np.cumsum(step_variance)
        terminal = max(np.sqrt(variances[-1]), 1e-4)

        left_after_dividends = np.maximum(1 - np.cumsum(drop[:, 0]) / np.exp(today), LEAST_SPOT_LEFT)
        centres = today + np.cumsum(mean_step) + np.log(left_after_dividends)
        widths = np.sqrt(_VARIANCE_MULTIPLE * variances + (_LEAST_WIDTH * terminal) ** 2)
        low = min(today, centres.min()) - _RANGE * terminal
        high = max(today, centres.max()) + _RANGE * terminal + terminal**2  # a call's value lies further out
        return cls(centres, widths, step_variance, terminal, max(low, -_LOG_LIMIT), min(high, _LOG_LIMIT))
