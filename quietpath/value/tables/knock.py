"""The tables of a contract with barriers. With s the probability that a step misses them,

    V(n + 1) = s C(n + 1, x', v') + (1 - s) K(n + 1, x', v')

C is the value before any hit. K is what a hit is worth: a payment at once, or a claim with a table of its
own. On a monitoring date V jumps at each barrier, which no smooth profile could follow. So the jump is hedged
apart, by an increment that has mean zero too.
"""

import math

import numpy as np

from quietpath.api.script.knock_terms import AtExpiry
from quietpath.artifacts.pieces import Checkpoint
from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import TINY
from quietpath.planning.barrier_tables import table_shape
from quietpath.problem import Problem
from quietpath.products.hits import still_alive
from quietpath.value.tables.barriers import Barriers
from quietpath.value.tables.grid import Grid
from quietpath.value.tables.induction import Table


class ClaimTable(Table):
    """The table of a claim at expiry that no barrier affects."""

    def __init__(self, problem: Problem, grid: Grid, claim: AtExpiry, checkpoint: Checkpoint) -> None:
        self.claim = claim
        super().__init__(problem, grid, checkpoint)

    def at_expiry(self, state: Matrix) -> Vector:
        return self.claim.paid(np.exp(state[0]))


class KnockTable(ClaimTable):
    """The table of the contract before any hit."""

    def __init__(self, problem: Problem, checkpoint: Checkpoint) -> None:
        self.barriers = barriers = Barriers.of(problem)
        self.lines, terms = barriers.lines, barriers.terms
        self.touched, shape = None, table_shape(problem.case, problem.steps)
        if claim := terms.touched:
            around_strike = Grid(problem.model, shape, [math.log(max(claim.strike, TINY))], self.lines)
            self.touched = ClaimTable(problem, around_strike, claim, checkpoint)
        levels = [line.log_level for line in self.lines]
        grid = Grid(problem.model, shape, levels, self.lines, stays_inside=bool(barriers.bridged.all()))
        self.jumps = np.zeros((len(self.lines), problem.steps, grid.levels.size))  # at each step's end
        super().__init__(problem, grid, terms.untouched, checkpoint)

    @property
    def readings(self) -> int:
        """Return how many tables each step of a path reads."""
        return 2 if self.touched else 1

    def _if_hit(self, node: int, state: Matrix) -> Vector | float:
        return self.touched.held(node, state) if self.touched else self.barriers.terms.paid_at_hit

    def after_events(self, paths: DiffusionPaths, ends: Matrix, held: Vector) -> Vector:
        """Return the value after a step, less the hedge of its barrier jumps, and store their sizes."""
        step, end = paths.first, paths.steps.stop
        [survival] = self.barriers.survival(paths)
        value = survival * held + (1 - survival) * self._if_hit(end, ends)
        if not self.barriers.dated[step]:
            return value
        for line, jumps in zip(self.lines, self.jumps, strict=True):
            on_the_line = self.grid.states_at(np.array([line.log_level]))
            jumps[step] = self.held(end, on_the_line) - self._if_hit(end, on_the_line)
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

    def martingale_along(self, paths: DiffusionPaths) -> Vector:
        """Return each path's martingale for the contract, before and after a hit, discounted to today.

        Its units are the probability of no hit before each step. The rest is held in any claim that a hit
        leaves.
        """
        units = still_alive(self.barriers.survival(paths), 1.0)[:-1]
        total, dated = self.martingale(paths, units), self.barriers.dated
        if dated.any():
            total += np.sum(units[dated] * paths.discounts[1:][dated] * self._jumps_hedged(paths), axis=0)
        if self.touched:
            total += self.touched.martingale(paths, 1 - units)
        return total
