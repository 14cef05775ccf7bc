"""A model's spots, curves and dividends in years and arrays, one entry an asset."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.spec.calendar import Calendar, TermStructure
from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.models import BlackScholes, BlackScholesCir, Heston, Model


@dataclass(frozen=True)
class Market:
    spec: Model
    spot: np.ndarray
    rate: TermStructure
    yields: list[TermStructure]
    volatilities: list[TermStructure]  # under Heston, today's volatility
    dividend_times: np.ndarray  # of those after today and up to maturity
    dividend_amounts: np.ndarray  # [dividend, asset]
    warnings: list[str]

    @property
    def knots(self) -> np.ndarray:
        curves = [term for term in (self.rate, *self.yields, *self.volatilities) if term.knots.size > 1]
        return np.concatenate([np.zeros(0), *(curve.knots for curve in curves)])

    def average(self, maturity: float) -> tuple[float, np.ndarray, np.ndarray]:
        """The flat rate, yields and volatilities that match the curves at maturity."""
        end = np.array([max(maturity, 1e-9)])
        yields = np.concatenate([term.integral(end) / end for term in self.yields])
        variances = np.concatenate([term.integral(end, power=2) / end for term in self.volatilities])
        return float((self.rate.integral(end) / end)[0]), yields, np.sqrt(variances)


def read_market(spec: Model, calendar: Calendar, maturity: float, field: str = "model") -> Market:
    def each_asset(name: str, value: Any) -> list[TermStructure]:
        if isinstance(value, list):
            return [calendar.term_structure(term, f"{field}.{name}.{i}") for i, term in enumerate(value)]
        return [calendar.term_structure(value, f"{field}.{name}")] * spec.assets

    rate = calendar.term_structure(spec.rate, f"{field}.rate")
    yields = each_asset("dividend_yield", spec.dividend_yield)
    volatilities = each_asset("volatility", spec.v0**0.5 if isinstance(spec, Heston) else spec.volatility)
    rates = {"rate": [rate], "dividend_yield": yields}
    if isinstance(spec, BlackScholesCir):
        rates["rate_mean"] = each_asset("rate_mean", spec.rate_mean)

    warnings = []
    for name, terms in (rates | {"volatility": volatilities}).items():
        largest = max(np.abs(term.values).max() for term in terms)
        if name in rates and largest * maturity > 100:
            message = (
                f"{largest:g} a year compounds past all meaning in {maturity:g} years; 5% is written 0.05"
            )
            raise InvalidRequestError.at(f"{field}.{name}", message)
        if largest > (1 if name in rates else 5) and hasattr(spec, name):
            warnings.append(
                f"{field}.{name} is {largest:g}, which means {largest:.0%}. "
                f"If it was typed in percent, write {largest / 100:g}."
            )

    dividends = spec.dividends if isinstance(spec, BlackScholes) else []
    times = calendar.schedule([dividend.time for dividend in dividends], f"{field}.dividends")
    amounts = np.array([np.broadcast_to(dividend.amount, spec.assets) for dividend in dividends], float)
    due = (times > 0) & (times <= maturity)
    if not due.all():
        warnings.append(
            f"{np.sum(~due)} of {field}.dividends went ex by today or fall after maturity, "
            "and do not affect the price."
        )
    spot = np.atleast_1d(np.array(spec.spot, float))
    amounts = amounts.reshape(-1, spec.assets)[due]
    return Market(spec, spot, rate, yields, volatilities, times[due], amounts, warnings)
