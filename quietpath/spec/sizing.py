"""Refuses, before anything is allocated, a request whose sizes are each allowed but too much together."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.spec import resolution
from quietpath.spec.capabilities import Case
from quietpath.spec.errors import InvalidRequestError
from quietpath.spec.limits import LIMITS
from quietpath.spec.models import Merton
from quietpath.spec.techniques import ExercisePolicy


@dataclass(frozen=True)
class Load:
    field: str  # what to make smaller
    numbers: float  # held at once, of 8 bytes each
    operations: float = 0.0  # of training; a core does some 2e10 a second


def check_size(case: Case, technique: dict[str, Any], greeks: int = 0, nested_bound: bool = False) -> None:
    loads = _loads(case, technique, greeks, nested_bound)
    memory, work = 8 * sum(load.numbers for load in loads), sum(load.operations for load in loads)
    if memory > LIMITS.memory_bytes:
        message = f"needs about {memory / 2**20:,.0f} MB in all; the limit is {LIMITS.memory_bytes >> 20:,}"
        raise InvalidRequestError.at(max(loads, key=lambda load: load.numbers).field, message)
    if work > LIMITS.training_operations:
        message = f"needs about {work:.1e} operations in all; the limit is {LIMITS.training_operations:.0e}"
        raise InvalidRequestError.at(max(loads, key=lambda load: load.operations).field, message)


def _loads(case: Case, technique: dict[str, Any], greeks: int, nested_bound: bool) -> list[Load]:
    request, timeline, assets = case.request, case.timeline, case.assets
    schedule = "product.exercise" if case.early else f"product.{request.product.schedule[0]}"
    draws, dates = timeline.steps * (assets + 2 * case.has_factor), max(timeline.observed.size, 1)
    loads = [
        Load(
            schedule if timeline.observed.size else "model", 12 * max(32 * draws, 2**21)
        ),  # a block's arrays
        Load(
            "greeks", 60 * greeks * assets * (draws + assets**2 * (dates if case.early else 0) / 30)
        ),  # bumped models
    ]
    if isinstance(model := request.model, Merton):
        jumps = (
            model.jump_intensity
            * timeline.maturity
            * max(math.exp(model.jump_mean + model.jump_volatility**2 / 2), 1)
        )
        terms = 30 + 16 * (jumps / dates) ** 0.5 + jumps / dates
        if jumps > LIMITS.expected_jumps:
            message = f"gives {jumps:.3g} jumps, weighted by their size; the limit is {LIMITS.expected_jumps}"
            raise InvalidRequestError.at("model.jump_intensity", message)
        loads.append(Load("model.jump_intensity", 8 * dates * terms))
    if size := technique.get("database_size"):
        loads.append(Load("technique.database_size", 7 * size, 200 * size * draws))
    if not case.early:
        return loads

    def regression(field: str, spec: ExercisePolicy | None) -> Load:
        classic = spec is not None and spec.basis not in (None, "auto")
        paths = (spec and spec.training_paths) or resolution.training_paths(dates, assets, classic)
        features = (assets + 3) ** 2 / 2 + 10 if classic else 70
        return Load(
            field,
            paths * (dates * (assets + 4) + 3 * features),
            paths * (dates * (4e4 + 10 * features**2) + 200 * draws),
        )

    def mesh(field: str, size: float) -> Load:
        return Load(field, 3 * size * dates * (assets + 2), dates * size**2 * (100 + 4 * assets))

    if not resolution.has_one_factor(request):
        loads.append(regression(schedule, None))
    if technique.get("basis") not in (None, "auto"):
        loads.append(Load(schedule, 100_000 * dates * (assets + 4), 1e9 * dates))
    for field, spec in request.named_policies.items():
        field += ".training_paths" if spec.training_paths else ""
        default_mesh = resolution.mesh_paths(request, timeline.market, timeline.maturity, dates)
        loads.append(
            mesh(field, spec.training_paths or default_mesh)
            if spec.type == "mesh"
            else regression(field, spec)
        )
    loads += [mesh("technique.mesh_paths", size) for size in np.atleast_1d(technique.get("mesh_paths", []))]
    if nested_bound:  # its first few hundred outer paths, each with inner paths from every date
        loads.append(
            Load("upper_bound", 0, 1e8 * dates**2 * (1 if resolution.has_one_factor(request) else 10))
        )
    return loads
