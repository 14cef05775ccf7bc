"""Whether a request can be served: it is well formed, every technique in it applies, and it fits."""

from typing import Any

from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.models import MODELS
from quietpath.api.models.inputs import market_inputs
from quietpath.api.requests import CompareRequest, PriceRequest, Request
from quietpath.api.techniques import ExercisePolicy
from quietpath.api.traits import ModelTrait, ProductTrait
from quietpath.planning.capabilities import POLICIES, POLICY_BASES, require, served
from quietpath.planning.case import Case
from quietpath.planning.choice import choose
from quietpath.planning.positions import Trade
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.planning.resource_limits import Load, check_size, loads_of, usual_memory
from quietpath.planning.timeline import Timeline, build_timeline
from quietpath.planning.vega_buckets import check_buckets
from quietpath.quotes.on_a_market import Lookup, no_kept_markets
from quietpath.quotes.requests import plain_request


def admitted_trade(data: Any, kind: type[Request], lookup: Lookup = no_kept_markets) -> Trade:
    """Validate `data` as a `kind` of request, and return its trade if that can be served."""
    trade = Trade(*plain_request(data, kind, lookup))
    with trade.origin.renaming():
        admit(trade.timeline_of(0, DEFAULT_RESOLUTION))
    return trade


def admit(timeline: Timeline) -> None:
    """Raise if the timeline's request, which is well formed, cannot be served within the limits."""
    request = timeline.case.request
    _check_terms(request, timeline)
    _check_contract(timeline.case)
    _check_risks(timeline.case)
    _check_sticky_gamma(timeline)
    if timeline.tents:
        check_buckets(timeline.case, timeline.tents)
    for field, policy in request.named_policies.items():
        _check_policy(field, policy, timeline.case)
    check_size(_loads(request, timeline))


def check_resolution(request: Request, resolution: Resolution) -> Timeline:
    """Return an admitted request's timeline at a finer resolution, or raise if that exceeds the limits."""
    timeline = build_timeline(request, resolution)
    check_size(_loads(request, timeline))
    return timeline


def memory_needed(timeline: Timeline) -> float:
    """Return about how many bytes a worker holds for an admitted request on this timeline."""
    return usual_memory(_loads(timeline.case.request, timeline))


def _loads(request: Request, timeline: Timeline) -> list[Load]:
    """Return the memory and work loads of the chosen technique, or raise if none applies."""
    if isinstance(request, PriceRequest):
        choice = choose(timeline)
        return loads_of(timeline, choice.reported, choice.greeks, choice.upper_bound == "nested")
    return loads_of(timeline, {})


def _check_terms(request: Request, timeline: Timeline) -> None:
    """Refuse a trade that could be priced only on a guess at its terms."""
    calendar = request.read_calendar()
    calendar.check_expiry()
    request.product.check_state(calendar, timeline.maturity, timeline.market)


def _check_contract(case: Case) -> None:
    if case.contract and case.early and not case.has_proxy:
        raise InvalidRequestError.at("product", f"a right to stop does not serve {case}")
    if case.continuous and case.contract and case.assets > 1 and case.has_proxy:
        return
    if case.continuous and not (case.has_known_steps and case.has(ProductTrait.BRIDGED)):
        message = f"continuous does not serve {case}, which has no Brownian bridge; use a count or a list"
        raise InvalidRequestError.at(f"product.{case.product.schedule_field}", message)


def _check_risks(case: Case) -> None:
    risks = case.request.risks
    if "cross_gamma" in risks and case.assets > LIMITS.cross_gamma_assets:
        message = f"cross_gamma takes {LIMITS.cross_gamma_assets} assets at most, and there are {case.assets}"
        raise InvalidRequestError.at("greeks", message)
    if "sensitivities" not in risks:
        return
    if not case.model.market_inputs:
        raise InvalidRequestError.at("sensitivities", f"does not serve {case}; leave it out")
    if (count := len(market_inputs(case.model))) > LIMITS.sensitivities:
        message = f"would be in {count} market inputs; the limit is {LIMITS.sensitivities}"
        raise InvalidRequestError.at("sensitivities", message)


def _check_sticky_gamma(timeline: Timeline) -> None:
    """Refuse a gamma for which a named policy would have to follow the surface, as only the default can."""
    case = timeline.case
    if (
        case.early
        and case.surfaces_follow_spots
        and "gamma" in case.request.risks
        and choose(timeline).policy
    ):
        message = (
            "moneyness moves the exercise boundary with the spot, so gamma needs the default policy; "
            "leave out policy and any technique.basis, or leave gamma out of greeks"
        )
        raise InvalidRequestError.at("sticky", message)


def _check_policy(field: str, policy: ExercisePolicy, case: Case) -> None:
    if isinstance(case.request, CompareRequest) and not case.early:
        message = "has no early exercise to compare; make it bermudan or american"
        raise InvalidRequestError.at("product", message)
    require(field, policy.type, served(POLICIES, case), case)
    require(f"{field}.basis", policy.basis or "auto", served(POLICY_BASES, case), case)
    if believed := policy.model:
        if believed.assets != case.assets:
            message = f"has {believed.assets} assets, but the pricing model has {case.assets}"
            raise InvalidRequestError.at(f"{field}.model.spot", message)
        require(
            f"{field}.model.type", believed.type, _believable(policy, case), f"paths of {case.model.type}"
        )


def _believable(policy: ExercisePolicy, case: Case) -> list[str]:
    """Return the models a policy may train under: those whose state the pricing model's paths can show."""
    names = [case.model.type]
    if case.is_exercisable_option:
        needed = ModelTrait.LOGNORMAL if policy.type == "mesh" else ModelTrait.INDEPENDENT_INCREMENTS
        names += [schema.model_fields["type"].default for schema in MODELS if needed in schema.traits]
    return list(dict.fromkeys(names))
