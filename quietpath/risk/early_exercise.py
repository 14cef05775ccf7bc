"""The Greeks of a contract with early exercise: of a strategy, or of exercise today."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietpath.api.models.quantities import Role
from quietpath.api.requests import VEGA_BUCKETS
from quietpath.exercise.shocked_policy import policy_follower
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.numerics.arrays import Matrix
from quietpath.planning.choice import choose
from quietpath.problem import Problem
from quietpath.risk.bumps import BumpedGreek
from quietpath.risk.finite_differences import SECOND_ORDER, Differences, bump, outputs
from quietpath.risk.frozen_exercise import FrozenExercise
from quietpath.risk.greeks import Greeks
from quietpath.risk.route import Route
from quietpath.risk.spline_derivatives import SplineDerivatives, has_spline_derivatives

_PAYOFF_SIZE = 1e-3  # for differences of the exercise value itself, which has no noise


def greeks_of(pricer: FrozenExercise, names: Sequence[str]) -> Greeks:
    """Return the routes to a strategy's Greeks, which are any pricer's unless its spline gives them."""
    if has_spline_derivatives(pricer.strategy, names):
        return Greeks([SplineDerivatives(pricer.strategy, names)])
    is_named = choose(pricer.problem.timeline).policy is not None  # and so is to stay just what it is
    if is_named or not pricer.problem.case.spots_move_local_volatility:
        return Greeks.of(pricer, pricer.in_market, None, names)
    first_order = [name for name in names if name not in SECOND_ORDER]
    second_order = [name for name in names if name in SECOND_ORDER]
    routes = Greeks.of(pricer, pricer.in_market, None, first_order).routes
    return Greeks([*routes, *_with_moved_policies(pricer, second_order)])


def _with_moved_policies(pricer: FrozenExercise, names: Sequence[str]) -> list[Route]:
    """Return second differences of prices, each under the policy of its own market.

    A local volatility that moves with the spot moves the exercise boundary. What a policy loses by staying
    put is of second order in the bump, so it is nothing to delta, but would be a part of gamma.
    """
    if not names:
        return []
    follow = policy_follower(pricer.strategy)

    def build(market: Problem) -> FrozenExercise:
        bumped = pricer.in_market(market).strategy
        return FrozenExercise(replace(bumped, policy=follow(bumped)))

    centre = build(pricer.problem)
    return [BumpedGreek(pricer, build, centre, name) for name in names]


def if_exercised_today(bermudan: StoppingProblem, name: str) -> list[float]:
    """Return the exercise value's own Greeks, rounded to drop the floating-point noise of differences."""

    def value(problem: Problem) -> Matrix:
        return np.array([bermudan.on(problem).value_today])

    problem = bermudan.problem
    if name == VEGA_BUCKETS:
        return [0.0] * len(outputs(problem, name))
    if name == "sensitivities":  # no quote moves it, and there may be thousands
        slopes = [0.0] * len(problem.inputs)
        for output, each in enumerate(problem.inputs):
            if each.role is not Role.QUOTE:
                moved = bump(problem, name, output, _PAYOFF_SIZE)
                change = value(problem.shifted(moved.up)) - value(problem.shifted(moved.down))
                slopes[output] = float(change.item() / moved.width)
        return slopes
    differences = Differences(problem, name, _PAYOFF_SIZE, value)
    if name in SECOND_ORDER:
        return differences.second(np.asarray, value(problem)).ravel().round(7).tolist()
    return differences.first(np.asarray).ravel().round(9).tolist()
