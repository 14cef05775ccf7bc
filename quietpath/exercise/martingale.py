"""The dual upper bound of Rogers (2002) and of Haugh and Kogan (2004). For any martingale M from 0,

    the price <= E[max over n of (g_n - M_n)],

with equality for the martingale part of the true value. The same M, stopped by a policy, is a control
variate for the price. With a likelihood ratio L the bound is E[max over n of L_n g_n] (Jamshidian 2007).
"""

from typing import Any, Protocol

import numpy as np

from quietpath.exercise.stopping_problem import StoppingProblem, Trajectory
from quietpath.numerics.arrays import Matrix, Vector


class Martingale(Protocol):
    cost: float  # counted nanoseconds for one increment

    def increments(self, trajectory: Trajectory) -> Matrix:
        """Return the increments, [period, path], in the money of each period's start.

        Each has mean zero given that start.
        """

    def on(self, bermudan: Any) -> "Martingale":
        """Return the same fit, with its conditional expectations taken under another model."""


def accumulate(martingale: Martingale, trajectory: Trajectory) -> Matrix:
    """Return the martingale at each date, discounted to the first."""
    return trajectory.accumulated(martingale.increments(trajectory))


def best_in_hindsight(bermudan: StoppingProblem, trajectory: Trajectory, hedged_rewards: Matrix) -> Vector:
    """Return each path's largest hedged reward after today.

    The maximum may skip the dates on which stopping is surely no better than waiting.
    """
    early = slice(1, -1)
    counts = bermudan.may_stop(trajectory.payoffs[early]) & bermudan.allowed[early, None]
    return np.maximum(hedged_rewards[early].max(axis=0, where=counts, initial=-np.inf), hedged_rewards[-1])
