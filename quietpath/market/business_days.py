"""Counting business days, and rolling a date on to one."""

import datetime
import functools

import numpy as np

from quietpath.market.exchanges import closed_days

_LONGEST_CLOSURE = datetime.timedelta(days=14)  # no exchange is shut for so long over New Year


class BusinessDays:
    """Those of an exchange, by its code; or Monday to Friday, less any listed holidays."""

    def __init__(self, calendar: str | list[datetime.date] | None = None) -> None:
        self._exchange = calendar if isinstance(calendar, str) else None
        holidays = calendar if isinstance(calendar, list) else []
        self._weekdays = np.busdaycalendar(holidays=np.array(holidays, "datetime64[D]"))
        self.last_year_used: int | None = None

    def is_open(self, day: datetime.date) -> bool:
        return bool(np.is_busday(day, busdaycal=self._covering(day, day)))

    def count(self, start: datetime.date, end: datetime.date) -> int:
        """Return the number of business days from `start` to `end`, negative if `end` is the earlier.

        The earlier day counts and the later does not.
        """
        if end < start:
            return -self.count(end, start)
        return int(np.busday_count(start, end, busdaycal=self._covering(start, end)))

    def between(self, first: datetime.date, last: datetime.date) -> list[datetime.date]:
        """Return the business days from `first` to `last`, both included."""
        days = np.arange(np.datetime64(first), np.datetime64(last) + 1)
        return days[np.is_busday(days, busdaycal=self._covering(first, last))].tolist()

    def following(self, day: datetime.date) -> datetime.date:
        """Return the day itself if it is a business day, or else the next business day."""
        calendar = self._covering(day, day + _LONGEST_CLOSURE)
        return _as_date(np.busday_offset(day, 0, "following", busdaycal=calendar))

    def modified_following(self, day: datetime.date) -> datetime.date:
        """Return the `following` business day, or the preceding one if that would be in the next month."""
        calendar = self._covering(day, day)
        return _as_date(np.busday_offset(day, 0, "modifiedfollowing", busdaycal=calendar))

    def _covering(self, first: datetime.date, last: datetime.date) -> np.busdaycalendar:
        self.last_year_used = max(last.year, self.last_year_used or last.year)
        if self._exchange is None:
            return self._weekdays
        return _exchange_calendar(self._exchange, first.year, max(first.year, last.year))


@functools.lru_cache(256)
def _exchange_calendar(code: str, first_year: int, last_year: int) -> np.busdaycalendar:
    closed = np.concatenate([closed_days(code, year) for year in range(first_year, last_year + 1)])
    return np.busdaycalendar(weekmask="1111111", holidays=closed)


def _as_date(day: np.datetime64) -> datetime.date:
    date = day.item()
    if not isinstance(date, datetime.date):  # NumPy's dates go further than Python's
        raise OverflowError("date value out of range")
    return date
