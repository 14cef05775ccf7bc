"""The stopping problem of a scripted contract.

Its dates are those with a right to stop, and also some of its other events, on which a hedge is rebalanced.
A contract with no rights is the same problem with no decision in it, and so it gets a martingale too.
"""

from functools import cached_property

import numpy as np

from quietpath.api.script.statements import NO_RIGHT
from quietpath.api.traits import ProductTrait
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.models.diffusion import Diffusion
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.philox import Stream
from quietpath.planning.training_sizes import script_paths
from quietpath.problem import Problem
from quietpath.products.script.scripted import Scripted

_DISTANCES = np.append(0, np.outer(np.arange(1, 9) / 2, [-1, 1]))  # terminal deviations, the nearest first
_TRIAL_PATHS, _OFTEN = 128, 0.2


class ScriptedStopping(StoppingProblem):
    model: Diffusion
    product: Scripted

    def __init__(self, problem: Problem, thinning: int = 0) -> None:
        super().__init__(problem, thinning)
        self.allowed[-1] = True
        self.dates_can_be_held = problem.case.has(ProductTrait.LIPSCHITZ)  # no bump then takes a right away

    def further_nodes(self) -> Indices:
        return self.problem.timeline.rebalanced

    @property
    def exercise_dates(self) -> int:
        return self.product.right_nodes.size

    @cached_property
    def training_paths(self) -> int:
        return script_paths(self.problem.timeline)

    @cached_property
    def towards_the_money(self) -> Vector:
        """By trial: the least move of all the spots after which stopping often gains something."""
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
        """The model takes all its steps at once, and the script then follows period by period."""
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
