"""What to do about a measured bias: accept it, measure it better, or begin again at a finer resolution.

The price's biases together must meet the tolerance; or where the paths are given, the final standard error.
"""

import math

from quietpath.api.errors import InvalidRequestError
from quietpath.estimators.bias import HARMLESS_NOISE, Bias, Source
from quietpath.estimators.estimator import Estimator
from quietpath.numerics.estimates import Measurement
from quietpath.numerics.moments import Tally
from quietpath.planning.admission import check_resolution
from quietpath.planning.resolution import Resolution

_SURELY = 2  # standard errors of a check
_ABOUT = 2  # final standard errors. Refinement aims at half of what is allowed, and so at one
_NEGLIGIBLE = 1e-6  # of the price: no number of paths makes a smaller bias worth removing
# Of the default tolerance. A surface's vanilla has no sampling error, and its bias only halves with the step.
_NEGLIGIBLE_ON_A_SURFACE = 0.1
# The power of the step, the gap between dates or the training paths by which each bias falls, at best.
_ORDERS = {Source.STEPS: 2.0, Source.DATES: 1.5, Source.POLICY: 1.0}
_LEAST_LEFT = 0.25  # of what is allowed; to chase a thinner sliver would take many doublings
_MOST_AT_ONCE = 2  # doublings, since a large bias is not yet falling at its final rate
# Beyond these, what is left is seldom of the kind that more of the same removes.
_MOST_DOUBLINGS = {Source.STEPS: 6, Source.DATES: 4, Source.POLICY: 2}


def allowed_bias(estimator: Estimator, price: Measurement, paths: int) -> float:
    asked = estimator.problem.request.paths
    if not asked:
        return estimator.problem.tolerance(price.value)
    negligible = _NEGLIGIBLE * abs(price.value)
    if estimator.problem.case.local:
        negligible = _NEGLIGIBLE_ON_A_SURFACE * estimator.problem.tolerance(price.value)
    return max(_ABOUT * price.error * math.sqrt(min(paths / asked, 1)), negligible)


def paths_to_judge_bias(estimator: Estimator, tally: Tally, price: Measurement, paths: int) -> float:
    """Enough for the checks to show a bias of the tolerance's size; and to confirm one that they do show."""
    biases, allowed = estimator.biases(tally, "price", price), allowed_bias(estimator, price, paths)
    noise = max((bias.noise for source, bias in biases.items() if source is not Source.POLICY), default=0.0)
    if noise > HARMLESS_NOISE * allowed:
        return paths * (noise / max(HARMLESS_NOISE * allowed, 1e-100)) ** 2
    surely = sum(bias.size - _SURELY * bias.noise for bias in biases.values())
    is_undecided = surely < allowed / 2 and sum(bias.size for bias in biases.values()) > allowed
    return 2 * paths if is_undecided else paths


def finer_resolution(estimator: Estimator, tally: Tally, paths: int) -> Resolution | None:
    if not estimator.refinable:
        return None
    price, current = estimator.sampled_price(tally), estimator.problem.case.resolution
    biases, allowed = estimator.biases(tally, "price", price), allowed_bias(estimator, price, paths)
    room = {source: _MOST_DOUBLINGS[source] - getattr(current, source) for source in estimator.refinable}
    lasting = sum(bias.size for source, bias in biases.items() if not room.get(source))
    left = max(allowed - lasting, _LEAST_LEFT * allowed)
    # If what cannot be refined is too much by itself, the rest need be no smaller than that.
    allowed = left if lasting < allowed else lasting
    open_biases = {source: bias for source, bias in biases.items() if room.get(source)}
    if sum(bias.size for bias in open_biases.values()) <= allowed:
        return None

    share = allowed / len(open_biases)
    doublings = {
        source: min(_doublings(source, bias, share), room[source]) for source, bias in open_biases.items()
    }
    finer = current._replace(
        **{source: getattr(current, source) + more for source, more in doublings.items()}
    )
    if finer == current:
        return None
    try:
        check_resolution(estimator.problem.request, finer)
    except InvalidRequestError:  # it would pass the limits
        return None
    return finer


def _doublings(source: Source, bias: Bias, allowed: float) -> int:
    """Enough to bring the bias to half of what is allowed, if it is surely above that."""
    if bias.size - _SURELY * bias.noise <= allowed / 2:
        return 0
    return min(math.ceil(math.log2(2 * bias.size / max(allowed, 1e-300)) / _ORDERS[source]), _MOST_AT_ONCE)
