"""Reading a model's spots, curves and dividends into a `Market`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.base import ModelSpec
from quietpath.market.curves import TermStructure
from quietpath.market.market import Market

_MOST_GROWTH = 100  # rate x maturity; the squares of larger growths come close to overflow
_LIKELY_PERCENT_RATE = 1  # above 100% a year, a rate was probably typed in percent
_LIKELY_PERCENT_VOLATILITY = 5  # and so was a volatility above 500%


def read_market(spec: ModelSpec, calendar: Calendar, maturity: float, field: str) -> Market:
    def each_asset(read: Callable[[Any, str], TermStructure], name: str, terms: Any) -> list[TermStructure]:
        if isinstance(terms, list):
            return [read(term, f"{field}.{name}.{asset}") for asset, term in enumerate(terms)]
        return [read(terms, f"{field}.{name}")] * spec.assets

    rate = calendar.rates(spec.rate, f"{field}.rate")
    yields = each_asset(calendar.rates, "dividend_yield", spec.dividend_yield)
    volatilities = each_asset(calendar.volatilities, "volatility", spec.volatility_today)

    warnings = []
    largest_rates = {"rate": _largest([rate]), "dividend_yield": _largest(yields), **spec.other_rates}
    for name, largest in largest_rates.items():
        if largest * maturity > _MOST_GROWTH:
            message = f"{largest:g} a year compounds past all meaning in {maturity:g} years"
            raise InvalidRequestError.at(f"{field}.{name}", f"{message}; 5% is written 0.05")
        if largest > _LIKELY_PERCENT_RATE:
            warnings.append(_typed_in_percent(f"{field}.{name}", largest))
    if "volatility" in type(spec).model_fields and _largest(volatilities) > _LIKELY_PERCENT_VOLATILITY:
        warnings.append(_typed_in_percent(f"{field}.volatility", _largest(volatilities)))

    dividends = spec.cash_dividends
    times = calendar.times([dividend.time for dividend in dividends], f"{field}.dividends")
    amounts = np.array([np.broadcast_to(dividend.amount, spec.assets) for dividend in dividends], float)
    due = (times > 0) & (times <= maturity)
    if not due.all():
        warnings.append(
            f"{np.sum(~due)} of {field}.dividends went ex by today or fall after maturity, "
            "and do not affect the price."
        )
    return Market(
        spot=np.atleast_1d(np.array(spec.spot, float)),
        rate=rate,
        yields=yields,
        volatilities=volatilities,
        correlation=spec.correlation_matrix(),
        dividend_times=times[due],
        dividend_amounts=amounts.reshape(-1, spec.assets)[due],
        warnings=warnings,
    )


def _largest(curves: list[TermStructure]) -> float:
    return max(np.abs(curve.values).max() for curve in curves)


def _typed_in_percent(field: str, value: float) -> str:
    return (
        f"{field} is {value:g}, which means {value:.0%}. If it was typed in percent, write {value / 100:g}."
    )
