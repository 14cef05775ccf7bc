"""The model of some of a market's assets, and where in the market each of its fields came from.

Both are JSON. The model is then validated like one that was written out, and its faults are renamed.
"""

from dataclasses import dataclass, field
from itertools import combinations
from typing import Any

import numpy as np

from quietpath.api.dates import Calendar
from quietpath.api.errors import InvalidRequestError
from quietpath.api.markets import Asset
from quietpath.api.models import MODELS
from quietpath.api.spellings import canonical
from quietpath.api.time_text import read_time

Json = dict[str, Any]
Pair = tuple[int, int]

# What is true of an asset whatever the model. One that cannot take them must refuse them.
_FACTS = "spot", "dividend_yield", "forwards", "dividends", "quanto"
_PARAMETERS = [name for name in Asset.model_fields if name not in (*_FACTS, "history")]
_DOMESTIC = {"rate": None, "fx_volatility": 0.0, "correlation": 0.0}  # the quanto terms of an asset with none
_MOST_PROJECTIONS, _LEAST_EIGENVALUE = 500, 1e-3  # in filling out a correlation matrix


@dataclass
class MarketModel:
    market: Json
    names: list[str]  # of the assets
    overrides: Json
    calendar: Calendar
    model: Json = field(default_factory=dict)
    origins: dict[str, str | None] = field(default_factory=dict)  # None is for a number that only fills a gap
    chains: Any = None  # the surfaces that give forwards, if the model has no surfaces of its own

    def build(self, needed_pairs: set[Pair] | None, needs_surfaces: bool) -> None:
        """Fill in the model. Only the `needed_pairs` must have a correlation; by default, all."""
        has_a_surface = any(self._surfaces)
        default = "local_volatility" if has_a_surface else "black_scholes"
        schemas = {each.model_fields["type"].default: each for each in MODELS}
        kind = self.model["type"] = canonical(self.overrides.get("type", default), schemas)
        if not isinstance(kind, str) or kind not in schemas:
            raise InvalidRequestError.at("model.type", f"must be one of: {', '.join(schemas)}")
        fields = schemas[kind].model_fields
        if self.names[1:] and "correlation" not in fields:
            raise InvalidRequestError.at(
                "assets", f"has {len(self.names)} entries, but {kind} takes one asset"
            )

        for name in ("rate", "funding_spread"):
            self._take(name, self.market.get(name), {"": f"market.{name}"})
        self._take_carry("surface" in fields or needs_surfaces)
        self._take_dividends()
        self._take_quanto()
        if ("surface" in fields or needs_surfaces) and "surface" not in self.overrides:
            self._take_surfaces(must_be_quoted=needs_surfaces)
        for name in (each for each in _PARAMETERS if each in fields and each != "surface"):
            if not needs_surfaces:  # or else they are what is to be fitted
                self._take_from_each(name, required_by=kind)
        if self.names[1:] and "correlation" not in self.overrides:
            self._take_correlation(needed_pairs)
        self.model |= {name: value for name, value in self.overrides.items() if name != "type"}

    @property
    def _assets(self) -> list[Json]:
        return [self.market["assets"][name] for name in self.names]

    @property
    def _surfaces(self) -> list[Any]:
        """Return each asset's surface, or the override of it. That has not been validated yet."""
        given = self.overrides.get("surface", [asset.get("surface") for asset in self._assets])
        is_by_asset = isinstance(given, list) and len(given) == len(self.names)
        return given if is_by_asset else [given] * len(self.names)

    def _take(self, name: str, value: Any, origins: dict[str, str | None]) -> None:
        """Set a field unless it is overridden, with the origins of some paths below it."""
        if value is not None and name not in self.overrides:
            self.model[name] = value
            self.origins |= {f"model.{name}{below}": origin for below, origin in origins.items()}

    def _by_asset(self, values: list[Any]) -> Any:
        return values if self.names[1:] else values[0]

    def _below(self, asset: int) -> str:
        return f".{asset}" if self.names[1:] else ""

    def _origins_of(self, name: str) -> dict[str, str | None]:
        return {self._below(place): f"market.assets.{asset}.{name}" for place, asset in enumerate(self.names)}

    def _take_from_each(self, name: str, required_by: str) -> None:
        values = [asset.get(name) for asset in self._assets]
        if None in values and name not in self.overrides:
            message = f"is required by {required_by}; give it there or in model, or choose another model.type"
            raise InvalidRequestError.at(f"market.assets.{self.names[values.index(None)]}.{name}", message)
        self._take(name, self._by_asset(values), self._origins_of(name))

    def _take_carry(self, has_surfaces: bool) -> None:
        """Take the spots, and each asset's yield or forwards. Where it has neither, a chain may give them."""
        self._take_from_each("spot", "every model")
        if {"dividend_yield", "forwards"} & self.overrides.keys():
            return
        yields, forwards = (
            [asset.get(name) for asset in self._assets] for name in ("dividend_yield", "forwards")
        )
        chains = [
            surface if own_yield is None and not own_forwards and _is_a_chain(surface) else None
            for surface, own_yield, own_forwards in zip(self._surfaces, yields, forwards, strict=True)
        ]
        yields = [
            0.0 if each is None and not (chain or own) else each
            for each, chain, own in zip(yields, chains, forwards, strict=True)
        ]
        self._take("dividend_yield", self._by_asset(yields), self._origins_of("dividend_yield"))
        self._take(
            "forwards", self._by_asset(forwards) if any(forwards) else None, self._origins_of("forwards")
        )
        if any(chains) and not has_surfaces:
            self.chains = self._by_asset(chains)
            self.origins |= {
                f"model.surface{below}": each for below, each in self._origins_of("surface").items()
            }

    def _take_dividends(self) -> None:
        """Take the assets' dividends as one schedule, with a list of amounts at each time."""
        by_time: dict[float, Json] = {}
        sources: dict[tuple[float, str, int], str] = {}
        for place, (name, asset) in enumerate(zip(self.names, self._assets, strict=True)):
            for index, dividend in enumerate(asset.get("dividends") or ()):
                origin, time = f"market.assets.{name}.dividends.{index}", dividend["time"]
                years = self.calendar.ex_time(
                    time if isinstance(time, int | float) else read_time(time), origin
                )
                entry = by_time.setdefault(years, {"time": time})
                for part in (each for each in ("amount", "fraction") if dividend.get(each) is not None):
                    if (years, part, place) in sources:
                        raise InvalidRequestError.at(
                            f"{origin}.time", "is the same time as the one before it"
                        )
                    entry.setdefault(part, [0.0] * len(self.names))[place] = dividend[part]
                    sources[years, part, place] = f"{origin}.{part}"
        schedule, origins = [], dict[str, str | None]({"": "market.assets"})
        for row, (years, entry) in enumerate(sorted(by_time.items())):
            parts = [part for part in entry if part != "time"]
            schedule.append(entry | {part: self._by_asset(entry[part]) for part in parts})
            for part, place in ((part, place) for part in parts for place in range(len(self.names))):
                origins[f".{row}.{part}{self._below(place)}"] = sources.get((years, part, place))
        self._take("dividends", schedule or None, origins)

    def _take_quanto(self) -> None:
        if not any(terms := [asset.get("quanto") for asset in self._assets]):
            return
        quanto = {name: self._by_asset([(each or _DOMESTIC)[name] for each in terms]) for name in _DOMESTIC}
        origins = {
            f".{name}{below}": origin if own else None
            for name in _DOMESTIC
            for own, (below, origin) in zip(terms, self._origins_of(f"quanto.{name}").items(), strict=True)
        }
        foreign = next(name for name, own in zip(self.names, terms, strict=True) if own)
        self._take("quanto", quanto, origins | {"": f"market.assets.{foreign}.quanto"})

    def _take_surfaces(self, must_be_quoted: bool) -> None:
        """Take each asset's surface. One that has only a `volatility` gets a surface with no smile."""
        surfaces, origins = [], self._origins_of("surface")
        for place, (name, asset) in enumerate(zip(self.names, self._assets, strict=True)):
            surface, volatility = asset.get("surface"), asset.get("volatility")
            below, origin = self._below(place), f"market.assets.{name}.volatility"
            if surface is None and (volatility is None or must_be_quoted):
                message = "is required for a fit" if must_be_quoted else "is required, or else volatility"
                raise InvalidRequestError.at(f"market.assets.{name}.surface", message)
            if surface is None and isinstance(volatility, dict):
                if any(each.get("amount") for each in asset.get("dividends") or ()):
                    message = "cannot be a curve under local_volatility beside cash dividends; give a surface"
                    raise InvalidRequestError.at(origin, message)
                rows = [[each] for each in volatility.get("values") or ()]
                surface = {"times": volatility["times"], "moneyness": [1.0], "volatilities": rows}
                origins |= {
                    f"{below}.volatilities.{row}.0": f"{origin}.values.{row}" for row in range(len(rows))
                }
                origins[below] = origin
            elif surface is None:
                surface = {
                    "kind": "local",
                    "times": [0],
                    "strikes": [asset["spot"]],
                    "volatilities": [[volatility]],
                }
                origins |= {below: origin, f"{below}.volatilities.0.0": origin}
            surfaces.append(surface)
        self._take("surface", self._by_asset(surfaces), origins)

    def _take_correlation(self, needed_pairs: set[Pair] | None) -> None:
        given, count = self.market.get("correlation"), len(self.names)
        if given is not None and not isinstance(given, dict):
            self._take("correlation", given, {"": "market.correlation"})
            return
        matrix, origins = np.eye(count), dict[str, str | None]({"": "market.correlation"})
        for i, j in combinations(range(count), 2):
            first, second = self.names[i], self.names[j]
            if second not in (given or {}).get(first, {}) and first in (given or {}).get(second, {}):
                first, second = second, first
            value, origin = (given or {}).get(first, {}).get(second), f"market.correlation.{first}.{second}"
            if value is None and (needed_pairs is None or (i, j) in needed_pairs):
                raise InvalidRequestError.at(
                    origin, "is required, since a trade is on both; 0 is for independence"
                )
            matrix[i, j] = matrix[j, i] = np.nan if value is None else value
            origins[f".{i}.{j}"] = None if value is None else origin
        self._take("correlation", _filled_out(matrix).tolist(), origins)


def _is_a_chain(surface: Any) -> bool:
    return isinstance(surface, dict) and canonical(surface.get("kind"), ["prices"]) == "prices"


def _filled_out(matrix: np.ndarray) -> np.ndarray:
    """Return a correlation matrix with any NaN replaced so that it is valid, if that can be done.

    No trade is on those pairs, so they move no price. They are found by alternating projections.
    """
    is_unknown, filled = np.isnan(matrix), np.nan_to_num(matrix)
    for _ in range(_MOST_PROJECTIONS if is_unknown.any() else 0):
        eigenvalues, vectors = np.linalg.eigh(filled)
        if eigenvalues[0] >= 0:
            break
        nearest = (vectors * np.maximum(eigenvalues, _LEAST_EIGENVALUE)) @ vectors.T
        filled = np.where(is_unknown, np.clip((nearest + nearest.T) / 2, -1, 1), matrix)
    return filled
