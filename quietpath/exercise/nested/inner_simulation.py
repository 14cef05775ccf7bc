"""Inner simulation: from given states, follow a policy to its end many times over.

Paths that have stopped are packed out at each date, so the kernels' lanes stay full.
"""

from dataclasses import dataclass

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.exercise.martingale import Martingale
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.philox import Stream, normals, substream

_LANE_NUMBERS = 1 << 17  # state entries in flight at once
_OTHER_ROWS = 6  # that a lane holds beside its state


@dataclass(frozen=True)
class Branches:
    rewards: Matrix  # [start, replication], in the money of the start's own date
    cost: float  # counted nanoseconds

    @property
    def mean(self) -> Vector:
        return self.rewards.mean(axis=1)

    @property
    def variance(self) -> Vector:
        starts, replications = self.rewards.shape
        return self.rewards.var(axis=1, ddof=1) if replications > 1 else np.zeros(starts)


@dataclass(frozen=True)
class InnerSimulation:
    bermudan: StoppingProblem
    policy: Policy
    martingale: Martingale | None  # a control for the inner paths
    tag: int = 0  # keeps apart the draws of simulations that share labels

    def branch(self, dates: Indices, states: Matrix, labels: Indices, replications: int) -> Branches:
        """Follow `replications` inner paths from each start, and return their rewards and cost.

        The starts must be in order of date. Their labels, unique in the run, select their draws.
        """
        rewards, cost = np.empty((dates.size, replications)), 0.0
        together = max(_LANE_NUMBERS // (replications * (len(states) + _OTHER_ROWS)), 1)
        for first in range(0, dates.size, together):
            part = slice(first, first + together)
            numbers = (labels[part, None] * LIMITS.replications + np.arange(replications)).ravel()
            copies = np.repeat(dates[part], replications), np.repeat(states[:, part], replications, axis=1)
            cost += self._follow(*copies, numbers, rewards[part].reshape(-1))
        return Branches(rewards, cost)

    def _follow(self, dates: Indices, starts: Matrix, numbers: Indices, rewards: Vector) -> float:
        bermudan, problem = self.bermudan, self.bermudan.problem
        lanes, state, discount, cost = np.zeros(0, int), starts[:, :0], np.zeros(0), 0.0
        rewards[:] = 0
        for date in range(dates[0], bermudan.last):
            joining = np.arange(*np.searchsorted(dates, [date, date + 1]))
            if joining.size:
                lanes, discount = np.append(lanes, joining), np.append(discount, np.ones(joining.size))
                state = np.concatenate([state, starts[:, joining[0] : joining[-1] + 1]], axis=1)
            if not lanes.size:
                continue
            steps = bermudan.nodes[date + 1] - bermudan.nodes[date]
            stream = substream(Stream.BRANCHING, self.tag, date)
            draws = normals(problem.request.seed, stream, numbers[lanes], steps * problem.layout.size)
            step = bermudan.simulate(draws.reshape(steps, -1, lanes.size), date, state)
            if self.martingale:
                rewards[lanes] -= discount * self.martingale.increments(step)[0]
                cost += lanes.size * self.martingale.cost
            if step.income is not None:
                rewards[lanes] += discount * step.income[0]
            discount = discount * step.discount[0]
            stops, asked = self.policy.exercises(date + 1, step.states[1], step.payoffs[1])
            cost += lanes.size * bermudan.period_cost + asked * self.policy.cost
            stopped, alive = np.flatnonzero(stops), np.flatnonzero(~stops)
            rewards[lanes[stopped]] += discount[stopped] * step.payoffs[1, stopped]
            lanes, discount, state = lanes[alive], discount[alive], step.states[1].take(alive, axis=1)
        return cost
