"""When to stop: the size of each round, decided from the merged moments and never from a clock."""

import math

from quietpath.estimators.estimator import Estimator
from quietpath.numerics.moments import Tally

_GRAIN = 256  # rounds end on a multiple of this, which suits vector lanes, pairs and scrambles


def first_target(estimator: Estimator) -> int:
    problem = estimator.problem
    if problem.request.paths:
        return estimator.sampler.usable(problem.request.paths)
    return _rounded_up(1 if problem.deterministic else estimator.least_paths)


def paths_needed(estimator: Estimator, tally: Tally, paths: int) -> float:
    """About how many paths meet the request, if errors fall as one over their square root."""
    request = estimator.problem.request
    if request.paths:
        return estimator.sampler.usable(request.paths)
    price, floor = estimator.price(tally), estimator.error_floor(tally)
    wanted = estimator.problem.tolerance(price.value)
    if price.error <= wanted or estimator.closed_form:
        return paths
    # If the floor leaves little or no room, more paths stop paying at a quarter of it.
    room = max(wanted**2 - floor**2, floor**2 / 16, 1e-200)
    return min(paths * (price.error**2 - floor**2) / room, estimator.sampler.most_paths)


def next_target(estimator: Estimator, tally: Tally, paths: int) -> int | None:
    needed = paths_needed(estimator, tally, paths)
    if needed <= paths:
        return None
    return _rounded_up(min(estimator.sampler.next_round(paths, needed), estimator.sampler.most_paths))


def _rounded_up(paths: float) -> int:
    return _GRAIN * math.ceil(paths / _GRAIN)
