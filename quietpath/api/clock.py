"""Putting a request's timestamps on one clock, without guessing a time zone."""

import datetime

from quietpath.api.errors import InvalidRequestError

_SUMMER_TIME = datetime.timedelta(hours=1)  # offsets that differ by more belong to two time zones


class Clock:
    """That of `valuation_date`. If that has no time of day, it is that of the first timestamp to be read."""

    def __init__(self, valuation_date: datetime.date) -> None:
        self._now = valuation_date if isinstance(valuation_date, datetime.datetime) else None
        self._set_by = "valuation_date"
        self.today = self._now.date() if self._now else valuation_date
        self.has_time_of_day = self._now is not None
        self.spans_time_zones = False
        self.warnings: list[str] = []

    def span_to(
        self, timestamp: datetime.datetime, field: str
    ) -> tuple[datetime.datetime, datetime.datetime]:
        """Now and `timestamp`, as this clock shows them."""
        now = self._now or self._start_the_day(timestamp, field)
        if (now.tzinfo is None) != (timestamp.tzinfo is None):
            own, other = ("an", "none") if timestamp.tzinfo else ("no", "one")
            message = f"has {own} offset from UTC, but {self._set_by} has {other}"
            raise InvalidRequestError.at(field, f"{message}; give every timestamp an offset, or none of them")
        if now.tzinfo is None:
            return now, timestamp
        then = timestamp.astimezone(now.tzinfo)
        clocks_differ_by = then.replace(tzinfo=None) - timestamp.replace(tzinfo=None)
        self.spans_time_zones |= abs(clocks_differ_by) > _SUMMER_TIME
        return now, then

    def today_beside(self, timestamp: datetime.datetime) -> datetime.date:
        """Today's date in the time zone of a timestamp that has been read."""
        if self._now is None or timestamp.tzinfo is None:
            return self.today
        return self._now.astimezone(timestamp.tzinfo).date()

    def _start_the_day(self, timestamp: datetime.datetime, field: str) -> datetime.datetime:
        self._now = datetime.datetime.combine(self.today, datetime.time.min, timestamp.tzinfo)
        self._set_by = field
        if timestamp.tzinfo:
            self.warnings.append(
                f"valuation_date has no time of day, so it is taken to be {self._now.isoformat()}, "
                f"with the offset of {field}. Write it as a timestamp to say when now is."
            )
        return self._now
