"""Reading a model's spots, curves and dividends into a `Market`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.base import ModelSpec, of_asset
from quietpath.market.curves import TermStructure
from quietpath.market.forwards import Dividends, ForwardCurve
from quietpath.market.market import Market, Quanto
from quietpath.market.surfaces import ImpliedSurface

_MOST_GROWTH = 100  # rate x maturity; the squares of larger growths come close to overflow
# From these sizes on, a number was probably typed in percent.
_LIKELY_PERCENT_RATE = 0.5
_LIKELY_PERCENT_VOLATILITY = 3
_LIKELY_PERCENT_FX_VOLATILITY = 1


def read_market(
    spec: ModelSpec, calendar: Calendar, maturity: float, field: str, like: Market | None = None
) -> Market:
    """Return the market that a model describes, with its times in years.

    After a bump, the surfaces are those of `like`, the base market.
    """

    def each_asset(read: Callable[[Any, str], TermStructure], name: str, terms: Any) -> list[TermStructure]:
        if isinstance(terms, list):
            return [read(term, f"{field}.{name}.{asset}") for asset, term in enumerate(terms)]
        return [read(terms, f"{field}.{name}")] * spec.assets

    def own_rate(term: Any, name: str) -> TermStructure:
        return rate if term is None else calendar.rates(term, name)

    rate = calendar.rates(spec.rate, f"{field}.rate")
    yields = each_asset(calendar.rates, "dividend_yield", spec.dividend_yield)
    spot, dividends = np.atleast_1d(np.array(spec.spot, float)), read_dividends(spec, calendar, field)
    quanto, own_rates = None, [rate] * spec.assets
    if terms := spec.quanto_terms:
        own_rates = each_asset(own_rate, "quanto.rate", terms.rate)
        is_domestic = np.array([of_asset(terms.rate, asset) is None for asset in range(spec.assets)])
        quanto = Quanto(
            own_rates, ~is_domestic * np.multiply(terms.correlation, terms.fx_volatility), is_domestic
        )
    forwards = [ForwardCurve(spot[i], own_rates[i], yields[i], dividends, i) for i in range(spec.assets)]
    if like and like.surfaces:
        surfaces, volatilities = like.surfaces, like.volatilities
    elif spec.surfaces:
        given = zip(spec.surfaces.items(), forwards, strict=True)
        surfaces = [surface.read(calendar, forward, f"{field}.{name}") for (name, surface), forward in given]
        volatilities = [surface.guide(forward) for surface, forward in zip(surfaces, forwards, strict=True)]
    else:
        surfaces, volatilities = [], each_asset(calendar.volatilities, "volatility", spec.volatility_today)

    warnings = _check_rates(spec, rate, yields, quanto, maturity, field)
    warnings += _volatility_warnings(spec, volatilities, field)
    last_quotes = [surface.expiries[-1] for surface in surfaces if isinstance(surface, ImpliedSurface)]
    if unused := len(spec.dividend_schedule) - np.sum(dividends.times <= max([maturity, *last_quotes])):
        warnings.append(
            f"{unused} of {field}.dividends went ex by today or fall after maturity, "
            "and do not affect the price."
        )
    return Market(
        spot=spot,
        rate=rate,
        yields=yields,
        volatilities=volatilities,
        correlation=spec.correlation_matrix(),
        dividends=dividends.until(maturity),
        quanto=quanto,
        forwards=forwards,
        surfaces=surfaces,
        warnings=warnings,
    )


def read_dividends(spec: ModelSpec, calendar: Calendar, field: str) -> Dividends:
    schedule = spec.dividend_schedule
    times = calendar.times([dividend.time for dividend in schedule], f"{field}.dividends", calendar.ex_time)
    amounts, fractions = np.zeros((2, times.size, spec.assets))
    for row, dividend in enumerate(schedule):
        amounts[row], fractions[row] = dividend.amount or 0.0, dividend.fraction or 0.0
    return Dividends(times[times > 0], amounts[times > 0], fractions[times > 0])


def _check_rates(
    spec: ModelSpec,
    rate: TermStructure,
    yields: list[TermStructure],
    quanto: Quanto | None,
    maturity: float,
    field: str,
) -> list[str]:
    """Refuse any rate that would overflow, and return a warning for each that seems typed in percent."""
    largest_rates = {"rate": _largest([rate]), "dividend_yield": _largest(yields), **spec.other_rates}
    if quanto:
        largest_rates["quanto.rate"] = _largest(quanto.rates)
    warnings = []
    for name, largest in largest_rates.items():
        if largest * maturity > _MOST_GROWTH:
            message = f"{largest:g} a year compounds past all meaning in {maturity:g} years"
            raise InvalidRequestError.at(f"{field}.{name}", f"{message}; 5% is written 0.05")
        if largest >= _LIKELY_PERCENT_RATE:
            warnings.append(_typed_in_percent(f"{field}.{name}", largest))
    return warnings


def _volatility_warnings(spec: ModelSpec, volatilities: list[TermStructure], field: str) -> list[str]:
    """Return a warning for each volatility or variance that seems to be typed in percent."""
    warnings = []
    if hasattr(spec, "volatility") and (largest := _largest(volatilities)) >= _LIKELY_PERCENT_VOLATILITY:
        warnings.append(_typed_in_percent(f"{field}.volatility", largest))
    for name, largest in spec.variances.items():
        if largest >= _LIKELY_PERCENT_VOLATILITY:
            warnings.append(
                f"{field}.{name} is a variance, so {largest:g} means a volatility of {largest**0.5:.0%}. "
                f"For a volatility of {largest:g}%, write {(largest / 100) ** 2:g}."
            )
    if (terms := spec.quanto_terms) and np.max(terms.fx_volatility) > _LIKELY_PERCENT_FX_VOLATILITY:
        warnings.append(_typed_in_percent(f"{field}.quanto.fx_volatility", np.max(terms.fx_volatility)))
    return warnings


def _largest(curves: list[TermStructure]) -> float:
    return max(np.abs(curve.values).max() for curve in curves)


def _typed_in_percent(field: str, value: float) -> str:
    return (
        f"{field} is {value:g}, which means {value:.0%}. If it was typed in percent, write {value / 100:g}."
    )
