"""The bias of time steps, measured on the paths that price: the same Brownian motions on another grid.

For a scheme whose error is of order q at least:

    where every period has an even number of steps      bias <= |V(h) - V(2h)| / (2^q - 1)
    where the contract's dates leave no coarser grid    bias <= |V(h) - V(h/2)| / (1 - 2^-q),  on some paths

models/coupling.py takes the draws from one grid to the other.
"""

from collections.abc import Callable

import numpy as np

from quietpath.api.traits import ProductTrait
from quietpath.estimators.bias import Rows, Source
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement, measure
from quietpath.numerics.moments import Moments, Tally
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem
from quietpath.sensitivities.swept_rows import SWEPT
from quietpath.techniques.samplers import Block

Valuation = Callable[[Cube, int], Rows]  # given the draws, and the number of the first path

_FINER_SHARE = 0.25  # steps as short as a contract's dense dates leave a small and quiet difference
_FIRST_PATHS, _QUIET_STRIDE = 1 << 13, 16  # after so many paths, a quiet check takes one block in so many
_GROSS_STRIDE = 4  # likewise a sweep's check, where it can show only a gross bias


def measure_step_check(
    problem: Problem, moments: Moments, estimate: Measurement, weighs: bool, output: int = 0
) -> Measurement:
    """A vanilla that the surface prices has a step bias of its own, which enters as its beta says."""
    case = problem.case
    if not case.local or case.contract or case.early or moments.mean.shape[-1] != estimate.beta.size + 1:
        return measure(moments, output)
    beta = estimate.beta.copy()
    beta[beta.size - weighs :] = 0  # the weights' own row is not a change between grids
    return measure(moments, output, beta)


class StepCheck:
    def __init__(
        self, problem: Problem, valuation: Callable[[Problem], Valuation], is_quiet: bool = False
    ) -> None:
        """A check `is_quiet` if its noise is far below the estimate's. It then needs few of the paths."""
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
        self.stride = _QUIET_STRIDE if is_quiet else 1
        # Where the payoff jumps, a sweep's check can show only a gross bias, and fewer paths do that too.
        is_gross = not (
            self.coarsens or problem.case.has(ProductTrait.LIPSCHITZ) or problem.request.greek_tolerances
        )
        self.swept_stride = _GROSS_STRIDE if is_gross else 1
        self.cost = multiple * self.share  # relative to the price's

    def record(self, tally: Tally, block: Block, rows: Rows) -> None:
        number = block.start // block.count * (block.start >= _FIRST_PATHS)
        if number % self.stride:
            return
        if number % self.swept_stride:
            rows = {name: each for name, each in rows.items() if name != SWEPT}
        if self.share < 1:
            block, rows = block.part(self.share, rows)
        key = StepCheck, self.coarsens
        if key not in block.memo:
            block.memo[key] = self._draws(block)
        other = self.valuation(block.memo[key], block.start)
        for name in rows:
            block.record(tally, Source.STEPS.of(name), self.factor * (rows[name] - other[name]))

    def _draws(self, block: Block) -> Cube:
        """Return the block's draws on the other grid."""
        if self.coarsens:
            return self.coarse.joined_draws(self.fine, block.draws)
        (steps, rows, count), first = block.draws.shape, block.start
        noise = normals(self.seed, Stream.HALVING, np.arange(first, first + count), steps * rows)
        return self.coarse.halved_draws(self.fine, block.draws, noise.reshape(steps, rows, count))
