"""Rates and yields from what a desk holds: discount factors, forwards and a funding spread."""

from dataclasses import replace

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Curve
from quietpath.market.curves import TermStructure
from quietpath.market.forwards import ForwardCurve

_MOST_RATE = 20  # a year, as for a rate that is written out
_MOST_ITERATIONS, _ROUNDING = 100, 1e-14  # in the log of a forward
_TODAY_S_ROUNDING = 1e-9  # of a discount factor or a forward whose time is today

Term = float | Curve


def as_zero_rates(term: Term, calendar: Calendar, field: str) -> Term:
    """Return a rate or a yield with any discount factors turned into zero rates, at the same times."""
    if not (isinstance(term, Curve) and term.discount_factors):
        return term
    years, factors = calendar.times(term.times, f"{field}.times"), np.array(term.discount_factors)
    rates = _zero_rates(years, -np.log(factors), f"{field}.discount_factors", "1")
    return Curve.model_construct(times=term.times, values=rates.tolist())


def _zero_rates(years: np.ndarray, accrued: np.ndarray, field: str, today_s: str) -> np.ndarray:
    """Return the rates that accrue so much by each time. At a time of today, nothing may have accrued."""
    for pillar in np.flatnonzero((years == 0) & (np.abs(accrued) > _TODAY_S_ROUNDING)):
        raise InvalidRequestError.at(f"{field}.{pillar}", f"is for today, so it must be {today_s}")
    rates = accrued / np.where(years == 0, 1.0, years)
    for pillar in np.flatnonzero(np.abs(rates) > _MOST_RATE):
        message = f"implies {rates[pillar]:.0%} a year, which is past all meaning"
        raise InvalidRequestError.at(f"{field}.{pillar}", message)
    return rates


def implied_yield(curve: ForwardCurve, years: np.ndarray, forwards: np.ndarray, field: str) -> Curve:
    """Return the yield with which a forward curve passes through these forwards.

    With no cash dividends, one correction of yield x time by the log of each forward's miss is exact.
    """
    accrued = np.zeros(years.size)
    for _ in range(_MOST_ITERATIONS):
        rates = accrued / np.where(years == 0, 1.0, years)
        with_yield = replace(curve, dividend_yield=TermStructure(years, rates))
        misses = np.log(with_yield.at(years) / forwards)
        accrued = accrued + misses * with_yield.share_left(years)
        if np.abs(misses[years > 0]).max(initial=0) < _ROUNDING:
            rates = _zero_rates(years, np.where(years == 0, misses, accrued), field, "the spot")
            return Curve.model_construct(times=years.tolist(), values=rates.tolist())
    raise InvalidRequestError.at(field, "cannot be reached by any yield, beside these cash dividends")


def plus_spread(term: Term, field: str, spread: Term | None, spread_field: str, calendar: Calendar) -> Term:
    """Return the sum of a rate or a yield and a funding spread, which has the pillars of both."""
    if spread is None:
        return term
    if not (isinstance(term, Curve) or isinstance(spread, Curve)):
        return term + spread
    curves = calendar.rates(term, field), calendar.rates(spread, spread_field)
    years = np.unique(np.concatenate([each.knots for each in curves]))
    years = years[years > 0] if years[-1] > 0 else np.ones(1)
    values = sum(each.integral(years) for each in curves) / years
    return Curve.model_construct(times=years.tolist(), values=values.tolist())
