"""A request that names a market and some of its assets, written out as one that has a model."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Spec
from quietpath.api.limits import LIMITS
from quietpath.api.markets import AssetNames, Market, OnAMarket
from quietpath.api.parsing import validate
from quietpath.api.requests import Conventions
from quietpath.api.results import MarketVersion
from quietpath.quotes.market_models import Json, MarketModel

# Given a kept market's name and some assets, or None for all, it returns that market as JSON. That has its
# `name` and `version`, and of its assets and pairs at least those that were asked for and are there.
Lookup = Callable[[str, Sequence[str] | None], Json]

_MOVES = "spot", "volatility"  # of a scenario, which may be by name


class _InPlace(Spec):
    market: Market


class _NamedAssets(Spec):
    assets: AssetNames | None = None


@dataclass(frozen=True)
class OnItsMarket:
    written: Json  # the request, with as much of its market written in as it needs
    with_a_model: Json  # the same, with a model in place of the market
    source: MarketModel

    @property
    def version(self) -> MarketVersion | None:
        name, version = (self.source.market.get(each) for each in ("name", "version"))
        return MarketVersion(name=name, version=version) if name and version else None


def no_kept_markets(name: str, _: Sequence[str] | None) -> Json:
    message = (
        f"is the name {name!a}, but only a service keeps markets; give the market itself, or use a Client"
    )
    raise InvalidRequestError.at("market", message)


def on_its_market(
    data: Mapping[str, Any], lookup: Lookup, is_checked: bool, needs_surfaces: bool
) -> OnItsMarket:
    """Return the request written out. A market that is in it is validated, unless it `is_checked`."""
    own = validate({name: data[name] for name in OnAMarket.model_fields if name in data}, OnAMarket)
    of_positions = _assets_of_positions(data)
    names = own.assets or list(dict.fromkeys(name for each in of_positions for name in each or ()))
    wanted = [*names, *_assets_of_scenarios(data)]
    if isinstance(own.market, str):
        market = lookup(own.market, list(dict.fromkeys(wanted)) if names else None)
    else:
        market = own.market if is_checked else validate({"market": own.market}, _InPlace).market.as_json()
    names = _checked_names(names, market, own.assets is not None, of_positions)

    rest = {
        name: value
        for name, value in data.items()
        if name not in OnAMarket.model_fields and value is not None
    }
    conventions = {
        name: each[name] for each in (market, rest) for name in Conventions.model_fields if name in each
    }
    overrides = {name: value for name, value in own.model.items() if value is not None}
    source = MarketModel(market, names, overrides, validate(conventions, Conventions).read_calendar())
    places = [[names.index(name) for name in each or names] for each in of_positions]
    source.build(
        {pair for each in places for pair in combinations(sorted(each), 2)} if places else None,
        needs_surfaces,
    )

    with_a_model = rest | conventions | {"model": source.model}
    if places:
        with_a_model["positions"] = [
            each | {"assets": own} for each, own in zip(rest["positions"], places, strict=True)
        ]
    if isinstance(scenarios := rest.get("scenarios"), list):
        with_a_model["scenarios"] = [
            _by_place(each, place, names, market) for place, each in enumerate(scenarios)
        ]
    return OnItsMarket({**data, "market": _only(market, [*names, *wanted])}, with_a_model, source)


def _assets_of_positions(data: Mapping[str, Any]) -> list[list[str] | None]:
    """Return each position's assets by name. Positions that are no objects are left for their own check."""
    positions = data.get("positions")
    if not (isinstance(positions, list) and all(isinstance(each, dict) for each in positions)):
        return []
    found = []
    for place, position in enumerate(positions[: LIMITS.positions + 1]):
        try:
            found.append(validate({"assets": position.get("assets")}, _NamedAssets).assets)
        except InvalidRequestError:
            message = "must be a list of names from the market"
            raise InvalidRequestError.at(f"positions.{place}.assets", message) from None
    if len(found) > LIMITS.positions:
        raise InvalidRequestError.at("positions", f"are {len(positions)}; the limit is {LIMITS.positions}")
    return found


def _assets_of_scenarios(data: Mapping[str, Any]) -> list[str]:
    scenarios = data.get("scenarios")
    objects = [each for each in scenarios if isinstance(each, dict)] if isinstance(scenarios, list) else []
    moves = (each.get(name) for each in objects for name in _MOVES)
    return [name for move in moves if isinstance(move, dict) for name in move]


def _checked_names(
    names: list[str], market: Json, are_given: bool, of_positions: list[list[str] | None]
) -> list[str]:
    """Return the request's assets, or raise unless the market has them and every trade names its own."""
    known = market["assets"]
    if not are_given and (not names or None in of_positions) and (names or len(known) > 1):
        field = f"positions.{of_positions.index(None)}.assets" if of_positions else "assets"
        raise InvalidRequestError.at(
            field, "is required, to say which of the market's assets the trade is on"
        )
    names = names or list(known)
    lists = {"assets": names if are_given else []}
    lists |= {f"positions.{place}.assets": each or [] for place, each in enumerate(of_positions)}
    for field, own in lists.items():
        for place, name in enumerate(own):
            if name not in known or name not in names:
                where = "the request's assets" if are_given and field != "assets" else "the market's assets"
                raise InvalidRequestError.at(f"{field}.{place}", f"is {name!a}, which is not among {where}")
            if name in own[:place]:
                raise InvalidRequestError.at(f"{field}.{place}", f"names {name!a} twice")
    if len(names) > LIMITS.assets:
        raise InvalidRequestError.at("positions", f"are on {len(names)} assets; the limit is {LIMITS.assets}")
    return names


def _by_place(scenario: Any, place: int, names: list[str], market: Json) -> Any:
    """Return a scenario with its moves by name as lists. An asset that is not named stays put."""
    if not isinstance(scenario, dict):
        return scenario
    moves = {field: scenario[field] for field in _MOVES if isinstance(scenario.get(field), dict)}
    for field, move in moves.items():
        for name in (each for each in move if each not in market["assets"]):
            message = (
                f"names {name[: LIMITS.market_name_characters]!a}, which is not among the market's assets"
            )
            raise InvalidRequestError.at(f"scenarios.{place}.{field}", message)
    lists = {field: [move.get(name, 0.0) for name in names] for field, move in moves.items()}
    return scenario | {field: each if names[1:] else each[0] for field, each in lists.items()}


def _only(market: Json, names: Sequence[str]) -> Json:
    """Return the market of these assets alone."""
    kept = set(names)
    part = market | {"assets": {name: asset for name, asset in market["assets"].items() if name in kept}}
    if isinstance(pairs := market.get("correlation"), dict):
        rows = {
            first: {name: row[name] for name in row if name in kept}
            for first, row in pairs.items()
            if first in kept
        }
        part["correlation"] = {first: row for first, row in rows.items() if row}
    return part
