"""The rows of a contract with early exercise, on one set of dates and extrapolated over three.

What n dates lose to American exercise falls as n^-q, where q is 1 or 1/2 (`Case.order_in_dates`). So an
American price is R(n), and a third set of dates measures what that leaves:

    R(n) = V(n) + (V(n) - V(n / 2)) / (2^q - 1)        bias <= |R(n) - R(n / 2)|
"""

from dataclasses import dataclass, replace

import numpy as np

from quietpath.estimators import greek_checks
from quietpath.estimators.bias import Check, Rows, Source
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.numerics.arrays import Cube, Vector
from quietpath.planning.case import Case
from quietpath.problem import Problem
from quietpath.risk.early_exercise import EarlyGreeks
from quietpath.techniques.samplers import Block


def extrapolated(fine: Rows, half: Rows, quarter: Rows, case: Case) -> tuple[Rows, Rows]:
    """Return R(n) and its check R(n) - R(n / 2), given the rows on n, n / 2 and n / 4 exercise dates."""
    weight = case.richardson_weight
    on_all = {name: (1 + weight) * fine[name] - weight * half[name] for name in fine}
    on_half = {name: (1 + weight) * half[name] - weight * quarter[name] for name in fine}
    return on_all, {Source.DATES.of(name): on_all[name] - on_half[name] for name in fine}


@dataclass(frozen=True)
class EarlyValuation:
    """The price and the Greeks on one set of dates, and one time grid."""

    strategy: Strategy
    greeks: EarlyGreeks | None  # which may be those of another strategy

    def __call__(self, draws: Cube, start: int) -> Rows:
        return self.rows(draws, start, self.strategy.play(draws, start))

    def rows(self, draws: Cube, start: int, outcome: Outcome) -> Rows:
        rows = {"price": self.controlled(outcome.estimate, outcome)}
        if self.greeks is None:
            return rows
        is_own = self.greeks.strategy is self.strategy
        return rows | self.greeks.rows(draws, outcome if is_own else self.greeks.strategy.play(draws, start))

    def controlled(self, values: Vector, outcome: Outcome) -> Cube:
        """Return `values` as rows, with the martingale as a control variate if it is a regression's.

        A regression's martingale can be poor where few paths pay, so its coefficient is fitted too.
        """
        if isinstance(self.strategy.martingale, Regression):
            return np.array([[values, outcome.payoff - outcome.estimate]])
        return values[None, None]

    def on(self, problem: Problem) -> "EarlyValuation":
        strategy = self.strategy.on(problem)
        if self.greeks is None:
            return EarlyValuation(strategy, None)
        is_own = self.greeks.strategy is self.strategy
        for_greeks = strategy if is_own else self.greeks.strategy.on(problem)
        return EarlyValuation(strategy, EarlyGreeks(for_greeks, self.greeks.names))

    @property
    def checks(self) -> list[Check]:
        """Return the checks on the way that its Greeks are taken: by bumps, a spline or call spreads."""
        if not (greeks := self.greeks):
            return []

        def truncation(block: Block, rows: Rows) -> Rows:
            return greeks.truncation(greeks.strategy.play(block.draws, block.start), rows)

        def spline_errors(block: Block, _: Rows) -> Rows:
            assert greeks.spline
            return {
                name: each.repeat(block.count, axis=2) for name, each in greeks.spline.policy_errors.items()
            }

        found = [greek_checks.CALL_SPREAD_CHECK] * greeks.has_call_spreads
        found += [Check(Source.BUMP, truncation, greek_checks.SHARE)] * bool(greeks.bumped)
        return found + [Check(Source.FIT, spline_errors)] * bool(greeks.spline)

    def fit_check(self, policy: Policy) -> Check | None:
        """Return the check on what a fitted policy's errors do to the Greeks, or None if none is needed."""
        if not (self.greeks and (other := policy.rival())):
            return None
        rival = replace(self.greeks.strategy, policy=other)
        return greek_checks.second_opinion(
            Source.FIT, EarlyValuation(rival, EarlyGreeks(rival, self.greeks.names))
        )
