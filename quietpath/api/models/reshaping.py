"""Other models made from a request's own: that of some of its assets, and that after a scenario's moves."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from pydantic import BaseModel

from quietpath.api.fields import Curve, Fault
from quietpath.api.models.base import ModelSpec
from quietpath.api.models.inputs import Path


def of_assets(spec: ModelSpec, assets: Sequence[int]) -> ModelSpec:
    """Return the model restricted to some of its assets.

    Every list in a model has an entry for each asset, but for its dividends and within curves.
    """
    if list(assets) == list(range(spec.assets)):
        return spec

    def picked(part: Any) -> Any:
        lists = {name: value for name, value in part if isinstance(value, list)}
        own = {name: [each[asset] for asset in assets] for name, each in lists.items() if name != "dividends"}
        return part.model_copy(update=own)

    chosen: dict[str, Any] = {"dividends": [picked(each) for each in spec.dividend_schedule]}
    if spec.quanto_terms:
        chosen["quanto"] = picked(spec.quanto_terms)
    if isinstance(matrix := getattr(spec, "correlation", None), list):
        chosen["correlation"] = [[matrix[i][j] for j in assets] for i in assets]
    return picked(spec).model_copy(update=chosen)


def path_among_all(path: Path, assets: Sequence[int]) -> Path:
    """Return the path in the whole model of a market input that has `path` in the model of some `assets`."""
    if path[0] == "correlation":
        return (path[0], *sorted(assets[index] for index in path[1:] if isinstance(index, int)))
    depth = {"dividends": 3, "quanto": 2}.get(str(path[0]), 1)  # at which a list has an entry for each asset
    if len(path) <= depth or not isinstance(index := path[depth], int):
        return path
    return (*path[:depth], assets[index], *path[depth + 1 :])


def after_moves(spec: ModelSpec, spot: Any, volatility: Any, rate: float) -> ModelSpec:
    """Return the model with its spots, volatilities and rate shocked, without validating it.

    `spot` is relative. It and `volatility` are one number, or one for each asset.
    """
    spots = np.array(spec.spot) * (1 + np.array(spot))
    moved = {"spot": spots.tolist() if isinstance(spec.spot, list) else spots.item()}
    moved["rate"] = _raised(spec.rate, rate)
    if np.any(volatility):
        moved |= _volatility_fields(spec, np.broadcast_to(volatility, spec.assets).tolist())
    return spec.model_copy(update=moved)


def with_strikes_moved(spec: ModelSpec, spot: Any) -> ModelSpec:
    """Return the model with the strikes of any surfaces moved as `after_moves` moves the spots."""
    if not spec.surfaces:
        return spec
    factors = np.broadcast_to(1 + np.array(spot), spec.assets)
    moved = [
        surface.model_copy(
            update={"strikes": [np.multiply(each, factor).tolist() for each in surface.strikes]}
        )
        for surface, factor in zip(spec.surfaces.values(), factors, strict=True)
    ]
    field = spec.volatility_field
    return spec.model_copy(update={field: moved if isinstance(getattr(spec, field), list) else moved[0]})


def _volatility_fields(spec: ModelSpec, rises: list[float]) -> dict[str, Any]:
    field = spec.volatility_field
    given = spec.volatility_today if not spec.surfaces else getattr(spec, field)
    by_asset = given if isinstance(given, list) else [given] * spec.assets
    raised = [_raised(each, rise) for each, rise in zip(by_asset, rises, strict=True)]
    if (least := min(map(_least, raised))) < 0:
        raise Fault(
            "volatility", f"takes model.{field} to a volatility of {least:.4g}; it must stay at 0 or more"
        )
    raised = [spec.from_volatility(each) for each in raised]
    return {field: raised if isinstance(spec.spot, list) or isinstance(given, list) else raised[0]}


def _raised(term: Any, rise: float) -> Any:
    """Return a number, a curve or a surface, shifted in parallel by `rise`."""
    if isinstance(term, Curve):
        return term.model_copy(update={"values": [value + rise for value in term.values]})
    if isinstance(term, BaseModel):
        rows = [[None if each is None else each + rise for each in row] for row in dict(term)["volatilities"]]
        return term.model_copy(update={"volatilities": rows})
    return term + rise


def _least(term: Any) -> float:
    if isinstance(term, Curve):
        return min(term.values)
    if isinstance(term, BaseModel):
        return min(each for row in dict(term)["volatilities"] for each in row if each is not None)
    return term
