"""The bias of time steps, measured on the paths that price: the same Brownian motions on another grid.

For a scheme whose error is of order q at least:

    where every period has an even number of steps      bias <= |V(h) - V(2h)| / (2^q - 1)
    where the contract's dates leave no coarser grid    bias <= |V(h) - V(h/2)| / (1 - 2^-q),  on some paths

models/coupling.py takes the draws from one grid to the other. After its first round, a leg checks only as
many of its paths as the check's noise calls for (engine/stopping.py).
"""

import numpy as np

from quietpath.estimators.bias import Check, Source, Valuation
from quietpath.numerics.arrays import Cube
from quietpath.numerics.estimates import Measurement, measure
from quietpath.numerics.moments import Moments
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem
from quietpath.risk.route import Rows
from quietpath.techniques.samplers import Block

_FINER_SHARE = 0.25  # steps as short as a contract's dense dates leave a small and quiet difference
# Relative, times the steps: about the largest that random requests showed, at 1e-5 and 6e-4 on 48 steps.
_VALUE_GRID_ERROR, _SLOPE_GRID_ERROR = 5e-4, 0.03


def checking_multiple(*problems: Problem) -> float:
    """Return the multiple of the problems' steps that checks them: a half where all allow that, or else 2."""
    return 0.5 if all(each.timeline.can_be_coarsened for each in problems) else 2


def step_check(problem: Problem, other: Problem, valuation: Valuation) -> Check:
    """Return the check on the problem's time steps. `valuation` takes its draws on the grid of `other`."""
    assert problem.case.step_rule
    multiple = other.timeline.step_multiple / problem.timeline.step_multiple
    factor = 1 / abs(1 - multiple**-problem.case.step_rule.order)
    share = 1.0 if multiple < 1 else _FINER_SHARE
    key = problem.model.identity, multiple  # so that positions in one market share the other grid's draws

    def difference(block: Block, rows: Rows) -> Rows:
        if key not in block.memo:
            block.memo[key] = _on_the_other_grid(block, problem, other)
        on_the_other = valuation(block.memo[key], block.start)
        return {name: factor * (rows[name] - each) for name, each in on_the_other.items()}

    return Check(Source.STEPS, difference, share, cost=multiple * share)


def _on_the_other_grid(block: Block, problem: Problem, other: Problem) -> Cube:
    """Return the draws that give the block's Brownian motions on the other grid."""
    if other.steps < problem.steps:
        return other.model.joined_draws(problem.model, block.draws)
    (steps, rows, count), first = block.draws.shape, block.start
    noise = normals(problem.request.seed, Stream.HALVING, np.arange(first, first + count), steps * rows)
    return problem.model.halved_draws(other.model, block.draws, noise.reshape(steps, rows, count))


def measure_step_check(
    problem: Problem, moments: Moments, estimate: Measurement, weighs: bool, output: int = 0
) -> Measurement:
    """Return the measured check on the time-step bias.

    A vanilla control that the volatility surface prices has a step bias of its own, which enters with that
    control's beta.
    """
    case = problem.case
    if (
        not case.has_surfaces
        or case.contract
        or case.early
        or moments.mean.shape[-1] != estimate.beta.size + 1
    ):
        return measure(moments, output)
    beta = estimate.beta.copy()
    beta[beta.size - weighs :] = 0  # the weights' own row is not a change between grids
    return measure(moments, output, beta)


def least_grid_error(problem: Problem, size: float, is_a_slope: bool) -> float:
    """Return a floor on the step bias of a vanilla that is its own control on a surface, or of its slope.

    Such a vanilla has no error but its grid's. That is irregular, so two grids may agree by accident.
    """
    return abs(size) * (_SLOPE_GRID_ERROR if is_a_slope else _VALUE_GRID_ERROR) / problem.steps
