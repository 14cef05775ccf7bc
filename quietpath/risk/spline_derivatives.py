"""The Greeks of a one-dimensional option, from its spline's own derivatives.

The hedged estimate telescopes. With J the spline, C its continuation value and g the payoff, it is

    C(0) + the sum, over the dates n up to the stop, of  discount x (U(n) - J(n))

where U is g at the stop and C before it. Each U - J is only the spline's error of interpolation. So under a
shocked market the spline is worked out again, and C(0) gives nearly all of a Greek with no noise. The paths
and their stops stay as they are, and each small remainder is weighed by the likelihood ratio of its own
date's underlying. Given any jumps, that is lognormal from today, or from the last dividend.

All of that is smooth in the market, so a tiny difference is its derivative.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.api.models.quantities import Role
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.policies.spline_of_policy import coarser, spline_of_policy
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import SPOT_FLOOR
from quietpath.problem import Problem
from quietpath.risk.adjoint import has_adjoint
from quietpath.risk.finite_differences import SECOND_ORDER, Differences, outputs
from quietpath.risk.frozen_exercise import Played
from quietpath.risk.route import Route, Rows
from quietpath.techniques.pricer import Sample

# Of the change from a coarser policy; and of the Greek, since two policies may agree by accident.
_DOUBT, _LEAST_ERROR = 0.5, 2e-4
# Where the drift so outweighs the volatility, the value bends within one cell, and the remainder is large.
_MOST_DIFFUSION_TIMES = 16
_NO_VARIANCE = 1e-100
_LANES = 32  # a kernel takes whole vectors of paths several times faster than the few that are left over
_FIRST_SIZE, _SECOND_SIZE = 1e-5, 1e-3  # of a one-sided difference, and of a central second one


def has_spline_derivatives(strategy: Strategy, names: Sequence[str]) -> bool:
    problem = strategy.bermudan.problem
    policy, martingale = strategy.policy, strategy.martingale
    is_spline = (
        isinstance(policy, SplineValueFunction)
        and isinstance(martingale, SplineValueFunction)
        and np.array_equal(policy.coefficients, martingale.coefficients)
    )
    are_few = all(len(outputs(problem, name)) <= LIMITS.bumped_sensitivities for name in names)
    is_resolved = problem.timeline.maturity < _MOST_DIFFUSION_TIMES * problem.case.diffusion_time
    return is_spline and is_resolved and are_few and has_adjoint(problem)


class _Shocked:
    """The estimate under one market, of paths that were drawn under the request's own."""

    def __init__(self, base: SplineValueFunction, problem: Problem) -> None:
        shift, knots = problem.model.shift, problem.model.market.knots
        if shift.time and knots.size:  # dates that slid past a knot would make the value ripple
            problem = problem.shifted(replace(shift, within=knots.min()))
        self.bermudan = bermudan = base.bermudan.on(problem)
        moves_only_spots = (
            shift.input.role is Role.SPOT
            if shift.input
            else not (shift.volatility or shift.rate or shift.time)
        )
        self.spline = base if moves_only_spots else base.on(bermudan)
        self.today = bermudan.underlying(bermudan.today(1))
        self.value = self.spline.expected(0, self.today[None])
        after_dividends = np.flatnonzero(bermudan.model.lengths[bermudan.nodes[:-1]] == 0)
        self.stretches = list(pairwise(np.unique([0, *after_dividends, bermudan.last])))

    def _periods(self, draws: Cube) -> tuple[Matrix, Matrix, Matrix]:
        """Return the mean and variance of each period's log move, and the discount to its end.

        The mean and variance are conditional on the period's jumps.
        """
        if not self.bermudan.model.lognormal:
            paths = self.bermudan.simulate(draws)
            assert paths.drift is not None and paths.variance is not None
            return paths.drift, paths.variance, paths.to_start[1:]
        discount, growth, deviation, _ = np.moveaxis(self.spline.laws, 1, 0)
        return np.log(growth) - deviation**2 / 2, deviation**2, np.cumprod(discount, axis=0)

    def densities(self, drawn: Matrix, draws: Cube) -> tuple[Matrix, Matrix, Matrix]:
        """Return the underlying on each date; and after today the log of its density, and the discount.

        A dividend's drop has no density, so there it is the underlying that moves.
        """
        (mean, variance, discounts), prices = self._periods(draws), drawn.copy()
        prices[0], logs, before = self.today, np.zeros(drawn[1:].shape), 0.0
        for first, last in self.stretches:
            centres = np.log(np.maximum(prices[first] - self.spline.laws[first, 3, 0], SPOT_FLOOR))
            centres = centres + np.cumsum(mean[first:last], axis=0)
            variances, start = np.cumsum(variance[first:last], axis=0), first
            if variances[0].max() < _NO_VARIANCE:
                prices[first + 1], logs[first] = np.exp(centres[0]), before
                centres, variances, start = centres[1:], variances[1:], first + 1
            innovations = np.log(prices[start + 1 : last + 1]) - centres
            logs[start:last] = before - (innovations**2 / variances + np.log(variances)) / 2
            before = logs[last - 1]
        return prices, logs, discounts

    def errors(self, prices: Matrix, stopping: Indices) -> Matrix:
        """Return the interpolation error U - J on each date after today, which is zero after the stop."""
        errors, bermudan = np.zeros(prices[1:].shape), self.bermudan
        for date in range(1, min(stopping.max() + 1, bermudan.last)):
            alive = np.flatnonzero(stopping >= date)
            alive = np.resize(alive, alive.size + -alive.size % _LANES)
            own = prices[date, alive][None]
            payoff = bermudan.sign * (own - bermudan.strike)
            value = np.where(stopping[alive] == date, payoff, self.spline.expected(date, own))
            errors[date - 1, alive] = value - self.spline.values(date - 1, own)
        return errors


class SplineDerivatives(Route):
    method = "likelihood_ratio"
    knows_of_all_paths = True

    def __init__(self, strategy: Strategy, names: Sequence[str]) -> None:
        assert isinstance(strategy.martingale, SplineValueFunction)
        self.policy, self.names = strategy.martingale, names
        self.spline = spline_of_policy(self.policy, self.policy)
        self.centre, self.differences = self._differences(self.spline)
        sides = [side for each in self.differences.values() for pair in each.sides for side in pair]
        self.cost = 1.0 + sum(side.spline is not self.spline for side in sides)  # relative to the price's

    def _differences(self, spline: SplineValueFunction) -> tuple[_Shocked, dict[str, Differences[_Shocked]]]:
        moved, problem = partial(_Shocked, spline), spline.bermudan.problem
        return moved(problem), {
            name: Differences(problem, name, _SECOND_SIZE, moved)
            if name in SECOND_ORDER
            else Differences(problem, name, _FIRST_SIZE, moved, one_sided=True)
            for name in self.names
        }

    @cached_property
    def policy_errors(self) -> dict[str, Cube]:
        """Return an estimate of each Greek's error from a misplaced exercise boundary.

        The price feels a misplaced boundary to second order, but a Greek to first. So C(0) gives the Greeks
        again for a coarser spline's policy, whose errors are some four times as large.
        """
        ours = _without_paths(self.centre, self.differences)
        theirs = _without_paths(*self._differences(spline_of_policy(self.policy, coarser(self.policy))))
        return {
            name: _DOUBT * np.abs(theirs[name] - own) + _LEAST_ERROR * np.abs(own)
            for name, own in ours.items()
        }

    def gains(self, name: str) -> Vector:
        return self.differences[name].gains(second=name in SECOND_ORDER)

    def rows(self, draws: Cube, start: int, price: Sample) -> Rows:
        assert isinstance(price, Played)
        outcome = price.outcome
        drawn = self.spline.bermudan.underlying(outcome.trajectory.states)
        own_prices, own_logs, own_discounts = self.centre.densities(drawn, outcome.draws)
        own_errors = self.centre.errors(own_prices, outcome.stopping)
        centre = self.centre.value + np.sum(own_discounts * own_errors, axis=0)

        def estimate(side: _Shocked) -> Matrix:
            if side.spline is self.spline and side.today == self.centre.today:
                return centre
            prices, logs, discounts = side.densities(drawn, outcome.draws)
            is_the_same = side.spline is self.spline and np.array_equal(prices[1:], own_prices[1:])
            errors = own_errors if is_the_same else side.errors(prices, outcome.stopping)
            return side.value + np.sum(np.exp(logs - own_logs) * discounts * errors, axis=0)

        return {
            name: each.second(estimate, centre) if name in SECOND_ORDER else each.first(estimate)
            for name, each in self.differences.items()
        }


def _without_paths(centre: _Shocked, differences: dict[str, Differences[_Shocked]]) -> dict[str, Cube]:
    return {
        name: each.second(lambda side: side.value, centre.value)
        if name in SECOND_ORDER
        else each.first(lambda side: side.value)
        for name, each in differences.items()
    }
