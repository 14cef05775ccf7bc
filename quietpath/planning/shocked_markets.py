"""A market after one of its inputs has moved.

A model may have thousands of inputs, so reading its whole market again for each would take quadratic time.
Only the part that holds the input is made anew, and the rest is shared with the market before the move.
"""

from dataclasses import replace
from typing import Any

import numpy as np

from quietpath.api.fields import Curve
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import Input, Path
from quietpath.api.models.market_data import read_market
from quietpath.market.curves import TermStructure
from quietpath.market.forwards import ForwardCurve
from quietpath.market.market import Market
from quietpath.planning.case import Case


def shocked_market(case: Case, spec: ModelSpec, moved: Input, amount: float) -> Market:
    """Return the market of `spec`, which is the case's model with one input moved by `amount`."""
    market, value = case.market, moved.value + amount
    spots, dividends = np.atleast_1d(np.array(spec.spot, float)), market.forwards[0].dividends
    match moved.path:
        case ("correlation", int(first), int(second)):
            correlation = market.correlation.copy()
            correlation[first, second] = correlation[second, first] = value
            return replace(market, correlation=correlation)
        case ("correlation",):
            return replace(market, correlation=spec.correlation_matrix())
        case ("volatility", *place) if spec.volatility_today is spec.volatility:
            return replace(
                market, volatilities=_moved(market.volatilities, spec.volatility, (*place,), value)
            )
        case ("spot", *_):
            market = replace(market, spot=market.spot + (spots - case.model.spot))
        case ("rate", *place):
            [rate] = _moved([market.rate], spec.rate, (*place,), value)
            market = replace(market, rate=rate)
            if quanto := market.quanto:
                pairs = zip(quanto.rates, quanto.is_domestic, strict=True)
                rates = [rate if is_domestic else own for own, is_domestic in pairs]
                market = replace(market, quanto=replace(quanto, rates=rates))
        case ("dividend_yield", *place):
            market = replace(market, yields=_moved(market.yields, spec.dividend_yield, (*place,), value))
        case ("quanto", "rate", *place) if market.quanto and spec.quanto_terms:
            rates = _moved(market.quanto.rates, spec.quanto_terms.rate, (*place,), value)
            market = replace(market, quanto=replace(market.quanto, rates=rates))
        case ("dividends", int(index), str(name), *asset):
            column = f"{name}s"
            numbers = getattr(dividends, column).copy()
            if (row := _place_among(len(numbers), index, len(spec.dividend_schedule))) >= 0:
                numbers[(row, *asset)] = value
            dividends = replace(dividends, **{column: numbers})
            market = replace(market, dividends=dividends.until(case.maturity))
        case _:  # one of a model's few parameters
            read = read_market(spec, case.request.read_calendar(), case.maturity, "model", like=market)
            return replace(read, spot=market.spot)

    own_rates = market.quanto.rates if market.quanto else [market.rate] * spots.size
    forwards = [
        ForwardCurve(spot, own_rate, own_yield, dividends, asset)
        for asset, (spot, own_rate, own_yield) in enumerate(zip(spots, own_rates, market.yields, strict=True))
    ]
    return replace(market, forwards=forwards)


def _moved(curves: list[TermStructure], given: Any, place: Path, value: float) -> list[TermStructure]:
    """Return each asset's curve, with `value` at `place` in the field that is `given` for one or for all."""
    if not isinstance(given, list):
        return [_moved_curve(curves[0], given, place, value)] * len(curves)
    asset = int(place[0])
    return [*curves[:asset], _moved_curve(curves[asset], given[asset], place, value), *curves[asset + 1 :]]


def _moved_curve(curve: TermStructure, given: float | Curve, place: Path, value: float) -> TermStructure:
    if not isinstance(given, Curve):
        return TermStructure.flat(value)
    values = curve.values.copy()
    if (pillar := _place_among(values.size, int(place[-1]), len(given.values))) >= 0:
        values[pillar] = value
    return TermStructure(curve.knots, values)


def _place_among(kept: int, index: int, given: int) -> int:
    """Return an entry's place once those that are not after today are dropped; it is negative for those."""
    return index - (given - kept)
