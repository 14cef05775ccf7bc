"""From the body of a PUT or a PATCH to the checked parts of a market.

A fault names its field as `market.assets.SPX.spot`, as do a request's refusals and its sensitivities.
"""

import functools
import json
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Spec
from quietpath.api.markets import Market
from quietpath.api.parsing import validate
from quietpath.quotes.checks import check_assets
from quietpath.quotes.market_models import Json
from quietpath_workers.market_records import Parts
from quietpath_workers.stored_requests import compact

_ANY_ASSET = {"spot": 1}  # which stands for each, where only their names matter
_NOT_TERMS = "name", "version", "assets", "correlation"  # no asset's check depends on these


class _Named(Spec):
    market: Market


def merge_patch(target: Any, patch: Any) -> Any:
    """Return the target with a patch applied, by RFC 7386."""
    if not isinstance(patch, dict):
        return patch
    merged = dict(target) if isinstance(target, dict) else {}
    for name, value in patch.items():
        if value is None:
            merged.pop(name, None)
        else:
            merged[name] = merge_patch(merged.get(name), value)
    return merged


class Revision:
    """A whole market, or a patch. It may be applied again if another change has come first."""

    def __init__(self, body: Any, is_patch: bool) -> None:
        if not isinstance(body, dict):
            raise InvalidRequestError.at("market", "must be a JSON object")
        self._assets: Json = body.get("assets", {})
        if not isinstance(self._assets, dict):
            raise InvalidRequestError.at("market.assets", "must be a JSON object, with the assets by name")
        self._rest = {name: value for name, value in body.items() if name != "assets"}
        self._is_patch = is_patch
        # A second application checks only what the other change touched, so a slow patch gets its turn.
        self._asset = functools.cache(self._revised_asset)

    @property
    def ticked(self) -> set[str]:
        """Return the assets that a patch changes, if it changes nothing else and removes none."""
        is_a_tick = self._assets and not self._rest and None not in self._assets.values()
        return set(self._assets) if is_a_tick else set()

    def applied_to(self, before: Parts) -> Parts:
        """Return the parts that take the place of these, or raise if they would make an invalid market."""
        names = [name for name in before.assets | self._assets if self._assets.get(name, True) is not None]
        frame = json.loads(before.terms or "{}")
        old_terms = _terms_of(frame)
        if before.rows:
            frame["correlation"] = {name: json.loads(row) for name, row in before.rows.items()}
        frame = _checked(self._revised(frame, self._rest) | {"assets": dict.fromkeys(names, _ANY_ASSET)})

        terms, correlation = _terms_of(frame), frame.get("correlation", {})
        text = compact(terms)
        assets = {
            name: before.assets[name]
            if terms == old_terms and name not in self._assets
            else self._asset(name, before.assets.get(name, "{}"), text)
            for name in names
        }
        if isinstance(correlation, dict):
            return Parts(text, assets, {name: compact(row) for name, row in correlation.items() if row})
        return Parts(compact(terms | {"correlation": correlation}), assets)

    def _revised(self, old: Json, new: Any) -> Any:
        return merge_patch(old, new) if self._is_patch else new

    def _revised_asset(self, name: str, old: str, terms: str) -> str:
        """Return one asset's new JSON. Assets are checked singly, since a parsed chain takes much memory."""
        asset = self._revised(json.loads(old), self._assets.get(name, {}))
        market = _checked(json.loads(terms) | {"assets": {name: asset}})
        check_assets(market, [name])
        return compact(market["assets"][name])


def _terms_of(market: Json) -> Json:
    return {name: value for name, value in market.items() if name not in _NOT_TERMS}


def _checked(market: Json) -> Json:
    """Return a market in its canonical spellings. It gains no defaults, which a patch would have to undo."""
    valid = validate({"market": market}, _Named).market
    return valid.model_dump(mode="json", exclude_none=True, exclude_unset=True)
