"""A policy with its variance reduction, and what they make of a block of draws."""

from dataclasses import dataclass

import numpy as np

from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.policy import Martingale, Policy, accumulate, at_dates
from quietpath.exercise.tilting import Tilt
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.philox import Stream, normals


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


@dataclass(frozen=True)
class Strategy:
    bermudan: Bermudan
    policy: Policy
    martingale: Martingale | None = None
    tilt: Tilt | None = None

    @property
    def cost(self) -> float:
        """Counted nanoseconds a path."""
        extras = sum(part.cost for part in (self.martingale, self.tilt) if part)
        deciding = 0 if self.policy is self.martingale else self.policy.cost / 2
        return self.bermudan.last * (self.bermudan.period_cost + deciding + extras)

    def play(self, draws: Cube, start: int) -> Outcome:
        """g(tau) - M(tau), or L(tau) g(tau). The dual is the same with the best date in hindsight."""
        bermudan, ratios = self.bermudan, None
        if self.tilt:
            paths = np.arange(start, start + draws.shape[2])
            picks = normals(bermudan.problem.request.seed, Stream.PICKING, paths, bermudan.last)
            draws, ratios = self.tilt.apply(draws, picks)
        trajectory = bermudan.simulate(draws)
        payoffs = rewards = trajectory.payoffs * trajectory.to_start
        if self.martingale:
            rewards = rewards - accumulate(self.martingale, trajectory)
        if ratios is not None:
            rewards = rewards * ratios
        stopping = self.policy.stopping_dates(trajectory)
        payoff, estimate = at_dates(payoffs, stopping), at_dates(rewards, stopping)
        # Stopping for nothing before maturity is never better than waiting, so the dual may skip it.
        worthwhile = (payoffs[1:-1] > 0) & bermudan.allowed[1:-1, None]
        dual = np.maximum(rewards[1:-1].max(axis=0, where=worthwhile, initial=-np.inf), rewards[-1])
        square = payoff * (payoff if ratios is None else estimate)
        return Outcome(draws, ratios, stopping, payoff, estimate, dual, square)
