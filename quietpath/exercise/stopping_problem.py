"""An optimal stopping problem: the dates of a decision, the steps between them, and the rewards.

    V(n, x) = max(g(n, x), E[the flows to date n + 1, and V(n + 1, X), discounted | x])

g is the product's exercise value, and x the model's state followed by the product's. Date 0 is today.
Values at a date are in that date's money, so that a policy does not depend on the past. Nothing here
assumes anything of the model or the product.
"""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np

from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, broadcast, earlier_sums, sums_from
from quietpath.planning.training_sizes import regression_paths
from quietpath.problem import Problem
from quietpath.products.product import Exercisable, Flows

_DECISION_NANOSECONDS = 10  # counted, for a date's exercise value


@dataclass(frozen=True)
class Trajectory:
    """Paths seen at consecutive dates, from date `first`. A last axis of length 1 stands for all paths."""

    first: int
    draws: Cube
    states: Cube  # [date, state, path]
    payoffs: Matrix  # [date, path], the exercise values
    discount: Matrix  # [period, path], over the one period
    income: Matrix | None = None  # [period, path], the flows within it, in the money of its start
    drift: Matrix | None = None  # of one asset's log spot over the period, given its factor
    variance: Matrix | None = None
    paths: DiffusionPaths | None = None  # every step of them, unless they are lognormal
    memo: dict[object, Any] = field(default_factory=dict)

    @property
    def periods(self) -> range:
        return range(len(self.discount))

    @cached_property
    def to_start(self) -> Matrix:
        """Return the discount factor from each date to the first."""
        return np.concatenate([np.ones((1, self.discount.shape[1])), np.cumprod(self.discount, axis=0)])

    def held(self, period: int, later: Vector) -> Vector:
        """Return the value at a period's start of holding on through it, given the value at its end."""
        discounted = self.discount[period] * later
        return discounted if self.income is None else discounted + self.income[period]

    def accumulated(self, by_period: Matrix) -> Matrix:
        """Return the running sums of `by_period`, [date, path], in the money of the first date.

        Each amount is given in the money of its period's start.
        """
        return earlier_sums(broadcast(by_period * self.to_start[:-1], len(by_period), self.payoffs.shape[1]))


class StoppingProblem:
    """A contract on its finite set of dates. For an American, that is a Bermudan which stands in for it."""

    def __init__(self, problem: Problem, thinning: int = 0) -> None:
        """`thinning` is how many times an American's dates are halved."""
        assert isinstance(problem.product, Exercisable)
        self.problem, self.thinning = problem, thinning
        self.model, self.product = problem.model, problem.product
        timeline = problem.timeline
        exercisable = [timeline.exercisable, *timeline.coarser][thinning]
        before_dividends = np.flatnonzero(np.diff(timeline.times) == 0)  # so a drop only ever opens a period
        self.nodes = np.unique(np.concatenate([[0], exercisable, before_dividends, self.further_nodes()]))
        self.allowed = np.isin(self.nodes, exercisable)
        self.last = self.nodes.size - 1
        self.model_rows = self.model.assets + self.model.factors_today.size
        self.state_rows = self.model_rows + self.product.initial_state.size
        self.period_cost = _DECISION_NANOSECONDS + problem.path_cost / max(self.last, 1)

    def further_nodes(self) -> Indices:
        """Return the nodes that end a period, though nothing is decided there."""
        return np.zeros(0, int)

    @property
    def exercise_dates(self) -> int:
        return int(self.allowed.sum())

    @cached_property
    def training_paths(self) -> int:
        """Return the number of training paths for the default policy."""
        return regression_paths(self.last, self.model.assets, published=False)

    @property
    def cache_options(self) -> dict[str, Any]:
        """Return the options that tell this problem's artifacts apart in the cache.

        Artifact format 1 knows the first two sets of dates as False and True.
        """
        return {"coarse": bool(self.thinning) if self.thinning < 2 else self.thinning}

    def on(self, problem: Problem) -> Self:
        return type(self)(problem, self.thinning)

    def steps(self, date: int) -> slice:
        return slice(self.nodes[date], self.nodes[date + 1])

    def by_period(self, per_step: Array, first: int = 0) -> Array:
        """Return the sums over each period of a [step, ...] array that begins at date `first`."""
        starts = self.nodes[first:] - self.nodes[first]
        starts = starts[starts < len(per_step)]
        return per_step if starts.size == len(per_step) else sums_from(starts, per_step)

    @cached_property
    def _todays_events(self) -> Flows:
        paths = self.model.simulate(np.zeros((0, self.problem.layout.size, 1)))
        return self.product.flows(paths, range(1), self.product.initial_states(1))

    def today(self, count: int) -> Matrix:
        """Return the state after today's events, on `count` paths."""
        return np.concatenate([self.model.today(count), np.repeat(self._todays_events.state, count, axis=1)])

    @cached_property
    def value_today(self) -> float:
        """Return the value of exercising at once, which is the least that the contract is worth."""
        if not self.allowed[0]:
            return -np.inf
        return float(self._todays_events.total[0] + self.payoff(0, self.today(1))[0])

    def payoff(self, date: int, state: Matrix) -> Vector:
        log_spot, variables = state[: self.model.assets], state[self.model_rows :]
        value = self.product.exercise_value(self.nodes[date], log_spot, variables)
        return np.maximum(value, 0.0) if date == self.last else value  # the right may be left to lapse

    @cached_property
    def towards_the_money(self) -> Vector:
        """Return a move of today's log spots after which a fair share of the paths would pay."""
        return np.zeros(self.model.assets)

    def may_stop(self, payoffs: Array) -> Array:
        """Return a mask that is False only where the exercise value alone shows that waiting is no worse."""
        return np.ones(payoffs.shape, bool)

    def worth_exercising(self, date: int, state: Matrix, payoff: Vector) -> Array:
        """Return a mask that is False only where exercise is forbidden, or surely no better than waiting."""
        return self.may_stop(payoff) & self.allowed[date]

    def rewards(self, trajectory: Trajectory) -> Matrix:
        """Return all that the holder receives by stopping on each date, discounted, on paths from today."""
        rewards = trajectory.payoffs * trajectory.to_start
        if trajectory.income is None:
            return rewards
        return rewards + trajectory.accumulated(trajectory.income) + self._todays_events.total

    def positions(self, draws: Cube, first: int) -> Indices:
        """Return the nodes of the dates that `draws` reaches from date `first`, counted from there."""
        positions = self.nodes[first:] - self.nodes[first]
        return positions[positions <= len(draws)]

    def simulate(self, draws: Cube, first: int = 0, start: Matrix | None = None) -> Trajectory:
        """Simulate from date `first`, through as many dates as `draws` reaches."""
        count, positions = draws.shape[2], self.positions(draws, first)
        states = [self.today(count) if start is None else start]
        discount, income = np.empty((2, positions.size - 1, count))
        for period in range(positions.size - 1):
            market, variables = np.split(states[-1], [self.model_rows])
            own_draws = draws[positions[period] : positions[period + 1]]
            paths = self.model.simulate(own_draws, self.nodes[first + period], market)
            flows = self.product.flows(paths, paths.nodes[1:], variables)
            discount[period], income[period] = paths.discount, flows.total
            states.append(np.concatenate([paths.states(slice(-1, None))[0], flows.state]))
        payoffs = [self.payoff(date, state) for date, state in enumerate(states, first)]
        return Trajectory(first, draws, np.array(states), np.array(payoffs), discount, income)
