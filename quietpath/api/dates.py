"""Reading a request's times, schedules and curves as years. A fault names its field."""

import datetime
import math
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from quietpath.api.clock import Clock
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Curve
from quietpath.api.limits import LIMITS
from quietpath.market import schedules
from quietpath.market.business_days import BusinessDays
from quietpath.market.curves import TermStructure
from quietpath.market.day_counts import DAYS_A_YEAR, intraday_year_fraction, year_fraction
from quietpath.market.exchanges import YearNotCoveredError
from quietpath.market.tenors import Tenor

SAME_TIME = 1e-10  # years; rounding must not put a fixing after its maturity
_ROUNDING = 1e-12  # relative; a total variance that falls by less is taken as level
_JUST_PAST = -10 * SAME_TIME
_AN_HOUR = 1 / (365 * 24)  # years; too short to move a price, and long enough for theta's bump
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

    def years(self, time: WrittenTime, field: str) -> float:
        if not isinstance(time, datetime.date | str):
            return time
        if self._clock is None:
            if isinstance(time, str):
                return Tenor.of(time).years
            message = f"is the date {time}, which needs valuation_date in the request"
            raise InvalidRequestError.at(field, message)
        with _within_the_calendar(field):
            if isinstance(time, str):
                time = Tenor.of(time).rolled_after(self._clock.today, self._business_days)
            return self._years_to(time, self._clock, field)

    def times(self, times: list[Any], field: str) -> np.ndarray:
        """A day count or a roll may put two dates on the same time, so equal neighbours are let through."""
        if not times:
            return np.zeros(0)
        years = np.array([self.years(time, f"{field}.{index}") for index, time in enumerate(times)], float)
        for index in np.flatnonzero(np.diff(years) < 0):
            message = f"times must increase, but {times[index + 1]} follows {times[index]}"
            raise InvalidRequestError.at(f"{field}.{index + 1}", message)
        return years

    def schedule(self, schedule: int | str | list[Any], maturity: float, field: str) -> np.ndarray:
        """A list of times, which may begin in the past; a count n, for maturity x i/n with i = 1..n;
        or a frequency, whose times are all still to come and end with maturity."""
        if isinstance(schedule, int):
            return maturity * np.arange(1, schedule + 1) / schedule
        if isinstance(schedule, str):
            return self._named_schedule(schedule, maturity, field)
        times = self.times(schedule, field)
        if times[-1] > maturity + SAME_TIME:
            message = f"is {times[-1]:.6g} years away, after the maturity of {maturity:.6g}"
            raise InvalidRequestError.at(f"{field}.{times.size - 1}", message)
        for index in np.flatnonzero(times == 0):  # a day count may put an earlier day at today's time
            if self._clock and type(schedule[index]) is datetime.date and schedule[index] < self._clock.today:
                times[index] = _JUST_PAST
        return times

    @property
    def warnings(self) -> list[str]:
        """To be asked for once every time of the request has been read."""
        warnings = []
        if isinstance(years := self._maturity, int | float) and years > _LIKELY_DAYS:
            warnings.append(
                f'product.maturity is {years:g}, which means years. If you mean days, write "{years:.0f}D".'
            )
        if self._clock is None:
            return warnings
        warnings += self._clock.warnings
        if self._clock.has_time_of_day and self._maturity == self._clock.today:
            warnings.append(
                "product.maturity is today and has no time of day, so it is taken to be now. "
                "Write it as a timestamp if it is later today."
            )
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
        """A curve's values have the bounds that a single number has in the schema."""
        if not isinstance(term, Curve):
            return TermStructure.flat(term)
        knots, values = self.times(term.times, f"{field}.times"), np.array(term.values)
        if knots[0] < 0:
            raise InvalidRequestError.at(f"{field}.times.0", "is in the past; a curve starts today or later")
        for index in np.flatnonzero((values < least) | (values > most)):
            raise InvalidRequestError.at(f"{field}.values.{index}", f"must be from {least} to {most}")
        if is_volatility:
            _require_rising_variance(knots, values, field)
        useful = (knots > 0) | (knots == knots[-1])  # nothing has accumulated by time 0, whatever the value
        return TermStructure(knots[useful], values[useful])

    def _years_to(self, time: datetime.date, clock: Clock, field: str) -> float:
        expiry = self._maturity
        if isinstance(expiry, datetime.datetime) and time == expiry.date() and time != clock.today:
            time = expiry  # or else a fixing or a dividend on the last day could fall after the expiry
        if isinstance(time, datetime.datetime):
            now, then = clock.span_to(time, field)
            return intraday_year_fraction(now, then, self._day_count, self._business_days)
        return year_fraction(clock.today, time, self._day_count, self._business_days)

    def _named_schedule(self, frequency: str, maturity: float, field: str) -> np.ndarray:
        if self._clock is None:
            times = schedules.undated_times(frequency, maturity)
        else:
            with _within_the_calendar(field):
                earlier = self._times_before(maturity, frequency, self._clock, field)
            times = _after_now(np.append(earlier, maturity))
        if times.size > LIMITS.dates:
            message = f"{frequency} makes {times.size} dates, and the limit is {LIMITS.dates}"
            raise InvalidRequestError.at(field, f"{message}; use a lower frequency, or a count")
        return times

    def _times_before(self, maturity: float, frequency: str, clock: Clock, field: str) -> np.ndarray:
        """Those of a named schedule, but for maturity itself."""
        end, today = self._maturity, clock.today
        if not isinstance(end, datetime.date | str) or self.years(end, "product.maturity") != maturity:
            return self._times_before_years(maturity, frequency, today, field)
        if isinstance(end, str):
            return self.times(
                schedules.days_within(Tenor.of(end), frequency, today, self._business_days), field
            )
        if not isinstance(end, datetime.datetime):
            return self.times(schedules.days_back_from(end, frequency, today, self._business_days), field)

        # The days are those of the expiry's own clock, and each takes the expiry's time of day.
        today = clock.today_beside(end)
        days = schedules.days_back_from(end.date(), frequency, today, self._business_days)
        moments = [datetime.datetime.combine(day, end.timetz()) for day in days]
        if frequency == "daily" and today < end.date() and self._business_days.is_open(today):
            todays = datetime.datetime.combine(today, end.timetz())
            if self.years(todays, field) > 0:
                moments.insert(0, todays)
        return self.times(moments, field)

    def _times_before_years(
        self, maturity: float, frequency: str, today: datetime.date, field: str
    ) -> np.ndarray:
        """A maturity in years need not fall on a day, so these are counted forwards from today."""
        end = today
        while (gap := maturity - self.years(end, field)) > SAME_TIME:
            end += datetime.timedelta(days=math.ceil(gap * DAYS_A_YEAR[self._day_count]))
        times = self.times(schedules.days_on_from(today, frequency, end, self._business_days), field)
        return times[times < maturity - _SHORTEST_LAST_STUB / schedules.periods_a_year(frequency)]


def snapped(dates: np.ndarray, marks: np.ndarray) -> np.ndarray:
    """Moves each date that differs from a mark only by rounding on to that mark."""
    if not dates.size:
        return dates
    nearest = marks[np.searchsorted((marks[1:] + marks[:-1]) / 2, dates)]
    return np.where(np.abs(nearest - dates) <= SAME_TIME, nearest, dates)


def _after_now(times: np.ndarray) -> np.ndarray:
    """A day count can put a later day at time 0, where a product would take it for today's."""
    later = times[times > 0]
    if not later.size:
        return times
    return np.maximum(times, min(_AN_HOUR, later[0]))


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
    for index in np.flatnonzero(np.diff(total) < -_ROUNDING * total[1:]) + 1:
        message = (
            f"total variance falls from {total[index - 1]:.6g} to {total[index]:.6g}; "
            f"this volatility must be at least {np.sqrt(total[index - 1] / knots[index]):.6g}"
        )
        raise InvalidRequestError.at(f"{field}.values.{index}", message)
