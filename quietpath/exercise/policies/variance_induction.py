"""The value of a call or put on one spot under a stochastic variance, by backward induction on a grid.

From each node (x, v), the scheme's next log spot and variance are known functions of two normals, z and w. A
quadrature in both gives the continuation value, and how the next value V depends on them, in the Hermite
polynomials He:

    C(n, x, v) = E[V(n + 1, x', v')]        a_jk(n, x, v) = E[V(n + 1, x', v') He_j(z) He_k(w)] / (j! k!)

Both are discounted. The policy exercises where the payoff reaches C. The martingale's increment is the sum of
a_jk He_j(z) He_k(w), which has mean zero however rough the tables are. No path is used to train them.

The log spot's move is the same from every node, so one step of the model serves a whole row. That buys a far
finer grid than value/tables/ can afford, which took 3 to 25 times as long at xi = 0.5 and rho = -0.7.
"""

import copy
import math

import numpy as np
from numpy.polynomial import hermite_e

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies import variance_grid
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.policies.variance_grid import TERMS, Grid
from quietpath.exercise.stopping_problem import Trajectory
from quietpath.models.square_root import SquareRootModel
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.tables import read_cubic
from quietpath.planning.exercise_grids import variance_grid_shape

_SPOT_RANGE = 5.0  # terminal deviations, beyond the forwards and the strike
_FURTHEST_STRIKE = 8.0  # terminal deviations; the grid does not stretch to one that is further off
_STEP_NANOSECONDS = 25.0  # counted


def _quadrature(points: int, degrees: int) -> tuple[Vector, Matrix]:
    """Return the Gauss-Hermite points, and their weights for each degree's coefficient."""
    draws, probabilities = hermite_e.hermegauss(points)
    factorials = [[math.factorial(degree)] for degree in range(degrees + 1)]
    weights = hermite_e.hermevander(draws, degrees).T * probabilities / probabilities.sum() / factorials
    return draws, np.ascontiguousarray(weights)


_SPOT_DRAWS, _SPOT_WEIGHTS = _quadrature(7, 3)
_VARIANCE_DRAWS, _VARIANCE_WEIGHTS = _quadrature(10, 4)  # more, since a step from near zero has a corner


def _grid(bermudan: BermudanOption, model: SquareRootModel, levels: int, nodes: int) -> Grid:
    (low, high), [deviation] = model.log_forward_range(), model.terminal_deviation
    furthest = _FURTHEST_STRIKE * deviation
    log_strike = math.log(max(bermudan.strike, 1e-300)) - bermudan.log_constant
    first_node = min(low, max(log_strike, low - furthest)) - _SPOT_RANGE * deviation
    last_node = max(high, min(log_strike, high + furthest)) + _SPOT_RANGE * deviation

    first_level, last_level = model.process.root_range()
    return Grid(
        first_node,
        (last_node - first_node) / (nodes - 1),
        first_level,
        (last_level - first_level) / (levels - 1),
    )


class VarianceValueFunction(Policy):
    """Both a policy and a martingale."""

    bermudan: BermudanOption

    def __init__(self, bermudan: BermudanOption) -> None:
        super().__init__(bermudan)
        model, steps = bermudan.problem.square_root_model, bermudan.problem.steps
        levels, nodes = variance_grid_shape(bermudan.problem.case)
        self.grid = _grid(bermudan, model, levels, nodes)
        self.cost = _STEP_NANOSECONDS * steps / bermudan.last
        self.axes = np.array(self.grid)
        self.continuation = np.empty((steps, levels, nodes))
        self.hedges = np.empty((steps, levels, nodes, len(TERMS)), np.float32)
        self._induce(model)

    def _induce(self, model: SquareRootModel) -> None:
        bermudan, grid, (steps, levels, nodes) = self.bermudan, self.grid, self.continuation.shape
        log_spots = grid.first_node + grid.node_gap * np.arange(-nodes, 2 * nodes)  # with a margin each side
        inner = slice(nodes, 2 * nodes)
        variances = (grid.first_level + grid.level_gap * np.arange(levels)) ** 2
        underlying = np.exp(np.minimum(log_spots + bermudan.log_constant, 300))
        payoff = np.maximum(bermudan.sign * (underlying - bermudan.strike), 0.0)
        may_exercise = np.isin(np.arange(steps + 1), bermudan.nodes[bermudan.allowed])

        later = np.tile(payoff, (levels, 1))
        for step in range(steps - 1, -1, -1):
            projections = self._projections(model, step, later, variances)
            self.hedges[step], held = projections.transpose(0, 2, 1), projections[:, 0]
            if model.dividend[step, 0]:
                dropped = model.after_dividend(log_spots[None, inner], step)[0]
                after_the_drop = self._read(held, np.tile(dropped, levels), np.repeat(variances, nodes))
                held = after_the_drop.reshape(held.shape)
            self.continuation[step] = later[:, inner] = held
            # Beyond the grid, the value is as far above the payoff as it is at the grid's edge.
            later[:, :nodes] = payoff[:nodes] + (held[:, :1] - payoff[nodes])
            later[:, 2 * nodes :] = payoff[2 * nodes :] + (held[:, -1:] - payoff[2 * nodes - 1])
            if may_exercise[step]:
                np.maximum(later, payoff, out=later)

    def _projections(self, model: SquareRootModel, step: int, later: Matrix, variances: Vector) -> Cube:
        """Return the discounted Hermite coefficients a_jk of the next value, [level, term, node]."""
        grid, shape = self.grid, (variances.size, _VARIANCE_DRAWS.size)
        draws, starts = np.tile(_VARIANCE_DRAWS, shape[0])[None, None], np.repeat(variances, shape[1])[None]
        law = model.law(draws, slice(step, step + 1), starts)
        assert law.factors is not None
        levels = (np.sqrt(law.factors[1].reshape(shape)) - grid.first_level) / grid.level_gap
        means, deviations = (each.reshape(shape) / grid.node_gap for each in (law.mean, law.deviation))
        weights = _SPOT_WEIGHTS, _VARIANCE_WEIGHTS * math.exp(-model.interest[step])
        projections = np.zeros((variances.size, len(TERMS), later.shape[1] // 3))
        variance_grid.project(later, levels, means, deviations, _SPOT_DRAWS, *weights, projections)
        return projections

    def _read(self, table: Matrix, log_spot: Vector, variance: Vector) -> Vector:
        grid, out = self.grid, np.empty(log_spot.size)
        levels = (np.sqrt(variance) - grid.first_level) / grid.level_gap
        nodes = (log_spot - grid.first_node) / grid.node_gap
        read_cubic(np.ascontiguousarray(table), levels, nodes, out)
        return out

    def on(self, bermudan: BermudanOption) -> "VarianceValueFunction":
        """Return the value function under another model, with the same tables if it has as many steps.

        The same tables will do, since any coefficients make a martingale.
        """
        if bermudan.problem.steps != len(self.hedges):
            return VarianceValueFunction(bermudan)
        bumped = copy.copy(self)
        bumped.bermudan = bermudan
        return bumped

    def continuation_value(self, date: int, state: Matrix) -> Vector:
        """Return the tabulated continuation value, extended beyond the grid as in the induction."""
        grid, table = self.grid, self.continuation[self.bermudan.nodes[date]]
        value = self._read(table, state[0], state[1])
        edge = np.clip(state[:1], grid.first_node, grid.first_node + grid.node_gap * (table.shape[1] - 1))
        if (outside := np.flatnonzero(edge != state[:1])).size:
            at_the_edge = self.bermudan.payoff(date, edge[:, outside])
            value[outside] += self.bermudan.payoff(date, state[:, outside]) - at_the_edge
        return value

    def increments(self, trajectory: Trajectory) -> Matrix:
        paths = trajectory.paths
        assert paths and paths.factors is not None
        by_step, draws = np.empty((len(paths.draws), paths.count)), np.ascontiguousarray(paths.draws)
        variance_grid.hedge(
            self.hedges[paths.steps], self.axes, paths.log_spot, paths.factors, draws, by_step
        )
        if len(by_step) == len(trajectory.discount):
            return by_step
        by_step *= paths.discounts[:-1]
        return self.bermudan.by_period(by_step, trajectory.first) / trajectory.to_start[:-1]
