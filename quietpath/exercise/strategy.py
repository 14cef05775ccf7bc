"""A policy with its variance reduction, and what they make of a block of draws."""

from dataclasses import dataclass

import numpy as np

from quietpath.exercise.importance_sampling import Tilt
from quietpath.exercise.martingale import Martingale, best_in_hindsight
from quietpath.exercise.policies.policy import Policy, at_dates
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.policies.tensor_induction import TensorValueFunction
from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.philox import Stream, normals
from quietpath.problem import Problem


@dataclass(frozen=True)
class Outcome:
    """Per path, for a holder who does not exercise today."""

    draws: Cube  # as simulated, after any tilt
    ratios: Matrix | None  # the likelihood ratio by date
    stopping: Indices
    payoff: Vector  # discounted, without control or weight
    estimate: Vector
    dual: Vector  # an upper bound, if the strategy has a martingale or a tilt
    square: Vector
    trajectory: Trajectory
    increments: Matrix | None  # of the martingale, as it gives them


@dataclass(frozen=True)
class Strategy:
    bermudan: StoppingProblem
    policy: Policy
    martingale: Martingale | None = None
    tilt: Tilt | None = None

    @property
    def cost(self) -> float:
        """Return the cost of a path in counted nanoseconds. About half of the dates need a decision."""
        extras = sum(part.cost for part in (self.martingale, self.tilt) if part)
        deciding = 0 if self.policy is self.martingale else self.policy.cost / 2
        return self.bermudan.last * (self.bermudan.period_cost + deciding + extras)

    @property
    def is_a_spline(self) -> bool:
        return all(isinstance(part, SplineValueFunction) for part in (self.policy, self.martingale))

    @property
    def is_a_tensor_spline(self) -> bool:
        return all(isinstance(part, TensorValueFunction) for part in (self.policy, self.martingale))

    def on(self, problem: Problem) -> "Strategy":
        """Return the strategy for another time grid or a bumped market, with the same exercise policy."""
        bermudan = self.bermudan.on(problem)
        martingale = self.martingale and self.martingale.on(bermudan)
        return Strategy(bermudan, self.policy, martingale, self.tilt and self.tilt.on(bermudan))

    def play(self, draws: Cube, start: int) -> Outcome:
        """Return the outcome on the paths that are numbered from `start`.

        Its estimate is g(tau) - M(tau), or L(tau) g(tau).
        """
        bermudan, ratios = self.bermudan, None
        if self.tilt:
            paths = np.arange(start, start + draws.shape[2])
            picks = normals(bermudan.problem.request.seed, Stream.PICKING, paths, bermudan.last)
            draws, ratios = self.tilt.apply(draws, picks)
        trajectory = bermudan.simulate(draws)
        rewards = hedged = bermudan.rewards(trajectory)
        increments = self.martingale.increments(trajectory) if self.martingale else None
        if increments is not None:
            hedged = hedged - trajectory.accumulated(increments)
        if ratios is not None:
            hedged = hedged * ratios
        stopping = self.policy.stopping_dates(trajectory)
        payoff, estimate = at_dates(rewards, stopping), at_dates(hedged, stopping)
        square = payoff * (payoff if ratios is None else estimate)
        dual = best_in_hindsight(bermudan, trajectory, hedged)
        return Outcome(draws, ratios, stopping, payoff, estimate, dual, square, trajectory, increments)
