"""What makes two problems the same for training, and what makes them near."""

import hashlib
import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.artifacts.artifact import FORMAT
from quietpath.artifacts.store import Place
from quietpath.problem import Problem

# Fields that may differ between neighbours. All others must match.
_MONEY = ("strike", "barrier", "rebate", "running_extreme")
_MOVABLE = {*_MONEY, "maturity", "cash", "fixings", "past_fixings", "monitoring", "exercise"}
_MODEL_REACH = {
    "kappa": 1.0,
    "theta": 0.02,
    "xi": 0.2,
    "rho": 0.2,
    "jump_intensity": 0.2,
    "jump_mean": 0.05,
    "jump_volatility": 0.05,
    "rate_mean": 0.02,
    "rate_speed": 0.5,
    "rate_volatility": 0.05,
}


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


def exact_key(kind: str, problem: Problem, options: dict[str, Any]) -> str:
    request = problem.request.model_dump(
        mode="json", include={"model", "product", "seed", "valuation_date", "day_count"}
    )
    return _digest(kind, options, request, hashlib.sha256(problem.timeline.times.tobytes()).hexdigest())


def place_of(kind: str, problem: Problem, options: dict[str, Any], reach: Reach) -> Place:
    request, timeline, model = problem.request, problem.timeline, problem.model
    contract = request.product.model_dump(mode="json", exclude=_MOVABLE)
    amounts = [getattr(request.product, name, None) for name in _MONEY]
    shape = [request.model.type, model.assets, request.product.style, [type(a).__name__ for a in amounts]]
    family = _digest(kind, options, contract, shape, np.flatnonzero(model.dividend.any(axis=1)).size)

    maturity = max(timeline.maturity, 1e-9)
    rate, yields, volatilities = timeline.market.average(maturity)
    dates = timeline.times[timeline.observed] if timeline.observed.size else timeline.times
    coordinates = [
        [model.log_spot.mean() / reach.log_spot],  # stores index by the first coordinate
        model.log_spot / reach.log_spot,
        volatilities / reach.volatility,
        np.append(yields, rate) / reach.rate,
        np.log([maturity, max(dates.size, 1), problem.steps + 1]) / reach.maturity,
        np.quantile(dates / maturity, [0.25, 0.5, 0.75]) / reach.maturity,
        np.append(model.correlation.mean(axis=0), model.dividend.sum() * 10) / 0.1,
        [amount / problem.scale / reach.log_spot for amount in amounts if isinstance(amount, float)],
        [np.sum(timeline.past) / problem.scale / (dates.size + len(timeline.past)) / reach.log_spot],
        [getattr(request.model, name, 0.0) / size for name, size in _MODEL_REACH.items()],
    ]
    return Place(family, np.concatenate(coordinates).round(6).tolist())
