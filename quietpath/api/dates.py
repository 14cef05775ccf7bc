"""Reading a request's times, schedules and curves as years. A fault names its field."""

import datetime
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any, TypeGuard

import numpy as np

from quietpath.api.clock import Clock
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Curve
from quietpath.api.limits import LIMITS
from quietpath.market import schedules
from quietpath.market.business_days import BusinessDays
from quietpath.market.curves import TermStructure
from quietpath.market.day_counts import DAYS_A_YEAR, intraday_year_fraction, year_fraction
from quietpath.market.event_order import DAY_COUNTS_WITH_PAUSES, EventOrder
from quietpath.market.exchanges import YearNotCoveredError, summer_time_zone
from quietpath.market.tenors import Tenor

SAME_TIME = 1e-10  # years; rounding must not put a fixing after its maturity
_MOST_OF_A_DAY = datetime.timedelta(hours=23)
_SHORTEST_LAST_STUB = 0.25  # periods; so 0.5 years holds six months, though it outlasts them by a day or two
_LIKELY_DAYS = 25  # hardly any option runs for more years than this, and very many for more days

WrittenTime = float | datetime.date | str  # years, a date or a timestamp, or a tenor


class Calendar:
    """Reads the times of one request, by the conventions in docs/times.md.

    `maturity` is the product's as it was written, if it has one. Named schedules are counted back from it.
    """

    def __init__(
        self,
        valuation_date: datetime.date | None,
        day_count: str | None,
        holidays: str | list[datetime.date] | None = None,
        maturity: WrittenTime | None = None,
    ) -> None:
        self._clock = Clock(valuation_date) if valuation_date else None
        self._day_count = day_count or "act/365f"
        self._holidays = holidays
        self._business_days = BusinessDays(holidays)
        self._maturity = maturity

    @property
    def has_pauses(self) -> bool:
        """Return whether the day count gives some dates the same number of years."""
        return self._day_count in DAY_COUNTS_WITH_PAUSES

    def years(self, time: WrittenTime, field: str) -> float:
        """Return the day count to a time, as for a curve's pillar. Two dates may have the same one."""
        if not isinstance(time, datetime.date | str):
            return time
        if self._clock is None:
            if isinstance(time, str):
                return Tenor.of(time).years
            message = f"is the date {time}, which needs valuation_date in the request"
            raise InvalidRequestError.at(field, message)
        with _within_the_calendar(field):
            then = self._date_or_timestamp(time)
            if isinstance(then, datetime.datetime):
                now, then = self._clock.span_to(then, field)
                return intraday_year_fraction(now, then, self._day_count, self._business_days)
            return year_fraction(self._clock.today, then, self._day_count, self._business_days)

    def event_time(self, time: WrittenTime, field: str) -> float:
        """Return the years to an event. A later date has a later time, whatever the day count."""
        if not self._is_dated(time) or not self.has_pauses:
            return self.years(time, field)
        with _within_the_calendar(field):
            return self._order.years_to(self._moment(time, field))

    def ex_time(self, time: WrittenTime, field: str) -> float:
        """Return the years to a dividend's drop. An ex-date with no time of day is the start of that day."""
        if not self._is_dated(time) or isinstance(time, datetime.datetime):
            return self.event_time(time, field)
        with _within_the_calendar(field):
            order, event = self._order, self._moment(time, field)
            start = self._start_of(self._rolled(time), field)
            if min(start, event) <= order.now:  # whether it is ex yet is for its own time zone to say
                return order.years_to(start)
            # In any time zone, it falls after an event that is dated the day before, and by one of its date.
            return order.years_to(min(max(start, event - _MOST_OF_A_DAY), event))

    def times(
        self, times: list[Any], field: str, read: Callable[[Any, str], float] | None = None
    ) -> np.ndarray:
        """Return a list of times in years, by `years` unless another way to `read` each is given.

        A day count or a roll may put two of them on the same time, so equal neighbours are let through.
        """
        if not times:
            return np.zeros(0)
        read = read or self.years
        years = np.array([read(time, f"{field}.{index}") for index, time in enumerate(times)], float)
        for index in np.flatnonzero(np.diff(years) < 0):
            message = f"times must increase, but {times[index + 1]} follows {times[index]}"
            raise InvalidRequestError.at(f"{field}.{index + 1}", message)
        return years

    def event_times(self, times: list[Any], field: str) -> np.ndarray:
        return self.times(times, field, self.event_time)

    def schedule(self, schedule: int | str | list[Any], maturity: float, field: str) -> np.ndarray:
        """Return the times of a schedule, in years.

        The schedule is a list of times, which may begin in the past; a count n, for maturity x i/n with i =
        1..n; or a frequency, whose times are all still to come and end with maturity.
        """
        if isinstance(schedule, int):
            return maturity * np.arange(1, schedule + 1) / schedule
        if isinstance(schedule, str):
            return self._named_schedule(schedule, maturity, field)
        times = self.event_times(schedule, field)
        if times[-1] > maturity + SAME_TIME:
            message = f"is {times[-1]:.6g} years away, after the maturity of {maturity:.6g}"
            raise InvalidRequestError.at(f"{field}.{times.size - 1}", message)
        return times

    def check_expiry(self) -> None:
        """Refuse an expiry of which it is not known whether it has passed."""
        if self._clock and self._clock.has_time_of_day and self._maturity == self._clock.today:
            message = "is today, and valuation_date has a time of day; write it as a timestamp, or 0 for now"
            raise InvalidRequestError.at("product.maturity", message)

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about the request's times. Ask only once all of them have been read."""
        warnings = []
        if isinstance(years := self._maturity, int | float) and years > _LIKELY_DAYS:
            warnings.append(
                f'product.maturity is {years:g}, which means years. If you mean days, write "{years:.0f}D".'
            )
        if self._clock is None:
            return warnings
        warnings += self._clock.warnings
        if self._clock.spans_time_zones and self._day_count == "bus/252":
            warnings.append(
                "The timestamps are in several time zones, and bus/252 counts the days of valuation_date's. "
                "Write them all in the exchange's own offset."
            )
        last_year = self._business_days.last_year_used
        if last_year is None:
            if self._holidays is not None:
                warnings.append(
                    "calendar has no effect: the request has no tenor or named schedule, and does not count "
                    "in bus/252. Dates that are written out are never rolled."
                )
        elif self._holidays and isinstance(self._holidays, list) and max(self._holidays).year < last_year:
            warnings.append(
                f"calendar lists no holiday after {max(self._holidays)}, though business days are needed in "
                f"{last_year}. Every later weekday is taken to be one."
            )
        return warnings

    def rates(self, term: float | Curve, field: str) -> TermStructure:
        return self._curve(term, field, least=-20, most=20)

    def volatilities(self, term: float | Curve, field: str) -> TermStructure:
        return self._curve(term, field, least=0, most=100, is_volatility=True)

    def _curve(
        self, term: float | Curve, field: str, least: float, most: float, is_volatility: bool = False
    ) -> TermStructure:
        """Return a number or a curve as a term structure.

        A curve's values are held to the bounds that a single number has in the schema.
        """
        if not isinstance(term, Curve):
            return TermStructure.flat(term)
        if term.discount_factors:  # a rate's have been turned into values by now
            raise InvalidRequestError.at(
                f"{field}.discount_factors", "are for a rate or a yield; give values"
            )
        knots, values = self.times(term.times, f"{field}.times"), np.array(term.values)
        if knots[0] < 0:
            raise InvalidRequestError.at(f"{field}.times.0", "is in the past; a curve starts today or later")
        for index in np.flatnonzero((values < least) | (values > most)):
            raise InvalidRequestError.at(f"{field}.values.{index}", f"must be from {least} to {most}")
        if is_volatility:
            _require_rising_variance(knots, values, field)
        useful = (knots > 0) | (knots == knots[-1])  # nothing has accumulated by time 0, whatever the value
        return TermStructure(knots[useful], values[useful])

    @property
    def _dated_clock(self) -> Clock:
        assert self._clock
        return self._clock

    def _is_dated(self, time: WrittenTime | None) -> TypeGuard[datetime.date | str]:
        """Return whether a time stands for a day in the calendar."""
        return self._clock is not None and isinstance(time, datetime.date | str)

    def _rolled(self, time: datetime.date | str) -> datetime.date:
        """Return a tenor's date, or any other time as it is."""
        if isinstance(time, str):
            return Tenor.of(time).rolled_after(self._dated_clock.today, self._business_days)
        return time

    def _date_or_timestamp(self, time: datetime.date | str) -> datetime.date:
        """Return what a time stands for. The expiry's date is the expiry, so that no fixing follows it."""
        time, expiry = self._rolled(time), self._maturity
        if isinstance(expiry, datetime.datetime) and time == expiry.date() != self._dated_clock.today:
            return expiry
        return time

    def _moment(self, time: datetime.date | str, field: str) -> datetime.datetime:
        """Return what the clock shows at a time. A date is a whole number of counted days from now."""
        clock, then = self._dated_clock, self._date_or_timestamp(time)
        if isinstance(then, datetime.datetime):
            return clock.shows(then, field)
        hours_count = self._day_count != "bus/252" or self._business_days.is_open(clock.today)
        time_of_day = clock.now.time() if hours_count or then == clock.today else datetime.time.min
        return datetime.datetime.combine(then, time_of_day)

    def _start_of(self, day: datetime.date, field: str) -> datetime.datetime:
        """Return what the clock shows as a day begins, in the expiry's time zone if that has one."""
        clock, midnight = self._dated_clock, datetime.datetime.combine(day, datetime.time.min)
        if not isinstance(self._maturity, datetime.datetime):
            return midnight
        return clock.shows(midnight.replace(tzinfo=clock.offset_today(self._maturity)), field)

    @cached_property
    def _order(self) -> EventOrder:
        expiry, years = None, 0.0
        if self._is_dated(self._maturity):
            years = self.years(self._maturity, "product.maturity")
            expiry = self._moment(self._maturity, "product.maturity")
        return EventOrder(self._dated_clock.now, self._day_count, self._business_days, expiry, years)

    def _named_schedule(self, frequency: str, maturity: float, field: str) -> np.ndarray:
        if self._clock is None:
            times = schedules.undated_times(frequency, maturity)
        else:
            with _within_the_calendar(field):
                times = np.append(self._times_before(maturity, frequency, field), maturity)
        if times.size > LIMITS.dates:
            message = f"{frequency} makes {times.size} dates, and the limit is {LIMITS.dates}"
            raise InvalidRequestError.at(field, f"{message}; use a lower frequency, or a count")
        return times

    def _times_before(self, maturity: float, frequency: str, field: str) -> np.ndarray:
        """Return the times of a named schedule, but for maturity itself."""
        end, today = self._maturity, self._dated_clock.today
        if not self._is_dated(end) or self.event_time(end, "product.maturity") != maturity:
            return self._times_before_years(maturity, frequency, today, field)
        if isinstance(end, str):
            days = schedules.days_within(Tenor.of(end), frequency, today, self._business_days)
        elif isinstance(end, datetime.datetime):
            days = list(self._timestamps_before(end, frequency, field))
        else:
            days = schedules.days_back_from(end, frequency, today, self._business_days)
        return self.event_times(days, field)

    def _timestamps_before(
        self, expiry: datetime.datetime, frequency: str, field: str
    ) -> Iterator[datetime.datetime]:
        """Yield the days of the expiry's own clock, each at the expiry's wall-clock time."""
        clock, zone = self._dated_clock, self._exchange_zone(expiry)
        local = expiry.astimezone(zone) if zone else expiry

        def on(day: datetime.date, days_zone: datetime.tzinfo | None) -> datetime.datetime:
            moment = datetime.datetime.combine(day, local.time(), days_zone)
            return moment.astimezone(expiry.tzinfo) if days_zone else moment

        todays_zone = zone or clock.offset_today(expiry)
        today = clock.today_in(todays_zone)
        if frequency == "daily" and today < local.date() and self._business_days.is_open(today):
            todays = on(today, todays_zone)
            if clock.shows(todays, field) > clock.now:
                yield todays
        for day in schedules.days_back_from(local.date(), frequency, today, self._business_days):
            yield on(day, local.tzinfo)

    def _exchange_zone(self, expiry: datetime.datetime) -> datetime.tzinfo | None:
        """Return the time zone of the calendar's exchange, if the expiry is written in it or in UTC."""
        if not (expiry.tzinfo and isinstance(self._holidays, str)):
            return None
        if (zone := summer_time_zone(self._holidays)) is None:
            return None
        local = expiry.astimezone(zone)
        is_its_own = expiry.utcoffset() in (local.utcoffset(), datetime.timedelta(0))
        return zone if is_its_own and local.date() == expiry.date() else None

    def _times_before_years(
        self, maturity: float, frequency: str, today: datetime.date, field: str
    ) -> np.ndarray:
        """Return the times of a named schedule before a maturity that is given in years.

        Such a maturity need not fall on a day, so they are counted forwards from today.
        """
        end = today
        while (gap := maturity - self.years(end, field)) > SAME_TIME:
            end += datetime.timedelta(days=math.ceil(gap * DAYS_A_YEAR[self._day_count]))
        times = self.event_times(schedules.days_on_from(today, frequency, end, self._business_days), field)
        return times[times < maturity - _SHORTEST_LAST_STUB / schedules.periods_a_year(frequency)]


def snapped(dates: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Return the dates, with each that differs from a mark only by rounding moved on to that mark."""
    if not dates.size:
        return dates
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, dates)]
    return np.where(np.abs(nearest - dates) <= SAME_TIME, nearest, dates)


@contextmanager
def _within_the_calendar(field: str) -> Iterator[None]:
    try:
        yield
    except YearNotCoveredError as error:
        raise InvalidRequestError.at(field, f"{error}; give calendar as a list of holidays") from None
    except OverflowError:
        raise InvalidRequestError.at(field, "needs a date outside the years 1 to 9999") from None


def _require_rising_variance(knots: np.ndarray, volatilities: np.ndarray, field: str) -> None:
    total = volatilities**2 * knots
    for index in TermStructure(knots, volatilities).where_variance_falls():
        message = (
            f"total variance falls from {total[index - 1]:.6g} to {total[index]:.6g}; "
            f"this volatility must be at least {np.sqrt(total[index - 1] / knots[index]):.6g}"
        )
        raise InvalidRequestError.at(f"{field}.values.{index}", message)
