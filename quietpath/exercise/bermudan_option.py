"""The stopping problem of a call or put on a diffusion, or on conditionally Gaussian paths.

It has no flows before exercise and no state of its own, and its reward is never negative. On conditionally
Gaussian paths the law of the next date's spots is known too. The spline, the mesh, importance sampling and
the tailored bases all rest on that.
"""

from functools import cached_property

import numpy as np

from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.models.conditionally_gaussian import ConditionallyGaussian, GaussianPaths
from quietpath.models.diffusion import Diffusion
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.products.observables import Extreme, Geometric, Sum
from quietpath.products.option import ExercisableOption

_DISTANCES, _NEAR_ENOUGH = np.linspace(0, 6, 25), 1.0  # terminal deviations; from one, a sixth of paths pay
_ROUNDING = 1e-12  # relative; a payoff that only rounding puts above a bound is not above it


class BermudanOption(StoppingProblem):
    model: Diffusion
    product: ExercisableOption

    def __init__(self, problem: Problem, thinning: int = 0) -> None:
        super().__init__(problem, thinning)
        option, self.has = self.product.european, problem.case.has
        assert isinstance(option.underlying, Geometric | Sum | Extreme)
        self.sign, self.strike = option.sign, option.strike.known
        self.weights: Vector = option.underlying.weights.ravel()  # multipliers, or a geometric mean's powers
        self.geometric = self.has(ProductTrait.ON_GEOMETRIC)
        self.rainbow = self.has(ProductTrait.ON_MAXIMUM) or self.has(ProductTrait.ON_MINIMUM)
        self.log_constant = option.underlying.constant if isinstance(option.underlying, Geometric) else 0.0

    @property
    def gaussian_model(self) -> ConditionallyGaussian:
        return self.problem.gaussian_model

    @cached_property
    def carry(self) -> Matrix:
        return self.by_period(self.model.carry)

    @cached_property
    def interest(self) -> Vector:
        return self.by_period(self.model.interest)

    @cached_property
    def variance(self) -> Matrix:
        """Return the variance of each log spot over each period, or its expectation where it is random."""
        return self.by_period(self.model.variance)

    def covariance(self, date: int) -> Matrix:
        deviations = np.sqrt(self.model.variance[self.steps(date)])
        return deviations.T @ deviations * self.model.correlation

    def today(self, count: int) -> Matrix:
        return self.model.today(count)

    @cached_property
    def value_today(self) -> float:
        return float(self.payoff(0, self.today(1))[0]) if self.allowed[0] else 0.0

    def payoff(self, date: int, state: Array) -> Array:
        """Return the exercise value.

        It is the same function on every date, so `state` may be [date, state, path] too.
        """
        return self.product.exercise_value(self.nodes[date], state[..., : self.model.assets, :], state)

    def underlying(self, state: Array) -> Array:
        return self.product.european.underlying.at(state[..., : self.model.assets, :])

    def log_underlying(self, state: Matrix) -> Vector:
        """Return the log of the underlying, which must be geometric."""
        return self.log_constant + self.weights @ state[: self.model.assets]

    def forwards(self, date: int, state: Matrix) -> Matrix:
        """Return the log of each spot's forward to the next date."""
        spots = self.model.after_dividend(state[: self.model.assets], self.nodes[date])
        return spots + self.carry[date, :, None]

    @cached_property
    def towards_the_money(self) -> Vector:
        direction = self.sign * np.sign(self.weights) * self.model.terminal_deviation
        pays = self.payoff(0, self.model.log_spot[:, None] + np.outer(direction, _DISTANCES)) > 0
        distance = _DISTANCES[pays].min(initial=_DISTANCES[-1])
        return max(distance - _NEAR_ENOUGH, 0) * direction

    def may_stop(self, payoffs: Array) -> Array:
        return payoffs > 0

    def worth_exercising(self, date: int, state: Matrix, payoff: Vector) -> Array:
        """Return which paths are in the money, and above Jensen's lower bound on waiting one date.

        The bound applies where the payoff is convex. It costs a good policy nothing, and keeps a noisy one
        from exercising, say, a call on an asset with no dividends.
        """
        has_bound = self.has(ProductTrait.CONVEX) and self.problem.case.has_known_carry
        if not (has_bound and self.allowed[date] and self.allowed[date + 1]):
            return super().worth_exercising(date, state, payoff)
        forwards, interest = self.forwards(date, state), self.interest[date]
        if not self.has(ModelTrait.DETERMINISTIC_RATES):  # the period's own bond sets its forward
            start, end = self.model.timeline.times[self.nodes[date : date + 2], None]
            [interest] = self.model.interest_ahead(
                start, end, state[None, self.model.assets : self.model_rows]
            )
            forwards = forwards + interest - self.interest[date]
        return payoff > np.exp(-interest) * self.payoff(date + 1, forwards) * (1 + _ROUNDING)

    @cached_property
    def waiting_pays(self) -> Array:
        """Return, by period, whether an option on one spot is surely worth holding, whatever the spot."""
        earns_on_strike = self.sign * self.interest >= 0
        forgoes_no_yield = self.sign * (self.carry[:, 0] - self.interest) >= 0
        suffers_no_drop = self.sign * self.model.dividend[self.nodes[:-1], 0] <= 0
        applies = self.has(ProductTrait.ON_ONE_SPOT) and self.strike >= 0
        return earns_on_strike & forgoes_no_yield & suffers_no_drop & self.allowed[1:] & applies

    def simulate(self, draws: Cube, first: int = 0, start: Matrix | None = None) -> Trajectory:
        """Simulate all the periods at once, since the product has no state or flows to stop for."""
        paths, positions = self.model.simulate(draws, self.nodes[first], start), self.positions(draws, first)
        states = paths.states(slice(None) if positions.size > len(draws) else positions)
        payoffs, discount = self.payoff(first, states), np.exp(-self.by_period(paths.interest, first))
        if self.model.lognormal:
            return Trajectory(first, draws, states, payoffs, discount)
        if not self.problem.case.has_factor:
            return Trajectory(first, draws, states, payoffs, discount, paths=paths)
        assert isinstance(paths, GaussianPaths)
        drift = self.by_period(paths.law.mean[:, 0], first)
        variance = self.by_period(paths.law.deviation[:, 0] ** 2, first)
        return Trajectory(
            first, draws, states, payoffs, discount, drift=drift, variance=variance, paths=paths
        )

    def conditional(self, trajectory: Trajectory, period: int, directions: Matrix) -> tuple[Matrix, Matrix]:
        """Return the mean and variance of directions @ the next log spots, normal given the factor."""
        date, state = trajectory.first + period, trajectory.states[period]
        if trajectory.drift is None or trajectory.variance is None:
            mean = self.forwards(date, state) - self.variance[date, :, None] / 2
            variance = np.sum(directions @ self.covariance(date) * directions, axis=1, keepdims=True)
            return directions @ mean, np.maximum(variance, 0.0)
        [start] = self.model.after_dividend(state[:1], self.nodes[date])
        return directions * (start + trajectory.drift[period]), directions**2 * trajectory.variance[period]


def stopping_problem(problem: Problem, thinning: int = 0) -> StoppingProblem:
    if problem.case.contract:
        return ScriptedStopping(problem, thinning)
    return (BermudanOption if problem.case.is_exercisable_option else StoppingProblem)(problem, thinning)
