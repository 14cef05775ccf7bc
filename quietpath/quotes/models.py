"""A model as it was quoted, and the plain one that the engine prices in its place."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.fields import Curve
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.quoted_surfaces import DeltaSurface
from quietpath.api.models.surface import VolatilitySurface
from quietpath.market.surfaces import dropped_warning
from quietpath.quotes.assets import QuotedAsset, ResolvedAsset, resolved_asset

_NOTABLE_YIELD = 0.5  # a year, as for a rate that seems to be typed in percent
_NOTABLE_CARRY = 0.01  # yield x time. Less is a matter of minutes between the spot and the quotes


def is_quoted(model: ModelSpec) -> bool:
    """Return whether a model has any form that must be resolved."""
    if model.forwards is not None or model.funding_spread is not None:
        return True
    terms = [model.rate, *_entries(model.dividend_yield)]
    terms += [each for each in _entries(model.quanto_terms.rate) if each] if model.quanto_terms else []
    if any(each is None or (isinstance(each, Curve) and each.discount_factors) for each in terms):
        return True
    return any(not isinstance(each, VolatilitySurface) or each.moneyness for each in model.surfaces.values())


def _entries(given: Any) -> list[Any]:
    return given if isinstance(given, list) else [given]


@dataclass(frozen=True)
class ResolvedModel:
    written: ModelSpec
    assets: list[ResolvedAsset]
    calendar: Calendar
    field: str

    @classmethod
    def of(cls, model: ModelSpec, calendar: Calendar, field: str, chains: Any = None) -> "ResolvedModel":
        """Resolve a model. One with no surfaces may be given its market's `chains`, for their forwards."""
        quoted = model if chains is None else model.model_copy(update={"surface": chains})
        assets = [resolved_asset(QuotedAsset(quoted, each, field), calendar) for each in range(model.assets)]
        return cls(model, assets, calendar, field)

    @cached_property
    def plain(self) -> ModelSpec:
        """Return the model that the engine prices."""
        model = self.written
        fields: dict[str, Any] = {"rate": self.assets[0].rate, "forwards": None, "funding_spread": None}
        fields["dividend_yield"] = self._by_asset(model.dividend_yield, "dividend_yield")
        if model.surfaces:
            fields["surface"] = self._by_asset(vars(model)["surface"], "surface")
        if quanto := model.quanto_terms:
            fields["quanto"] = quanto.model_copy(update={"rate": self._by_asset(quanto.rate, "own_rate")})
        return model.model_copy(update=fields)

    def _by_asset(self, given: Any, name: str) -> Any:
        """Return a field with each asset's resolved term; or as it was given, if none needed resolving."""
        terms = [getattr(each, name) for each in self.assets]
        if all(term is given for term in terms):
            return given
        return terms if isinstance(self.written.spot, list) else terms[0]

    @cached_property
    def written_names(self) -> dict[str, str]:
        """Return the field that was written, for each field of the plain model that was not."""
        names: dict[str, str] = {}
        for asset in self.assets:
            quoted, plain = asset.quoted, QuotedAsset(self.plain, asset.quoted.number, self.field)
            surface, field = quoted.given("surface"), plain.name("surface")
            if asset.chain:
                places = iter(asset.chain.places[asset.chain.chain.used])
                origins = [
                    [f"quotes.{next(places)}" for _ in row] for row in asset.chain.as_implied().volatilities
                ]
                names |= {
                    f"{field}.{name}": f"{field}.quotes" for name in ("times", "strikes", "volatilities")
                }
            elif isinstance(surface, DeltaSurface) and asset.surface:
                origins = [[f"atm.{row}"] * len(own) for row, own in enumerate(asset.surface.volatilities)]
                names |= {f"{field}.{name}": field for name in ("strikes", "volatilities")}
            else:
                origins = []
                names |= {f"{field}.strikes": f"{field}.moneyness"} if surface and surface.moneyness else {}
            for row, own in enumerate(origins):
                names |= {
                    f"{field}.volatilities.{row}.{column}": f"{field}.{each}"
                    for column, each in enumerate(own)
                }
        return names

    @property
    def quoted_prices(self) -> int:
        """Return how many bids, asks and prices of options it has, at most."""
        return sum(2 * each.chain.surface.size for each in self.assets if each.chain)

    @property
    def has_implied_yields(self) -> bool:
        return any(
            each.quoted.given("forwards") or each.quoted.takes_forwards_from_parity for each in self.assets
        )

    @property
    def warnings(self) -> list[str]:
        found = []
        for asset in self.assets:
            found += dropped_warning(asset.chain.dropped) if asset.chain else []
            found += _yield_warning(asset) if self.has_implied_yields else []
        return found


def _yield_warning(asset: ResolvedAsset) -> list[str]:
    """Return a warning if an asset's forwards are so far from its spot that one of them may be mistyped."""
    yields, quoted = asset.forward.dividend_yield, asset.quoted
    sizes = np.abs(yields.values)
    for pillar in np.flatnonzero((sizes >= _NOTABLE_YIELD) & (sizes * yields.knots >= _NOTABLE_CARRY)):
        source = "surface" if quoted.takes_forwards_from_parity else "forwards"
        source = source if quoted.given(source) else "dividend_yield"
        return [
            f"{quoted.name(source)} implies a yield of {yields.values[pillar]:.0%} a year, up to "
            f"{yields.knots[pillar]:.4g} years. Check it against {quoted.name('spot')}."
        ]
    return []
