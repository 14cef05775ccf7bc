"""The policy and the martingale of a call or put on one spot, from a table of its value (value/tables/).

    V(n) = max(g(n), C(n)) on an exercise date, and C(n) on any other

The policy exercises where the payoff g reaches the continuation value C.
"""

import math

import numpy as np

from quietpath.artifacts.pieces import Checkpoint
from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.planning.exercise_grids import exercise_table_shape
from quietpath.value.tables.barriers import Line
from quietpath.value.tables.grid import Grid
from quietpath.value.tables.induction import Table

_STEP_NANOSECONDS = 20.0  # counted


class TabulatedValueFunction(Policy, Table):
    """The table is both a policy and a martingale."""

    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption, checkpoint: Checkpoint = lambda: None) -> None:
        Policy.__init__(self, bermudan)
        problem = bermudan.problem
        self.cost = _STEP_NANOSECONDS * problem.steps / bermudan.last
        self.exercisable = set(bermudan.nodes[bermudan.allowed])
        strike = Line(math.log(max(bermudan.strike, TINY)) - bermudan.log_constant, bermudan.sign)
        dense_at = [strike.log_level, problem.model.log_spot[0]]
        grid = Grid(problem.model, exercise_table_shape(problem.timeline), dense_at, [strike])
        Table.__init__(self, problem, grid, checkpoint)

    def at_expiry(self, state: Matrix) -> Vector:
        bermudan = self.bermudan
        return np.maximum(bermudan.sign * (np.exp(state[0] + bermudan.log_constant) - bermudan.strike), 0.0)

    def after_events(self, paths: DiffusionPaths, ends: Matrix, held: Vector) -> Vector:
        return np.maximum(held, self.at_expiry(ends)) if paths.steps.stop in self.exercisable else held

    def held(self, node: int, state: Matrix) -> Vector:
        """Return C. Beyond the grid, it is as far above the payoff as it is at the grid's edge."""
        value, first, last = super().held(node, state), self.grid.log_spots[0], self.grid.log_spots[-1]
        outside = np.flatnonzero((state[0] < first) | (state[0] > last))
        if node < self.steps and outside.size:
            beyond = state[:1, outside]
            value[outside] += self.at_expiry(beyond) - self.at_expiry(beyond.clip(first, last))
        return value

    def on(self, bermudan: BermudanOption) -> "TabulatedValueFunction":
        return TabulatedValueFunction(bermudan)

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        return self.held(self.bermudan.nodes[date], state)

    def increments(self, trajectory: Trajectory) -> Matrix:
        paths = trajectory.paths
        assert paths
        date_of_step = np.repeat(np.arange(self.bermudan.last), np.diff(self.bermudan.nodes))
        periods = date_of_step[paths.steps] - trajectory.first
        one_option = np.ones((periods.size, paths.count))
        return self.increments_by_period(paths, one_option, periods) / trajectory.to_start[:-1]
