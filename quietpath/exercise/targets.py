"""What a value function is fitted to: a policy's cash flows, or a stronger fit's values."""

from collections.abc import Callable

import numpy as np

from quietpath.exercise.bases.juneja_kalra import Exponentials
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.longstaff_schwartz import training_paths
from quietpath.exercise.policies.policy import Policy
from quietpath.numerics.arrays import Cube, Matrix
from quietpath.numerics.philox import Stream
from quietpath.numerics.regression import least_squares

_VALUE_PATHS, _TILT_PATHS = 30_000, 10_000  # as in Juneja and Kalra (2009), section 6
_SPLINE_STATES, _REGRESSION_STATES = 768, 8192  # few points trace a curve; a surface takes many
# A tilt sends paths further out than they would go. A basket's regression cannot be trusted as far.
_WIDER, _SLIGHTLY_WIDER = 1.5, 1.15


def fit_value(
    bermudan: BermudanOption, policy: Policy, functions: Exponentials, checkpoint: Callable[[], None]
) -> Matrix:
    """Regress cash flows on `functions` (eq. 52), and return the coefficients by date.

    The later dates' martingale is taken off the cash flows first.
    """
    chunks, fits = training_paths(bermudan, _VALUE_PATHS, True, checkpoint), []
    values = [chunk.payoffs[-1] for chunk in chunks]
    for date in range(bermudan.last, 0, -1):
        checkpoint()
        designs = [functions.at(chunk.states[date]) for chunk in chunks]
        fits.append(least_squares(np.concatenate(designs, axis=1), np.concatenate(values), careful=True))
        for index, (chunk, design) in enumerate(zip(chunks, designs, strict=True)):
            expected = functions.expected(*bermudan.conditional(chunk, date - 1, functions.directions))
            hedged = chunk.discount[date - 1] * (values[index] - fits[-1] @ (design - expected))
            stops, _ = policy.exercises(date - 1, chunk.states[date - 1], chunk.payoffs[date - 1])
            values[index] = np.where(stops, chunk.payoffs[date - 1], hedged)
    return np.array(fits[::-1])


def cash_flows(
    bermudan: BermudanOption, policy: Policy, checkpoint: Callable[[], None]
) -> tuple[Cube, Matrix]:
    """Return training states, and what each path goes on to receive from each date."""
    chunks, values = training_paths(bermudan, _TILT_PATHS, False, checkpoint), []
    for chunk in chunks:
        value = chunk.payoffs.copy()
        for date in range(bermudan.last - 1, 0, -1):
            stops, _ = policy.exercises(date, chunk.states[date], chunk.payoffs[date])
            value[date] = np.where(stops, value[date], chunk.discount[date] * value[date + 1])
        values.append(value)
    return np.concatenate([chunk.states for chunk in chunks], axis=2), np.concatenate(values, axis=1)


def smooth_values(bermudan: BermudanOption, fit: Policy) -> tuple[Cube, Matrix]:
    """Return states that are spread wider than the paths go, and the fitted value there."""
    problem = bermudan.problem
    count = min(
        _SPLINE_STATES if problem.case.one_dimensional else _REGRESSION_STATES, 4 * problem.block_paths
    )
    draws = problem.draws(Stream.TUNING, np.arange(count))
    draws[:, : bermudan.model.assets] *= _WIDER if bermudan.geometric else _SLIGHTLY_WIDER
    trajectory = bermudan.simulate(draws)
    values = trajectory.payoffs * bermudan.allowed[:, None]
    for date in range(1, bermudan.last):
        values[date] = np.maximum(values[date], fit.holding_value(date, trajectory.states[date]))
    return trajectory.states, values
