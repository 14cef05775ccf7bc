"""A fitted model as a market, on which `quietpath price --market` prices trades."""

from itertools import combinations
from typing import Any

from quietpath.api.calibration import Calibration
from quietpath.api.errors import QuietpathError
from quietpath.api.markets import Asset, Market
from quietpath.api.models.base import of_asset
from quietpath.api.parsing import validate
from quietpath.api.requests import Conventions
from quietpath_app.chain.reading import Chain

_UNNAMED = "asset"
_OF_THE_WHOLE = ("rate", "funding_spread")


def asset_names(chain: Chain, calibration: Calibration) -> list[str]:
    """Return the assets' names. Several are given to --asset with commas between them."""
    count = len(calibration.forwards) if isinstance(calibration.forwards, list) else 1
    if not chain.asset:
        numbered = [f"{_UNNAMED}{number}" for number in range(1, count + 1)]
        return calibration.assets or (numbered if count > 1 else [_UNNAMED])
    names = [name.strip() for name in chain.asset.split(",")] if count > 1 else [chain.asset]
    if len(set(names)) != count or len(names) != count:
        raise QuietpathError(
            f"The model has {count} assets; give --asset as many names, separated by commas."
        )
    return names


def fitted_market(chain: Chain, calibration: Calibration) -> dict[str, Any]:
    model, names = calibration.model, asset_names(chain, calibration)
    sources = [each for each in (chain.request.get("market"), chain.request) if isinstance(each, dict)]
    market = {name: each[name] for each in sources for name in Conventions.model_fields if each.get(name)}
    market |= {name: model[name] for name in _OF_THE_WHOLE if name in model}
    market["assets"] = {name: _asset(model, place) for place, name in enumerate(names)}
    if names[1:] and "correlation" in model:
        market["correlation"] = _correlation(model["correlation"], names)
    return validate(market, Market).as_json()


def _asset(model: dict[str, Any], place: int) -> dict[str, Any]:
    def own(fields: dict[str, Any]) -> dict[str, Any]:
        return {
            name: entry for name, value in fields.items() if (entry := of_asset(value, place)) is not None
        }

    asset = own({name: model[name] for name in Asset.model_fields if name in model and name != "dividends"})
    asset["dividends"] = [own(dividend) for dividend in model.get("dividends", ())]
    if quanto := asset.pop("quanto", None):
        asset |= {"quanto": own(quanto)} if "rate" in own(quanto) else {}  # with none, it is domestic
    return asset


def _correlation(given: float | list[list[float]], names: list[str]) -> Any:
    if not isinstance(given, list):
        return given
    pairs: dict[str, dict[str, float]] = {}
    for first, second in combinations(range(len(names)), 2):
        pairs.setdefault(names[first], {})[names[second]] = given[first][second]
    return pairs
