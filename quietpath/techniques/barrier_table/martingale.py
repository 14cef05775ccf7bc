"""`cv` with the `martingale` control, for barriers on one spot that a spline cannot serve.

Tables (value.py) say how the contract's value varies with each step's draws: dC before a hit, and dK after
one. With A(n) the chance of no hit by node n, the estimate is

    Y - the sum over the steps of discounted (A(n) dC + (1 - A(n)) dK)

It is unbiased however rough the tables are, and no path is used to train them.
"""

import functools
from collections.abc import Sequence

import numpy as np

from quietpath.models.diffusion import DiffusionPaths
from quietpath.numerics.arrays import Cube, Vector
from quietpath.problem import Problem
from quietpath.products.hits import still_alive
from quietpath.techniques.barrier_table.value import READING_NANOSECONDS, KnockTable, brownian_axes
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import MARTINGALE, Build, Sample


class TableHedged(Controlled):
    """Any other controls that the request names stand beside it."""

    differentiable = sweeps = False
    errs_in_tails = True  # where the nodes are far apart
    is_nearly_exact = True

    def __init__(self, problem: Problem, names: Sequence[str], table: KnockTable) -> None:
        super().__init__(problem, [name for name in names if name != MARTINGALE])
        self.table, self.axes = table, brownian_axes(problem)
        tables = 2 if table.touched else 1
        self.cost += tables * READING_NANOSECONDS / self.model.step_cost
        self.training_cost = tables * table.cost

    def martingale(self, paths: DiffusionPaths) -> Vector:
        b, u = np.einsum("ar,srp->asp", self.axes, paths.draws, order="C")
        alive = still_alive(self.table.barriers.survival(paths), 1.0)
        return self.table.martingale(paths, b, u, alive[:-1])

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.problem.product.payoff(paths)
        rows = np.array([payoff - self.martingale(paths), *self.control_rows(paths)])
        return Sample(rows, payoff**2, paid=payoff != 0)


def table_hedged(problem: Problem, names: Sequence[str]) -> Build:
    """A table serves any spot, and a scenario well enough. The bumps of vega, rho and theta get their own, or
    the martingale would take none of the noise out of those Greeks."""

    @functools.cache
    def at_home(step_multiple: float) -> KnockTable:
        is_own_grid = step_multiple == problem.timeline.step_multiple
        return KnockTable(problem if is_own_grid else problem.with_steps(step_multiple))

    def build(market: Problem) -> TableHedged:
        shift, table = market.model.shift, at_home(market.timeline.step_multiple)
        is_bumped = shift.volatility or shift.rate or shift.time
        return TableHedged(
            market, names, KnockTable(market) if is_bumped or market.steps != table.steps else table
        )

    return build
