"""What to do about a measured bias: accept it, measure it better, or begin again at a finer resolution.

An estimate's biases together must meet its tolerance; or where the paths are given, the final standard error.
"""

import math

from quietpath.api.errors import InvalidRequestError
from quietpath.engine.targets import Target, targets
from quietpath.estimators.bias import HARMLESS_NOISE, Bias, Source
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.moments import Accumulator
from quietpath.planning.admission import check_resolution
from quietpath.planning.exercise_grids import fits_a_variance_grid
from quietpath.planning.resolution import Resolution

_SURELY = 2  # standard errors of a check
# Each bias falls, at best, as this power of the step, the gap between dates, the training paths or the bump.
_ORDERS = {Source.STEPS: 2.0, Source.DATES: 1.5, Source.POLICY: 1.0, Source.BUMP: 2.0}
_LEAST_LEFT = 0.25  # of what is allowed; to chase a thinner sliver would take many doublings
_MOST_AT_ONCE = 2  # doublings, since a large bias is not yet falling at its final rate
# The noise in a check on steps, over the error of what it checks.
_SHARP, _BEARABLE, _HOPELESS = 0.5, 1.5, 100.0
_CHECK_BUDGET = 0.125  # of the paths' own cost. With the coupling of its draws, that is under 15% of a run
_LEAST_CHECKED = 1 / 16  # of the paths, since the first may have missed the few on which two grids differ
# Beyond these, what is left is seldom of the kind that more of the same removes.
MOST_DOUBLINGS = {Source.STEPS: 6, Source.DATES: 4, Source.POLICY: 2, Source.BUMP: 5}


def paths_to_judge_bias(target: Target, paths: int) -> float:
    """Return enough paths for the checks to show a bias of the tolerance's size, or confirm one they show."""
    biases, allowed = target.biases, target.allowed_bias
    noise = max((bias.noise for source, bias in biases.items() if source is not Source.POLICY), default=0.0)
    if noise > HARMLESS_NOISE * allowed:
        return paths * (noise / max(HARMLESS_NOISE * allowed, 1e-100)) ** 2
    surely = sum(bias.size - _SURELY * bias.noise for bias in biases.values())
    is_undecided = surely < allowed / 2 and target.bias > allowed
    return 2 * paths if is_undecided else paths


def paths_to_check(estimator: Estimator, accumulator: Accumulator, paths: int, target: int) -> int:
    """Return how many of the next round's paths, from `paths` to `target`, the check on steps is to take.

    It takes enough to be sharp, if that costs little. It takes more only while it would otherwise be too
    noisy, or if it shows a bias that may matter.
    """
    check, checked = estimator.step_check, accumulator.get(Source.STEPS.of("price"))
    if not check or checked is None:
        return target - paths
    if any(
        each.bias > each.allowed_bias / 2 and Source.STEPS in each.biases
        for each in targets(estimator, accumulator, paths)
    ):
        return target - paths
    share_so_far = checked.count.sum() / accumulator["price"].count.sum() / check.share
    for_equal_noise = share_so_far * min(estimator.step_check_noise(accumulator), _HOPELESS) ** 2
    sharp, bearable = for_equal_noise / _SHARP**2, for_equal_noise / _BEARABLE**2
    share = max(_LEAST_CHECKED, min(sharp, _CHECK_BUDGET / check.cost), bearable)
    return int(min(max(share * target - share_so_far * paths, 0), target - paths))


def finer_resolution(estimator: Estimator, accumulator: Accumulator, paths: int) -> Resolution | None:
    if not estimator.refinable:
        return None
    current = estimator.problem.case.resolution
    room = {source: MOST_DOUBLINGS[source] - getattr(current, source) for source in estimator.refinable}
    wanted = [wanted_doublings(target, room) for target in targets(estimator, accumulator, paths)]
    more = {source: max(each.get(source, 0) for each in wanted) for source in room}
    finer = current._replace(**{source: getattr(current, source) + more[source] for source in room})
    if finer == current:
        return None
    try:
        timeline = check_resolution(estimator.problem.request, finer)
    except InvalidRequestError:  # it would pass the limits
        return None
    # On so many steps a regression would take a grid's place, and be both slower and less accurate.
    if fits_a_variance_grid(estimator.problem.timeline) and not fits_a_variance_grid(timeline):
        return None
    return finer


def wanted_doublings(target: Target, room: dict[Source, int]) -> dict[Source, int]:
    lasting = sum(bias.size for source, bias in target.biases.items() if not room.get(source))
    left = max(target.allowed_bias - lasting, _LEAST_LEFT * target.allowed_bias)
    # If what cannot be refined is too much by itself, the rest need be no smaller than that.
    allowed = left if lasting < target.allowed_bias else lasting
    open_biases = {source: bias for source, bias in target.biases.items() if room.get(source)}
    if sum(bias.size for bias in open_biases.values()) <= allowed:
        return {}
    share = allowed / len(open_biases)
    return {
        source: min(_doublings(source, bias, share), room[source]) for source, bias in open_biases.items()
    }


def _doublings(source: Source, bias: Bias, allowed: float) -> int:
    """Return the doublings that bring the bias to half of what is allowed, or 0 unless it is surely above."""
    if bias.size - _SURELY * bias.noise <= allowed / 2:
        return 0
    return min(math.ceil(math.log2(2 * bias.size / max(allowed, 1e-300)) / _ORDERS[source]), _MOST_AT_ONCE)
