"""The days of a schedule that is given by its frequency: a name such as `monthly`, or a tenor such as `2W`.

Every day is counted from one anchor and then rolled, so that a roll never carries into the next period.
"""

import datetime
import itertools
import math
from collections.abc import Iterable

import numpy as np

from quietpath.market.business_days import BusinessDays
from quietpath.market.tenors import Tenor, add_months

NAMED_PERIODS = {
    "daily": Tenor(days=1),
    "weekly": Tenor(days=7),
    "monthly": Tenor(months=1),
    "quarterly": Tenor(months=3),
    "semiannual": Tenor(months=6),
    "annual": Tenor(months=12),
}
_ROUNDING = 1e-9  # periods; a shorter stub is an error of floating point


def period_of(frequency: str) -> Tenor:
    """Return the time between the dates of a schedule, before any roll."""
    return NAMED_PERIODS.get(frequency) or Tenor.of(frequency)


def periods_a_year(frequency: str) -> float:
    """Return how many periods make a year, which has 12 months, 52 weeks, 365 days or 252 business days."""
    if frequency == "daily":
        return 252
    period = period_of(frequency)
    if period.months:
        return 12 / period.months
    weeks, odd_days = divmod(period.days, 7)
    return 365 / period.days if odd_days else 52 / weeks


def undated_times(frequency: str, maturity: float) -> np.ndarray:
    """Return times at equal periods back from maturity, in years. Any stub is short and comes first."""
    periods = maturity * periods_a_year(frequency)
    count = max(math.ceil(periods - _ROUNDING), 1)
    if abs(periods - count) <= _ROUNDING:  # the same bits as a schedule that is written as this count
        return maturity * np.arange(1, count + 1) / count
    return maturity - np.arange(count)[::-1] / periods_a_year(frequency)


def days_back_from(
    end: datetime.date, frequency: str, today: datetime.date, business_days: BusinessDays
) -> list[datetime.date]:
    """Return the schedule's days strictly between today and `end`, for a trade that ends on a date.

    They are counted back from `end`, so they stay put as today moves, and any stub comes first.
    """
    if frequency == "daily":
        return _strictly_between(business_days.between(today, end), today, end)
    backwards = (period_of(frequency).after(end, -periods) for periods in itertools.count(1))
    month_start = today.replace(day=1)  # a day earlier this month may yet roll past today; no older one can
    unrolled = itertools.takewhile(lambda day: day >= month_start, backwards)
    return _strictly_between(map(business_days.modified_following, unrolled), today, end)


def days_within(
    term: Tenor, frequency: str, today: datetime.date, business_days: BusinessDays
) -> list[datetime.date]:
    """Return the schedule's days strictly within a trade that starts today and lasts for `term`.

    Any stub comes first.
    """
    end = term.rolled_after(today, business_days)
    if frequency == "daily":
        return _strictly_between(business_days.between(today, end), today, end)
    period = period_of(frequency)
    if term.months and period.months:  # keeps today's day of the month, even if the last month lacks it
        unrolled = [add_months(today, months) for months in range(term.months, 0, -period.months)]
    else:
        backwards = (period.after(term.after(today), -periods) for periods in itertools.count())
        unrolled = list(itertools.takewhile(lambda day: day > today, backwards))
    return _strictly_between(map(business_days.modified_following, unrolled), today, end)


def days_on_from(
    today: datetime.date, frequency: str, end: datetime.date, business_days: BusinessDays
) -> list[datetime.date]:
    """Return the schedule's days strictly between today and `end`, counted forwards. A stub comes last.

    This is for a trade whose maturity is in years, and so gives no day to count back from.
    """
    if frequency == "daily":
        return _strictly_between(business_days.between(today, end), today, end)
    forwards = (period_of(frequency).after(today, periods) for periods in itertools.count(1))
    unrolled = itertools.takewhile(lambda day: day < end, forwards)
    return _strictly_between(map(business_days.modified_following, unrolled), today, end)


def _strictly_between(
    days: Iterable[datetime.date], today: datetime.date, end: datetime.date
) -> list[datetime.date]:
    """Return the days strictly between today and `end`, in order. Two that rolled on to one count once."""
    return sorted({day for day in days if today < day < end})
