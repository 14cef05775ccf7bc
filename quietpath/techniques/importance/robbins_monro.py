"""`drift: adaptive`: D5 of Vazquez-Abad and Dufresne (1998), a Robbins-Monro search for the best drift u.

    u <- u - gain x (rho F2 + (1 - rho) F4)        their eqs. 11-13

F2 and F4 are pathwise derivatives in u of the variances of D2 and D4. Dividing each by its own second
moment, and measuring u in standard deviations, makes the step free of any scale.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietpath.models.adjoint import Adjoint, Gradient
from quietpath.models.paths import Paths
from quietpath.numerics.arrays import Cube, Matrix, Vector, earlier_sums
from quietpath.numerics.philox import Stream
from quietpath.problem import Problem
from quietpath.products.claims import Claim
from quietpath.techniques.importance.drift_change import DriftChange, constant_drift, loadings

_ROUNDS, _PATHS = 24, 2048
_BOUND, _LONGEST_STEP = 12.0, 0.75  # standard deviations; a longer step would outrun what the sample knows
_LEAST_PAYING_PATHS = 20  # with fewer there is no gradient to speak of
_RHO_DECAY = 0.7  # D2's gradient is the steadier and leads at first; D4's is the one that matters
_CURVATURE = 2  # of the log of the second moment, at most; it is 1 at least
_FULL_STEPS = 3  # after which the gain falls as 1 / n, which averages the noise away


@dataclass(frozen=True)
class Slopes:
    """Per path: the squares of L Y and of L (Y - alpha C), and their derivatives in u."""

    square_2: Vector
    f2: Vector
    square_4: Vector
    f4: Vector


def _slope_along(claim: Claim, paths: Paths, log_spot_slopes: Matrix) -> Vector:
    """Return each path's derivative of the payoff, as its log spots [node, asset] move at these rates."""
    adjoint = Adjoint(paths, Gradient(paths.model.terms()))
    adjoint.seed(claim.payoff(adjoint.taped), np.ones(paths.count))
    return np.tensordot(log_spot_slopes, adjoint.log_spot)


def variance_slopes(problem: Problem, drift: float, draws: Cube, alpha: float | None = None) -> Slopes:
    """Return the squares of the estimators D2 and D4 on each path, and their derivatives in the drift.

    `alpha` is the control's coefficient; by default, its regression estimate.
    """
    model, mixture = problem.model, constant_drift(problem, drift)
    per_unit = constant_drift(problem, drift + 1).shifts[0] - mixture.shifts[0]
    shifted, log_ratio = mixture.apply(draws)
    log_ratio_slope = -np.tensordot(per_unit, shifted)

    [control] = DriftChange(problem, mixture, "weighted").controls.values()
    paths = model.simulate(shifted)
    log_spot_slopes = earlier_sums(np.sqrt(model.variance) * (per_unit @ loadings(problem).T))
    claims = problem.option, control.claim
    payoffs = np.array([claim.payoff(paths) for claim in claims])
    derivatives = np.array([_slope_along(claim, paths, log_spot_slopes) for claim in claims])
    values = np.exp(log_ratio) * payoffs
    slopes = np.exp(log_ratio) * (derivatives + log_ratio_slope * payoffs)
    if alpha is None:
        covariance = np.cov(values)
        alpha = covariance[0, 1] / covariance[1, 1] if covariance[1, 1] > 0 else 0.0
    residual = values[0] - alpha * values[1]
    residual_slope = slopes[0] - alpha * slopes[1]
    return Slopes(values[0] ** 2, 2 * values[0] * slopes[0], residual**2, 2 * residual * residual_slope)


def adapt(problem: Problem, control: str, checkpoint: Callable[[], None]) -> float:
    """Return the drift that a Robbins-Monro search finds, starting from the risk-neutral drift."""
    model, count = problem.model, min(_PATHS, 2 * problem.block_paths)
    neutral = float(model.carry.mean(axis=1).sum() / model.lengths.sum())
    shift_per_drift = constant_drift(problem, neutral + 1).shifts - constant_drift(problem, neutral).shifts
    unit = 1 / max(float(np.linalg.norm(shift_per_drift)), 1e-9)  # the drift that moves paths one deviation
    position, informed = 0.0, 0
    for number in range(_ROUNDS):
        checkpoint()
        draws = problem.draws(Stream.TUNING, number * count + np.arange(count))
        slopes = variance_slopes(problem, neutral + unit * position, draws)
        if np.count_nonzero(slopes.square_2) < _LEAST_PAYING_PATHS:  # head for the money
            step = _LONGEST_STEP * problem.option.sign
        else:
            leaves_variance = slopes.square_4.sum() > 1e-20 * slopes.square_2.sum()
            rho = _RHO_DECAY**informed if control == "weighted" and leaves_variance else 1.0
            gradient = rho * slopes.f2.sum() / slopes.square_2.sum()
            gradient += (1 - rho) * slopes.f4.sum() / max(slopes.square_4.sum(), 1e-300)
            newton_step = -gradient * unit / _CURVATURE
            step = float(np.clip(newton_step / max(informed / _FULL_STEPS, 1), -_LONGEST_STEP, _LONGEST_STEP))
            informed += 1
        position = min(max(position + step, -_BOUND), _BOUND)
    return neutral + unit * position
