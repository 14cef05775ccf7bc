"""A strategy in a shocked market, and what its policy loses there.

A change is taken between two policies' own values, each of which falls short of the price by its loss L:

    V(moved) - V(base) = the simulated change + L(moved) - L(base)

Each loss is measured as in a cold run, by the policy's duality gap, on the same pilot paths in both markets.
So the difference D of the two gaps is small after a small move, and a change's bias is |D| plus its
standard error. A moved policy that loses too much is replaced by one that is trained afresh. Where the noise
leaves that in doubt, more paths are drawn first.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from quietpath.estimators.policy_loss import PolicyLoss, pilot_outcome
from quietpath.exercise.shocked_policy import MovablePolicy
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Vector
from quietpath.numerics.estimates import Measurement
from quietpath.problem import Problem

TrainAfresh = Callable[[StoppingProblem], Strategy]

# Of the tolerance. A further loss of this size leaves most of the tolerance to the other biases.
_MOST_FURTHER_LOSS = 1 / 4
_SURELY = 2  # standard errors
_MOST_BATCHES = 4  # of pilot paths; so many in both markets cost about half of a training


@dataclass(frozen=True)
class ShockedStrategy:
    strategy: Strategy
    gaps: Vector  # on the pilot paths
    base_gaps: Vector

    @property
    def further_loss(self) -> Measurement:
        """Return what the policy loses in the shocked market, less what the base market's policy loses."""
        return Measurement.of_cells(self.gaps - self.base_gaps)

    @property
    def bias_of_change(self) -> float:
        """Return the bias that the two policies leave in the change of the value of waiting."""
        return abs(self.further_loss.value) + self.further_loss.error

    @property
    def larger_loss(self) -> float:
        """Return the larger of the two losses, for a change in which they do not cancel."""
        return max(float(self.gaps.mean()), float(self.base_gaps.mean()), 0.0)


class StrategyMover:
    """Moves the default policy of one set of exercise dates."""

    def __init__(self, policy: MovablePolicy, train_afresh: TrainAfresh) -> None:
        self._policy, self._train_afresh = policy, train_afresh
        self.at_base = policy.at_base()
        self._base_batches: list[Vector] = []

    def shocked_to(self, problem: Problem, is_far: bool) -> ShockedStrategy:
        """Return a strategy for the problem, which has the same dates as the one in the base market."""
        strategy = self._policy.shocked_to(problem, is_far)
        loss, batches = PolicyLoss(strategy, strategy), []
        allowed = _MOST_FURTHER_LOSS * problem.tolerance(self._price_at_base)
        for batch in range(_MOST_BATCHES):
            batches.append(loss.pilot_gaps(batch))
            shocked = ShockedStrategy(strategy, np.concatenate(batches), self._base_gaps(len(batches)))
            further = shocked.further_loss
            if further.value <= allowed:
                return shocked
            if further.value - _SURELY * further.error > allowed:
                break
        fresh = self._train_afresh(strategy.bermudan)
        return ShockedStrategy(fresh, PolicyLoss(fresh, fresh).pilot_gaps(0), self._base_gaps(1))

    @cached_property
    def _price_at_base(self) -> float:
        return float(pilot_outcome(self.at_base).estimate.mean())

    def _base_gaps(self, batches: int) -> Vector:
        for batch in range(len(self._base_batches), batches):
            self._base_batches.append(PolicyLoss(self.at_base, self.at_base).pilot_gaps(batch))
        return np.concatenate(self._base_batches[:batches])
