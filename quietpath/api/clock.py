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
        """Return now and `timestamp`, as this clock shows them."""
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

    @property
    def now(self) -> datetime.datetime:
        """Return the time that this clock shows, without its offset."""
        if self._now is None:
            return datetime.datetime.combine(self.today, datetime.time.min)
        return self._now.replace(tzinfo=None)

    def shows(self, timestamp: datetime.datetime, field: str) -> datetime.datetime:
        """Return the time that this clock shows at `timestamp`, without its offset."""
        return self.span_to(timestamp, field)[1].replace(tzinfo=None)

    def offset_today(self, expiry: datetime.datetime) -> datetime.tzinfo | None:
        """Return today's offset from UTC in the time zone of an expiry that has been read.

        An offset within an hour of this clock's belongs to the same zone, across a change of summer time.
        """
        if self._now is None or expiry.tzinfo is None:
            return expiry.tzinfo
        clocks_differ_by = self.shows(expiry, "product.maturity") - expiry.replace(tzinfo=None)
        return self._now.tzinfo if abs(clocks_differ_by) <= _SUMMER_TIME else expiry.tzinfo

    def today_in(self, zone: datetime.tzinfo | None) -> datetime.date:
        """Return today's date in a time zone."""
        if self._now is None or zone is None or not self.has_time_of_day:
            return self.today
        return self._now.astimezone(zone).date()

    def _start_the_day(self, timestamp: datetime.datetime, field: str) -> datetime.datetime:
        self._now = datetime.datetime.combine(self.today, datetime.time.min, timestamp.tzinfo)
        self._set_by = field
        if timestamp.tzinfo:
            self.warnings.append(
                f"valuation_date has no time of day, so it is taken to be {self._now.isoformat()}, "
                f"with the offset of {field}. Write it as a timestamp to say when now is."
            )
        return self._now
