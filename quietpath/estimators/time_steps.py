"""The bias of time steps, measured on the paths that price: the same Brownian motions on another grid.

For a scheme whose error is of order q at least:

    where every period has an even number of steps      bias <= |V(h) - V(2h)| / (2^q - 1)
    where the contract's dates leave no coarser grid    bias <= |V(h) - V(h/2)| / (1 - 2^-q),  on some paths

models/coupling.py takes the draws from one grid to the other. After its first round, a run checks only as
many of its paths as the check's noise calls for (engine/refinement.py).
"""

from collections.abc import Callable

import numpy as np

from quietpath.estimators.bias import Rows, Source
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement, measure
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem
from quietpath.techniques.samplers import Block

Valuation = Callable[[Cube, int], Rows]  # given the draws, and the number of the first path

_FINER_SHARE = 0.25  # steps as short as a contract's dense dates leave a small and quiet difference


def measure_step_check(
    problem: Problem, moments: Moments, estimate: Measurement, weighs: bool, output: int = 0
) -> Measurement:
    """Return the measured check on the time-step bias.

    A vanilla control that the volatility surface prices has a step bias of its own, which enters with that
    control's beta.
    """
    case = problem.case
    if not case.local or case.contract or case.early or moments.mean.shape[-1] != estimate.beta.size + 1:
        return measure(moments, output)
    beta = estimate.beta.copy()
    beta[beta.size - weighs :] = 0  # the weights' own row is not a change between grids
    return measure(moments, output, beta)


class StepCheck:
    def __init__(self, problem: Problem, valuation: Callable[[Problem], Valuation]) -> None:
        assert problem.case.step_rule
        self.seed, self.coarsens = problem.request.seed, problem.timeline.can_be_coarsened
        multiple = 0.5 if self.coarsens else 2
        other = problem.with_steps(multiple)
        self.valuation = valuation(other)
        self.factor = 1 / abs(1 - multiple**-problem.case.step_rule.order)
        self.coarse, self.fine = (
            (other.model, problem.model) if self.coarsens else (problem.model, other.model)
        )
        self.share = 1.0 if self.coarsens else _FINER_SHARE
        self.cost = multiple * self.share  # relative to the price's

    def record(self, accumulator: Accumulator, block: Block, rows: Rows) -> None:
        if self.share < 1:
            block, rows = block.part(self.share, rows)
        key = StepCheck, self.coarsens
        if key not in block.memo:
            block.memo[key] = self._draws(block)
        other = self.valuation(block.memo[key], block.start)
        for name in rows:
            block.record(accumulator, Source.STEPS.of(name), self.factor * (rows[name] - other[name]))

    def _draws(self, block: Block) -> Cube:
        """Return the block's draws on the other grid."""
        if self.coarsens:
            return self.coarse.joined_draws(self.fine, block.draws)
        (steps, rows, count), first = block.draws.shape, block.start
        noise = normals(self.seed, Stream.HALVING, np.arange(first, first + count), steps * rows)
        return self.coarse.halved_draws(self.fine, block.draws, noise.reshape(steps, rows, count))
