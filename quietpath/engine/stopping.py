"""When to stop: the size of each round, decided from the merged moments and never from a clock."""

import math

from quietpath.engine.refinement import paths_to_judge_bias
from quietpath.engine.targets import Target, targets
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.moments import Accumulator

_GRAIN = 256  # rounds end on a multiple of this, which suits vector lanes, pairs and scrambles
_LOOK_AGAIN = 8  # times the paths so far, where their number is given but the resolution is open
_MOST_WITHOUT_PAY = 2**22  # paths; a payoff rarer than that needs another technique
_FLOOR_SHARE = 1 / 4  # if an error floor leaves no room, more paths stop paying at this share of it


def first_target(estimator: Estimator) -> int:
    """Return the number of paths in the first round.

    Where the resolution may be refined, a small first round shows the bias before much has been spent. It
    also shows how many paths a check on time steps needs.
    """
    asked, look = estimator.problem.request.paths, rounded_up(estimator.pilot_run_paths)
    if asked:
        asked = estimator.sampler.usable(asked)
        may_thin_its_check = estimator.step_check and asked >= _LOOK_AGAIN * look
        return min(asked, look) if estimator.refinable or may_thin_its_check else asked
    return look if estimator.refinable else max(look, rounded_up(estimator.least_paths))


def paths_needed(estimator: Estimator, accumulator: Accumulator, paths: int) -> float:
    """Return roughly how many paths n meet the request, if standard errors fall as 1 / sqrt(n)."""
    request = estimator.problem.request
    if request.paths:
        return estimator.sampler.usable(request.paths)
    if estimator.closed_form or estimator.problem.deterministic:
        return paths
    needed = [estimator.paths_for_error_bar(accumulator), estimator.paths_for_greeks(accumulator)]
    for target in targets(estimator, accumulator, paths):
        needed += [_paths_for_tolerance(target, paths), paths_to_judge_bias(target, paths)]
    return min(max(needed), estimator.sampler.most_paths)


def _paths_for_tolerance(target: Target, paths: int) -> float:
    wanted, error, floor = target.tolerance, target.estimate.error, target.error_floor
    if wanted == 0:  # a share of a price that is still zero
        return max(paths, _MOST_WITHOUT_PAY)
    if error <= wanted:
        return paths
    room = max(wanted**2 - floor**2, (_FLOOR_SHARE * floor) ** 2, 1e-200)
    return paths * (error**2 - floor**2) / room


def next_target(estimator: Estimator, accumulator: Accumulator, paths: int) -> int | None:
    needed = paths_needed(estimator, accumulator, paths)
    if estimator.problem.request.paths:
        most = _LOOK_AGAIN * paths if estimator.refinable else needed
        return int(min(needed, most)) if needed > paths else None
    needed = min(needed, estimator.most_growth(accumulator) * paths)
    target = estimator.sampler.next_round(paths, needed) if needed > paths else 0
    target = min(max(target, estimator.least_paths), estimator.sampler.most_paths)
    return rounded_up(target) if target > paths else None


def rounded_up(paths: float) -> int:
    return _GRAIN * math.ceil(paths / _GRAIN)
