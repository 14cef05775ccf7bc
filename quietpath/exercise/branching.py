"""Inner simulation: from given states, follow a policy to its end many times over.

Paths that have stopped are packed out at each date, so the kernels' lanes stay full.
"""

from dataclasses import dataclass

import numpy as np

from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.policy import Martingale, Policy
from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.philox import Stream, normals
from quietpath.spec.limits import LIMITS

_LANE_NUMBERS = 1 << 17  # state entries in flight at once


@dataclass(frozen=True)
class Branches:
    mean: Vector  # of each start's discounted reward, in the money of its own date
    variance: Vector  # between its replications
    cost: float  # counted nanoseconds


@dataclass(frozen=True)
class Brancher:
    bermudan: Bermudan
    policy: Policy
    martingale: Martingale | None  # a control for the inner paths
    tag: int = 0  # keeps apart the draws of branchers that share labels

    def branch(self, dates: Indices, states: Matrix, labels: Indices, replications: int) -> Branches:
        """Starts are in order of date. Their labels, unique in the run, name their draws."""
        rewards, cost = np.empty((dates.size, replications)), 0.0
        together = max(_LANE_NUMBERS // (replications * (len(states) + 6)), 1)
        for first in range(0, dates.size, together):
            part = slice(first, first + together)
            numbers = (labels[part, None] * LIMITS.replications + np.arange(replications)).ravel()
            copies = np.repeat(dates[part], replications), np.repeat(states[:, part], replications, axis=1)
            cost += self._follow(*copies, numbers, rewards[part].reshape(-1))
        spread = rewards.var(axis=1, ddof=1) if replications > 1 else np.zeros(dates.size)
        return Branches(rewards.mean(axis=1), spread, cost)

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
            stream = Stream.BRANCHING | date << 8 | self.tag << 24
            draws = normals(problem.request.seed, stream, numbers[lanes], steps * problem.factors)
            step = bermudan.simulate(draws.reshape(steps, -1, lanes.size), date, state)
            if self.martingale:
                rewards[lanes] -= discount * self.martingale.increments(step)[0]
                cost += lanes.size * self.martingale.cost
            discount = discount * step.discount[0]
            stops, asked = self.policy.exercises(date + 1, step.states[1], step.payoffs[1])
            cost += lanes.size * bermudan.period_cost + asked * self.policy.cost
            stopped, alive = np.flatnonzero(stops), np.flatnonzero(~stops)
            rewards[lanes[stopped]] += discount[stopped] * step.payoffs[1, stopped]
            lanes, discount, state = lanes[alive], discount[alive], step.states[1].take(alive, axis=1)
        return cost
