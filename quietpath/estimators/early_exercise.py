"""Early exercise: a policy trained on other paths, priced plainly, with a martingale, or under a tilt.

    cv   g(tau) - M(tau),   bounded above by max over n of g(n) - M(n)    Juneja and Kalra (2009), 5.1.1
    is   L(tau) g(tau),     bounded above by max over n of L(n) g(n)      the same, 5.1.2

An American price is extrapolated from two Bermudan ones, 2 V(fine) - V(coarse), since what the finite
dates lose falls as one over their number.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.estimators.estimator import LEAST_PATHS_FOR_GREEKS, Estimator, UpperBound
from quietpath.exercise.dual.andersen_broadie_bound import duality_gaps
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.policies.spline_induction import SplineValueFunction
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.estimates import Measurement, independent_sum, measure
from quietpath.numerics.moments import Tally
from quietpath.planning.choice import Choice
from quietpath.sensitivities.early_exercise import EarlyGreeks
from quietpath.techniques.samplers import Pseudo

# The nested bound takes an outer path for every 16th of the first 4,096 paths, then for every 256th.
_FIRST_PATHS, _DENSE, _SPARSE = 4096, 16, 256
_SPLINE_REPLICATIONS, _REPLICATIONS = (
    8,
    256,
)  # the noise of inner paths raises the bound, and a spline leaves little
_DATES_PER_INNER_PATH = 6  # a third of the dates start inner paths, which have half of the life left
_LEAST_SPLINE_PATHS = 512  # its hedged payoffs are close to normal
_MOST_BLOCK_PATHS = 4096  # a trajectory holds several arrays for each date
_SURELY = 4  # standard errors
_NEAR = 0.05  # terminal deviations


class EarlyExercise(Estimator):
    def __init__(
        self,
        choice: Choice,
        sampler: Pseudo,
        strategies: list[Strategy],
        inner: InnerSimulation | None,
        for_greeks: list[Strategy] | None = None,
    ) -> None:
        """`strategies` is the contract's own, then for an American option the one on coarse dates."""
        self.strategies, self.bermudan = strategies, strategies[0].bermudan
        super().__init__(self.bermudan.problem, choice.reported, sampler)
        self.bound, self.inner = choice.upper_bound, inner
        self.intrinsic = self.bermudan.value_today
        self.block_paths = min(self.block_paths, _MOST_BLOCK_PATHS)
        self.path_cost = sum(strategy.cost for strategy in strategies)
        if isinstance(strategies[0].martingale, SplineValueFunction):
            self.least_paths = _LEAST_SPLINE_PATHS
        if inner:
            self.replications = _SPLINE_REPLICATIONS if self.problem.case.one_dimensional else _REPLICATIONS
            whole_path = Strategy(self.bermudan, inner.policy, inner.martingale).cost
            self.path_cost += (
                whole_path * self.bermudan.last / _DATES_PER_INNER_PATH * self.replications / _DENSE
            )
            self.least_paths = _FIRST_PATHS
        self.bumps = [EarlyGreeks(each, choice.greeks) for each in for_greeks or strategies if choice.greeks]
        if self.bumps:
            self.sensitivities, self.least_paths = self.bumps[0], LEAST_PATHS_FOR_GREEKS
            self.path_cost *= 1 + self.bumps[0].cost
        self.block_paths = self.affordable_block()

    def simulate(self, tally: Tally, start: int, count: int) -> None:
        draws = self.sampler.draws(start, count)
        own, *coarse = [strategy.play(draws, start) for strategy in self.strategies]
        self.sampler.record(tally, "price", 2 * own.estimate - coarse[0].estimate if coarse else own.estimate)
        if coarse:
            self.sampler.record(tally, "bermudan", np.array([[own.estimate], [coarse[0].estimate]]))
        bumped = [
            bumps.rows(outcome if bumps.strategy is played else bumps.strategy.play(draws, start))
            for bumps, played, outcome in zip(self.bumps, self.strategies, [own, *coarse], strict=False)
        ]
        for name, rows in bumped[0].items() if bumped else ():
            self.sampler.record(tally, name, 2 * rows - bumped[1][name] if coarse else rows)
        tally.add("paid", own.payoff != 0)
        tally.add("square", own.square)
        if self.bound == "martingale":
            self.sampler.record(tally, "dual", own.dual)
        elif self.inner:
            paths = np.arange(start, start + count)
            outer = paths[(paths % np.where(paths < _FIRST_PATHS, _DENSE, _SPARSE) == 0) | (paths == 1)]
            if outer.size:
                tally.add("gap", duality_gaps(self.inner, outer, self.replications))

    def held(self, tally: Tally) -> Measurement:
        """The value of the simulated Bermudan option, if not exercised today."""
        return measure(tally["bermudan" if "bermudan" in tally else "price"])

    def exercised_today(self, tally: Tally) -> bool:
        held = self.held(tally)
        may_stop = self.bermudan.may_stop(np.array(self.intrinsic))
        return bool(may_stop and self.intrinsic > held.value + _SURELY * held.error)

    def is_exact(self, tally: Tally) -> bool:
        return super().is_exact(tally) or self.exercised_today(tally)

    def price(self, tally: Tally) -> Measurement:
        if self.exercised_today(tally):
            return Measurement(self.intrinsic, 0.0)
        price = super().price(tally)
        if correction := self.correction(tally):
            price = independent_sum([price, correction])
        return replace(price, value=max(price.value, self.intrinsic))

    def correction(self, tally: Tally) -> Measurement | None:
        """What a better policy than the simulated one adds to the price."""
        return None

    def greeks(self, tally: Tally) -> dict[str, tuple[list[Measurement], str]]:
        if not (self.bumps and self.exercised_today(tally)):
            return super().greeks(tally)
        exact = {name: self.bumps[0].if_exercised_today(name) for name in self.bumps[0].names}
        return {
            name: ([Measurement(value, 0.0) for value in values], "exact") for name, values in exact.items()
        }

    def plain_variance(self, tally: Tally) -> float:
        return tally["square"].average() - self.held(tally).value ** 2

    def upper_bound(self, tally: Tally) -> UpperBound | None:
        if self.bound == "none":
            return None
        if self.inner:
            method, bound = "nested", independent_sum([self.held(tally), measure(tally["gap"])])
        else:
            method, bound = (
                "multiplicative" if self.strategies[0].tilt else "martingale",
                measure(tally["dual"]),
            )
        contract = f"bermudan with {self.bermudan.allowed.sum()} exercise dates"
        return UpperBound(replace(bound, value=max(bound.value, self.intrinsic)), method, contract)

    def diagnostics(self, tally: Tally) -> dict[str, Any]:
        correction, scale = self.correction(tally), self.problem.scale
        held = max(self.held(tally).value + (correction.value if correction else 0.0), self.intrinsic)
        found: dict[str, Any] = {"exercise_dates": int(self.bermudan.allowed.sum())}
        if bound := self.upper_bound(tally):
            found["duality_gap"] = (bound.measurement.value - held) * scale
        if "bermudan" in tally:
            found |= {
                "bermudan_price": held * scale,
                "extrapolation": (self.price(tally).value - held) * scale,
            }
        return found

    def warnings(self, tally: Tally) -> list[str]:
        if "bermudan" not in tally:
            return super().warnings(tally)
        if self.exercised_today(tally):
            return super().warnings(tally) + self._if_near_the_boundary()
        fine, coarse = (int(strategy.bermudan.allowed.sum()) for strategy in self.strategies)
        return [
            *super().warnings(tally),
            *self._if_near_the_boundary(),
            f"The American price is extrapolated from {fine} and {coarse} exercise dates, which "
            f"added {self.diagnostics(tally)['extrapolation']:.2g}. The error bar leaves out the bias that "
            "remains, normally a small part of that. An upper bound is for the Bermudan, not the American.",
        ]

    def _if_near_the_boundary(self) -> list[str]:
        model = self.problem.model
        states = self.bermudan.today(2)
        states[: model.assets] += np.outer(model.terminal_deviation, [-_NEAR, _NEAR])
        stops, _ = self.strategies[0].policy.exercises(1, states, self.bermudan.payoff(1, states))
        if stops[0] == stops[1]:
            return []
        return [
            "The spot is next to the exercise boundary, which finite dates place only roughly. The price is "
            "hardly affected, but gamma jumps there, and the Greeks may be off by more than their error bars."
        ]
