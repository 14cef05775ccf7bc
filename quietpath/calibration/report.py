"""Each quote as it was written, beside the fit."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from quietpath.api import time_text
from quietpath.api.calibration import FittedQuote
from quietpath.market.surfaces import ImpliedSurface
from quietpath.numerics.arrays import Vector
from quietpath.quotes.assets import QuotedAsset
from quietpath.quotes.models import ResolvedModel
from quietpath.quotes.price_surfaces import QuotedChain

_TOO_FAR = "is too far from the money to have a price"
_NO_TWIN = "is in the money, with no good quote out of the money at its strike"


class AssetFit(NamedTuple):
    quotes: ImpliedSurface  # those that were kept
    volatilities: Vector  # the model's, at each of them
    parameters: dict[str, float]
    warnings: list[str]


def quotes_of(model: ResolvedModel, asset: int, fit: AssetFit, label: int | str) -> list[FittedQuote]:
    """Return an asset's quotes in the order of its surface."""
    implied, chain = list(_implied_quotes(model, asset, fit)), model.assets[asset].chain
    return [
        FittedQuote(asset=label, **each) for each in (_option_quotes(chain, implied) if chain else implied)
    ]


def _implied_quotes(model: ResolvedModel, asset: int, fit: AssetFit) -> Iterator[dict[str, Any]]:
    surface, field = model.assets[asset].surface, QuotedAsset(model.plain, asset, model.field).name("surface")
    assert surface
    fitted = dict(zip(fit.quotes.names, fit.volatilities.tolist(), strict=True))
    reasons = {each.name: each.reason for each in fit.quotes.dropped}
    years = model.calendar.event_times(surface.times, f"{field}.times").tolist()
    for row, volatilities in enumerate(surface.volatilities):
        for column, volatility in enumerate(volatilities):
            name = f"{field}.volatilities.{row}.{column}"
            if volatility is not None:
                yield {
                    "time": years[row],
                    "expiry": _as_written(surface.times[row]),
                    "strike": surface.strikes_of(row)[column],
                    "market": volatility,
                    "spread": surface.spreads[row][column] if surface.spreads else None,
                    "fitted": fitted.get(name),
                    "dropped": None if name in fitted else reasons.get(name, _TOO_FAR),
                }


def _option_quotes(quoted: QuotedChain, implied: list[dict[str, Any]]) -> Iterator[dict[str, Any]]:
    """Yield each option's quote. One in the money shares the volatility and the fate of its twin."""
    chain, places = quoted.chain, quoted.places.tolist()
    used = {places[quote]: each for quote, each in zip(chain.used, implied, strict=True)}
    twins = {place: places[twin] for place, twin in zip(places, chain.prices.twins, strict=True) if twin >= 0}
    for place, quote in enumerate(quoted.surface.quotes):
        at_its_strike = used.get(place) or used.get(twins.get(place, -1), {})
        dropped = quoted.reasons.get(place)
        if not dropped and (at_its_strike.get("dropped") or not at_its_strike):
            is_own = place in used or at_its_strike.get("dropped") == _TOO_FAR
            dropped = at_its_strike["dropped"] if is_own else _NO_TWIN
        yield {name: at_its_strike.get(name) for name in ("market", "spread", "fitted")} | {
            "time": float(quoted.years[place]),
            "expiry": _as_written(quote.expiry),
            "strike": quote.strike,
            "option": quote.option,
            "dropped": dropped,
        }


def _as_written(time: Any) -> float | str:
    return time if isinstance(time, int | float) else time_text.write(time)
