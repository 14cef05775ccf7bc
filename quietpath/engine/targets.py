"""The estimates that a run must bring within a tolerance: the price, and any Greek that was given one."""

import math
from dataclasses import dataclass

from quietpath.estimators.bias import Bias, Source
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Accumulator
from quietpath.planning.exercise_grids import takes_a_grid
from quietpath.risk.finite_differences import unit_of

_ABOUT = 2  # final standard errors. Refinement aims at half of what is allowed, and so at one
_NEGLIGIBLE = 1e-6  # of the price: no number of paths makes a smaller bias worth removing
# Of the default tolerance. A surface's vanilla has no sampling error, and its bias only halves with the step.
# An exercise grid's error is likewise so small that to match it would take ever more dates and steps.
_NEGLIGIBLE_ON_A_TABLE = 0.1


@dataclass(frozen=True)
class Target:
    name: str
    estimate: Measurement  # before any bias
    biases: dict[Source, Bias]
    tolerance: float  # for its standard error
    allowed_bias: float
    error_floor: float  # the part of its error that more paths would not reduce

    @property
    def bias(self) -> float:
        return sum(bias.size for bias in self.biases.values())


def targets(estimator: Estimator, accumulator: Accumulator, paths: int) -> list[Target]:
    """Return the targets: the price first, then each output of the Greeks that have a tolerance."""
    problem, price = estimator.problem, estimator.sampled_price(accumulator)
    biases, tolerance = estimator.biases(accumulator, "price", price), problem.tolerance(price.value)
    allowed = allowed_bias(estimator, price, paths)
    found = [Target("price", price, biases, tolerance, allowed, estimator.error_floor(accumulator))]
    for asked, tolerance in problem.request.greek_tolerances.items():
        for name in {asked, "gamma" if asked == "cross_gamma" else asked} & accumulator.keys():
            wanted = tolerance / unit_of(name, problem)
            for output, greek in enumerate(estimator.sampled_greek(accumulator, name)):
                biases = estimator.biases(accumulator, name, greek, output)
                floor = estimator.error_floor(accumulator, name, output)
                found.append(Target(asked, greek, biases, wanted, wanted, floor))
    return found


def allowed_bias(estimator: Estimator, price: Measurement, paths: int) -> float:
    """Return the price's allowed bias: the tolerance, or with given paths about the final standard error."""
    asked = estimator.problem.request.paths
    if not asked:
        return estimator.problem.tolerance(price.value)
    negligible = _NEGLIGIBLE * abs(price.value)
    if estimator.problem.case.local or takes_a_grid(estimator.problem.timeline):
        negligible = _NEGLIGIBLE_ON_A_TABLE * estimator.problem.tolerance(price.value)
    return allowed_with_paths(price.error, paths / asked, negligible)


def squarable(tolerance: float) -> float:
    """Return the tolerance clipped to [1e-100, 1e100], so that it can be squared.

    One beyond these limits is as good as none, or as far out of reach. Zero, which is a share of a price of
    zero, stays zero.
    """
    return tolerance and min(max(tolerance, 1e-100), 1e100)


def allowed_with_paths(error: float, share_done: float, negligible: float) -> float:
    return max(_ABOUT * error * math.sqrt(min(share_done, 1)), negligible)
