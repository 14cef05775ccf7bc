"""The value of a contract with barriers on a grid of states, by backward induction.

From each state the model takes one step at each point of a quadrature. With s the probability that the step
misses the barriers, the value C before any hit is

    V(n + 1) = discounted (s C(n + 1, x', v') + (1 - s) K(n + 1, x', v'))
    C(n, x, v) = E[V(n + 1)]

K is what a hit is worth: a payment at once, or a claim with a table of its own. A table also keeps how
V(n + 1) varies with the step's draws. That is its jump at each barrier on a monitoring date, which no smooth
curve could follow, and a profile of all the rest (profiles.py). Both have mean zero.
"""

import math

import numpy as np

from quietpath.api.script.knock_terms import AtExpiry
from quietpath.artifacts.pieces import Checkpoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.numerics.tables import read_cubic
from quietpath.planning.barrier_tables import table_shape
from quietpath.problem import Problem
from quietpath.techniques.barrier_table.barriers import Barriers
from quietpath.techniques.barrier_table.coordinates import coordinates_of
from quietpath.techniques.barrier_table.grid import Grid
from quietpath.techniques.barrier_table.profiles import add_profiles


class ClaimTable:
    """Of a claim at expiry that no barrier affects. Its arrays are [step, level, node], at a step's start."""

    def __init__(self, problem: Problem, grid: Grid, at_expiry: AtExpiry, checkpoint: Checkpoint) -> None:
        self.grid, self.at_expiry, self.steps = grid, at_expiry, problem.steps
        shape, nodes = table_shape(problem.case, problem.steps), grid.log_spots.size
        self.coordinates = coordinates_of(problem, shape)
        self.values = np.empty((problem.steps, grid.levels.size, nodes))
        self.profiles = np.empty((problem.steps, shape.levels, nodes, 2 * shape.knots), np.float32)

        states = grid.states_at(grid.log_spots)
        starts = np.repeat(states, self.coordinates.draws(0).shape[1], axis=1)
        for step in reversed(range(problem.steps)):
            checkpoint()
            draws = np.tile(self.coordinates.draws(step), states.shape[1])
            paths = problem.diffusion.simulate(draws[None], step, starts)
            by_point = (paths.discount * self._after_a_step(paths)).reshape(grid.levels.size, nodes, -1)
            self.values[step], self.profiles[step] = self.coordinates.summary(step, by_point)

    def _after_a_step(self, paths: DiffusionPaths) -> Vector:
        return self.value(paths.steps.stop, paths.states(slice(-1, None))[0])

    def value(self, node: int, state: Matrix) -> Vector:
        if node == self.steps:
            return self.at_expiry.paid(np.exp(state[0]))
        [up], [across] = self.grid.places(state[None])
        value = np.empty(across.size)
        read_cubic(self.values[node], up, across, value)
        return value

    def martingale(self, paths: DiffusionPaths, held: Matrix) -> Vector:
        """Return each path's martingale for `held` units of the claim in each step, discounted to today."""
        total = np.zeros(paths.count)
        up, across = self.grid.places(paths.states(slice(-1)))
        up, b, u = self.coordinates.of(paths, up)
        reach, discounted = self.coordinates.rule.reach, held * paths.discounts[:-1]
        add_profiles(self.profiles, reach, up, across, b, u, discounted, total)
        return total


class KnockTable(ClaimTable):
    """Of the contract before any hit."""

    def __init__(self, problem: Problem, checkpoint: Checkpoint) -> None:
        self.barriers = barriers = Barriers.of(problem)
        self.lines, terms = barriers.lines, barriers.terms
        self.touched = None
        if claim := terms.touched:
            around_strike = Grid(problem, [math.log(max(claim.strike, TINY))], self.lines, stays_inside=False)
            self.touched = ClaimTable(problem, around_strike, claim, checkpoint)
        levels = [line.log_level for line in self.lines]
        grid = Grid(problem, levels, self.lines, stays_inside=bool(barriers.bridged.all()))
        self.jumps = np.zeros((len(self.lines), problem.steps, grid.levels.size))  # at each step's end
        super().__init__(problem, grid, terms.untouched, checkpoint)

    def _if_hit(self, node: int, state: Matrix) -> Vector | float:
        return self.touched.value(node, state) if self.touched else self.barriers.terms.paid_at_hit

    def _after_a_step(self, paths: DiffusionPaths) -> Vector:
        """Return the value after a step, less the hedge of its barrier jumps, and store their sizes."""
        step, end = paths.first, paths.steps.stop
        [state], [survival] = paths.states(slice(-1, None)), self.barriers.survival(paths)
        value = survival * self.value(end, state) + (1 - survival) * self._if_hit(end, state)
        if not self.barriers.dated[step]:
            return value
        for line, jumps in zip(self.lines, self.jumps, strict=True):
            on_the_line = self.grid.states_at(np.array([line.log_level]))
            jumps[step] = self.value(end, on_the_line) - self._if_hit(end, on_the_line)
        return value - self._jumps_hedged(paths)[0]

    def _jumps_hedged(self, paths: DiffusionPaths) -> Matrix:
        """Return the martingale increments of the jumps at the barriers, [dated step, path].

        They are valued as of each step's end. A jump's size may depend on the variance then.
        """
        steps = np.flatnonzero(self.barriers.dated[paths.steps])
        total = np.zeros((steps.size, paths.count))
        for line, jumps in zip(self.lines, self.jumps[:, paths.first + steps], strict=True):
            if paths.factors is not None:
                roots = np.sqrt(paths.factors[steps + 1, 0])
                jumps = np.array(
                    [np.interp(at, self.grid.levels, row) for at, row in zip(roots, jumps, strict=True)]
                )
            total += jumps * line.martingale_increments(paths, steps)
        return total

    def martingale(self, paths: DiffusionPaths, held: Matrix) -> Vector:
        """Return each path's martingale for the contract, before and after a hit, discounted to today.

        `held` is the probability of no hit before each step. The rest is held in any claim that a hit leaves.
        """
        total, dated = super().martingale(paths, held), self.barriers.dated
        if dated.any():
            total += np.sum(held[dated] * paths.discounts[1:][dated] * self._jumps_hedged(paths), axis=0)
        if self.touched:
            total += self.touched.martingale(paths, 1 - held)
        return total
