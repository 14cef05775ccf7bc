"""`drift: adaptive`: D5 of Vazquez-Abad and Dufresne (1998), a Robbins-Monro search for the best drift u.

    u <- u - gain x (rho F2 + (1 - rho) F4)        their eqs. 11-13

F2 and F4 are pathwise derivatives in u of the variances of D2 and D4. Dividing each by its own second
moment, and measuring u in standard deviations, makes the step free of any scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietpath.models.tangents import Tangents
from quietpath.numerics.arrays import Cube, Vector
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.importance.shifted import Shifted, constant_drift, loadings

_ROUNDS, _PATHS = 24, 2048
_BOUND = 12.0  # standard deviations


@dataclass(frozen=True)
class Slopes:
    """Per path: the squares of L Y and of L (Y - alpha C), and their derivatives in u."""

    square_2: Vector
    f2: Vector
    square_4: Vector
    f4: Vector


def variance_slopes(problem: Problem, drift: float, draws: Cube, alpha: float | None = None) -> Slopes:
    """`alpha` is the control's coefficient; by default, its regression estimate."""
    model, mixture = problem.model, constant_drift(problem, drift)
    per_unit = constant_drift(problem, drift + 1).shifts[0] - mixture.shifts[0]
    shifted, log_ratio = mixture.apply(draws)
    log_ratio_slope = -np.tensordot(per_unit, shifted)

    inner: Controlled = Shifted(problem, mixture, "weighted").inner
    sample, [control] = inner.sample(shifted), inner.controls.values()
    assert sample.derivatives and control.known_mean is not None
    moves = (np.sqrt(model.variance) * (per_unit @ loadings(problem).T))[None]
    along_drift = Tangents(np.zeros((1, model.assets)), moves, np.zeros_like(moves), np.zeros(1))
    payoffs = sample.rows + np.array([[0.0], control.known_mean])
    values = np.exp(log_ratio) * payoffs
    slopes = np.exp(log_ratio) * (sample.derivatives(along_drift)[0].sum(axis=0) + log_ratio_slope * payoffs)
    if alpha is None:
        covariance = np.cov(values)
        alpha = covariance[0, 1] / covariance[1, 1] if covariance[1, 1] > 0 else 0.0
    residual = values[0] - alpha * values[1]
    return Slopes(
        values[0] ** 2, 2 * values[0] * slopes[0], residual**2, 2 * residual * (slopes[0] - alpha * slopes[1])
    )


def adapt(problem: Problem, control: str, checkpoint: Callable[[], None]) -> float:
    """Starts from the risk-neutral drift."""
    model, count = problem.model, min(_PATHS, 2 * problem.block_paths)
    neutral = float(model.carry.mean(axis=1).sum() / model.lengths.sum())
    unit = 1 / max(
        float(
            np.linalg.norm(
                constant_drift(problem, neutral + 1).shifts - constant_drift(problem, neutral).shifts
            )
        ),
        1e-9,
    )
    position, informed = 0.0, 0
    for number in range(_ROUNDS):
        checkpoint()
        draws = problem.draws(Stream.TUNING, number * count + np.arange(count))
        slopes = variance_slopes(problem, neutral + unit * position, draws)
        if np.count_nonzero(slopes.square_2) < 20:  # no gradient to speak of: head for the money
            step = 0.75 * problem.product.sign
        else:
            rho = (
                0.7**informed
                if control == "weighted" and slopes.square_4.sum() > 1e-20 * slopes.square_2.sum()
                else 1.0
            )
            gradient = rho * slopes.f2.sum() / slopes.square_2.sum()
            gradient += (1 - rho) * slopes.f4.sum() / max(slopes.square_4.sum(), 1e-300)
            # The log of the second moment curves by between 1 and 2, so a gain of 1/2 is Newton's.
            step = float(np.clip(-gradient * unit / 2 / max(informed / 3, 1), -0.75, 0.75))
            informed += 1
        position = min(max(position + step, -_BOUND), _BOUND)
    return neutral + unit * position
