"""One asset's quotes, resolved into the rates, the yield and the implied surface that a plain model has."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.models.base import ModelSpec, of_asset
from quietpath.api.models.inputs import Path
from quietpath.api.models.market_data import read_dividends
from quietpath.api.models.quoted_surfaces import DeltaSurface, PriceSurface
from quietpath.api.models.surface import VolatilitySurface
from quietpath.api.traits import ModelTrait
from quietpath.market.curves import TermStructure
from quietpath.market.forwards import ForwardCurve
from quietpath.quotes.carry import Term, as_zero_rates, implied_yield, plus_spread
from quietpath.quotes.delta_surfaces import by_strike
from quietpath.quotes.price_surfaces import QuotedChain, quoted_chain
from quietpath.quotes.stale_expiries import stale_expiries


@dataclass(frozen=True)
class QuotedAsset:
    """One asset of a model as it was written."""

    model: ModelSpec
    number: int
    field: str  # of the model

    def path(self, *names: str) -> Path:
        """Return the path of the asset's entry in one of the model's fields."""
        return (*names, self.number) if isinstance(self._whole(names), list) else names

    def name(self, *names: str) -> str:
        return ".".join(map(str, (self.field, *self.path(*names))))

    def given(self, *names: str) -> Any:
        """Return the asset's entry in one of the model's fields, or None."""
        return of_asset(self._whole(names), self.number)

    def _whole(self, names: tuple[str, ...]) -> Any:
        holder: Any = self.model
        for name in names:
            holder = getattr(holder, name, None)
        return holder

    @property
    def takes_forwards_from_parity(self) -> bool:
        has_no_carry = self.given("dividend_yield") is None and self.given("forwards") is None
        return has_no_carry and isinstance(self.given("surface"), PriceSurface)


@dataclass(frozen=True)
class ResolvedAsset:
    """A term that needed no resolving is the very object that was given."""

    quoted: QuotedAsset
    rate: Term  # that discounts
    own_rate: Term | None  # of a quanto's own currency
    dividend_yield: Term
    surface: VolatilitySurface | None
    forward: ForwardCurve
    chain: QuotedChain | None


def resolved_asset(
    asset: QuotedAsset, calendar: Calendar, unmoved: ResolvedAsset | None = None
) -> ResolvedAsset:
    """Return the asset's plain terms. After a small move, it keeps the quotes that it had `unmoved`."""
    _check_rates_are_known(asset)

    def zero_rates(*names: str) -> Any:
        return as_zero_rates(asset.given(*names), calendar, asset.name(*names))

    rate, own_rate, given_yield = (
        zero_rates("rate"),
        zero_rates("quanto", "rate"),
        zero_rates("dividend_yield"),
    )
    dividend_yield: Term = 0.0 if given_yield is None else given_yield
    curve = written_curve(asset, calendar)
    if forwards := asset.given("forwards"):
        years = _forward_times(forwards.times, calendar, f"{asset.name('forwards')}.times")
        dividend_yield = implied_yield(
            curve, years, np.array(forwards.values), f"{asset.name('forwards')}.values"
        )
        curve = _with_yield(curve, dividend_yield, calendar)

    surface, field = asset.given("surface"), asset.name("surface")
    chain = unmoved.chain if unmoved else None
    if isinstance(surface, PriceSurface):
        has_forwards = not asset.takes_forwards_from_parity
        chain = chain.moved(curve) if chain else _sound_chain(surface, curve, has_forwards, calendar, field)
        if not has_forwards:
            dividend_yield = parity_yield(chain, curve, chain.chain.forwards)
            curve = _with_yield(curve, dividend_yield, calendar)
        surface = chain.as_implied()
    elif isinstance(surface, DeltaSurface):
        surface = by_strike(surface, curve, calendar, field, like=unmoved.surface if unmoved else None)
    elif surface and surface.moneyness:
        strikes = [np.multiply(each, curve.spot).tolist() for each in surface.moneyness]
        surface = surface.model_copy(update={"strikes": strikes, "moneyness": []})

    rate = funded(asset, rate, "rate", calendar)
    if own_rate is None:  # so that its forward, which grows at the rate, stays as it was
        dividend_yield = funded(asset, dividend_yield, "dividend_yield", calendar)
    return ResolvedAsset(asset, rate, own_rate, dividend_yield, surface, curve, chain)


def _sound_chain(
    surface: PriceSurface, curve: ForwardCurve, has_forwards: bool, calendar: Calendar, field: str
) -> QuotedChain:
    """Return the surface's chain, without any expiry that would give a stale forward."""
    stale: dict[float, str] = {}
    while True:
        chain = quoted_chain(surface, curve, has_forwards, calendar, field, stale)
        if has_forwards:
            return chain
        implied = _with_yield(curve, parity_yield(chain, curve, chain.chain.forwards), calendar)
        if not (more := stale_expiries(chain, curve, implied, calendar)):
            return chain
        stale |= more


def written_curve(asset: QuotedAsset, calendar: Calendar) -> ForwardCurve:
    """Return the asset's forward curve by its rate, its dividends and any yield that is written."""

    def read(*names: str) -> TermStructure:
        return calendar.rates(
            as_zero_rates(asset.given(*names) or 0.0, calendar, asset.name(*names)), asset.name(*names)
        )

    own_rate = read("rate") if asset.given("quanto", "rate") is None else read("quanto", "rate")
    dividends = read_dividends(asset.model, calendar, asset.field)
    return ForwardCurve(asset.given("spot"), own_rate, read("dividend_yield"), dividends, asset.number)


def parity_yield(chain: QuotedChain, curve: ForwardCurve, forwards: np.ndarray) -> Term:
    """Return the yield that gives these forwards, at those of the chain's expiries that have quotes."""
    quoted = chain.quoted_expiries
    years = chain.chain.prices.options.expiries[quoted]
    try:
        return implied_yield(curve, years, forwards[quoted], chain.field)
    except InvalidRequestError:
        message = f"imply a first forward of {forwards[quoted[0]]:.6g}, which no yield reaches from the spot"
        raise InvalidRequestError.at(f"{chain.field}.quotes", message) from None


def funded(asset: QuotedAsset, term: Term, name: str, calendar: Calendar) -> Term:
    """Return the rate or the yield that is called `name`, plus any funding spread."""
    spread_field = asset.name("funding_spread")
    spread = as_zero_rates(asset.given("funding_spread"), calendar, spread_field)
    return plus_spread(term, asset.name(name), spread, spread_field, calendar)


def _with_yield(curve: ForwardCurve, dividend_yield: Term, calendar: Calendar) -> ForwardCurve:
    return replace(curve, dividend_yield=calendar.rates(dividend_yield, ""))


def _forward_times(times: list[Any], calendar: Calendar, field: str) -> np.ndarray:
    years = calendar.times(times, field)
    if years[0] < 0 or years[-1] == 0:
        raise InvalidRequestError.at(f"{field}.0", "is not after today; leave out its forward")
    for pillar in np.flatnonzero(np.diff(years) == 0) + 1:
        raise InvalidRequestError.at(f"{field}.{pillar}", "is the same time as the one before it")
    return years


def _check_rates_are_known(asset: QuotedAsset) -> None:
    if ModelTrait.DETERMINISTIC_RATES in asset.model.traits:
        return
    names = [name for name in ("forwards", "funding_spread") if asset.given(name) is not None]
    for name in [*names, *["surface"] * asset.takes_forwards_from_parity]:
        message = f"does not serve {asset.model.type}, whose rate is not a curve; give dividend_yield alone"
        raise InvalidRequestError.at(asset.name(name), message)
