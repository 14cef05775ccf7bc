"""A portfolio as requests: its distinct contracts, which can share paths, and their scenarios."""

import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Fault, Spec
from quietpath.api.limits import LIMITS
from quietpath.api.models import AnyModel
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import market_inputs
from quietpath.api.models.market_data import read_market
from quietpath.api.models.reshaping import after_moves, of_assets
from quietpath.api.parsing import validate
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import PositionRequest, PriceRequest, PricingInstructions
from quietpath.api.results import FieldError
from quietpath.api.techniques import PAPERS_BASES
from quietpath.market.day_counts import DAYS_A_YEAR
from quietpath.pauses import pause_point
from quietpath.planning.admission import admit
from quietpath.planning.choice import choose
from quietpath.planning.timeline import Timeline, build_timeline

# A group is held in memory all at once. A trained policy or a sweep holds far more than a payoff does.
_MOST_MEMBERS, _MOST_HEAVY_MEMBERS = 64, 8
# These say when the total may stop, and how to label the job. They mean nothing for one position.
_OF_THE_TOTAL = {"paths", "tolerance", "reference"}


@dataclass(frozen=True)
class Holding:
    """All the positions in one contract. They are netted, so one less itself is exactly nothing."""

    positions: list[int]
    quantity: float
    assets: tuple[int, ...]


class Portfolio:
    def __init__(self, request: PortfolioRequest) -> None:
        self.request = request
        self._models: dict[tuple[tuple[int, ...], int | None], ModelSpec] = {}

    @cached_property
    def holdings(self) -> list[Holding]:
        request, places = self.request, defaultdict(list)
        for place, position in enumerate(request.positions):
            places[request.assets_of(position), position.product.model_dump_json()].append(place)
        return [
            Holding(own, sum(request.positions[place].quantity for place in own), assets)
            for (assets, _), own in places.items()
        ]

    def model(self, assets: tuple[int, ...], scenario: int | None = None) -> ModelSpec:
        """Return the model of these assets, in the base market or in a scenario's shocked market.

        It is always the same object, by which positions know that they are in the same market.
        """
        if (assets, scenario) not in self._models:
            whole = self.request.model if scenario is None else self._scenario_models[scenario]
            self._models[assets, scenario] = of_assets(whole, assets)
        return self._models[assets, scenario]

    @cached_property
    def _scenario_models(self) -> list[ModelSpec]:
        models = []
        for place, each in enumerate(self.request.scenarios):
            pause_point()
            try:
                models.append(after_moves(self.request.model, each.spot, each.volatility, each.rate))
            except Fault as fault:
                raise InvalidRequestError.at(f"scenarios.{place}.{fault.field}", str(fault)) from None
        return models

    def years_elapsed(self, scenario: int) -> float:
        return self.request.scenarios[scenario].days / DAYS_A_YEAR[self.request.day_count or "act/365f"]

    def request_of(self, holding: Holding) -> PriceRequest:
        """Return the request that prices one unit of the holding.

        It borrows nothing from nearby cached requests, so that every worker trains the same policy.
        """
        fields = {name: getattr(self.request, name) for name in PricingInstructions.model_fields}
        fields = {name: value for name, value in fields.items() if name not in _OF_THE_TOTAL}
        product = self.request.positions[holding.positions[0]].product
        fields |= {"model": self.model(holding.assets), "product": product, "cache": "exact"}
        return PositionRequest.model_construct(**fields)

    @contextmanager
    def blaming(self, holding: Holding) -> Iterator[None]:
        """Re-raise a refusal of one position's request so that it names the field in the portfolio."""
        position = f"positions.{holding.positions[0]}"

        def placed(error: FieldError) -> FieldError:
            field, message = (self.among_all(text, holding) for text in (error.field, error.message))
            if field.partition(".")[0] == "product":
                return FieldError(field=f"{position}.{field}", message=message)
            return FieldError(field=field, message=f"{message} (for {position})")

        try:
            yield
        except InvalidRequestError as refusal:
            raise type(refusal).of([placed(error) for error in refusal.errors]) from None

    @staticmethod
    def among_all(text: str, holding: Holding) -> str:
        """Return the text with assets numbered as in the portfolio. A position's own model counts from 0."""
        by_asset = r"(model\.(?:surface|volatility|dividend_yield|quanto\.rate))\.(\d+)"
        return re.sub(by_asset, lambda match: f"{match[1]}.{holding.assets[int(match[2])]}", text)

    def timeline_of(self, holding: Holding) -> Timeline:
        return build_timeline(self.request_of(holding))

    def groups(self, timelines: list[Timeline]) -> list[list[int]]:
        """Return the groups of holdings that can share paths: those on the same assets and time grid."""
        alike = defaultdict(list)
        for number, (holding, timeline) in enumerate(zip(self.holdings, timelines, strict=True)):
            case = timeline.case
            is_heavy = case.early or (case.local and bool(self.request.risks))
            alike[holding.assets, timeline.times.tobytes(), case.early, is_heavy].append(number)
        groups = []
        for (*_, is_heavy), members in alike.items():
            most = _MOST_HEAVY_MEMBERS if is_heavy else _MOST_MEMBERS
            groups += [members[start : start + most] for start in range(0, len(members), most)]
        return groups


class _Market(Spec):
    model: AnyModel


def parse_portfolio(data: Any) -> PortfolioRequest:
    """Validate `data`, and check that every position can be served in every scenario within the limits."""
    request = validate(data, PortfolioRequest)
    portfolio = Portfolio(request)
    _check_size(request)
    timelines = [_admit(portfolio, holding) for holding in portfolio.holdings]
    _check_sensitivities(portfolio, timelines)
    _check_scenarios(portfolio, max(timelines, key=lambda each: each.maturity))
    return request


def _admit(portfolio: Portfolio, holding: Holding) -> Timeline:
    request, position = portfolio.request_of(holding), f"positions.{holding.positions[0]}"
    try:
        request.product.check_assets(len(holding.assets))
    except Fault as fault:
        if fault.field != "model.spot":
            raise InvalidRequestError.at(f"{position}.{fault.field}", str(fault)) from None
        message = f"must name one asset, since a {request.product.name} takes one"
        raise InvalidRequestError.at(f"{position}.assets", message) from None
    with portfolio.blaming(holding):
        timeline = admit(request)
        technique = choose(request, timeline).reported
        has_own_paths = technique["type"] in ("sdmc", "nested_cmc")
        has_own_training = technique["type"] == "is" or technique.get("basis") in PAPERS_BASES
        if has_own_paths or (timeline.case.early and has_own_training):
            message = f"{technique['type']} with these options cannot share paths in a portfolio; use auto"
            raise InvalidRequestError.at("technique", message)
    return timeline


def _check_size(request: PortfolioRequest) -> None:
    if (values := len(request.positions) * len(request.scenarios)) > LIMITS.scenario_values:
        message = f"times the positions make {values} values; the limit is {LIMITS.scenario_values}"
        raise InvalidRequestError.at("scenarios", message)
    if (estimates := position_estimates(request)) > LIMITS.portfolio_estimates:
        message = f"make {estimates} estimates over all positions; the limit is {LIMITS.portfolio_estimates}"
        raise InvalidRequestError.at("greeks", message)


def position_estimates(request: PortfolioRequest) -> int:
    """Return an upper bound on the number of prices and Greeks over all positions."""
    sizes, greeks = [len(request.assets_of(each)) for each in request.positions], request.asked_greeks
    return sum(1 + len(greeks) * size + size**2 * ("cross_gamma" in greeks) for size in sizes)


def _check_sensitivities(portfolio: Portfolio, timelines: list[Timeline]) -> None:
    """Refuse too many sensitivities over all the groups, since each group's are stored until the job ends."""
    if not portfolio.request.sensitivities:
        return
    distinct = {each.assets for each in portfolio.holdings}
    inputs = {assets: len(market_inputs(portfolio.model(assets))) for assets in distinct}
    count = sum(inputs[portfolio.holdings[first].assets] for first, *_ in portfolio.groups(timelines))
    if count > LIMITS.portfolio_estimates:
        message = (
            f"would be {count} over the positions' time grids; the limit is {LIMITS.portfolio_estimates}"
        )
        raise InvalidRequestError.at("sensitivities", message)


def _check_scenarios(portfolio: Portfolio, longest: Timeline) -> None:
    request, case = portfolio.request, longest.case
    for place in range(len(request.scenarios)):
        model = portfolio.model(tuple(range(request.model.assets)), place)
        try:
            validate({"model": model.model_dump(mode="json")}, _Market)
            read_market(model, case.request.read_calendar(), case.maturity, "model")
        except InvalidRequestError as refusal:
            message = f"leaves no valid market, since then {refusal.detail}"
            raise InvalidRequestError.at(f"scenarios.{place}", message) from None
