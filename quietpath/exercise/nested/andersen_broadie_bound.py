"""Andersen and Broadie's (2004) upper bound, as a gap above the policy's own price.

The martingale is that of the policy's value L, with continuation values Q from inner paths:

    gap = E[max over n of (g_n - L_n + the sum over k < n of (Q_k - L_k))]

Q - L is zero unless the policy exercises, and dates where exercise is surely wrong are skipped. Noise in Q
raises a maximum, by about c / R for R inner paths. So 2 gap(R) - gap(R / 2) is nearly free of it.
"""

from dataclasses import dataclass

import numpy as np

from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.philox import Stream

# There is an outer path for every 16th of the first 4,096 paths of a run, and then for every 256th.
FIRST_PATHS, _DENSE, _SPARSE = 4096, 16, 256
_DATES_PER_INNER_PATH = 6  # a third of the dates start inner paths, which have half of the life left


def outer_paths(paths: Indices, thinning: int = 1) -> Indices:
    """Return those of `paths` that have an outer path.

    Path 1 always has one, so that even the shortest run has two for an error bar.
    """
    strides = thinning * np.where(paths < FIRST_PATHS, _DENSE, _SPARSE)
    return paths[(paths % strides == 0) | (paths == 1)]


def outer_cost(inner: Strategy, replications: int) -> float:
    """Return the nested bound's cost in counted nanoseconds, for each of a run's first paths."""
    return inner.cost * inner.bermudan.last / _DATES_PER_INNER_PATH * replications / _DENSE


@dataclass(frozen=True)
class _Branched:
    asked: Array  # [date, outer path], where inner paths began
    stops: Array  # where the policy exercises
    advantages: Matrix  # of exercising over one inner path, discounted; [start, replication]

    def gaps(self, replications: slice = slice(None)) -> Vector:
        advantage = np.zeros(self.asked.shape)
        advantage[self.asked] = self.advantages[:, replications].mean(axis=1)
        regret = -np.cumsum(advantage * self.stops, axis=0)
        # Whether the policy stops at n or not, g_n - L_n + the earlier sum is advantage + regret.
        early = np.max(advantage + regret, axis=0, where=self.asked, initial=-np.inf)
        return np.maximum(early, regret[-1])


def _branch(inner: InnerSimulation, outer: Indices, replications: int) -> _Branched:
    bermudan, policy = inner.bermudan, inner.policy
    trajectory = bermudan.simulate(bermudan.problem.draws(Stream.OUTER, outer))
    asked, stops = np.zeros((2, *trajectory.payoffs.shape), bool)
    for date in range(1, bermudan.last):
        state, payoff = trajectory.states[date], trajectory.payoffs[date]
        stops[date] = policy.exercises(date, state, payoff)[0]
        asked[date] = bermudan.worth_exercising(date, state, payoff) | stops[date]

    dates, paths = np.nonzero(asked)
    states = np.ascontiguousarray(trajectory.states[dates, :, paths].T)
    rewards = inner.branch(dates, states, outer[paths] * bermudan.last + dates, replications).rewards
    discount = np.broadcast_to(trajectory.to_start, asked.shape)[asked]
    return _Branched(asked, stops, discount[:, None] * (trajectory.payoffs[asked][:, None] - rewards))


def duality_gaps(inner: InnerSimulation, outer: Indices, replications: int) -> Vector:
    """Return each outer path's duality gap. Their mean is at or above what the policy loses."""
    return _branch(inner, outer, replications).gaps()


def denoised_gaps(inner: InnerSimulation, outer: Indices, replications: int) -> Vector:
    branched, half = _branch(inner, outer, replications), replications // 2
    of_halves = (branched.gaps(slice(half)) + branched.gaps(slice(half, None))) / 2
    return 2 * branched.gaps() - of_halves
