"""Dates to year fractions, and curves to what they accumulate over time."""

import datetime
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.fields import Curve


@dataclass(frozen=True)
class TermStructure:
    """Zero rates or Black volatilities at `knots`; a flat one has a single knot."""

    knots: np.ndarray
    values: np.ndarray

    def integral(self, times: np.ndarray, shift: float = 0.0, power: int = 1) -> np.ndarray:
        """Rate x time, or total variance with `power` 2, after a parallel `shift` of the values."""
        levels = (self.values + shift) ** power
        inside = np.interp(times, self.knots, levels * self.knots)
        outside = times * np.where(times < self.knots[0], levels[0], levels[-1])
        return np.where((times < self.knots[0]) | (times > self.knots[-1]), outside, inside)


@dataclass(frozen=True)
class Calendar:
    valuation_date: datetime.date | None
    day_count: str | None

    def years(self, time: float | datetime.date, field: str) -> float:
        if not isinstance(time, datetime.date):
            return time
        today = self.valuation_date
        if today is None:
            raise InvalidRequestError.at(
                field, f"is the date {time}, which needs valuation_date in the request"
            )
        if self.day_count != "30/360":
            return (time - today).days / (360 if self.day_count == "act/360" else 365)
        first = min(today.day, 30)  # the bond basis
        last = min(time.day, 30) if first == 30 else time.day
        return (360 * (time.year - today.year) + 30 * (time.month - today.month) + last - first) / 360

    def schedule(self, times: list[Any], field: str) -> np.ndarray:
        """Under 30/360 two dates may fall on the same time, so equal neighbours are let through."""
        years = np.array([self.years(time, f"{field}.{index}") for index, time in enumerate(times)], float)
        for index in np.flatnonzero(np.diff(years) < 0):
            message = f"times must increase, but {times[index + 1]} follows {times[index]}"
            raise InvalidRequestError.at(f"{field}.{index + 1}", message)
        return years

    def term_structure(self, term: float | Curve, field: str) -> TermStructure:
        if not isinstance(term, Curve):
            return TermStructure(np.ones(1), np.array([term]))
        knots, values = self.schedule(term.times, f"{field}.times"), np.array(term.values)
        if knots[0] < 0:
            raise InvalidRequestError.at(f"{field}.times.0", "is in the past; a curve starts today or later")
        least, most = (0, 100) if "volatility" in field else (-20, 20)
        for index in np.flatnonzero((values < least) | (values > most)):
            raise InvalidRequestError.at(f"{field}.values.{index}", f"must be from {least} to {most}")
        if "volatility" in field:
            total = values**2 * knots
            for index in np.flatnonzero(np.diff(total) < -1e-12 * total[1:]) + 1:
                message = (
                    f"total variance falls from {total[index - 1]:.6g} to {total[index]:.6g}; "
                    f"this volatility must be at least {np.sqrt(total[index - 1] / knots[index]):.6g}"
                )
                raise InvalidRequestError.at(f"{field}.values.{index}", message)
        useful = (knots > 0) | (knots == knots[-1])  # nothing has accumulated by time 0, whatever the value
        return TermStructure(knots[useful], values[useful])
