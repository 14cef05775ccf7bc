"""From dates to years."""

import datetime


def year_fraction(start: datetime.date, end: datetime.date, day_count: str) -> float:
    if day_count == "30/360":
        return _bond_basis_days(start, end) / 360
    days_a_year = {"act/365f": 365, "act/360": 360}[day_count]
    return (end - start).days / days_a_year


def _bond_basis_days(start: datetime.date, end: datetime.date) -> int:
    """Every month has 30 days. A closing 31st stays the 31st unless the start is at a month's end too."""
    first_day = min(start.day, 30)
    last_day = min(end.day, 30) if first_day == 30 else end.day
    return 360 * (end.year - start.year) + 30 * (end.month - start.month) + last_day - first_day
