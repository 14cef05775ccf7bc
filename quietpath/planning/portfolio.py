"""A portfolio as requests: its distinct contracts, which can share paths, and their scenarios."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.fields import Fault, Spec
from quietpath.api.limits import LIMITS
from quietpath.api.models import AnyModel
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import market_inputs
from quietpath.api.models.market_data import read_market
from quietpath.api.models.reshaping import after_moves, of_assets, path_among_all, with_strikes_moved
from quietpath.api.parsing import validate
from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import VEGA_BUCKETS, PositionRequest, PriceRequest, PricingInstructions, Request
from quietpath.api.results import FieldError
from quietpath.api.techniques import PAPERS_BASES
from quietpath.market.day_counts import DAYS_A_YEAR
from quietpath.pauses import pause_point
from quietpath.planning.admission import admit
from quietpath.planning.choice import choose
from quietpath.planning.positions import Holding, Positions, Trade
from quietpath.planning.resolution import DEFAULT_RESOLUTION
from quietpath.planning.seeds import derived_seed
from quietpath.planning.timeline import Timeline
from quietpath.quotes.on_a_market import Lookup, no_kept_markets
from quietpath.quotes.requests import AS_WRITTEN, Origin, plain_request

# A group is held in memory all at once. A trained policy or a sweep holds far more than a payoff does.
_MOST_MEMBERS, _MOST_HEAVY_MEMBERS = 64, 8
# These say when the total may stop, and how to label the job. They mean nothing for one position.
_OF_THE_TOTAL = {"paths", "tolerance", "reference"}

GRAIN = 64  # paths: an antithetic pair for each of the 32 cells that give a total its error


class Portfolio(Positions):
    request: PortfolioRequest

    def __init__(self, request: PortfolioRequest, origin: Origin = AS_WRITTEN) -> None:
        places = defaultdict(list)
        for place, position in enumerate(request.positions):
            places[request.assets_of(position), position.product.model_dump_json()].append(place)
        holdings = [
            Holding(own, sum(request.positions[place].quantity for place in own), assets)
            for (assets, _), own in places.items()
        ]
        super().__init__(request, request.model, holdings, origin)
        self.given_paths = request.paths and GRAIN * math.ceil(request.paths / GRAIN)
        self.position_ids = request.position_ids
        self.contracts = list(places)  # each holding's assets and terms, which tell it from every other
        self._models: dict[tuple[tuple[int, ...], int | None], ModelSpec] = {}
        self._requests: dict[int, PriceRequest] = {}

    def model_of(self, assets: tuple[int, ...], scenario: int | None = None) -> ModelSpec:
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
                model = after_moves(self.request.model, each.spot, each.volatility, each.rate)
            except Fault as fault:
                raise InvalidRequestError.at(f"scenarios.{place}.{fault.field}", str(fault)) from None
            models.append(
                with_strikes_moved(model, each.spot) if self.request.has_sticky_moneyness else model
            )
        return models

    def years_elapsed(self, scenario: int) -> float:
        return self.request.scenarios[scenario].days / DAYS_A_YEAR[self.request.day_count or "act/365f"]

    def request_of(self, holding: int) -> PriceRequest:
        """Return the request that prices one unit of the holding.

        Its seed depends on the contract, so groups are independent, and each keeps its draws in any
        portfolio. It borrows nothing from nearby requests.
        """
        if holding not in self._requests:
            held, names = self.holdings[holding], PricingInstructions.model_fields.keys() - _OF_THE_TOTAL
            fields: dict[str, Any] = {name: getattr(self.request, name) for name in names} | {
                "model": self.model_of(held.assets),
                "product": self.request.positions[held.positions[0]].product,
                "seed": derived_seed(self.request.seed, *self.contracts[holding]),
                "cache": "exact",
                "tolerance": self._tolerance_of_a_database(held),
            }
            self._requests[holding] = PositionRequest.model_construct(**fields)
        return self._requests[holding]

    def _tolerance_of_a_database(self, held: Holding) -> float | None:
        """Return a holding's share of the total's tolerance, if it has a database.

        No paths reduce a database's own error, so it must be sized before the run shares any out.
        """
        if not (self.request.technique.type == "sdmc" and self.request.tolerance and held.quantity):
            return None
        return self.request.tolerance / (abs(held.quantity) * math.sqrt(len(self.holdings)))

    @contextmanager
    def blaming(self, holding: int) -> Iterator[None]:
        position = f"positions.{self.holdings[holding].positions[0]}"

        def placed(error: FieldError) -> FieldError:
            field, message = (self.among_all(text, holding) for text in (error.field, error.message))
            if field.partition(".")[0] == "product":
                return FieldError(field=f"{position}.{field}", message=message)
            return FieldError(field=field, message=f"{message} (for {position})")

        try:
            yield
        except InvalidRequestError as refusal:
            raise type(refusal).of([placed(error) for error in refusal.errors]) from None

    def among_all(self, text: str, holding: int) -> str:
        """Return the text with assets numbered as in the portfolio. A position's own model counts from 0."""
        by_asset = r"(model\.(?:surface|volatility|dividend_yield|quanto\.rate))\.(\d+)"
        assets = self.holdings[holding].assets
        return re.sub(by_asset, lambda match: f"{match[1]}.{assets[int(match[2])]}", text)

    def input_places(self, assets: tuple[int, ...]) -> list[int]:
        inputs = market_inputs(self.model_of(assets))
        return [self._input_places[path_among_all(each.path, assets)] for each in inputs]

    @cached_property
    def _input_places(self) -> dict[tuple, int]:
        return {each.path: place for place, each in enumerate(market_inputs(self.model))}

    def groups(self) -> list[tuple[int, ...]]:
        """Return the groups of holdings that can share paths: those on the same assets and time grid."""
        alike = defaultdict(list)
        for number, holding in enumerate(self.holdings):
            timeline = self.timeline_of(number, DEFAULT_RESOLUTION)
            most = self._most_in_a_group(number, timeline)
            alike[holding.assets, timeline.times.tobytes(), timeline.case.early, most].append(number)
        return [
            tuple(members[start : start + most])
            for (*_, most), members in alike.items()
            for start in range(0, len(members), most)
        ]

    def _most_in_a_group(self, holding: int, timeline: Timeline) -> int:
        case, choice = timeline.case, choose(timeline)
        technique = choice.reported
        has_own_paths = technique["type"] in ("sdmc", "nested_cmc") or (
            case.early and technique["type"] == "is"
        )
        if has_own_paths or choice.has_tables or technique.get("basis") in PAPERS_BASES:
            return 1
        return (
            _MOST_HEAVY_MEMBERS if case.early or (case.has_surfaces and self.request.risks) else _MOST_MEMBERS
        )


def positions_of(request: Request | PortfolioRequest, origin: Origin = AS_WRITTEN) -> Positions:
    return Portfolio(request, origin) if isinstance(request, PortfolioRequest) else Trade(request, origin)


class _Market(Spec):
    model: AnyModel


def admitted_portfolio(data: Any, lookup: Lookup = no_kept_markets) -> Portfolio:
    """Validate `data`, and check that every position can be served in every scenario within the limits."""
    portfolio = Portfolio(*plain_request(data, PortfolioRequest, lookup))
    with portfolio.origin.renaming():
        _check_size(portfolio.request)
        timelines = [_admit(portfolio, holding) for holding in range(len(portfolio.holdings))]
        _check_sensitivities(portfolio)
        _check_scenarios(portfolio, max(timelines, key=lambda each: each.maturity))
    return portfolio


def _admit(portfolio: Portfolio, holding: int) -> Timeline:
    request, held = portfolio.request_of(holding), portfolio.holdings[holding]
    position = f"positions.{held.positions[0]}"
    try:
        request.product.check_assets(len(held.assets))
    except Fault as fault:
        if fault.field != "model.spot":
            raise InvalidRequestError.at(f"{position}.{fault.field}", str(fault)) from None
        message = f"must name one asset, since a {request.product.name} takes one"
        raise InvalidRequestError.at(f"{position}.assets", message) from None
    with portfolio.blaming(holding):
        admit(timeline := portfolio.timeline_of(holding, DEFAULT_RESOLUTION))
    return timeline


def _check_size(request: PortfolioRequest) -> None:
    if (values := len(request.positions) * len(request.scenarios)) > LIMITS.scenario_values:
        message = f"times the positions make {values} values; the limit is {LIMITS.scenario_values}"
        raise InvalidRequestError.at("scenarios", message)
    if (estimates := position_estimates(request)) > LIMITS.portfolio_estimates:
        message = f"make {estimates} estimates over all positions; the limit is {LIMITS.portfolio_estimates}"
        raise InvalidRequestError.at(VEGA_BUCKETS if request.vega_buckets else "greeks", message)


def position_estimates(request: PortfolioRequest) -> int:
    """Return an upper bound on the number of prices and Greeks over all positions."""
    sizes, greeks = [len(request.assets_of(each)) for each in request.positions], request.asked_greeks
    per_asset = len(greeks) + (request.vega_buckets.size if request.vega_buckets else 0)
    return sum(1 + per_asset * size + size**2 * ("cross_gamma" in greeks) for size in sizes)


def _check_sensitivities(portfolio: Portfolio) -> None:
    """Refuse too many sensitivities over all the groups, since each group's are stored until the job ends."""
    if not portfolio.request.sensitivities:
        return
    distinct = {each.assets for each in portfolio.holdings}
    inputs = {assets: len(market_inputs(portfolio.model_of(assets))) for assets in distinct}
    count = sum(inputs[portfolio.holdings[first].assets] for first, *_ in portfolio.groups())
    if count > LIMITS.portfolio_estimates:
        message = (
            f"would be {count} over the positions' time grids; the limit is {LIMITS.portfolio_estimates}"
        )
        raise InvalidRequestError.at("sensitivities", message)


def _check_scenarios(portfolio: Portfolio, longest: Timeline) -> None:
    request, case = portfolio.request, longest.case
    for place in range(len(request.scenarios)):
        model = portfolio.model_of(tuple(range(request.model.assets)), place)
        try:
            validate({"model": model.model_dump(mode="json")}, _Market)
            read_market(model, case.request.read_calendar(), case.maturity, "model")
        except InvalidRequestError as refusal:
            message = f"leaves no valid market, since then {refusal.detail}"
            raise InvalidRequestError.at(f"scenarios.{place}", message) from None
