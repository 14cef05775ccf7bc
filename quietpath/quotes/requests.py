"""The edge: a request as it was written becomes one with a plain model, and its result is told in its own
terms.

a market and its assets  ->  a model, perhaps with quoted forms  ->  a plain model, which the engine prices
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Spec
from quietpath.api.limits import LIMITS
from quietpath.api.models.quoted_surfaces import AnySurface
from quietpath.api.parsing import validate
from quietpath.api.requests import CompareRequest, Conventions, PriceRequest
from quietpath.api.results import FieldError, Result
from quietpath.quotes.market_models import Json
from quietpath.quotes.models import ResolvedModel, is_quoted
from quietpath.quotes.on_a_market import Lookup, OnItsMarket, no_kept_markets, on_its_market

R = TypeVar("R", bound=Conventions)

_FIELD = re.compile(r"(?<![\w.])model(?:\.\w+)+")
# A market says more than any one trade needs, so these warnings tell nothing there.
_OF_WHAT_IS_UNUSED = re.compile(r"calendar has no effect|\d+ of model\.dividends went ex")
_OF_A_TYPED_YIELD = "model.dividend_yield is "


class _Chain(Spec):
    surface: AnySurface | None = None


@dataclass(frozen=True)
class Origin:
    """What a plain request was resolved from. With no fields, it was written just as it is."""

    written: Json | None = None  # with its market written in
    market: OnItsMarket | None = None
    model: ResolvedModel | None = None

    def renamed(self, text: str) -> str:
        """Return the text with each field of the plain model named as it was written."""
        for names in (self.model and self.model.written_names, self.market and self.market.source.origins):
            text = _renamed(text, names) if names else text
        return text

    @contextmanager
    def renaming(self) -> Iterator[None]:
        """Return a context in which a refusal names the fields as they were written."""
        try:
            yield
        except InvalidRequestError as refusal:
            if not ((self.market or self.model) and refusal.errors):
                raise
            errors = [
                FieldError(field=self.renamed(each.field), message=self.renamed(each.message))
                for each in refusal.errors
            ]
            raise type(refusal).of(errors) from None

    def restated(self, result: Result) -> Result:
        """Return the plain request's result in the terms of the written one."""
        if not (self.market or self.model):
            return result
        fields: dict[str, Any] = {"warnings": self.warnings(result.warnings)}
        if self.market:
            names, origins = self.market.source.names, self.market.source.origins
            fields |= {"market": self.market.version, "assets": names}
            if sensitivities := result.sensitivities:
                named = {_origin(name, origins): each for name, each in sensitivities.items()}
                fields["sensitivities"] = {name: each for name, each in named.items() if name}
            fields["positions"] = result.positions and [
                each.model_copy(update={"assets": [names[int(asset)] for asset in each.assets]})
                for each in result.positions
            ]
        return result.model_copy(update=fields)

    def warnings(self, of_the_plain_request: list[str]) -> list[str]:
        found = [
            each for each in of_the_plain_request if not (self.market and _OF_WHAT_IS_UNUSED.search(each))
        ]
        if self.model and self.model.has_implied_yields:  # which has warned of its own yields
            found = [each for each in found if _OF_A_TYPED_YIELD not in each]
        return [self.renamed(each) for each in (*(self.model.warnings if self.model else ()), *found)]


AS_WRITTEN = Origin()


def _renamed(text: str, origins: Mapping[str, str | None]) -> str:
    return _FIELD.sub(lambda found: _origin(found[0], origins) or found[0], text)


def _origin(field: str, origins: Mapping[str, str | None]) -> str | None:
    """Return a field's name by the origin of its longest known beginning, or None if it only fills a gap."""
    beginning = field
    while beginning and beginning not in origins:
        beginning = beginning.rpartition(".")[0]
    origin = origins.get(beginning, "")
    return origin if origin is None else origin + field.removeprefix(beginning)


def written_request(
    data: Any,
    kind: type[R],
    lookup: Lookup = no_kept_markets,
    is_checked: bool = False,
    needs_surfaces: bool = False,
) -> tuple[R, Origin]:
    """Return the validated request, with the model of any market that it names, and its origin so far."""
    if not (isinstance(data, Mapping) and data.get("market") is not None):
        if isinstance(data, Mapping) and data.get("assets") is not None:
            raise InvalidRequestError.at("assets", "names assets of a market; add market, or leave this out")
        is_null = isinstance(data, Mapping) and data.keys() & {"market", "assets"}
        return validate(
            {name: data[name] for name in data.keys() - is_null} if is_null else data, kind
        ), AS_WRITTEN
    market = on_its_market(data, lookup, is_checked, needs_surfaces)
    origin = Origin(market.written, market)
    with origin.renaming():
        return validate(market.with_a_model, kind), origin


def plain_request(
    data: Any, kind: type[R], lookup: Lookup = no_kept_markets, is_checked: bool = False
) -> tuple[R, Origin]:
    """Return the request that the engine prices, and what it was resolved from.

    A market that is written in the request is validated whole, unless it `is_checked` already.
    """
    written, origin = written_request(data, kind, lookup, is_checked)
    request: Any = written
    model, chains, changes = request.model, origin.market and origin.market.source.chains, {}
    with origin.renaming():
        resolved = None
        if chains or is_quoted(model):
            resolved = (
                _resolved_with_chains(request, chains)
                if chains
                else ResolvedModel.of(model, request.read_calendar(), "model")
            )
            changes["model"] = resolved.plain
        changes |= _with_plain_policies(request)
    if not (changes or origin.market):
        return written, origin
    _check_sensitivities(request, resolved)
    return written.model_copy(update=changes), Origin(
        origin.written or written.as_json(), origin.market, resolved
    )


def _resolved_with_chains(request: Any, chains: Any) -> ResolvedModel:
    """Resolve a model that has no surfaces, on the forwards that its market's option prices imply."""

    def read(chain: Json | None) -> Any:
        return validate({"surface": chain}, _Chain).surface

    model = request.model
    surfaces = [read(each) for each in chains] if isinstance(chains, list) else read(chains)
    with_no_yield = model if isinstance(chains, list) else model.model_copy(update={"dividend_yield": None})
    return ResolvedModel.of(with_no_yield, request.read_calendar(), "model", surfaces)


def _with_plain_policies(request: Any) -> dict[str, Any]:
    """Return the fields of any policies that train under a quoted model, with that model resolved."""
    named = request.named_policies if isinstance(request, PriceRequest | CompareRequest) else {}
    if not any(each.model and is_quoted(each.model) for each in named.values()):
        return {}
    policies = [
        policy.model_copy(
            update={"model": ResolvedModel.of(policy.model, request.read_calendar(), f"{field}.model").plain}
        )
        if policy.model
        else policy
        for field, policy in named.items()
    ]
    return {"policies": policies} if isinstance(request, CompareRequest) else {"policy": policies[0]}


def _check_sensitivities(request: Any, model: ResolvedModel | None) -> None:
    if model and getattr(request, "sensitivities", None) and model.quoted_prices > LIMITS.sensitivities:
        message = f"would be in {model.quoted_prices} option prices; the limit is {LIMITS.sensitivities}"
        raise InvalidRequestError.at("sensitivities", message)
