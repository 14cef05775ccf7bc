"""An optimal stopping problem: the dates of a decision, the steps between them, and the reward.

Date 0 is today. Values at a date are in that date's money, so that a policy does not depend on the past.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.problem import Problem
from quietpath.spec.products import Basket


@dataclass(frozen=True)
class Trajectory:
    """Paths seen at consecutive dates. A last axis of length 1 stands for all paths."""

    first: int
    states: Cube  # [date, log spots and factor, path]
    payoffs: Matrix  # [date, path]
    discount: Matrix  # [period, path], over the one period
    drift: Matrix | None = None  # of one asset's log spot over the period, given its factor
    variance: Matrix | None = None
    memo: dict[object, Any] = field(default_factory=dict)

    @property
    def periods(self) -> range:
        return range(len(self.discount))

    @cached_property
    def to_start(self) -> Matrix:
        """The discount from each date to the first."""
        return np.concatenate([np.ones((1, self.discount.shape[1])), np.cumprod(self.discount, axis=0)])


class Bermudan:
    def __init__(self, problem: Problem, coarse: bool = False) -> None:
        self.problem, self.model, self.coarse = problem, problem.model, coarse
        timeline, product, assets = problem.timeline, problem.request.product, problem.model.assets
        exercisable = timeline.coarse if coarse else timeline.observed
        before_dividends = np.flatnonzero(np.diff(timeline.times) == 0)  # so a drop only ever opens a period
        self.nodes = np.unique(np.concatenate([[0], exercisable, before_dividends]))
        self.allowed = np.isin(self.nodes, exercisable)
        self.last = self.nodes.size - 1
        self.period_cost = 10 + problem.path_cost / max(self.last, 1)  # counted nanoseconds, to simulate one

        self.sign, self.strike = product.sign, float(product.strike) / problem.scale
        self.combine = product.combine if isinstance(product, Basket) else "geometric"
        self.weights = np.array(product.weights_for(assets) if isinstance(product, Basket) else [1.0])
        self.log_constant = (self.weights.sum() - 1) * np.log(problem.scale)  # of a geometric level
        if assets == 1 and self.combine != "geometric" and self.weights[0] > 0:
            self.combine, self.log_constant, self.weights = "geometric", np.log(self.weights[0]), np.ones(1)

    def on(self, problem: Problem) -> "Bermudan":
        return Bermudan(problem, self.coarse)

    def steps(self, date: int) -> slice:
        return slice(self.nodes[date], self.nodes[date + 1])

    def by_period(self, per_step: Array, first: int = 0) -> Array:
        """Sums of a [step, ...] array that begins at date `first`."""
        starts = self.nodes[first:] - self.nodes[first]
        starts = starts[starts < len(per_step)]
        return per_step if starts.size == len(per_step) else np.add.reduceat(per_step, starts, axis=0)

    @cached_property
    def carry(self) -> Matrix:
        return self.by_period(self.model.carry)

    @cached_property
    def interest(self) -> Vector:
        return self.by_period(self.model.interest)

    @cached_property
    def variance(self) -> Matrix:
        """Of each log spot over each period; expected, where it is random."""
        return self.by_period(self.model.variance)

    @cached_property
    def waiting_pays(self) -> Array:
        """The periods through which a one-asset option is surely worth holding, whatever the spot."""
        earns = (self.sign * self.interest >= 0) & (self.sign * (self.carry[:, 0] - self.interest) >= 0)
        no_drop = self.sign * self.model.dividend[self.nodes[:-1], 0] <= 0
        return earns & no_drop & self.allowed[1:] & (self.weights.tolist() == [1.0]) & (self.strike >= 0)

    def covariance(self, date: int) -> Matrix:
        deviations = np.sqrt(self.model.variance[self.steps(date)])
        return deviations.T @ deviations * self.model.correlation

    def level(self, states: Array) -> Array:
        """The price that the option is written on, for states [..., asset, path]."""
        log_spots = states[..., : self.model.assets, :]
        if self.combine == "geometric":
            return np.exp(self.log_level(states))
        if self.combine == "sum":
            return self.weights @ np.exp(log_spots)
        weighted = log_spots + np.log(self.weights)[:, None]
        return np.exp(weighted.max(axis=-2) if self.combine == "max" else weighted.min(axis=-2))

    def log_level(self, states: Array) -> Array:
        """Of one asset or a geometric basket."""
        if self.model.assets == 1:
            return self.log_constant + self.weights[0] * states[..., 0, :]
        return self.log_constant + self.weights @ states[..., : self.model.assets, :]

    def payoff(self, states: Array) -> Array:
        return np.maximum(self.sign * (self.level(states) - self.strike), 0.0)

    def forwards(self, date: int, state: Matrix) -> Matrix:
        """The log of each spot's forward to the next date."""
        spots = self.model.after_dividend(state[: self.model.assets], self.nodes[date])
        return spots + self.carry[date, :, None]

    def worth_exercising(self, date: int, state: Matrix, payoff: Vector) -> Array:
        """In the money, and above Jensen's lower bound on waiting one date where the payoff is convex.

        The bound costs a good policy nothing, and keeps a noisy one from exercising, say, a call on an
        asset with no dividends.
        """
        if not self.allowed[date]:
            return np.zeros(payoff.size, bool)
        convex = self.combine == "sum" or self.combine == ("max" if self.sign > 0 else "min")
        convex |= self.combine == "geometric" and self.weights.tolist() == [1.0]
        if not convex or not self.allowed[date + 1]:
            return payoff > 0
        forwards, interest = self.forwards(date, state), self.interest[date]
        if self.model.random_rates:
            interest = state[-1] * self.model.lengths[self.steps(date)].sum()
            forwards = forwards + interest - self.interest[date]
        return payoff > np.exp(-interest) * self.payoff(forwards) * (1 + 1e-12)

    def simulate(self, draws: Cube, first: int = 0, state: Matrix | None = None) -> Trajectory:
        """From date `first`, through as many dates as `draws` reaches."""
        paths = self.model.simulate(draws, self.nodes[first], state)
        law, nodes = paths.law, self.nodes[first:] - self.nodes[first]
        nodes = nodes[nodes <= len(draws)]
        states = paths.log_spot if nodes.size > len(draws) else paths.log_spot[nodes]
        if law.factor is not None:
            states = np.concatenate([states, law.factor[nodes, None]], axis=1)
        discount = np.exp(-self.by_period(law.interest, first))
        if self.model.gaussian:
            return Trajectory(first, states, self.payoff(states), discount)
        drift, variance = (self.by_period(x[:, 0], first) for x in (law.mean, law.deviation**2))
        return Trajectory(first, states, self.payoff(states), discount, drift, variance)

    def conditional(self, trajectory: Trajectory, period: int, directions: Matrix) -> tuple[Matrix, Matrix]:
        """Mean and variance of directions @ the next log spots, which are normal given the factor."""
        date, state = trajectory.first + period, trajectory.states[period]
        if trajectory.drift is None or trajectory.variance is None:
            mean = self.forwards(date, state) - self.variance[date, :, None] / 2
            variance = np.sum(directions @ self.covariance(date) * directions, axis=1, keepdims=True)
            return directions @ mean, np.maximum(variance, 0.0)
        return directions * (state[0] + trajectory.drift[period]), directions**2 * trajectory.variance[period]
