"""The dates on which exercise is simulated: a Bermudan's own, or two sets that stand in for an American's."""

import math
from itertools import pairwise

import numpy as np

from quietpath.api.dates import Calendar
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


def bermudan_dates(right: Bermudan, calendar: Calendar, maturity: float) -> Events:
    times = calendar.schedule(right.dates, maturity, "product.exercise.dates")
    gone = int(np.sum(times < 0))
    warning = f"{gone} of the exercise dates have passed; the option is taken to be unexercised."
    return Events(np.append(times[gone:], maturity), [warning] if gone else [])


def american_dates(case: Case, fixed: np.ndarray) -> np.ndarray:
    """An even number of periods between `fixed` dates, so that every second date makes the coarse set.

    They are packed towards today, expiry and dividends, where the value bends most.
    """
    count, dates = _american_count(case), [fixed[:1]]
    for start, end in pairwise(fixed):
        pairs = math.ceil(count / 2 * ((end - start) / fixed[-1]) ** _SHARE_POWER)
        grading = _SPLINE_GRADING if start == 0 and case.one_dimensional else 1.0
        angles = np.pi * np.linspace(0, 1, 2 * pairs + 1)[1:-1] ** grading
        dates += [start + (end - start) * (1 - np.cos(angles)) / 2, np.array([end])]
    return np.concatenate(dates)


def _american_count(case: Case) -> int:
    rate, yields, _ = case.market.average(case.maturity)
    carry = max(abs(rate), abs(yields).max()) * case.maturity
    count: float = _SPLINE_DATES if case.one_dimensional else _REGRESSION_DATES
    count *= min(max(carry / _USUAL_CARRY, 1), _MOST_CARRY) ** 0.5
    if case.one_dimensional:
        count *= refinement(case) ** 0.4
    return COUNT_GRAIN * round(count / COUNT_GRAIN)
