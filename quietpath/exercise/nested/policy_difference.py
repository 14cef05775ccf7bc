"""The difference in value of two policies: follow a path until one stops, then branch R times for the other.

    variance = v1 / N + v2 / (R N),    cost = N (rho1 + R rho2),    R* = sqrt(rho1 v2 / (rho2 v1))

Dickmann and Schweizer (2014), eq. 2 and propositions 2.1 and 3.1. Costs are counted, so runs repeat.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from quietpath.api.limits import LIMITS
from quietpath.exercise.martingale import Martingale
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.stopping_problem import StoppingProblem
from quietpath.numerics.moments import Accumulator, Moments
from quietpath.numerics.philox import Stream, substream

_TOO_FEW = 32  # disagreements, for a pilot to stop on its budget
_PILOT_NANOSECONDS = 2e8  # counted: a pilot's budget
_OVERTIME = 4  # times that budget, while it has seen too few


@dataclass(frozen=True)
class Calibration:
    v1: float
    v2: float
    rho1: float
    rho2: float
    disagreement: float

    @classmethod
    def of(cls, moments: Moments, replications: int) -> Self:
        """Return the calibration estimated from a run with more than one replication."""
        _, v2, disagreement, rho1, inner_cost = moments.mean[0, :, 0].tolist()
        noise = v2 / replications / max(disagreement * moments.count[0], 1) ** 0.5  # of the estimate of v1
        v1 = max(moments.variance() - v2 / replications, noise)
        return cls(v1, v2, rho1, inner_cost / replications, disagreement)

    @property
    def best_replications(self) -> int:
        if not self.rho1 * self.v2 > self.rho2 * self.v1 > 0:  # condition 3 fails
            return 1
        return min(round((self.rho1 * self.v2 / (self.rho2 * self.v1)) ** 0.5), LIMITS.replications)

    def variance(self, replications: int) -> float:
        return self.v1 + self.v2 / replications

    def cost(self, replications: int) -> float:
        return self.rho1 + self.rho2 * replications


class PolicyDifference:
    """The first policy's value less the second's. A `martingale` is a control for the inner paths."""

    def __init__(
        self,
        bermudan: StoppingProblem,
        policies: tuple[Policy, Policy],
        replications: int | str,
        checkpoint: Callable[[], None],
        martingale: Martingale | None = None,
        level: int = 0,
    ) -> None:
        self.bermudan, self.policies, self.martingale, self.level = bermudan, policies, martingale, level
        self.name = f"difference {level}"
        self.first_date = 1 if level else 0  # a price's decision today is made on its own estimate
        self.pilot = self._run_pilot(checkpoint)
        self.replications = self.pilot.best_replications if isinstance(replications, str) else replications

    def _run_pilot(self, checkpoint: Callable[[], None]) -> Calibration:
        """Return the calibration from a pilot run.

        Without a control, v1 is a tiny share of the variance, and takes many replications to estimate.
        """
        replications, enough, most_paths = (16, 64, 4096) if self.martingale else (256, 256, 65_536)
        accumulator, paths = Accumulator(), 0
        while True:
            checkpoint()
            count = min(max(3 * paths, 256), self.bermudan.problem.block_paths)
            self._add(accumulator, np.arange(paths, paths + count), replications, pilot=True)
            paths += count
            found = Calibration.of(accumulator[self.name], replications)
            seen, spent = found.disagreement * paths, paths * found.cost(replications)
            budget = _PILOT_NANOSECONDS * (_OVERTIME if seen < _TOO_FEW else 1)
            if seen >= enough or paths >= most_paths or spent > budget:
                return found

    def simulate(self, accumulator: Accumulator, start: int, stop: int) -> None:
        size = self.bermudan.problem.block_paths
        for first in range(start, stop, size):
            self._add(accumulator, np.arange(first, min(first + size, stop)), self.replications, pilot=False)

    def _add(self, accumulator: Accumulator, paths: np.ndarray, replications: int, pilot: bool) -> None:
        """Accumulate each outer path's estimate, inner variance, disagreement, outer cost and inner cost."""
        bermudan = self.bermudan
        tag = 1 + 4 * self.level + 2 * pilot  # and the next, for the second policy; 0 is the nested bound's
        trajectory = bermudan.simulate(bermudan.problem.draws(substream(Stream.OUTER, tag), paths))
        parting = np.full((2, paths.size), -1)  # the date at which the other policy stopped alone
        alive, outer_cost = np.ones(paths.size, bool), bermudan.last * bermudan.period_cost * paths.size
        for date in range(self.first_date, bermudan.last):
            lanes = np.flatnonzero(alive & bermudan.may_stop(trajectory.payoffs[date]))
            state, payoff = trajectory.states[date].take(lanes, axis=1), trajectory.payoffs[date, lanes]
            first, asked = self.policies[0].exercises(date, state, payoff)
            second, also_asked = self.policies[1].exercises(date, state, payoff)
            outer_cost += asked * self.policies[0].cost + also_asked * self.policies[1].cost
            parting[0, lanes[second & ~first]], parting[1, lanes[first & ~second]] = date, date
            alive[lanes[first | second]] = False

        rows = np.zeros((5, paths.size))
        estimate, inner_variance, disagreed, outer_costs, inner_costs = rows
        outer_costs[:] = outer_cost / paths.size
        to_start = np.broadcast_to(trajectory.to_start, trajectory.payoffs.shape)
        for side, (policy, sign) in enumerate(zip(self.policies, (1, -1), strict=True)):
            lanes = np.flatnonzero(parting[side] >= 0)
            lanes = lanes[np.argsort(parting[side, lanes], kind="stable")]
            dates = parting[side, lanes]
            states = np.ascontiguousarray(trajectory.states[dates, :, lanes].T)
            simulation = InnerSimulation(bermudan, policy, self.martingale, tag + side)
            inner = simulation.branch(dates, states, paths[lanes], replications)
            discount = to_start[dates, lanes]
            estimate[lanes] = sign * discount * (inner.mean - trajectory.payoffs[dates, lanes])
            inner_variance[lanes] = discount**2 * inner.variance
            disagreed[lanes] = 1
            inner_costs += inner.cost / paths.size
        accumulator.add(self.name, rows[:, None])

    def disagreements(self, accumulator: Accumulator) -> int:
        return round(accumulator[self.name].average(2) * accumulator[self.name].count[0])

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        """Return the run's own figures where it can tell v1 from v2, and otherwise the pilot run's."""
        moments, count, scale = accumulator[self.name], self.replications, self.bermudan.problem.scale
        found = (
            Calibration.of(moments, count)
            if count >= max(self.pilot.best_replications / 4, 2)
            else self.pilot
        )
        effort = found.variance(count) * found.cost(count)
        return {
            "v1": found.v1 * scale**2,
            "v2": found.v2 * scale**2,
            "rho1": found.rho1,
            "rho2": found.rho2,
            "replications": count,
            "gain": found.variance(1) * found.cost(1) / effort if effort else 1.0,
            "disagreement": moments.average(2),
        }
