"""Early exercise: a policy trained on other paths, priced plainly, with a martingale, or under a tilt.

    cv   g(tau) - M(tau),   bounded above by max over n of g(n) - M(n)    Juneja and Kalra (2009), 5.1.1
    is   L(tau) g(tau),     bounded above by max over n of L(n) g(n)      the same, 5.1.2

An American's price is extrapolated from three sets of dates (early_valuation.py).
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.estimators.bias import MeasuredCheck, Source, at_least
from quietpath.estimators.cash_flows import Split, record_cash_flows, wants_cash_flows
from quietpath.estimators.early_valuation import EarlyValuation, extrapolated
from quietpath.estimators.error_floor import EffectiveSample
from quietpath.estimators.estimator import (
    BERMUDAN,
    FEWEST_PATHS_FOR_GREEKS,
    FEWEST_SPLINE_PATHS,
    MOST_PATHS_FOR_GREEKS,
    Estimator,
    UpperBound,
)
from quietpath.estimators.exercise_boundary import away_from_exercise, ridge_overshoot
from quietpath.estimators.greek_checks import second_opinion
from quietpath.estimators.policy_loss import PolicyLoss
from quietpath.estimators.time_steps import checking_multiple, step_check
from quietpath.exercise.nested.andersen_broadie_bound import (
    FIRST_PATHS,
    duality_gaps,
    outer_cost,
    outer_paths,
)
from quietpath.exercise.nested.inner_simulation import InnerSimulation
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.tensor_induction import TensorValueFunction
from quietpath.exercise.strategy import Strategy
from quietpath.numerics.arrays import Array, Cube
from quietpath.numerics.estimates import Measurement, Measurements, independent_sum, measure
from quietpath.numerics.moments import Accumulator
from quietpath.planning.choice import Choice
from quietpath.risk.early_exercise import if_exercised_today
from quietpath.risk.finite_differences import usual_greek
from quietpath.risk.spline_derivatives import SplineDerivatives
from quietpath.techniques.rare_outcomes import tail_scale_to_reach
from quietpath.techniques.samplers import SAMPLERS

_SPLINE_REPLICATIONS, _REPLICATIONS = 8, 256  # noise raises a nested bound, and a spline leaves little
# Where paths are dear, Greeks that were given no count get as many as this buys, and enough for an error bar.
_GREEKS_NANOSECONDS, _FEWEST_FOR_GREEKS = 2e9, 2048
_FEWEST_TENSOR_PATHS = 1024  # its misses are at corners, so their kurtosis is some thirty
_MOST_BLOCK_PATHS = 4096  # a trajectory holds several arrays for each date
_LEAST_REGRESSION_BLOCK = 256  # on fewer paths, the Python of each date costs more than they do
_SURELY = 4  # standard errors
_TOO_GOOD = 1e5  # a variance ratio. Where paths do differ, a regression's is in the hundreds or thousands
_ROUNDING = 1e-8  # of a usual Greek


class EarlyExercise(Estimator):
    def __init__(
        self,
        choice: Choice,
        strategies: list[Strategy],
        inner: InnerSimulation | None,
        default: Strategy | None,
        for_greeks: list[Strategy] | None = None,
    ) -> None:
        """`strategies` is the contract's own, then for an American those on half and a quarter of the dates.
        `inner` is for a nested bound. Unless a policy is named, `default` is the default one, hedged.
        The Greeks are those of the strategies `for_greeks`, if any are given.
        """
        self.strategy, self.bermudan = strategies[0], strategies[0].bermudan
        problem = self.bermudan.problem
        # Under any other policy the error lies in its few wrong decisions, and not in the tails.
        is_nearly_exact = self.strategy.is_a_spline or self.strategy.is_a_tensor_spline
        super().__init__(
            problem, choice.reported, SAMPLERS[choice.sampler](problem, scales_variance=is_nearly_exact)
        )
        self.is_nearly_exact = is_nearly_exact
        if self.strategy.is_a_spline and problem.case.assets == 1:
            self.sampler.tail_scale = tail_scale_to_reach(
                problem.case.product.standardised_moneyness(problem.case.outlook)
            )
        self.bound, self.inner, self.intrinsic = choice.upper_bound, inner, self.bermudan.value_today
        self.replications = _SPLINE_REPLICATIONS if problem.case.one_dimensional else _REPLICATIONS
        self.valuations = [
            EarlyValuation(strategy, choice.greeks, bumped)
            for strategy, bumped in zip(strategies, for_greeks or strategies, strict=True)
        ]
        self.greeks = self.valuations[0].greeks
        self._set_up_checks(default)
        self._count_costs(strategies)
        self._size_the_run(strategies)

    def _set_up_checks(self, default: Strategy | None) -> None:
        """Set up one check for each source of bias."""
        problem, finest = self.problem, self.valuations[0]
        self.policy_loss = PolicyLoss(default, self.strategy) if default else None
        if problem.has_step_bias:
            other = problem.with_steps(checking_multiple(problem))
            self.checks.append(step_check(problem, other, finest.on(other)))
        self.checks += finest.checks
        away = away_from_exercise(self.strategy) if self.american else None
        self.near_the_boundary = away is not None
        if self.greeks and away is not None:
            self.checks.append(second_opinion(Source.BOUNDARY, finest.on(problem.from_spots(away))))
        if default and (fit_check := finest.fit_check(default.policy)):
            self.checks.append(fit_check)
        if self.american:
            self.refinable |= {Source.DATES}
        if default and not problem.case.has_spline:
            self.refinable |= {Source.POLICY}

    def _count_costs(self, strategies: list[Strategy]) -> None:
        self.training_cost = sum(each.policy.training_cost for each in strategies)
        self.path_cost = sum(each.cost for each in strategies)
        self.path_cost += sum(check.cost for check in self.checks) * self.strategy.cost
        self.path_cost *= 1 + (self.greeks.cost if self.greeks else 0)
        self.path_cost += self.policy_loss.cost if self.policy_loss else 0

    def _size_the_run(self, strategies: list[Strategy]) -> None:
        """Set the number of paths in the run's first round, for its Greeks, and in each block."""
        greeks, affordable = self.greeks, int(_GREEKS_NANOSECONDS / self.path_cost)
        self.most_paths_for_greeks = min(max(affordable, _FEWEST_FOR_GREEKS), MOST_PATHS_FOR_GREEKS)
        if self.strategy.is_a_spline:
            self.pilot_run_paths = FEWEST_SPLINE_PATHS
        if self.strategy.is_a_tensor_spline:  # whose differences are not left to a few paths
            self.pilot_run_paths = _FEWEST_TENSOR_PATHS
            self.most_paths_for_greeks = min(self.most_paths_for_greeks, FEWEST_PATHS_FOR_GREEKS)
        if self._has_spline_greeks:
            self.most_paths_for_greeks = self.fewest_to_trust_greeks = FEWEST_SPLINE_PATHS
        elif greeks:
            wanted = MOST_PATHS_FOR_GREEKS if greeks.differences else FEWEST_PATHS_FOR_GREEKS
            self.least_paths = min(wanted, self.most_paths_for_greeks)
        if inner := self.inner:  # whose cost does not take paths from the Greeks
            inner_strategy = Strategy(self.bermudan, inner.policy, inner.martingale)
            self.path_cost += outer_cost(inner_strategy, self.replications)
            self.least_paths = max(self.least_paths, FIRST_PATHS)

        if isinstance(self.strategy.policy, Regression):
            self.block_paths = self.problem.regression_block_paths
        if greeks and greeks.sweep:
            self.block_paths = min(self.block_paths, self.problem.adjoint_block_paths)
        goes_date_by_date = any(
            isinstance(each.policy, Regression | TensorValueFunction) for each in strategies
        )
        least = min(_LEAST_REGRESSION_BLOCK, self.block_paths) if goes_date_by_date else 0
        self.block_paths = min(max(self.affordable_block(), least), _MOST_BLOCK_PATHS)

    @property
    def _has_spline_greeks(self) -> bool:
        return self.greeks is not None and any(
            isinstance(each, SplineDerivatives) for each in self.greeks.routes
        )

    @property
    def american(self) -> bool:
        return len(self.valuations) > 1

    def simulate(self, accumulator: Accumulator, start: int, count: int) -> None:
        block = self.sampler.block(start, count)
        outcome = self.strategy.play(block.draws, start)
        finest = self.valuations[0]
        rows = finest.rows(block.draws, start, outcome)
        self.record_checks(accumulator, block, rows)
        if self.policy_loss and Source.POLICY not in self.unchecked:
            self.policy_loss.record(accumulator, block, outcome)
        if self.american:
            block.record(accumulator, BERMUDAN, rows["price"])
            half, quarter = (valuation(block.draws, start) for valuation in self.valuations[1:])
            rows, checks = extrapolated(rows, half, quarter, self.problem.case)
            for key, check in checks.items():
                block.record(accumulator, key, check)
        self.record(accumulator, block, rows)
        if wants_cash_flows(self.problem, block) and not self.is_in_portfolio:
            paths, ends = self.problem.model.simulate(block.draws), self.bermudan.nodes[outcome.stopping]
            record_cash_flows(accumulator, block, self.problem.product.ledger(paths, ends))
        accumulator.add("paid", outcome.payoff != 0)
        accumulator.add("square", block.weighted(outcome.square))
        if self.bound == "martingale":
            block.record(accumulator, "dual", finest.controlled(outcome.dual, outcome))
        elif self.inner and (outer := outer_paths(np.arange(start, start + count))).size:
            accumulator.add("gap", duality_gaps(self.inner, outer, self.replications))

    def moved(self, name: str, rows: Cube) -> Array:
        """Return where a Greek of the exercise reward is not zero, up to rounding, [output, path].

        The martingale moves on every path, so it is the reward that counts.
        """
        usual = [
            self.floor.usual_payoff * usual_greek(self.problem, name, output) for output in range(len(rows))
        ]
        return np.abs(rows[:, :2].sum(axis=1)) > _ROUNDING * np.array(usual)[:, None]

    def held(self, accumulator: Accumulator) -> Measurement:
        """Return the value of the simulated Bermudan option, if it is not exercised today."""
        return measure(accumulator[BERMUDAN if self.american else "price"])

    def exercised_today(self, accumulator: Accumulator) -> bool:
        return accumulator.once("exercised today", lambda: self._is_surely_best_exercised(accumulator))

    def _is_surely_best_exercised(self, accumulator: Accumulator) -> bool:
        if not self.bermudan.may_stop(np.array(self.intrinsic)):
            return False
        held = self.held(accumulator)
        loss = measure(accumulator[PolicyLoss.name]) if self.policy_loss else Measurement(0.0, 0.0)
        best = independent_sum([held, replace(loss, value=max(loss.value, 0.0))])
        is_better = self.intrinsic > best.value + _SURELY * best.error
        return is_better and not self.near_the_boundary

    def _effective_sample(self, accumulator: Accumulator) -> EffectiveSample:
        """Return the effective sample, which has no paths if a regression's hedge is implausibly good.

        A regression hedges almost perfectly only if all paths behaved alike, and others were missed.
        """
        sample = super()._effective_sample(accumulator)
        if not isinstance(self.strategy.martingale, Regression):
            return sample
        variance = self.held(accumulator).error ** 2 * sample.paths
        return (
            replace(sample, size=0.0) if _TOO_GOOD * variance < self.plain_variance(accumulator) else sample
        )

    def is_exact(self, accumulator: Accumulator) -> bool:
        return super().is_exact(accumulator) or self.exercised_today(accumulator)

    def _sampled_price(self, accumulator: Accumulator) -> Measurement:
        if self.exercised_today(accumulator):
            return Measurement(self.intrinsic, 0.0)
        price = super()._sampled_price(accumulator)
        if correction := self.correction(accumulator):
            price = independent_sum([price, correction])
        return replace(price, value=max(price.value - self._overshoot(accumulator), self.intrinsic))

    def _overshoot(self, accumulator: Accumulator) -> float:
        if not self.american or self.exercised_today(accumulator):
            return 0.0
        values = measure(accumulator["price"]).value, self.held(accumulator).value, self.intrinsic
        return ridge_overshoot(*values, self.problem.case)

    def measured_checks(
        self, accumulator: Accumulator, name: str, estimates: Sequence[Measurement]
    ) -> list[MeasuredCheck]:
        """Return the measured checks, with a floor on the dates' bias in an American's price over a ridge.

        Over a ridge R(n) may rise and then fall, so that two sets of dates agree by accident. The price's
        bias is then at least the next term of its series, which is about the last one over the root of n. It
        is also at least whatever was taken off the price as an overshoot.
        """
        if self.exercised_today(accumulator):
            return []
        found = {each.source: each for each in super().measured_checks(accumulator, name, estimates)}
        if self.american and self.problem.case.has_a_ridge and name == "price":
            next_term = abs(self._extrapolation(accumulator)) / self.bermudan.last**0.5
            least, [check] = max(next_term, self._overshoot(accumulator)), found[Source.DATES].outputs
            found[Source.DATES] = MeasuredCheck(
                Source.DATES, [at_least(least, Source.DATES, check, estimates[0])]
            )
        return list(found.values())

    def may_be_an_anchor(self, accumulator: Accumulator) -> bool:
        """Return whether the holder surely waits today, and any Greeks are clear of the exercise boundary.

        Where a script's payoff jumps, the duality gaps of two markets have little noise in common. A change's
        check on its policies then costs more than a cold run on a neighbour's martingale.
        """
        if self.problem.case.contract and self.problem.case.payoff_jumps:
            return False
        price = self.sampled_price(accumulator)
        surely_waits = price.value > self.intrinsic + _SURELY * price.error
        return surely_waits and not (self.greeks and self.near_the_boundary)

    def cash_flows(self, accumulator: Accumulator, price: Measurement) -> Split | None:
        split = super().cash_flows(accumulator, price)
        if split is None or price.value > self.intrinsic:
            return split
        today = 1.0 * (self.problem.product.ledger_times == 0)
        return Split(price.value * today, 0 * today, today)

    def correction(self, accumulator: Accumulator) -> Measurement | None:
        """Return what a better policy than the simulated one adds to the price, or None if there is none."""
        return None

    def sampled_greek(self, accumulator: Accumulator, name: str) -> Measurements:
        if self.greeks and self.exercised_today(accumulator):
            return Measurements.of(
                [Measurement(value, 0.0) for value in if_exercised_today(self.bermudan, name)]
            )
        return super().sampled_greek(accumulator, name)

    def methods(self, accumulator: Accumulator) -> dict[str, str]:
        if self.greeks and self.exercised_today(accumulator):
            return dict.fromkeys(self.greeks.methods, "exact")
        return super().methods(accumulator)

    def plain_variance(self, accumulator: Accumulator) -> float:
        return accumulator["square"].average() - self.held(accumulator).value ** 2

    def upper_bound(self, accumulator: Accumulator) -> UpperBound | None:
        """Return the dual upper bound on the price, or None if none was asked for.

        An American's is the finest Bermudan's, raised by what extrapolation adds to the price.
        """
        if self.bound == "none":
            return None
        if self.inner:
            method, bound = "nested", independent_sum([self.held(accumulator), measure(accumulator["gap"])])
        else:
            method = "multiplicative" if self.strategy.tilt else "martingale"
            bound = measure(accumulator["dual"])
        contract = f"bermudan with {self.bermudan.exercise_dates} exercise dates"
        if self.american:
            contract = f"american, extrapolated from a {contract}"
        return UpperBound(
            replace(bound, value=bound.value + self._extrapolation(accumulator)), method, contract
        )

    def bermudan_price(self, accumulator: Accumulator) -> Measurement | None:
        if not self.american:
            return None
        added = self._extrapolation(accumulator) - self._overshoot(accumulator)
        return replace(self.held(accumulator), value=self.sampled_price(accumulator).value - added)

    def _extrapolation(self, accumulator: Accumulator) -> float:
        if not self.american or self.exercised_today(accumulator):
            return 0.0
        return measure(accumulator["price"]).value - self.held(accumulator).value

    def diagnostics(self, accumulator: Accumulator) -> dict[str, Any]:
        return {"exercise_dates": self.bermudan.exercise_dates}

    def warnings(self, accumulator: Accumulator) -> list[str]:
        if not (self.greeks and self.near_the_boundary):
            return []
        return [
            "The spot is next to the exercise boundary, which finite dates place only roughly. The price is "
            "hardly affected, but gamma jumps there, and the Greeks have a large bias."
        ]
