"""From dates and timestamps to years."""

import datetime

from quietpath.market.business_days import BusinessDays

DAYS_A_YEAR = {"act/365f": 365, "act/360": 360, "30/360": 360, "bus/252": 252}


def year_fraction(
    start: datetime.date, end: datetime.date, day_count: str, business_days: BusinessDays
) -> float:
    return _whole_days(start, end, day_count, business_days) / DAYS_A_YEAR[day_count]


def intraday_year_fraction(
    start: datetime.datetime, end: datetime.datetime, day_count: str, business_days: BusinessDays
) -> float:
    """Return the year fraction between two timestamps that are read on one clock.

    An hour is a 24th of a day; under bus/252, of a business day only.
    """

    def share_of_day(moment: datetime.datetime) -> float:
        if day_count == "bus/252" and not business_days.is_open(moment.date()):
            return 0.0
        midnight = moment.replace(hour=0, minute=0, second=0, microsecond=0)
        return (moment - midnight) / datetime.timedelta(days=1)

    whole_days = _whole_days(start.date(), end.date(), day_count, business_days)
    days = whole_days + (share_of_day(end) - share_of_day(start))
    if (days < 0) != (end < start):  # 30/360 makes one day of the 30th and 31st, so their hours can cross
        return 0.0
    return days / DAYS_A_YEAR[day_count]


def _whole_days(start: datetime.date, end: datetime.date, day_count: str, business_days: BusinessDays) -> int:
    if day_count == "30/360":
        return _bond_basis_days(start, end)
    if day_count == "bus/252":
        return business_days.count(start, end)
    return (end - start).days


def _bond_basis_days(start: datetime.date, end: datetime.date) -> int:
    """Return the days from `start` to `end` under the 30/360 bond basis.

    Every month has 30 days. A closing 31st stays the 31st unless the start is a 30th or a 31st.
    """
    first_day = min(start.day, 30)
    last_day = min(end.day, 30) if first_day == 30 else end.day
    return 360 * (end.year - start.year) + 30 * (end.month - start.month) + last_day - first_day
