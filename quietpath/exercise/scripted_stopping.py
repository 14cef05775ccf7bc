"""The stopping problem of a scripted contract.

Its dates are those with a right to stop, and also some of its other events, on which a hedge is rebalanced.
A contract with no rights is the same problem with no decision in it, and so it gets a martingale too.
"""

from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.requests import PriceRequest
from quietpath.api.script.statements import NO_RIGHT
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.models.diffusion import Diffusion
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, power_of_two_below
from quietpath.numerics.philox import Stream
from quietpath.planning.training_sizes import script_paths
from quietpath.problem import Problem
from quietpath.products.script.scripted import Scripted

_DISTANCES = np.append(0, np.outer(np.arange(1, 9) / 2, [-1, 1]))  # terminal deviations, the nearest first
_TRIAL_PATHS, _OFTEN = 128, 0.2
_NOISE_PATHS = 512
_NOISE_OF_AN_OPTION = 1000  # default tolerances, in one path's deviation. The usual training paths suit that
_MOST_THRIFT, _FEWEST_TRAINING_PATHS = 8, 2048  # which leave a few paths for each coefficient


class ScriptedStopping(StoppingProblem):
    model: Diffusion
    product: Scripted

    def __init__(self, problem: Problem, thinning: int = 0) -> None:
        super().__init__(problem, thinning)
        self.allowed[-1] = True

    def further_nodes(self) -> Indices:
        return self.problem.timeline.rebalanced

    @property
    def exercise_dates(self) -> int:
        return self.product.right_nodes.size

    @cached_property
    def training_paths(self) -> int:
        return max(script_paths(self.problem.timeline) // self._thrift, _FEWEST_TRAINING_PATHS)

    @property
    def cache_options(self) -> dict[str, Any]:
        return super().cache_options | ({"thrift": self._thrift} if self._thrift > 1 else {})

    @cached_property
    def _thrift(self) -> int:
        """Return the divisor of the training paths, where `auto` is asked for a price alone to a tolerance.

        A callable note is mostly a bond, so its noise is few tolerances, and a rough fit is enough. If the
        policy then loses too much, the run begins again with all the paths and more.
        """
        problem, request = self.problem, self.problem.request
        is_auto = isinstance(request, PriceRequest) and request.technique.type == "auto"
        asks_for_more = request.paths or request.risks or request.named_policies
        if not (is_auto and problem.case.early) or asks_for_more or problem.case.resolution.policy:
            return 1
        draws = problem.draws(Stream.PILOT, np.arange(min(_NOISE_PATHS, problem.block_paths)), seed=0)
        in_hindsight = self.rewards(self.simulate(draws)).max(axis=0)
        if in_hindsight.mean() == 0:
            return 1
        noise = in_hindsight.std() / problem.tolerance(in_hindsight.mean())
        return min(power_of_two_below(_NOISE_OF_AN_OPTION / max(noise, 1.0)), _MOST_THRIFT)

    @cached_property
    def towards_the_money(self) -> Vector:
        """Find by trial the least move of all the spots after which stopping often gains something."""
        moves = np.outer(_DISTANCES, self.model.terminal_deviation)
        if not (self.problem.case.early and self.product.contract.logic.waiting_is_free):
            return moves[0]
        draws = self.problem.draws(
            Stream.PILOT, np.arange(min(_TRIAL_PATHS, self.problem.block_paths)), seed=0
        )
        for move in moves:
            start = self.today(draws.shape[2])
            start[: self.model.assets] += move[:, None]
            if np.mean(np.any(self.simulate(draws, 0, start).payoffs > 0, axis=0)) >= _OFTEN:
                return move
        return moves[0]

    def may_stop(self, payoffs: Array) -> Array:
        return payoffs > (0.0 if self.product.contract.logic.waiting_is_free else NO_RIGHT)

    def simulate(self, draws: Cube, first: int = 0, start: Matrix | None = None) -> Trajectory:
        """Simulate all the model's steps at once, and then run the script period by period."""
        count, positions = draws.shape[2], self.positions(draws, first)
        start = self.today(count) if start is None else start
        paths = self.model.simulate(draws, self.nodes[first], start[: self.model_rows])
        states, income = (
            np.empty((positions.size, self.state_rows, count)),
            np.empty((positions.size - 1, count)),
        )
        states[:, : self.model_rows], variables = paths.states(positions), states[:, self.model_rows :]
        variables[0], to_start = start[self.model_rows :], paths.discounts[positions]
        for period, (begins, ends) in enumerate(
            zip(self.nodes[first:], paths.first + positions[1:], strict=False)
        ):
            flows = self.product.flows(paths, range(begins + 1, ends + 1), variables[period])
            variables[period + 1], income[period] = flows.state, flows.total / to_start[period]
        payoffs = np.array([self.payoff(date, state) for date, state in enumerate(states, first)])
        return Trajectory(first, draws, states, payoffs, to_start[1:] / to_start[:-1], income, paths=paths)
