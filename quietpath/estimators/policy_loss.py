"""What the default exercise policy loses to the best one: at most its duality gap, which the run measures.

A spline's own martingale is so nearly exact that its gap will do. No other is, so a few hundred
paths get Andersen and Broadie's nested gap, with the part that is only the inner paths' noise taken out.
"""

import numpy as np

from quietpath.estimators.bias import Source
from quietpath.exercise.nested.andersen_broadie_bound import (
    FIRST_PATHS,
    denoised_gaps,
    outer_cost,
    outer_paths,
)
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.policies.tabulated_induction import TabulatedValueFunction
from quietpath.exercise.policies.tensor_induction import TensorValueFunction
from quietpath.exercise.policies.variance_induction import VarianceValueFunction
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.numerics.arrays import Vector, power_of_two_below
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.philox import Stream
from quietpath.techniques.samplers import Block

_SPLINE_SHARE = 1 / 8  # of the paths, where the technique does not use the spline's martingale itself
_REPLICATIONS = 16  # inner paths, under any martingale but a grid's
_MANY_DATES, _MOST_THINNING = 60, 4  # which leaves 64 outer paths among a run's first
# A grid's martingale is usually so good that a pair of inner paths will do. It gets one pair more for each
# time that a path's noise is this many tolerances.
_NOISE_FOR_A_PAIR, _MOST_PAIRS, _PILOT_PATHS = 50, 16, 256


def pilot_outcome(hedged: Strategy, batch: int = 0) -> Outcome:
    """Return what a strategy makes of one batch of pilot paths, whose draws are the same in every market."""
    paths = batch * _PILOT_PATHS + np.arange(_PILOT_PATHS)
    return hedged.play(hedged.bermudan.problem.draws(Stream.PILOT, paths), -_PILOT_PATHS)


def _replications(hedged: Strategy) -> int:
    if not isinstance(
        hedged.martingale, TabulatedValueFunction | VarianceValueFunction | TensorValueFunction
    ):
        return _REPLICATIONS
    problem, pilot = hedged.bermudan.problem, pilot_outcome(hedged).estimate
    noise = pilot.std() / max(problem.tolerance(pilot.mean()), 1e-300)
    return 2 * int(np.clip(noise / _NOISE_FOR_A_PAIR, 1, _MOST_PAIRS))


def _thinning(hedged: Strategy) -> int:
    """Return the factor by which the number of outer paths is reduced.

    Each costs as the square of its dates, and sums its gap over as many decisions as it has dates.
    """
    if isinstance(hedged.martingale, TabulatedValueFunction | VarianceValueFunction):
        return 1
    return min(power_of_two_below(hedged.bermudan.last / _MANY_DATES), _MOST_THINNING)


class PolicyLoss:
    name = Source.POLICY.of("price")

    def __init__(self, hedged: Strategy, played: Strategy) -> None:
        """`hedged` is the default policy with its own martingale; `played` is what the technique plays."""
        self.hedged, self.inner = hedged, None
        self.is_played = played.policy is hedged.policy and played.martingale is hedged.martingale
        if hedged.bermudan.problem.case.has_spline:
            self.cost = 0.0 if self.is_played else _SPLINE_SHARE * hedged.cost
        else:
            self.inner = InnerSimulation(hedged.bermudan, hedged.policy, hedged.martingale)
            self.replications = _replications(hedged)
            self.thinning = _thinning(hedged)
            self.cost = outer_cost(hedged, self.replications) / self.thinning

    def pilot_gaps(self, batch: int) -> Vector:
        """Return the gaps on one batch of paths. Each has as many outer paths as a run's first round does."""
        if not self.inner:
            played = pilot_outcome(self.hedged, batch)
            return played.dual - played.estimate
        outer = batch * FIRST_PATHS + outer_paths(np.arange(FIRST_PATHS), self.thinning)
        return denoised_gaps(self.inner, outer, self.replications)

    def record(self, accumulator: Accumulator, block: Block, played: Outcome) -> None:
        if self.inner:
            outer = outer_paths(np.arange(block.start, block.start + block.count), self.thinning)
            if outer.size:
                accumulator.add(self.name, denoised_gaps(self.inner, outer, self.replications))
            return
        if not self.is_played:
            block, _ = block.part(_SPLINE_SHARE, {})
            played = self.hedged.play(block.draws, block.start)
        accumulator.add(self.name, block.weighted(played.dual - played.estimate))
