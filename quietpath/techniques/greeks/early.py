"""Greeks with early exercise.

Near the best policy, a small change of stopping date is worth nothing. So a first-order Greek holds each
path's stopping date fixed and bumps the rest; the martingale, bumped alike, is its control. That would
bias gamma, which is therefore a difference of such deltas at two spots, each with its own stopping dates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from quietpath.exercise.bermudan import Bermudan
from quietpath.exercise.policy import Martingale, accumulate, at_dates
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.models.base import Shift
from quietpath.numerics.arrays import Cube, Indices, Matrix
from quietpath.problem import Problem
from quietpath.techniques.greeks.bumps import Differences, bump, outputs, spot_moved

_SIZE, _GAMMA_SIZE = 0.02, 0.06


@dataclass(frozen=True)
class _Held:
    """A bumped problem, to be stopped on dates chosen elsewhere."""

    bermudan: Bermudan
    martingale: Martingale | None

    def rows(self, outcome: Outcome, stopping: Indices) -> Matrix:
        trajectory = self.bermudan.simulate(outcome.draws)
        rewards = trajectory.payoffs * trajectory.to_start
        rows = [rewards if outcome.ratios is None else rewards * outcome.ratios]
        if self.martingale:
            rows.append(accumulate(self.martingale, trajectory))
        return np.array([at_dates(row, stopping) for row in rows])


class EarlyGreeks:
    def __init__(self, strategy: Strategy, names: Sequence[str]) -> None:
        self.strategy, self.names, problem = strategy, names, strategy.bermudan.problem
        self.methods = dict.fromkeys(names, "bump")
        self.biases = {name: (_GAMMA_SIZE if name == "gamma" else _SIZE) ** 2 / 6 for name in names}
        self.cost = sum((5 if name == "gamma" else 2) * len(outputs(problem, name)) for name in names)
        self.first_order = {
            name: Differences(problem, name, _SIZE, self._held) for name in names if name != "gamma"
        }
        self.gammas = [
            bump(problem, "gamma", asset, _GAMMA_SIZE)
            for asset in outputs(problem, "gamma")
            if "gamma" in names
        ]
        self.around = {
            shift: [self._held(problem.shifted(spot_moved(shift, times))) for times in (1.0, 1.5, 0.5)]
            for each in self.gammas
            for shift in (each.up, each.down)
        }

    def _held(self, problem: Problem) -> _Held:
        bermudan, martingale = self.strategy.bermudan.on(problem), self.strategy.martingale
        return _Held(bermudan, martingale and martingale.on(bermudan))

    def _outward_change(self, shift: Shift, outcome: Outcome) -> Matrix:
        """Half a bump either side of `shift`, stopping as the policy does at `shift` itself."""
        centre, outer, inner = self.around[shift]
        stopping = self.strategy.policy.stopping_dates(centre.bermudan.simulate(outcome.draws))
        return outer.rows(outcome, stopping) - inner.rows(outcome, stopping)

    def rows(self, outcome: Outcome) -> dict[str, Cube]:
        found = {
            name: differences.first(lambda side, _: side.rows(outcome, outcome.stopping))
            for name, differences in self.first_order.items()
        }
        if self.gammas:
            changes = [
                (self._outward_change(b.up, outcome) + self._outward_change(b.down, outcome))
                for b in self.gammas
            ]
            found["gamma"] = np.array(
                [2 * change / b.width**2 for change, b in zip(changes, self.gammas, strict=True)]
            )
        if not self.strategy.martingale:
            return found
        hedge = outcome.payoff - outcome.estimate  # the unbumped martingale is a control too
        return {
            name: np.concatenate([rows, np.tile(hedge, (len(rows), 1, 1))], axis=1)
            for name, rows in found.items()
        }

    def if_exercised_today(self, name: str) -> list[float]:
        """The payoff's own Greeks."""
        bermudan = self.strategy.bermudan

        def payoff(problem: Problem) -> Matrix:
            return bermudan.payoff(problem.model.today(1))

        differences = Differences(bermudan.problem, name, 1e-3, payoff)
        if name == "gamma":
            return differences.second(np.asarray, payoff(bermudan.problem)).ravel().round(7).tolist()
        return differences.first(lambda value, _: value).ravel().round(9).tolist()
