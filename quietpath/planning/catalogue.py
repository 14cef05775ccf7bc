"""The capability table laid out by model and product, by asking it about the specimens of each."""

import functools
from collections.abc import Iterator
from typing import Any

from quietpath.api.models import MODELS
from quietpath.api.models.base import ModelSpec
from quietpath.api.products import PRODUCTS
from quietpath.api.products.base import ProductSpec
from quietpath.api.requests import PriceRequest
from quietpath.api.results import Reply
from quietpath.planning.capabilities import CONDITIONINGS, CONTROLS, SAMPLERS, TECHNIQUES, served
from quietpath.planning.timeline import build_timeline

Fields = dict[str, Any]

_MARKET = {"spot": 100, "rate": 0.05, "dividend_yield": 0.02}
_MATURITY = 0.5
_EXERCISES = ["european", {"type": "bermudan", "dates": 4}, "american"]


class Offer(Reply):
    """What serves one kind of product under one model."""

    model: str
    """The model's `type`."""
    product: str
    """The product's `type`."""
    variant: str
    """The product, with whatever else about it decides what applies."""
    exercise: str
    """`european`, `bermudan` or `american`."""
    techniques: dict[str, list[str]]
    """Each technique that applies, and its samplers."""
    controls: list[str]
    """For `cv`."""
    condition_on: list[str]
    """For `cmc`; the first is the default."""


def specimens() -> Iterator[tuple[str, Fields]]:
    """Yield a variant's name and a valid request, for every kind of model and product."""
    for model in MODELS:
        for product in PRODUCTS:
            rights = (
                [{"exercise": each} for each in _EXERCISES] if "exercise" in product.model_fields else [{}]
            )
            for variant, parameters, terms in _variants(model, product):
                market = _typed(model) | _MARKET | parameters
                contract = _typed(product) | {"maturity": _MATURITY} | terms
                yield from ((variant, {"model": market, "product": contract | right}) for right in rights)


def _typed(schema: type[ModelSpec] | type[ProductSpec]) -> Fields:
    return {"type": schema.model_fields["type"].default}


def _variants(model: type[ModelSpec], product: type[ProductSpec]) -> list[tuple[str, Fields, Fields]]:
    parameters = model.specimens.get("several assets" if product.takes_several_assets else "")
    if parameters is None and not product.is_for_several_assets:
        parameters = model.specimens.get("")
    if parameters is None or not product.specimens:
        return []
    variants = [(variant, parameters, terms) for variant, terms in product.specimens.items()]
    if "cash dividends" in model.specimens and not product.takes_several_assets:
        variant, _, terms = variants[0]
        variants.append((f"{variant}, cash dividends", model.specimens["cash dividends"], terms))
    return variants


@functools.cache
def offers() -> list[Offer]:
    def offer(variant: str, request: PriceRequest) -> Offer:
        case = build_timeline(request).case
        return Offer(
            model=case.model.type,
            product=case.product.type,
            variant=variant,
            exercise=case.style,
            techniques={name: list(SAMPLERS[name]) for name in served(TECHNIQUES, case)},
            controls=served(CONTROLS, case),
            condition_on=served(CONDITIONINGS, case),
        )

    return [offer(variant, PriceRequest.model_validate(data)) for variant, data in specimens()]
