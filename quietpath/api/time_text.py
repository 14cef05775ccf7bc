"""Times that are written as text: dates, timestamps and tenors. A tenor stays text, in capitals."""

import datetime
import re
from collections.abc import Sequence
from typing import Any

from quietpath.api.limits import LIMITS
from quietpath.api.spellings import canonical
from quietpath.market.schedules import NAMED_PERIODS
from quietpath.market.tenors import Tenor

_DATE = "[0-9]{4}-[0-9]{2}-[0-9]{2}"
_TIME_OF_DAY = "[0-9]{2}:[0-9]{2}(:[0-9]{2}([.,][0-9]{1,9})?)?"
_OFFSET = "([Zz]|[+-][0-9]{2}(:?[0-5][0-9])?)"
TIMESTAMP = f"{_DATE}[Tt ]{_TIME_OF_DAY}{_OFFSET}?"
TENOR = "[0-9]{1,5}[DWMYdwmy]"
_DAY_OR_MONTH_FIRST = r"\d{1,2}[/.-]\d{1,2}[/.-]\d{2,4}"

_A_DATE = "a date written YYYY-MM-DD"
_A_TIMESTAMP = "a timestamp such as 2027-01-04T16:00 or 2027-01-04T16:00-05:00"


def read_date(value: Any, expected: str = _A_DATE) -> datetime.date:
    if type(value) is datetime.date:
        return value
    if isinstance(value, str) and re.fullmatch(_DATE, value):
        return datetime.date.fromisoformat(value)
    if isinstance(value, str) and (date := re.match(_DAY_OR_MONTH_FIRST, value)):
        raise ValueError(f"'{date[0]}' does not say which is the day and which the month; write YYYY-MM-DD")
    raise ValueError(f"must be {expected}")


def read_date_or_timestamp(value: Any, expected: str = f"{_A_DATE}, or {_A_TIMESTAMP}") -> datetime.date:
    if isinstance(value, datetime.datetime):
        value = value.isoformat()  # a named zone becomes its offset, as it will when the job is stored
    if isinstance(value, str) and re.fullmatch(TIMESTAMP, value):
        return datetime.datetime.fromisoformat(value.upper())
    return read_date(value, expected)


def read_time(value: Any) -> datetime.date | str:
    if isinstance(value, str) and re.fullmatch(TENOR, value):
        return _read_tenor(value)
    expected = f"{_A_DATE}, {_A_TIMESTAMP}, or a tenor such as 10D, 2W, 6M or 1Y"
    return read_date_or_timestamp(value, f"{expected} (a time in years is a number, without quotes)")


def read_frequency(value: Any, names: Sequence[str]) -> str:
    """Return one of `names`, or a tenor. A tenor that has a name becomes it, as 3M becomes quarterly."""
    if isinstance(value, str) and re.fullmatch(TENOR, value):
        tenor = _read_tenor(value)
        period = Tenor.of(tenor)
        if period.years == 0:
            raise ValueError(f'{tenor} is no frequency; for one date today, write ["{tenor}"]')
        return next((name for name, named in NAMED_PERIODS.items() if named == period), tenor)
    if (name := canonical(value, names)) in names:
        return name
    raise ValueError(
        f"must be a count, a list of times, a tenor such as 2W or 3M, or one of: {', '.join(names)}. "
        "A single date goes in a list"
    )


def _read_tenor(text: str) -> str:
    tenor = text.upper()
    if Tenor.of(tenor).years > LIMITS.maturity_years:
        raise ValueError(f"{tenor} is more than {LIMITS.maturity_years} years")
    return tenor


def write(time: datetime.date | str) -> str:
    return time if isinstance(time, str) else time.isoformat()


def is_out_of_order(earlier: Any, later: Any) -> bool:
    """Return whether `later` is at or before `earlier`.

    Return False where it takes a valuation date to tell, as for a tenor and a date, or for 4W and 1M.
    """
    (first_kind, first), (second_kind, second) = _comparable(earlier), _comparable(later)
    return first_kind == second_kind and second <= first


def _comparable(time: Any) -> tuple[str, Any]:
    if isinstance(time, str):
        tenor = Tenor.of(time)
        return ("months", tenor.months) if tenor.months else ("days", tenor.days)
    if isinstance(time, datetime.datetime):
        return "instant" if time.tzinfo else "local time", time
    return "date" if isinstance(time, datetime.date) else "number", time
