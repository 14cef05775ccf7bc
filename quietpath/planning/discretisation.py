"""How many time steps a run starts with. It takes more if the bias that it measures calls for them."""

import math

import numpy as np

from quietpath.api.dates import snapped
from quietpath.planning.case import Case

DEFAULT_RELATIVE_TOLERANCE = 1e-3
DIFFERENCE_TOLERANCE = (
    1e-2  # the default of a comparison, since the difference of two policies is small already
)
LEAST_TOLERANCE = 1e-6  # of the spot, or of a script's usual payment
COUNT_GRAIN = 8  # counts of steps and dates move in eights, so that artifacts carry over to nearby requests
_AT_THE_MONEY = 0.4  # such an option's price over the deviation of its underlying: 1 / sqrt(2 pi)
_MOST_REFINEMENT = 64.0
_MOST_STEPS = 8192
_STEP_ROUNDING = 1e-6  # a period that is a whole number of steps must not gain one by rounding
_MARK_RATIO, _MOST_MARKS = 4, 4
_EARLIEST_MARK = 1 / 300  # of the life; whatever the surface does before then matters too little
_ROUNDING_COST = 1.25  # beyond it, measuring against a finer grid on a part of the paths is cheaper


def refinement(case: Case) -> float:
    """Return how many times tighter than the default the tolerance is, for an option near the money."""
    if case.tightness:
        return case.tightness
    request, tighter = case.request, 1.0
    if request.relative_tolerance:
        tighter = max(tighter, DEFAULT_RELATIVE_TOLERANCE / request.relative_tolerance)
    if request.tolerance and not case.contract:  # nothing says how large a script's payments are
        tighter = max(tighter, DEFAULT_RELATIVE_TOLERANCE * _usual_price(case) / request.tolerance)
    return min(tighter, _MOST_REFINEMENT)


def _usual_price(case: Case) -> float:
    volatility = float(case.usual_volatilities.mean())
    usual_move = case.market.spot.mean() * volatility * math.sqrt(case.maturity)
    return case.product.usual_size(usual_move) * _AT_THE_MONEY


def steps_per_year(case: Case) -> float:
    """Return the time steps a year to start with, or zero where the product's own dates are enough."""
    rule, asked = case.step_rule, case.request.steps_per_year
    if rule is None:
        return 0.0
    if asked or rule.exact or case.maturity == 0:
        return max(asked or 0, rule.needed_per_year)
    steps = max(rule.per_year * case.maturity, rule.at_least)
    steps *= refinement(case) ** 0.5  # a first guess, for a scheme of second order, which the run corrects
    steps = min(COUNT_GRAIN * round(steps / COUNT_GRAIN), _MOST_STEPS)
    return max(steps / case.maturity, 2 * rule.needed_per_year)  # the coarser grid needs its steps too


def _is_graded(case: Case) -> bool:
    """Return whether the time steps are graded, to be shortest near today.

    A surface changes fastest at first, when the paths are also too close together to average over it.
    """
    return case.has_surfaces and not case.request.steps_per_year


def surface_marks(case: Case, marks: np.ndarray) -> np.ndarray:
    """Return further times for the grid, at which the steps on a surface change their length."""
    if not _is_graded(case) or marks.size < 2:
        return np.zeros(0)
    knots = np.concatenate([curve.knots for curve in case.market.volatilities])
    times = np.union1d([0, case.maturity], knots[knots < case.maturity])
    pace_changes = times[1:-1][np.diff(_pace(case, times)) != 0]
    return snapped(np.append(_early_marks(case, marks), pace_changes), marks)


def _pace(case: Case, times: np.ndarray) -> np.ndarray:
    """Return how many times quicker than on average the variance accrues between these times, or else 1.

    A day of earnings may hold the variance of a month, and needs as many steps. The pace is rounded down to a
    power of two, so that a tick seldom changes the grid.
    """
    quickest = np.ones(times.size - 1)
    for curve in case.market.volatilities:
        total = curve.integral(times, power=2)
        if total[-1] > 0:
            quickest = np.maximum(quickest, np.diff(total) / np.diff(times) * times[-1] / total[-1])
    return 2 ** np.floor(np.log2(quickest))


def _early_marks(case: Case, marks: np.ndarray) -> np.ndarray:
    """Return times before the contract's first date, each a quarter of the next, to the surface's first."""
    earliest = max(case.market.first_surface_time / _MARK_RATIO, _EARLIEST_MARK * case.maturity)
    times = marks[1] / _MARK_RATIO ** np.arange(1.0, _MOST_MARKS + 1)
    return times[times >= earliest]


def step_counts(case: Case, marks: np.ndarray, least_per_year: float) -> np.ndarray:
    """Return the steps in each period between the marks. They are made even where that costs little."""
    lengths = marks[1:] - marks[:-1]
    if case.step_rule is None:
        return np.ones(lengths.size, int)
    wanted = lengths * max(steps_per_year(case), least_per_year)
    if _is_graded(case):  # evenly in the root of time
        wanted = np.diff(np.sqrt(case.maturity * marks)) * steps_per_year(case) * _pace(case, marks)
    counts = np.maximum(np.ceil(wanted - _STEP_ROUNDING), 1).astype(int)
    if case.exact_steps or case.request.steps_per_year:
        return counts
    even = counts + counts % 2
    if even.sum() <= _ROUNDING_COST * counts.sum():
        counts = even
    return counts * 2**case.resolution.steps
