"""A change in the value of a contract that may be exercised today, in either market.

The paths give the value of waiting, W. With g the reward for exercising at once,

    the change = max(W, g) in the shocked market - max(W, g) in the base market
"""

from dataclasses import dataclass

import numpy as np

from quietpath.estimators.exercise_boundary import away_from_exercise, ridge_overshoot
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.estimates import Measurement


@dataclass(frozen=True)
class Decision:
    """What the holder does today, in one market."""

    waits: bool
    rest: float  # of the value, beside that of waiting if the holder waits
    doubt: float = 0.0  # a bias that the check on the dates does not show
    next_term: float = 0.0  # of the series in the dates, over a ridge. Unlike a doubt, it cancels in a change


def decision(strategy: Strategy, waiting: float, on_dates: float | None) -> Decision:
    """Return today's decision, given the value of waiting, and for an American that on its finest dates."""
    case, intrinsic = strategy.bermudan.problem.case, strategy.bermudan.value_today
    if on_dates is None or not case.has_a_ridge:
        return (
            Decision(waits=True, rest=0.0) if waiting >= intrinsic else Decision(waits=False, rest=intrinsic)
        )
    overshoot = ridge_overshoot(waiting, on_dates, intrinsic, case)
    dates_exercise = overshoot > 0 and on_dates < intrinsic
    if dates_exercise and away_from_exercise(strategy) is None:
        return Decision(waits=False, rest=intrinsic)
    if dates_exercise or waiting < intrinsic:
        return Decision(waits=False, rest=intrinsic, doubt=overshoot)
    # Two sets of dates may agree by accident. Of a loss a / sqrt(n) + a / n, this much is left.
    next_term = (case.richardson_weight - 1) * (waiting - on_dates) / strategy.bermudan.last**0.5
    return Decision(waits=True, rest=-overshoot, doubt=overshoot, next_term=next_term)


def while_waiting(
    change: Measurement, base: Measurement | None, before: Decision, after: Decision
) -> Measurement:
    """Return the change in an estimate that counts only in a market where the holder waits.

    `change` is its change if the holder waited in both, and `base` is its value in the base market.
    """
    cells = after.waits * np.asarray(change.cells)
    if base:
        cells = cells + (after.waits - before.waits) * np.asarray(base.cells)
    return Measurement.of_cells(cells)


def unshown_bias(before: Decision, after: Decision) -> float:
    """Return the change's bias from the exercise dates that their check does not show."""
    return max(before.doubt + after.doubt, abs(after.next_term - before.next_term))
