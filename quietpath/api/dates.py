"""Reading a request's times, schedules and curves as years. A fault names its field."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Curve
from quietpath.market.curves import TermStructure
from quietpath.market.day_counts import year_fraction

SAME_TIME = 1e-10  # years; rounding must not put a fixing after its maturity
_ROUNDING = 1e-12  # relative; a total variance that falls by less is taken as level


@dataclass(frozen=True)
class Calendar:
    valuation_date: datetime.date | None
    day_count: str | None

    def years(self, time: float | datetime.date, field: str) -> float:
        if not isinstance(time, datetime.date):
            return time
        if self.valuation_date is None:
            message = f"is the date {time}, which needs valuation_date in the request"
            raise InvalidRequestError.at(field, message)
        return year_fraction(self.valuation_date, time, self.day_count or "act/365f")

    def times(self, times: list[Any], field: str) -> np.ndarray:
        """Under 30/360 two dates may fall on the same time, so equal neighbours are let through."""
        years = np.array([self.years(time, f"{field}.{index}") for index, time in enumerate(times)], float)
        for index in np.flatnonzero(np.diff(years) < 0):
            message = f"times must increase, but {times[index + 1]} follows {times[index]}"
            raise InvalidRequestError.at(f"{field}.{index + 1}", message)
        return years

    def schedule(self, schedule: int | list[Any], maturity: float, field: str) -> np.ndarray:
        """A list of times, which may begin in the past; or a count n, for maturity x i/n with i = 1..n."""
        if isinstance(schedule, int):
            return maturity * np.arange(1, schedule + 1) / schedule
        times = self.times(schedule, field)
        if times[-1] > maturity + SAME_TIME:
            message = f"is {times[-1]:.6g} years away, after the maturity of {maturity:.6g}"
            raise InvalidRequestError.at(f"{field}.{times.size - 1}", message)
        return times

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


def _require_rising_variance(knots: np.ndarray, volatilities: np.ndarray, field: str) -> None:
    total = volatilities**2 * knots
    for index in np.flatnonzero(np.diff(total) < -_ROUNDING * total[1:]) + 1:
        message = (
            f"total variance falls from {total[index - 1]:.6g} to {total[index]:.6g}; "
            f"this volatility must be at least {np.sqrt(total[index - 1] / knots[index]):.6g}"
        )
        raise InvalidRequestError.at(f"{field}.values.{index}", message)
