"""The times of events in years, in the order of their dates.

Two day counts stop the clock. bus/252 stops it over weekends and holidays, and 30/360 for one day at the end
of a long month. Events in such a pause would share one time, so that a dividend on 1 April would come off an
option that expires on 31 March. Here the clock never stops, but runs so slowly in a pause that no price feels
it. Now and the expiry keep the times that the day count gives them, and so does the end of any other pause.
"""

import datetime
from dataclasses import dataclass

from quietpath.market.business_days import BusinessDays
from quietpath.market.day_counts import intraday_year_fraction, year_fraction

_DAY = datetime.timedelta(days=1)
_PAUSED_DAY = 1e-8  # years: a third of a second, and a hundred times what is taken for rounding
_AN_HOUR = datetime.timedelta(hours=1)  # too short to move a price, and long enough for theta's bump
_YEAR = 365 * _DAY

DAY_COUNTS_WITH_PAUSES = ("30/360", "bus/252")


@dataclass(frozen=True)
class EventOrder:
    """All moments are read on one clock, and have no offset."""

    now: datetime.datetime
    day_count: str
    business_days: BusinessDays
    expiry: datetime.datetime | None  # None unless the contract ends on a date
    years_to_expiry: float  # by the day count

    def years_to(self, moment: datetime.datetime) -> float:
        """Return a time that rises strictly with the moment, and is within a hair of the day count's."""
        if self.day_count not in DAY_COUNTS_WITH_PAUSES or moment == self.now:
            return self._counted(moment)
        years = _beside(moment, self._slowed(moment), self.now, 0.0)
        if self.expiry is None:
            return years
        maturity = _beside(self.expiry, self.years_to_expiry, self.now, 0.0)
        return _beside(moment, years, self.expiry, maturity)

    def _counted(self, moment: datetime.datetime) -> float:
        return intraday_year_fraction(self.now, moment, self.day_count, self.business_days)

    def _slowed(self, moment: datetime.datetime) -> float:
        """Return the time at which the moment's pause ends, less a hair for each day until then."""
        end = self._end_of_pause(moment)
        years = self._counted(end)
        if moment > self.now:  # theta needs some time to pass before the first event
            years = max(years, min(end - self.now, _AN_HOUR) / _YEAR)
        return years - _PAUSED_DAY * ((end - moment) / _DAY)

    def _end_of_pause(self, moment: datetime.datetime) -> datetime.datetime:
        """Return the moment at which the clock runs again, which is this one if it is running."""
        day = moment.date()
        if self.day_count == "bus/252":
            if self.business_days.is_open(day):
                return moment
            return datetime.datetime.combine(self.business_days.following(day), datetime.time.min)

        # 30/360 gives two days one number. The pause between them runs from the contract's time of day to
        # the same time on the next, so that the day count holds for every fixing at that time.
        end = datetime.datetime.combine(day, (self.expiry or self.now).time())
        if end <= moment:
            end += _DAY
        before, after = (
            year_fraction(self.now.date(), each.date(), self.day_count, self.business_days)
            for each in (end - _DAY, end)
        )
        return end if before == after else moment


def _beside(moment: datetime.datetime, years: float, mark: datetime.datetime, marks_years: float) -> float:
    """Return `years`, moved if need be to the side of a mark's time on which the moment lies."""
    nearest = marks_years + _PAUSED_DAY * ((moment - mark) / _DAY)
    if moment == mark:
        return marks_years
    return max(years, nearest) if moment > mark else min(years, nearest)
