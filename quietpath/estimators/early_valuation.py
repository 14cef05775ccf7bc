"""The rows of a contract with early exercise, on one set of dates and extrapolated over three.

What n dates lose to American exercise falls as n^-q, where q is 1 or 1/2 (`Case.order_in_dates`). So an
American price is R(n), and a third set of dates measures what that leaves:

    R(n) = V(n) + (V(n) - V(n / 2)) / (2^q - 1)        bias <= |R(n) - R(n / 2)|
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from quietpath.estimators import greek_checks
from quietpath.estimators.bias import Check, Source
from quietpath.exercise.policies.longstaff_schwartz import Regression
from quietpath.exercise.policies.policy import Policy
from quietpath.exercise.strategy import Outcome, Strategy
from quietpath.numerics.arrays import Cube, Vector
from quietpath.planning.case import Case
from quietpath.problem import Problem
from quietpath.risk.early_exercise import greeks_of
from quietpath.risk.frozen_exercise import FrozenExercise
from quietpath.risk.route import Rows


def extrapolated(fine: Rows, half: Rows, quarter: Rows, case: Case) -> tuple[Rows, Rows]:
    """Return R(n) and its check R(n) - R(n / 2), given the rows on n, n / 2 and n / 4 exercise dates."""
    weight = case.richardson_weight
    on_all = {name: (1 + weight) * fine[name] - weight * half[name] for name in fine}
    on_half = {name: (1 + weight) * half[name] - weight * quarter[name] for name in fine}
    return on_all, {Source.DATES.of(name): on_all[name] - on_half[name] for name in fine}


class EarlyValuation:
    """The price and the named Greeks on one set of dates, and one time grid."""

    def __init__(self, strategy: Strategy, names: Sequence[str], for_greeks: Strategy | None = None) -> None:
        """The Greeks are those of the strategy `for_greeks`, if one is given."""
        self.strategy, self.names = strategy, names
        self.pricer = FrozenExercise(for_greeks or strategy)
        self.greeks = greeks_of(self.pricer, names) if names else None

    @property
    def _has_own_greeks(self) -> bool:
        return self.pricer.strategy is self.strategy

    def __call__(self, draws: Cube, start: int) -> Rows:
        return self.rows(draws, start, self.strategy.play(draws, start))

    def rows(self, draws: Cube, start: int, outcome: Outcome) -> Rows:
        rows = {"price": self.controlled(outcome.estimate, outcome)}
        if self.greeks is None:
            return rows
        sample = self.pricer.of(outcome) if self._has_own_greeks else self.pricer.sample_from(draws, start)
        return rows | self.greeks.rows(draws, start, sample)

    def controlled(self, values: Vector, outcome: Outcome) -> Cube:
        """Return `values` as rows, with the martingale as a control variate if it is a regression's.

        A regression's martingale can be poor where few paths pay, so its coefficient is fitted too.
        """
        if isinstance(self.strategy.martingale, Regression):
            return np.array([[values, outcome.payoff - outcome.estimate]])
        return values[None, None]

    def on(self, problem: Problem) -> "EarlyValuation":
        for_greeks = None if self._has_own_greeks or not self.greeks else self.pricer.strategy.on(problem)
        return EarlyValuation(self.strategy.on(problem), self.names, for_greeks)

    @property
    def checks(self) -> list[Check]:
        return greek_checks.checks_of(self.greeks)

    def fit_check(self, policy: Policy) -> Check | None:
        """Return the check on what a fitted policy's errors do to the Greeks, or None if none is needed."""
        if not (self.greeks and (other := policy.rival())):
            return None
        rival = replace(self.pricer.strategy, policy=other)
        return greek_checks.second_opinion(Source.FIT, EarlyValuation(rival, self.names))
