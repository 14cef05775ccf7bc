"""What makes two problems the same for training, and what makes them near.

Stored artifacts are found by these keys and places, so a change to either loses them.
"""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.api.products.knocked import Knocked
from quietpath.api.products.script import Script
from quietpath.api.requests import Instructions
from quietpath.api.traits import ModelTrait
from quietpath.artifacts.artifact import FORMAT
from quietpath.artifacts.store import Place
from quietpath.market.market import AN_INSTANT
from quietpath.market.surfaces import ImpliedSurface
from quietpath.planning.case import Case
from quietpath.planning.table_windows import window_edges
from quietpath.planning.timeline import Timeline
from quietpath.problem import Problem

# Artifact format 1 gives every place a slot for each of these. Any other coordinate follows them.
_AMOUNT_SLOTS = ("strike", "barrier", "rebate", "running_extreme")
_PARAMETER_SLOTS = (
    *("kappa", "theta", "xi", "rho"),
    *("jump_intensity", "jump_mean", "jump_volatility"),
    *("rate_mean", "rate_speed", "rate_volatility"),
)
# Part of the key of every kept result and anchor. Raise it when a release corrects any price or Greek,
# or changes what an anchor holds.
PRICING_METHOD = 7
_CORRELATION_REACH = 0.1
_DIVIDEND_REACH = 0.01  # of the scale


@dataclass(frozen=True)
class Reach:
    """How far an artifact may carry, before its pilot has a say."""

    log_spot: float = 0.1
    volatility: float = 0.035
    rate: float = 0.02
    maturity: float = 0.15  # relative
    tries: int = 1  # how many neighbours get a pilot


def _digest(*parts: Any) -> str:
    return hashlib.sha256(json.dumps([FORMAT, *parts], sort_keys=True).encode()).hexdigest()[:32]


def calibration_key(kind: str, inputs: str) -> str:
    return _digest(kind, inputs)


def exact_key(kind: str, problem: Problem, options: dict[str, Any]) -> str:
    return _digest(kind, *_training_inputs(problem, options))


def key_with_no_correlation(kind: str, problem: Problem, options: dict[str, Any]) -> str | None:
    """Return the exact key of independent assets as it was while `correlation` could be left out, or None."""
    if getattr(problem.request.model, "correlation", None) != 0:
        return None
    return _digest(kind, *_with_no_correlation(_training_inputs(problem, options)))


def _training_inputs(problem: Problem, options: dict[str, Any]) -> list[Any]:
    fields = {"model", "product", "seed", "valuation_date", "day_count", "calendar"}
    request = problem.request.model_dump(mode="json", include=fields)
    inputs = [options, request, hashlib.sha256(problem.timeline.times.tobytes()).hexdigest()]
    inputs += _scheme(problem.timeline)
    return [*inputs, "corrected"] if _was_another_contract(problem.case) else inputs


def _scheme(timeline: Timeline) -> list[str]:
    """Return the version of the model's way from draws to paths, unless it is still the first.

    A database keeps the payoffs of its own draws, so it is of no use once those make other paths.
    """
    case = timeline.case
    if case.has_surfaces and case.contract and not (case.early or case.continuous):
        return ["scheme 4"]  # whose steps into its dates are of second order too
    is_fitted = any(isinstance(surface, ImpliedSurface) for surface in case.market.surfaces)
    times_its_jumps = case.has(ModelTrait.JUMPS) and case.continuous
    shares_tables = bool(case.market.surfaces) and window_edges(timeline).size < timeline.times.size
    return ["scheme 3"] if shares_tables else ["scheme 2"] if is_fitted or times_its_jumps else []


def _was_another_contract(case: Case) -> bool:
    """Return whether release bffc029 may have trained on other events, for the same request and time grid."""
    if isinstance(case.product, Knocked):  # it took a spot beyond the barrier for a hit
        return case.product.breached is None and case.product.is_beyond(case.market.spot[0])
    if isinstance(case.product, Script) and case.contract:  # it left out what past events had fixed
        return bool(case.contract.times[0] == 0 and np.any(case.contract.payment_dates == 0))
    return False


def _with_no_correlation(part: Any) -> Any:
    """Return a copy in which a correlation of 0 is as an absent one was dumped: null, or left out."""
    if isinstance(part, list):
        return [_with_no_correlation(each) for each in part]
    if not isinstance(part, dict):
        return part
    if part.keys() >= {"type", "spot"} and part.get("correlation") == 0:
        return _without(part, ("correlation",)) if part["type"] == "heston" else part | {"correlation": None}
    return {name: _with_no_correlation(each) for name, each in part.items()}


def request_key(kind: str, request: Instructions, *more: Any) -> str:
    """Return a key that digests everything in a request that its result depends on."""
    fields = request.model_dump(mode="json", exclude={"reference", "max_seconds"})
    return _digest(kind, PRICING_METHOD, fields, *more)


def anchor_place(kind: str, problem: Problem, options: dict[str, Any], reach: Reach) -> Place | None:
    """Return the place of the problem's anchor, or None if it has none.

    An anchor holds nothing that is tied to a time grid, so a contract's dates have only to be near.
    """
    options = options | {"method": PRICING_METHOD, "continuous": problem.case.continuous}
    return place_of(kind, problem, options, reach, on_any_grid=True)


def _without(fields: Any, names: tuple[str, ...]) -> Any:
    """Return a copy of `fields` without the named keys, at any depth."""
    if isinstance(fields, list):
        return [_without(each, names) for each in fields]
    if isinstance(fields, dict):
        return {name: _without(each, names) for name, each in fields.items() if name not in names}
    return fields


def place_of(
    kind: str, problem: Problem, options: dict[str, Any], reach: Reach, on_any_grid: bool = False
) -> Place | None:
    """Return the problem's place in the cache, or None unless both model and product define nearness."""
    case, model = problem.timeline.case, problem.model
    parameters, terms = case.model.cache_coordinates, case.product.cache_coordinates
    if parameters is None or terms is None:
        return None
    amounts = dict.fromkeys(_AMOUNT_SLOTS) | {name: getattr(case.product, name) for name in terms.amounts}
    by_asset = {name: np.atleast_1d(getattr(case.model, name)) / size for name, size in parameters.items()}
    reached = {name: values.mean() for name, values in by_asset.items()}

    movable = {"maturity", "exercise", *terms.amounts, *terms.others}
    contract = case.product.model_dump(mode="json", exclude=movable)
    if on_any_grid:
        contract = _without(contract, ("payment", *terms.schedules))
    shape = [case.model.type, case.assets, case.style, [type(amount).__name__ for amount in amounts.values()]]
    dividends = int(np.any(case.market.dividends.amounts + case.market.dividends.fractions, axis=1).sum())
    family = _digest(kind, options, contract, shape, dividends, *_scheme(problem.timeline))

    timeline, past = problem.timeline, case.product.known_fixings
    maturity = max(timeline.maturity, AN_INSTANT)
    rate, yields, volatilities = case.averages
    dates = timeline.times[timeline.events] if timeline.events.size else timeline.times
    prices = [amount for amount in amounts.values() if isinstance(amount, float)]
    prices.append(sum(past) / (dates.size + len(past)))
    coordinates = [
        [model.log_spot.mean() / reach.log_spot],  # stores index by the first coordinate
        model.log_spot / reach.log_spot,
        volatilities / reach.volatility,
        np.append(yields, rate) / reach.rate,
        np.log([maturity, max(dates.size, 1), 1 if on_any_grid else problem.steps + 1]) / reach.maturity,
        np.quantile(dates / maturity, [0.25, 0.5, 0.75]) / reach.maturity,
        model.correlation.mean(axis=0) / _CORRELATION_REACH,
        [model.dividend.sum() / _DIVIDEND_REACH],
        np.array(prices) / problem.scale / reach.log_spot,
        list((dict.fromkeys(_PARAMETER_SLOTS, 0.0) | reached).values()),
    ]
    if case.assets > 1:
        coordinates += [np.broadcast_to(values, case.assets) for values in by_asset.values()]
    return Place(family, np.concatenate(coordinates).round(6).tolist())
