"""Requests that releases de39bf6 and bffc029 stored, with the terms that those releases assumed written in.

Whether a running trade states its `breached` or `missed_coupons` is checked on admission alone. A stored job
is not admitted again, so it needs no change for those: what it leaves out is still false, or zero.
"""

import datetime
from collections.abc import Iterator
from typing import Any

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.parsing import validate
from quietpath.api.products.knocked import Knocked
from quietpath.api.products.script import Script
from quietpath.api.requests import PriceRequest
from quietpath.api.time_text import read_time
from quietpath.market.exchanges import AMBIGUOUS_CODES
from quietpath.planning.timeline import build_timeline

Fields = dict[str, Any]

_CONVENTIONS = "valuation_date", "day_count", "calendar"


def migrated_recipe(stored: Fields) -> Fields:
    """Return a request with a correlation of 0 where it had none, and with Japan's code for TSE and OSE."""
    request = _with_correlations(stored)
    if isinstance(code := request.get("calendar"), str) and code in AMBIGUOUS_CODES:
        request["calendar"] = "XJPX"
    return request


def migrated_job(stored: Fields) -> Fields:
    """Return the request of a price, a comparison or a portfolio that an earlier release accepted."""
    request = migrated_recipe(stored)
    conventions = {name: request[name] for name in _CONVENTIONS if name in request}
    for trade in request.get("positions", [request]):
        spot = _spot(request["model"]["spot"], trade.get("assets"))
        trade["product"] = _migrated_product(trade["product"], spot, conventions)
    return request


def _with_correlations(part: Any) -> Any:
    """Return a copy in which every model of several assets has a correlation, a policy's model included."""
    if isinstance(part, list):
        return [_with_correlations(each) for each in part]
    if not isinstance(part, dict):
        return part
    copy = {name: _with_correlations(each) for name, each in part.items()}
    if isinstance(model := copy.get("model"), dict) and isinstance(model["spot"], list) and model["spot"][1:]:
        model.setdefault("correlation", 0.0)
    return copy


def _spot(spots: float | list[float], assets: list[int] | None) -> float | list[float]:
    return [spots[asset] for asset in assets] if assets and isinstance(spots, list) else spots


def _migrated_product(product: Fields, spot: float | list[float], conventions: Fields) -> Fields:
    """Return the product as the release read it. That depends on the spots, and on no other market data."""
    model = {"type": "black_scholes", "spot": spot, "rate": 0, "volatility": 0.2}

    def read(terms: Fields) -> PriceRequest:
        return validate(_with_correlations({"model": model, "product": terms, **conventions}), PriceRequest)

    request = read(product)
    spec, calendar = request.product, request.read_calendar()
    if isinstance(spec, Script):
        product = product | {"events": list(_events_to_come(spec, product["events"], calendar))}
    if isinstance(spec, Knocked) and _was_taken_to_be_hit(spec, spot, calendar):
        product = product | {"monitoring": [0.0]}
    if calendar.has_pauses:
        try:
            build_timeline(read(product))
        except InvalidRequestError:  # its dates are out of order, which the day count hid from the release
            return _in_years(product, calendar)
    return product


def _events_to_come(script: Script, written: list[Fields], calendar: Calendar) -> Iterator[Fields]:
    """Yield the events without their past times. The release left out whatever those had fixed."""
    for event, fields in zip(script.events, written, strict=True):
        if not isinstance(event.times, list):
            yield fields
            continue
        pairs = zip(event.times, fields["times"], strict=True)
        if to_come := [text for time, text in pairs if calendar.event_time(time, "times") >= 0]:
            yield fields | {"times": to_come}


def _was_taken_to_be_hit(spec: Knocked, spot: float | list[float], calendar: Calendar) -> bool:
    """Return whether a spot beyond the barrier was a hit only because `breached` was left out."""
    is_beyond = spec.is_beyond(spot[0] if isinstance(spot, list) else spot)
    if spec.breached is not None or spec.watches_continuously or not is_beyond:
        return False
    if isinstance(spec.monitoring, list):
        return calendar.years(spec.monitoring[0], "monitoring") <= 0
    return spec.monitoring != 1


def _in_years(part: Any, calendar: Calendar) -> Any:
    """Return a copy with each date and timestamp as the day count's years."""
    if isinstance(part, list):
        return [_in_years(each, calendar) for each in part]
    if isinstance(part, dict):
        return {name: _in_years(each, calendar) for name, each in part.items()}
    try:
        time = read_time(part)
    except ValueError:
        return part
    return calendar.years(time, "product") if isinstance(time, datetime.date) else part
