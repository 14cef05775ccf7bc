"""Trying out a model or a product that is not listed yet, in this process alone."""

from collections.abc import Iterator
from contextlib import contextmanager

from quietpath.api.models import MODELS
from quietpath.api.models.base import ModelSpec
from quietpath.api.portfolio import Book, PortfolioRequest, Position
from quietpath.api.products import PRODUCTS
from quietpath.api.products.base import ProductSpec
from quietpath.api.requests import CompareRequest, PriceRequest
from quietpath.api.techniques import ExercisePolicy


@contextmanager
def accepting(*schemas: type[ModelSpec] | type[ProductSpec]) -> Iterator[None]:
    listed_models, listed_products = list(MODELS), list(PRODUCTS)
    MODELS.extend(schema for schema in schemas if issubclass(schema, ModelSpec))
    PRODUCTS.extend(schema for schema in schemas if issubclass(schema, ProductSpec))
    try:
        _rebuild_requests()
        yield
    finally:
        MODELS[:], PRODUCTS[:] = listed_models, listed_products
        _rebuild_requests()


def _rebuild_requests() -> None:
    parts = ExercisePolicy, Position, Book  # first, since the requests hold them
    for holder in (*parts, PriceRequest, CompareRequest, PortfolioRequest):
        holder.model_rebuild(force=True)
