"""`cv` with the `martingale` control, for a contract on one spot whose value is tabulated.

Tables (value/tables/) say by how much, dC(s), the contract's value in each of its states s varies with a
step's draws. A barrier's states are before a hit and after one. With A(n, s) the probability of being in s at
node n, given the path so far, the estimate is

    Y - the sum over the steps and the states of discounted A(n, s) dC(s)

It is unbiased however rough the tables are, and no path is used to train them.
"""

import functools
from collections.abc import Sequence

import numpy as np

from quietpath.artifacts.pieces import Checkpoint
from quietpath.numerics.arrays import Cube
from quietpath.planning.barrier_tables import filling_cost
from quietpath.problem import Problem
from quietpath.techniques.control_variates import Controlled
from quietpath.techniques.pricer import MARTINGALE, Build, Sample
from quietpath.value.tables.knock import KnockTable
from quietpath.value.tables.script import ScriptTable

_READING_NANOSECONDS = 20.0  # counted, for one table and one step of a path


class TableHedged(Controlled):
    """Any other controls that the request names stand beside it."""

    sweeps = False
    errs_in_tails = True  # where the nodes are far apart
    is_nearly_exact = True

    def __init__(self, problem: Problem, names: Sequence[str], table: KnockTable | ScriptTable) -> None:
        super().__init__(problem, [name for name in names if name != MARTINGALE])
        self.table = table
        self.cost += table.readings * _READING_NANOSECONDS / self.model.step_cost
        self.training_cost = filling_cost(problem.case, problem.steps)

    def sample(self, draws: Cube) -> Sample:
        paths = self.model.simulate(draws)
        payoff = self.problem.product.payoff(paths)
        rows = np.array([payoff - self.table.martingale_along(paths), *self.control_rows(paths)])
        return Sample(rows, payoff**2, paid=payoff != 0)


def table_hedged(problem: Problem, names: Sequence[str], checkpoint: Checkpoint) -> Build:
    """Return a builder of pricers that have a table's martingale as a control.

    A table serves any spot, and a nearby market well enough. The bumps of vega, rho and theta get their own,
    or the martingale would take none of the noise out of those Greeks.
    """
    make = KnockTable if problem.case.is_tabulated_barrier else ScriptTable

    @functools.cache
    def at_base(step_multiple: float) -> KnockTable | ScriptTable:
        is_own_grid = step_multiple == problem.timeline.step_multiple
        return make(problem if is_own_grid else problem.with_steps(step_multiple), checkpoint)

    def build(market: Problem) -> TableHedged:
        shift, table = market.model.shift, at_base(market.timeline.step_multiple)
        is_a_martingale = market.steps == table.steps and table.coordinates.serve(market.model)
        if market.model.parallel_rises.any() or shift.rate or shift.time or not is_a_martingale:
            table = make(market, lambda: None)  # a wide bump's is made once the paths have begun
        return TableHedged(market, names, table)

    return build
