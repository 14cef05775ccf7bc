"""The markets of recent requests, since the trades of a batch or a portfolio mostly share theirs."""

import functools
from dataclasses import dataclass, field

from quietpath.api.dates import Calendar
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.market_data import read_market
from quietpath.market.market import Market

_MOST_KEPT = 256  # pairs of a model and a maturity, at a few kilobytes each


@dataclass(frozen=True)
class _FlatModel:
    """One that has a single number for each input. It names no date, so it reads alike on every calendar."""

    kind: type[ModelSpec]
    numbers: str  # as text, in which 0.0 and -0.0 differ
    spec: ModelSpec = field(compare=False)


def market_of(spec: ModelSpec, calendar: Calendar, maturity: float, name: str) -> Market:
    """Return the market as `read_market` gives it, from a cache if the model is flat.

    Other requests may share it, so its arrays must not be changed.
    """
    values = list(vars(spec).values())
    if not all(map(_is_flat, values)):
        return read_market(spec, calendar, maturity, name)
    return _flat_market(_FlatModel(type(spec), repr(values), spec), maturity, name)


def _is_flat(value: object) -> bool:
    return not value if isinstance(value, list) else isinstance(value, float | int | str | None)


@functools.lru_cache(_MOST_KEPT)
def _flat_market(model: _FlatModel, maturity: float, name: str) -> Market:
    return read_market(model.spec, Calendar(None, None), maturity, name)
