"""The one floor under a standard error: what the paths that were not drawn might add.

A sample's scatter understates its error when that rests on few of its n paths: those that pay, those that a
control does not explain, or those that carry the weight. So where this effective sample size is low,

    error^2 = the sampled error^2 + (what one more such path would contribute / n)^2

An estimator says only how large its effective sample is. Every rule on what to do about that is here.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.requests import MANY_OUTPUTS, VEGA_BUCKETS
from quietpath.api.techniques import Auto
from quietpath.numerics.arrays import Vector
from quietpath.numerics.estimates import Measurement, Measurements
from quietpath.pauses import pause_point
from quietpath.planning.capabilities import TECHNIQUES
from quietpath.problem import Problem
from quietpath.risk.finite_differences import usual_greek

ENOUGH_PATHS = 30  # of like contributions, for their scatter to be trusted
ENOUGH_UNEQUAL_PATHS = 400  # by Kish's measure, of very unequal ones; the mean of fewer is still skewed
_TELLING_PATHS = 5  # that paid; from as many, their mean says how large a payoff is
_PAYING_MARGIN = 1.4  # two standard errors of a count of thirty
# If none of n paths paid, the probability of paying is under 3 / n at 95%. An interval is two errors.
_MISSED_PATHS = 3 / 2
_LARGE_PAYOFF = 3  # means. A tail's payoffs are about exponential, so one in twenty is larger
# Of the largest error on its curve or surface. A bucket with less may rest on paths that were not drawn.
_LEAST_BUCKET_ERROR = 0.02
_WILD_DEVIATION = 2.5  # of a log spot; beyond it, the mean lies on paths rarer than one in a hundred


def with_one_more_path(error: Any, contribution: Any, paths: float) -> Any:
    """Return a standard error, or many, raised by what one more path with this contribution would add."""
    return np.hypot(error, contribution / paths)


@dataclass(frozen=True)
class EffectiveSample:
    paths: float
    paying: float
    size: float  # the like contributions that the price's error rests on
    is_degenerate: bool = False  # whether no floor can make its error bar trustworthy

    @property
    def is_small(self) -> bool:
        return self.size < ENOUGH_PATHS or self.is_degenerate

    @property
    def growth_to_be_enough(self) -> float:
        """Return the factor on its paths by which enough of them should pay, and at least 2."""
        return max(_PAYING_MARGIN * ENOUGH_PATHS / max(self.paying, _TELLING_PATHS), 2.0)


class ErrorFloor:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem

    @cached_property
    def usual_payoff(self) -> float:
        return self.problem.product.usual_payoff(self.problem.model)

    @cached_property
    def missed_payoff(self) -> float | None:
        """Return the size of the payoff missed by a run in which no path paid, or None if that is a guess.

        A far option's value lies in a tail, which `auto` searches and a named technique may never reach.
        """
        problem, case = self.problem, self.problem.case
        is_auto = isinstance(getattr(problem.request, "technique", None), Auto)
        has_barrier = case.product.nearest_barrier(case.outlook) < np.inf
        if not (is_auto or has_barrier) or problem.model.terminal_deviation.max() > _WILD_DEVIATION:
            return None
        return problem.product.missed_payoff(problem.model)

    def under_the_price(
        self, price: Measurement, sample: EffectiveSample, unseen_probability: float
    ) -> Measurement:
        """Return the price with its error raised to the floor.

        Even a large sample may show no scatter. The outcomes that it has missed then have
        `unseen_probability`.
        """
        if sample.is_small:
            contribution = self._one_more_payoff(price, sample)
        else:
            contribution = unseen_probability and unseen_probability * sample.paths * self.usual_payoff
        return replace(price, error=float(with_one_more_path(price.error, contribution, sample.paths)))

    def _one_more_payoff(self, price: Measurement, sample: EffectiveSample) -> float:
        """Return what one more paying path would pay: a usual payoff, or less if those that paid say so."""
        if sample.paying == 0 and self.missed_payoff is not None:
            return _MISSED_PATHS * self.missed_payoff
        if sample.paying < _TELLING_PATHS or sample.is_degenerate:
            return self.usual_payoff
        return min(self.usual_payoff, _LARGE_PAYOFF * abs(price.value) * sample.paths / sample.paying)

    def under_a_greek(
        self, name: str, found: Measurements, sizes: Vector, least_payoff: float, paths: float
    ) -> Vector:
        """Return a Greek's errors, raised to the floor where its outputs' effective sample `sizes` are small.

        Any output may also have missed a path that pays `least_payoff`.
        """
        payoffs = np.full(len(found), least_payoff)
        if (are_small := sizes < ENOUGH_PATHS).any():
            payoffs[are_small] = max(least_payoff, self.usual_payoff)
        for output in np.flatnonzero(payoffs).tolist():
            pause_point()
            payoffs[output] *= usual_greek(self.problem, name, output)
        return with_one_more_path(found.errors, payoffs, paths)

    def under_the_buckets(self, name: str, errors: Vector) -> Vector:
        """Raise each error that is not zero to a share of the largest on its curve or surface."""
        if name == VEGA_BUCKETS:
            felt = self.problem.felt_buckets
            by_asset = (felt * errors).reshape(self.problem.model.assets, -1)
            floor = _LEAST_BUCKET_ERROR * by_asset.max(axis=1, keepdims=True)
            return felt * np.maximum(by_asset, floor).ravel()
        numbers: dict[object, int] = {None: 0}
        fields = np.array(
            [numbers.setdefault(each.bucket_of, len(numbers)) for each in self.problem.inputs], int
        )
        least = np.zeros(len(numbers))
        np.maximum.at(least, fields, _LEAST_BUCKET_ERROR * errors * (fields > 0))
        return np.maximum(errors, least[fields] * (errors > 0))

    def warnings(self, sample: EffectiveSample, technique: str, greek_sizes: dict[str, Vector]) -> list[str]:
        """Return the warnings that an error bar is rough, given the effective sample sizes of any Greeks."""
        paths, found = int(sample.paths), []
        if sample.paying == 0 and sample.is_degenerate:
            may_move_paths = TECHNIQUES["is"](self.problem.case) and technique != "is"
            advice = "Try the technique `is`, or more paths." if may_move_paths else "Try more paths."
            found.append(
                f"No path of {paths} paid, so the error is only a guess at what was missed. {advice}"
            )
        elif 0 < sample.paying < ENOUGH_PATHS:
            found.append(f"Only {sample.paying:.0f} of {paths} paths paid, so the error bar is rough.")
        if (deviation := self.problem.model.terminal_deviation.max()) > _WILD_DEVIATION:
            found.append(
                f"The log spot's deviation by maturity is {deviation:.3g}. Much of the value may lie on "
                "paths too rare to be sampled, and the error bar may be too small."
            )
        # Some sensitivities are bound to rest on few paths, such as those to a surface's far corners.
        telling = {
            name: each.max() if name in MANY_OUTPUTS else each.min() for name, each in greek_sizes.items()
        }
        if rough := ", ".join(name for name, size in telling.items() if size < ENOUGH_PATHS):
            found.append(f"Too few paths moved {rough} for the error bar to be trusted. Ask for more paths.")
        return found
