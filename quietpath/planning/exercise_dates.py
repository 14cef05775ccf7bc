"""The dates on which exercise is simulated: a Bermudan's own, or those that stand in for an American's."""

import math
from itertools import pairwise

import numpy as np

from quietpath.api.dates import SAME_TIME, Calendar
from quietpath.api.products.base import Events
from quietpath.api.products.exercise import Bermudan
from quietpath.planning.case import Case
from quietpath.planning.discretisation import COUNT_GRAIN, refinement

# A spline's dates cost little. A regression's are dear, and each adds its own loss.
_SPLINE_DATES, _REGRESSION_DATES = 56, 24
_USUAL_CARRY = 0.1  # rate x maturity. Exercising late loses carry, so more of that takes more dates
_MOST_CARRY = 16  # times the usual
_SPLINE_GRADING = 1.5  # packs dates harder towards today, which matters for a spot near the boundary
_SHARE_POWER = 0.75  # below 1, so that a short stretch between dividends gets more than its share
_DIFFUSION_TIMES = 8  # after as many, the drift has carried nearly every path away from the boundary
_RATE_STEP, _VARIANCE_STEP = 0.01, 0.5  # a smaller step in a forward rate, or share in a variance, is smooth
_MOST_CURVE_STEPS = 12


def bermudan_dates(right: Bermudan, calendar: Calendar, case: Case) -> Events:
    """Return the times of exercise. A right on an ex-date also holds at the drop, as that day starts."""
    times = calendar.schedule(right.dates, case.maturity, "product.exercise.dates")
    gone = int(np.sum(times < 0))
    warning = f"{gone} of the exercise dates have passed; the price is that of an unexercised option."
    times = np.append(times[gone:], case.maturity)
    for dividend in case.model.dividend_schedule:
        drop, date = (
            read(dividend.time, "model.dividends") for read in (calendar.ex_time, calendar.event_time)
        )
        if 0 < drop < date and np.abs(times - date).min() <= SAME_TIME:
            times = np.sort(np.append(times, drop))
    return Events(times, [warning] if gone else [])


def curve_steps(case: Case) -> np.ndarray:
    """Return the times at which a curve steps enough to make the exercise boundary jump: the largest few."""
    market = case.market
    times = np.unique(np.append(np.minimum(market.knots, case.maturity), [0, case.maturity]))
    sizes = np.zeros(max(times.size - 2, 0))
    for curve in market.rate_curves:
        forwards = np.diff(curve.integral(times)) / np.diff(times)
        sizes = np.maximum(sizes, np.abs(np.diff(forwards)) / _RATE_STEP)
    for curve in market.volatilities:
        forwards = np.diff(curve.integral(times, power=2)) / np.diff(times)
        larger = np.maximum(forwards[1:], forwards[:-1]) + 1e-300
        sizes = np.maximum(sizes, np.abs(np.diff(forwards)) / larger / _VARIANCE_STEP)
    largest = np.argsort(-sizes, kind="stable")[:_MOST_CURVE_STEPS]
    return times[1:-1][largest[sizes[largest] > 1]]


def american_dates(case: Case, fixed: np.ndarray) -> np.ndarray:
    """Return the exercise dates that stand in for American exercise.

    There is a multiple of four periods between `fixed` dates, so that every second and every fourth date make
    coarser sets. They are packed towards the `fixed` dates, where the value has most curvature. At a low
    volatility, what exercise there is near today's spot is soon over, and that early stretch gets dates of
    its own.
    """
    count, dates, maturity = _american_count(case), [fixed[:1]], fixed[-1]
    early = _DIFFUSION_TIMES * case.diffusion_time
    has_early_stretch = 0 < early < maturity / 2
    for start, end in pairwise(np.union1d(fixed, [early]) if has_early_stretch else fixed):
        share = (end - start) / (early if has_early_stretch and end <= early else maturity)
        periods = 4 * math.ceil(count / 4 * share**_SHARE_POWER) * 2**case.resolution.dates
        grading = _SPLINE_GRADING if start == 0 and case.exercises_by_induction else 1.0
        angles = np.pi * np.linspace(0, 1, periods + 1)[1:-1] ** grading
        dates += [start + (end - start) * (1 - np.cos(angles)) / 2, np.array([end])]
    return np.concatenate(dates)


def _american_count(case: Case) -> int:
    rate, yields, _ = case.averages
    carry = max(abs(rate), abs(yields).max()) * case.maturity
    count: float = _SPLINE_DATES if case.exercises_by_induction else _REGRESSION_DATES
    count *= min(max(carry / _USUAL_CARRY, 1), _MOST_CARRY) ** 0.5
    if case.exercises_by_induction:
        count *= refinement(case) ** 0.4  # a first guess, which the run corrects
    return COUNT_GRAIN * round(count / COUNT_GRAIN)
