"""Andersen and Broadie's (2004) upper bound, as a gap above the policy's own price.

The martingale is that of the policy's value L, with continuation values Q from inner paths:

    gap = E[max over n of (g_n - L_n + the sum over k < n of (Q_k - L_k))]

Q - L is zero unless the policy exercises, and dates where exercise is surely wrong are skipped.
"""

import numpy as np

from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.numerics.arrays import Indices, Vector
from quietpath.numerics.philox import Stream


def duality_gaps(inner: InnerSimulation, outer: Indices, replications: int) -> Vector:
    bermudan, policy = inner.bermudan, inner.policy
    trajectory = bermudan.simulate(bermudan.problem.draws(Stream.OUTER, outer))
    asked, stops = np.zeros((2, *trajectory.payoffs.shape), bool)
    for date in range(1, bermudan.last):
        state, payoff = trajectory.states[date], trajectory.payoffs[date]
        stops[date] = policy.exercises(date, state, payoff)[0]
        asked[date] = bermudan.worth_exercising(date, state, payoff) | stops[date]

    dates, paths = np.nonzero(asked)
    states = np.ascontiguousarray(trajectory.states[dates, :, paths].T)
    continuation = inner.branch(dates, states, outer[paths] * bermudan.last + dates, replications).mean
    advantage = np.zeros(asked.shape)  # of exercising, discounted
    advantage[dates, paths] = trajectory.payoffs[dates, paths] - continuation
    advantage *= trajectory.to_start
    regret = -np.cumsum(advantage * stops, axis=0)
    asked[-1] = True
    # Whether the policy stops at n or not, g_n - L_n + the earlier sum is this.
    return np.max(advantage + regret, axis=0, where=asked, initial=-np.inf)
