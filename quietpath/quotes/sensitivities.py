"""The slopes that take sensitivities from the plain model's inputs to what was quoted, by the chain rule.

    dV / d(quoted number) = the sum over the plain inputs of  dV / d(input) x d(input) / d(quoted number)

The slopes are central differences of the resolution, which has no paths in it. A chain has too many prices
for that, but each moves only its own volatility and its forward. A strike is no input of the plain model, so
one that moves is taken to slide along its smile:

    d(volatility at the old strike) = d(volatility) - the smile's slope x d(log strike)
"""

from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np
from scipy import sparse
from scipy.interpolate import CubicSpline

from quietpath.api.fields import Curve
from quietpath.api.models.base import of_asset
from quietpath.api.models.inputs import Input, market_inputs, numbers_in, with_number
from quietpath.api.models.quantities import Quantity
from quietpath.api.models.quoted_surfaces import DeltaSurface
from quietpath.api.models.surface import VolatilitySurface
from quietpath.pauses import pause_point
from quietpath.quotes.assets import QuotedAsset, ResolvedAsset, funded, parity_yield, resolved_asset
from quietpath.quotes.carry import Term
from quietpath.quotes.delta_surfaces import QUOTES
from quietpath.quotes.models import ResolvedModel

Slopes = dict[str, float]  # of the plain inputs that move, by name

_BUMP = 1e-6  # relative to a price or a discount factor; absolute for a rate or a volatility
_ROUNDING = 1e-14  # in a rate or a volatility
_ANY = Quantity()


@dataclass(frozen=True)
class QuotedInputs:
    """The numbers of a model as it was written."""

    names: list[str]
    slopes: sparse.csc_array  # [quoted number, plain input]


def quoted_inputs(model: ResolvedModel) -> QuotedInputs:
    slopes, resolved = defaultdict[str, Slopes](dict), set[str]()
    inputs = [each.name for each in market_inputs(model.plain)]
    for asset in model.assets:
        terms = _Terms(model, asset, inputs)
        resolved.update(terms.resolved_names)
        for name, own in terms.slopes():
            slopes[name] |= own
    as_written = {name: {name: 1.0} | slopes.pop(name, {}) for name in inputs if name not in resolved}
    rows, places = as_written | slopes, {name: place for place, name in enumerate(inputs)}
    matrix = sparse.dok_array((len(rows), len(inputs)))
    for row, own in enumerate(rows.values()):
        for name, slope in own.items():
            matrix[row, places[name]] = slope
    return QuotedInputs(list(rows), matrix.tocsc())


class _Terms:
    """Those of one asset's plain inputs that were resolved from others."""

    def __init__(self, model: ResolvedModel, asset: ResolvedAsset, inputs: list[str]) -> None:
        self.asset, self.quoted, self.calendar = asset, asset.quoted, model.calendar
        plain = QuotedAsset(model.plain, self.quoted.number, model.field)
        fields = {
            "dividend_yield": ("dividend_yield",),
            "own_rate": ("quanto", "rate"),
            "surface": ("surface",),
        }
        if self.quoted.number == 0:  # since all the assets share it
            fields["rate"] = ("rate",)
        self.names: dict[str, list[str]] = {}  # of the inputs, by the term that they belong to
        for term, path in fields.items():
            is_as_given = plain.given(*path) is self.quoted.given(*path) and plain.path(
                *path
            ) == self.quoted.path(*path)
            if not is_as_given and plain.given(*path) is not None:
                self.names[term] = [name for name in inputs if f"{name}.".startswith(f"{plain.name(*path)}.")]
        self.smile_slopes = (
            _smile_slopes(asset.surface) if "surface" in self.names and asset.surface else None
        )

    @property
    def resolved_names(self) -> list[str]:
        """Return the names of the inputs that were not written as they stand."""
        has_its_volatilities = isinstance(self.quoted.given("surface"), VolatilitySurface)
        terms = self.names.keys() - {"surface"} if has_its_volatilities else self.names
        return [name for term in terms for name in self.names[term]]

    def slopes(self) -> Iterator[tuple[str, Slopes]]:
        """Yield each number that was written for this asset, with the slopes of the resolved inputs in it."""
        for number, is_a_price in self._written_numbers():
            pause_point()
            if self._is_fixed_today(number):
                yield number.name, {}
                continue
            bump = _BUMP * (number.value if is_a_price and number.value else 1.0)
            up, down = (self._after(number, move) for move in (bump, -bump))
            changes = {term: self._numbers(up, term) - self._numbers(down, term) for term in self.names}
            yield number.name, self._named(changes, 2 * bump)
        if self.asset.chain:
            yield from self._slopes_in_prices()

    def _written_numbers(self) -> Iterator[tuple[Input, bool]]:
        """Yield the numbers that the asset's terms are resolved from, and whether each is a price."""
        quoted = self.quoted
        carry = "forwards" if quoted.given("forwards") else "dividend_yield"
        for path in ("spot",), (carry,), ("rate",), ("quanto", "rate"), ("funding_spread",):
            for number in numbers_in(quoted.path(*path), quoted.given(*path), _ANY):
                yield number, path[0] in ("spot", "forwards") or "discount_factors" in number.path
        for place, dividend in enumerate(quoted.model.dividend_schedule):
            for name in ("amount", "fraction"):
                given = getattr(dividend, name)
                own = ("dividends", place, name, *([quoted.number] if isinstance(given, list) else []))
                for number in numbers_in(own, of_asset(given, quoted.number), _ANY):
                    yield number, name == "amount"
        if isinstance(surface := quoted.given("surface"), DeltaSurface):
            for name in ("atm", *(name for names in QUOTES.values() for name in names)):
                for number in numbers_in((*quoted.path("surface"), name), getattr(surface, name), _ANY):
                    yield number, False

    def _is_fixed_today(self, number: Input) -> bool:
        """Return whether it is today's discount factor or forward, which repeats 1 or the spot."""
        if not {"discount_factors", "forwards"} & set(number.path):
            return False
        curve: Any = reduce(_part, number.path[:-2], self.quoted.model)
        return self.calendar.times(curve.times, number.name)[int(number.path[-1])] == 0

    def _after(self, number: Input, move: float) -> ResolvedAsset:
        model = with_number(self.quoted.model, number.path, number.value + move)
        return resolved_asset(replace(self.quoted, model=model), self.calendar, self.asset)

    def _numbers(self, asset: ResolvedAsset, term: str) -> np.ndarray:
        """Return a term's inputs. A surface's are its volatilities, slid along the smile to fixed strikes."""
        if term != "surface":
            return _values(getattr(asset, term))
        assert asset.surface and self.smile_slopes is not None
        log_strikes, volatilities = (
            np.concatenate(each) for each in zip(*_smiles(asset.surface), strict=True)
        )
        return volatilities - self.smile_slopes * log_strikes

    def _named(self, changes: dict[str, np.ndarray], width: float) -> Slopes:
        return {
            self.names[term][place]: change[place] / width
            for term, change in changes.items()
            for place in np.flatnonzero(np.abs(change) > _ROUNDING)
        }

    def _slopes_in_prices(self) -> Iterator[tuple[str, Slopes]]:
        """Yield each bid, ask and price of a chain. A bid and its ask each have half of their middle's."""
        quoted = self.asset.chain
        assert quoted
        chain, by_place = quoted.chain, defaultdict[int, Slopes](dict)
        if parity := chain.parity:
            expiry_of = chain.prices.options.expiry_of
            in_forwards = {each: self._slopes_in_a_forward(each) for each in quoted.quoted_expiries}
            for quote, slope in zip(parity.quotes, parity.slopes, strict=True):
                in_its_forward = in_forwards.get(expiry_of[quote], {}) if slope else {}
                by_place[quoted.places[quote]] = {name: slope * each for name, each in in_its_forward.items()}
        for name, quote, vega in zip(
            self.names.get("surface", ()), chain.used, chain.slopes.vega, strict=False
        ):
            own = by_place[quoted.places[quote]]
            own[name] = own.get(name, 0.0) + 1 / vega
        for place, quote in enumerate(quoted.surface.quotes):
            sides = [side for side in ("bid", "ask", "price") if getattr(quote, side) is not None]
            for side in sides:
                shares = {name: slope / len(sides) for name, slope in by_place[place].items()}
                yield f"{quoted.field}.quotes.{place}.{side}", shares

    def _slopes_in_a_forward(self, expiry: int) -> Slopes:
        """Return the slopes in one of the forwards from parity, while the prices stay put."""
        quoted = self.asset.chain
        assert quoted
        chain = quoted.chain
        bump = _BUMP * chain.forwards[expiry]

        def yields(move: float) -> np.ndarray:
            forwards = chain.forwards + move * (np.arange(chain.forwards.size) == expiry)
            found = parity_yield(quoted, self.asset.forward, forwards)
            is_foreign = self.asset.own_rate is not None
            return _values(
                found if is_foreign else funded(self.quoted, found, "dividend_yield", self.calendar)
            )

        changes = {"dividend_yield": yields(bump) - yields(-bump)}
        if "surface" in self.names:
            is_own = chain.prices.options.expiry_of[chain.used] == expiry
            changes["surface"] = 2 * bump * is_own * chain.volatility_slopes
        return self._named(changes, 2 * bump)


def _part(holder: Any, key: str | int) -> Any:
    return holder[key] if isinstance(key, int) else getattr(holder, key)


def _values(term: Term) -> np.ndarray:
    return np.array(term.values if isinstance(term, Curve) else [term])


def _smiles(surface: VolatilitySurface) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yield the log strikes and the volatilities of each expiry, without its missing quotes."""
    for row, quotes in enumerate(surface.volatilities):
        volatilities = np.array(quotes, float)
        is_quoted = ~np.isnan(volatilities)
        yield np.log(surface.strikes_of(row))[is_quoted], volatilities[is_quoted]


def _smile_slopes(surface: VolatilitySurface) -> np.ndarray:
    """Return the slope of the volatility in the log strike at each quote, as the fit has it.

    That is the least curved smile through the quotes, which is about a natural cubic spline.
    """
    return np.concatenate(
        [
            CubicSpline(log_strikes, volatilities, bc_type="natural")(log_strikes, 1)
            if log_strikes.size > 1
            else 0 * log_strikes
            for log_strikes, volatilities in _smiles(surface)
        ]
    )
