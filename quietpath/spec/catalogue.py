"""The capability table laid out by model and product, by asking it about a specimen of each."""

import functools
from collections.abc import Iterator
from typing import Any

from quietpath.spec.capabilities import CONDITIONINGS, CONTROLS, SAMPLERS, TECHNIQUES, Case, served
from quietpath.spec.requests import PriceRequest
from quietpath.spec.results import Reply
from quietpath.spec.timeline import build_timeline

_MARKET = {"spot": 100, "rate": 0.05, "dividend_yield": 0.02}
_MODELS: dict[str, dict[str, Any]] = {
    "black_scholes": {"volatility": 0.25},
    "heston": {"v0": 0.05, "kappa": 1.5, "theta": 0.06, "xi": 0.5, "rho": -0.6},
    "merton": {"volatility": 0.2, "jump_intensity": 0.7, "jump_mean": -0.1, "jump_volatility": 0.15},
    "black_scholes_cir": {"volatility": 0.25, "rate_mean": 0.06, "rate_speed": 0.5, "rate_volatility": 0.15},
}
_EXERCISES: dict[str, Any] = {
    "european": "european",
    "bermudan": {"type": "bermudan", "dates": 4},
    "american": "american",
}
_PRODUCTS: dict[str, dict[str, Any]] = {
    "digital": {"type": "digital"},
    "asian": {"type": "asian", "fixings": 6},
    "asian, geometric": {"type": "asian", "fixings": 6, "average": "geometric"},
    "asian, floating strike": {"type": "asian", "fixings": 6, "strike": "floating"},
    "lookback": {"type": "lookback", "monitoring": 6},
    "lookback, floating strike": {"type": "lookback", "monitoring": 6, "strike": "floating"},
    "lookback, continuous": {"type": "lookback", "monitoring": "continuous"},
    "barrier": {
        "type": "barrier",
        "monitoring": 6,
        "barrier": 85,
        "direction": "down",
        "knock": "in",
        "rebate": 1,
    },
    "barrier, continuous": {
        "type": "barrier",
        "monitoring": "continuous",
        "barrier": 115,
        "direction": "up",
        "knock": "out",
        "rebate": 1,
    },
}
_BASKETS: dict[str, dict[str, Any]] = {
    **{f"basket, {combine}": {"combine": combine} for combine in ("max", "min", "sum", "geometric")},
    "basket, spread": {"combine": "sum", "weights": [1, -1], "strike": 5},
}


class Offer(Reply):
    model: str
    product: str
    variant: str
    """The product, with whatever else about it decides what applies."""
    exercise: str
    techniques: dict[str, list[str]]
    """Each technique that applies, and its samplers."""
    controls: list[str]
    """For `cv`."""
    condition_on: list[str]
    """For `cmc`; the first is the default."""


def specimens() -> Iterator[tuple[str, dict[str, Any]]]:
    """A variant's name and a valid request, for every kind of model and product."""
    for name, parameters in _MODELS.items():
        model = {"type": name, **_MARKET, **parameters}
        found = [(variant, model, terms) for variant, terms in _PRODUCTS.items()]
        exercisable = {"vanilla": (model, {"type": "vanilla"})}
        if name == "black_scholes":
            pair = model | {"spot": [100, 96], "correlation": 0.3}
            paying = model | {"dividends": [{"time": 0.2, "amount": 2}]}
            exercisable["vanilla, cash dividends"] = paying, {"type": "vanilla"}
            found += [
                (f"{kind}, cash dividends", paying, _PRODUCTS[kind])
                for kind in ("digital", "asian", "lookback", "barrier")
            ]
            exercisable |= {
                variant: (pair, {"type": "basket", **terms}) for variant, terms in _BASKETS.items()
            }
        for variant, (market, terms) in exercisable.items():
            found += [(variant, market, terms | {"exercise": style}) for style in _EXERCISES.values()]
        for variant, market, terms in found:
            yield (
                variant,
                {"model": market, "product": {"option": "put", "strike": 100, "maturity": 0.5, **terms}},
            )


@functools.cache
def offers() -> list[Offer]:
    def offer(variant: str, request: PriceRequest) -> Offer:
        case = Case(request, build_timeline(request))
        return Offer(
            model=case.model,
            product=case.product,
            variant=variant,
            exercise=request.product.style,
            techniques={name: list(SAMPLERS[name]) for name in served(TECHNIQUES, case)},
            controls=served(CONTROLS, case),
            condition_on=served(CONDITIONINGS, case),
        )

    return [offer(variant, PriceRequest.model_validate(data)) for variant, data in specimens()]
