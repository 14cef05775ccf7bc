"""Steering a shocked market's paths, so that they meet a dated barrier just when the base market's do.

On the same draws, a small move of the market takes a few paths across the barrier, and those few carry
nearly all the variance of the change in price. Let a step's distance be the draw at which it would end on the
barrier: a on the base path, and a' on the moved one. The moved path takes the draw

    z' = z + u,        u = k (a' - a),        k = 1 if |a| < 3, and else 3 / a^2

and counts with the likelihood ratio w = exp(-the sum over the steps of (u z + u^2 / 2)). Near the barrier
z' > a' just when z > a, so both paths are hit or neither is. Far from it the gap closes over about the a^2
steps that it takes to get there, which keeps the variance of w near (a' - a)^2 / a^2, as of today.

Each u is known before its z is drawn, and that alone makes E[w Y(z')] = E[Y(z)]. So the walks here only
choose the draws, and the model itself then makes the paths from them.
"""

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.compiler.recurrence import Argument, Results
from quietpath.graph.values import Value, clip, maximum, where
from quietpath.models.step import Rewrite, Step
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.black import LEAST_DEVIATION
from quietpath.problem import Problem
from quietpath.products.barrier import BarrierOption

_NEAR = 3.0  # deviations of one step. From further off, one path in 700 is hit
_CLOSING_RATE = 3.0  # the gap then shrinks as the distance's cube; slower leaves too much for the last steps
_MOST_SHIFT = 0.5  # of one draw, so that no step gives w a long tail
_UNSTEERED = 1e9  # the distance of a path that has been hit, or of a step that has no noise


def _distance(step: Step, start: Value, barrier: Value, side: Value) -> Value:
    """Return a, the distance to the barrier in the step's standard deviations.

    It leaves out any curvature of the step, which both paths share.
    """
    has_noise = step.deviation > LEAST_DEVIATION
    return where(has_noise, (barrier - start - step.mean) / step.deviation, side * _UNSTEERED)


def _note_distance(
    step: Step, start: Value, z: Value, barrier: Value, side: Value, watched: Value, hit: Value
) -> tuple[Value, Results]:
    """Take a step in the base market, and note its distance a to the barrier.

    `hit` is 1 on the paths that have hit the barrier.
    """
    distance = _distance(step, start, barrier, side)
    hits_now = where(side * (z - distance) >= 0, watched, 0.0)
    return z, {"result": where(hit, _UNSTEERED, distance), "hit": maximum(hit, hits_now)}


def _steer(
    step: Step, start: Value, z: Value, barrier: Value, side: Value, base_distance: Value, log_weight: Value
) -> tuple[Value, Results]:
    distance = _distance(step, start, barrier, side)
    k = where(abs(base_distance) < _NEAR, 1.0, _CLOSING_RATE / base_distance**2)
    u = clip(k * (distance - base_distance), -_MOST_SHIFT, _MOST_SHIFT)
    u = where(maximum(abs(base_distance), abs(distance)) < _UNSTEERED, u, 0.0)
    return z + u, {"result": z + u, "log_weight": log_weight - u * (z + u / 2)}


def can_be_steered(problem: Problem) -> bool:
    case = problem.case
    has_dated_barrier = case.has(ProductTrait.OPTION, ProductTrait.BARRIER) and not case.continuous
    return has_dated_barrier and case.has_known_steps and not case.has(ProductTrait.BREACHED)


def distances_at_base(base: Problem, draws: Cube) -> Matrix:
    """Return each step's distance a to the barrier on the base market's paths, [step, path]."""
    assert isinstance(base.product, BarrierOption)
    watched = 1.0 * base.product.watched[:, None]
    return _walk(base, draws, _note_distance, watched=watched, hit=np.zeros((1, draws.shape[2])))[:, 0]


def steered(
    shocked: Problem, draws: Cube, base_distances: Matrix, first_step: int = 0
) -> tuple[Cube, Vector]:
    """Return the draws z', and each path's w. The grids end together, and steering begins at `first_step`."""
    if first_step or len(base_distances) != len(draws):
        unsteered = np.full((first_step, draws.shape[2]), _UNSTEERED)
        later = base_distances[len(base_distances) - len(draws) + first_step :]
        base_distances = np.vstack([unsteered, later])
    log_weight = np.zeros((1, draws.shape[2]))
    shocks = _walk(shocked, draws, _steer, base_distance=base_distances, log_weight=log_weight)
    shifted = shocks if draws.shape[1] == 1 else np.hstack([shocks, draws[:, 1:]])
    return shifted, np.exp(log_weight[0])


def _walk(problem: Problem, draws: Cube, rewrite: Rewrite, **given: Argument) -> Cube:
    """Return the rewrite's result in each of the model's steps."""
    model, option = problem.diffusion, problem.product
    assert isinstance(option, BarrierOption)
    walk, arguments = model.simulate(draws).steps_again(rewrite)
    log_spot = np.full((1, 1, draws.shape[2]), model.log_spot[0])
    barrier = {"barrier": option.log_barrier, "side": option.side}
    [results] = walk("result", log_spot=log_spot, **arguments, **barrier, **given)
    return results
