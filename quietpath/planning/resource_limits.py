"""Refuses, before anything is allocated, a request whose sizes are each allowed but too much together.

The coefficients are generous estimates of what the code holds and does. They need only be right to within
a small factor.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.api.errors import InvalidRequestError
from quietpath.api.limits import LIMITS
from quietpath.api.models.inputs import market_inputs
from quietpath.api.models.quantities import Role
from quietpath.api.requests import VEGA_BUCKETS
from quietpath.api.techniques import PAPERS_BASES, ExercisePolicy
from quietpath.market.surfaces import ImpliedSurface
from quietpath.planning.barrier_tables import TABLE, points_held
from quietpath.planning.exercise_grids import (
    exercise_table_shape,
    fits_a_variance_grid,
    takes_a_tensor_spline,
    tensor_spline_values,
    variance_grid_shape,
)
from quietpath.planning.table_windows import window_edges
from quietpath.planning.timeline import Timeline
from quietpath.planning.training_sizes import (
    mesh_paths,
    numbers_per_date,
    regression_paths,
    script_numbers,
    script_paths,
    script_periods,
)

_BYTES_PER_NUMBER = 8
_BLOCK_ARRAYS = 12  # of the size of a block's draws, alive at once
_LEAST_BLOCK_PATHS, _USUAL_BLOCK_DRAWS = 32, 2**21
# What a block has unless its paths are very long. Measured: smaller blocks lose more to Python than they gain
# from the CPU's cache.
BLOCK_DRAWS = 1 << 19
_TABLE_ADJOINTS = 5 * 66_000 / 8  # numbers, for a table: those of the estimate, and of the checks on its bias
KEPT_SLOPES = 1 << 23  # numbers, of a sweep's terms in its inputs; further ones are worked out for each slice
_BUMPED_ARRAYS = 60  # of per-step terms, over the bumped models of one Greek of one asset
_BUMPED_COVARIANCES = 2  # and as many correlation matrices for each exercise date
_GRIDS, _BUMPS = 3, 4  # a time grid and a finer one; each side of a narrow and a wide bump
_SLICE_NUMBERS, _MOST_SLICES = 8193, 24  # of a fitted surface
_TERMS = 2  # per-step arrays of a model that one input moves
_DATABASE_ARRAYS = 7  # an entry each, while a database is sorted
_VARIANCE_GRID_NUMBERS = 35  # for each point: 7, on three sets of dates and on steps half as long
_EXERCISE_TABLE_NUMBERS = 3  # likewise, for a point of single precision
_TENSOR_SPLINES = 6  # of that size: three sets of dates, their rivals, and a stored copy
_SPLINE_NUMBERS = 600  # for each step of a barrier: two splines' knots and coefficients, and its law
_OPERATIONS_PER_TABLE_POINT = 2000  # a step of the model, and a reading of the next table
_OPERATIONS_PER_DRAW = 200
_HEDGED_FEATURES = 70  # the most that the basis of a call or put has
_GENERAL_FEATURES, _GENERAL_VARIABLES = 14, 4  # of the general basis: for a variable; beside the spots
_OPERATIONS_PER_FIT = 4e4  # for one path and date: its features and its hedges
_OPERATIONS_PER_SCRIPT_FIT = 1e5
_PUBLISHED_VALUE_PATHS, _PUBLISHED_VALUE_OPERATIONS = 100_000, 1e9  # the second, for each date
_NESTED_OPERATIONS = 1e8  # times dates^2: a few hundred outer paths, with inner paths from every date
_NESTED_REGRESSION = 10  # times as many, where a regression needs more inner paths than a spline


@dataclass(frozen=True)
class Load:
    field: str  # what to make smaller
    numbers: float = 0.0  # held at once
    operations: float = 0.0  # of training; a core does some 2e10 a second


def loads_of(
    timeline: Timeline, technique: dict[str, Any], risks: Sequence[str] = (), nested_bound: bool = False
) -> list[Load]:
    greeks = len(risks) + 2 * timeline.case.assets * ("cross_gamma" in risks)  # or as many bumps
    loads = _simulation_loads(timeline, technique, greeks)
    if "sensitivities" in risks:
        loads.append(_sensitivities(timeline))
    if VEGA_BUCKETS in risks:
        loads.append(_vega_buckets(timeline))
    if timeline.case.early:
        loads += _exercise_loads(timeline, technique, nested_bound)
    elif "martingale" in technique.get("controls", ()):
        loads.append(_martingale(timeline, technique.get("basis"), greeks))
    return loads


def _martingale(timeline: Timeline, basis: str | None, greeks: int) -> Load:
    """Return the load of a European-style product's martingale control."""
    if timeline.case.is_spline_barrier:
        return Load("product.monitoring", _SPLINE_NUMBERS * timeline.steps * (1 + _BUMPS * greeks))
    if basis == TABLE or timeline.case.is_tabulated_barrier:
        contract = timeline.case.contract
        transitions = contract.transitions if contract and basis == TABLE else None
        points = points_held(timeline.case, timeline.steps, transitions.most_states if transitions else 1)
        return Load("technique", points, _OPERATIONS_PER_TABLE_POINT * points)
    return _regression(timeline, "technique", None)


def usual_memory(loads: list[Load]) -> float:
    """Return the bytes that a job holds in mid-work, without the limit's allowance for the largest blocks."""
    numbers = sum(load.numbers for load in loads) - _BLOCK_ARRAYS * (_USUAL_BLOCK_DRAWS - BLOCK_DRAWS)
    return _BYTES_PER_NUMBER * numbers


def check_size(loads: list[Load]) -> None:
    memory = _BYTES_PER_NUMBER * sum(load.numbers for load in loads)
    if memory > LIMITS.memory_bytes:
        message = f"needs about {memory / 2**20:,.0f} MB in all; the limit is {LIMITS.memory_bytes >> 20:,}"
        raise InvalidRequestError.at(max(loads, key=lambda load: load.numbers).field, message)
    work = sum(load.operations for load in loads)
    if work > LIMITS.training_operations:
        message = f"needs about {work:.1e} operations in all; the limit is {LIMITS.training_operations:.0e}"
        raise InvalidRequestError.at(max(loads, key=lambda load: load.operations).field, message)


def _draws(timeline: Timeline) -> int:
    """Return the number of draws of one path, allowing two a step for a factor."""
    case = timeline.case
    return timeline.steps * (case.assets if case.lognormal else case.assets + 2)


def _simulation_loads(timeline: Timeline, technique: dict[str, Any], greeks: int) -> list[Load]:
    case, draws, dates = timeline.case, _draws(timeline), max(timeline.events.size, 1)
    schedule = "product.exercise" if case.early else f"product.{case.product.schedule_field}"
    schedule = "product" if case.contract else schedule
    block = _BLOCK_ARRAYS * max(_LEAST_BLOCK_PATHS * draws, _USUAL_BLOCK_DRAWS)
    covariances = _BUMPED_COVARIANCES * case.assets**2 * dates if case.early and not case.contract else 0
    loads = [
        Load(schedule if timeline.events.size else "model", block),
        Load("greeks", greeks * case.assets * (_BUMPED_ARRAYS * draws + covariances)),
    ]
    loads += [
        Load(f"model.{name}", size) for name, size in case.model.table_sizes(case.maturity, dates).items()
    ]
    if case.step_rule and case.step_rule.numbers:
        tables = _tables(timeline) * case.step_rule.numbers * _GRIDS
        quoted = [each.expiries.size for each in case.market.surfaces if isinstance(each, ImpliedSurface)]
        tables += _SLICE_NUMBERS * sum(min(expiries, _MOST_SLICES) + 1 for expiries in quoted)
        loads += [
            Load(schedule if timeline.events.size else "model", tables),
            Load("greeks", tables * greeks * _BUMPS),
        ]
    if size := technique.get("database_size"):
        loads.append(
            Load("technique.database_size", _DATABASE_ARRAYS * size, _OPERATIONS_PER_DRAW * size * draws)
        )
    return loads


def _tables(timeline: Timeline) -> int:
    """Return how many tables of local volatility all the assets have."""
    return timeline.case.assets * (window_edges(timeline).size - 1) if timeline.case.has_surfaces else 0


def _sensitivities(timeline: Timeline) -> Load:
    """Return the load of how each input moves the model's terms, and of the adjoints of any tables.

    Early exercise keeps a second set of adjoints, for its martingale.
    """
    case, tables = timeline.case, _tables(timeline)
    inputs = [each for each in market_inputs(case.model) if each.role not in (Role.QUOTE, Role.CORRELATION)]
    table = case.step_rule.numbers if case.step_rule else 0
    by_input = _TERMS * _draws(timeline) + table * tables / case.assets
    adjoints = _TABLE_ADJOINTS * tables * (1 + case.early)
    return Load("sensitivities", _GRIDS * min(len(inputs) * by_input, KEPT_SLOPES) + adjoints)


def _vega_buckets(timeline: Timeline) -> Load:
    """Return the load of the adjoints of any tables, or else of how each bucket moves the model's terms."""
    case = timeline.case
    assert timeline.tents
    if not case.has_surfaces:
        slopes = case.assets * timeline.tents.size * _TERMS * _draws(timeline)
        return Load(VEGA_BUCKETS, _GRIDS * min(slopes, KEPT_SLOPES))
    are_counted = "sensitivities" in case.request.risks  # which share the one sweep
    return Load(VEGA_BUCKETS, 0 if are_counted else _TABLE_ADJOINTS * _tables(timeline) * (1 + case.early))


def _exercise_loads(timeline: Timeline, technique: dict[str, Any], nested_bound: bool) -> list[Load]:
    case, dates, loads = timeline.case, timeline.exercisable.size, []
    if fits_a_variance_grid(timeline):
        points = timeline.steps * math.prod(variance_grid_shape(case))
        loads.append(Load("product.exercise", _VARIANCE_GRID_NUMBERS * points))
    elif case.one_dimensional and not case.has_spline:
        points = timeline.steps * math.prod(exercise_table_shape(timeline))
        loads.append(Load("product.exercise", _EXERCISE_TABLE_NUMBERS * points))
    elif takes_a_tensor_spline(timeline):
        loads.append(Load("product.exercise", _TENSOR_SPLINES * tensor_spline_values(timeline)))
    elif not case.one_dimensional:
        loads.append(_regression(timeline, "product" if case.contract else "product.exercise", None))
    if technique.get("basis") in PAPERS_BASES:
        numbers = _PUBLISHED_VALUE_PATHS * dates * numbers_per_date(case.assets)
        loads.append(Load("product.exercise", numbers, _PUBLISHED_VALUE_OPERATIONS * dates))
    for field, policy in case.request.named_policies.items():
        field += ".training_paths" if policy.training_paths else ""
        if policy.type == "mesh":
            loads.append(_mesh(timeline, field, policy.training_paths or mesh_paths(case, dates)))
        else:
            loads.append(_regression(timeline, field, policy))
    for size in np.atleast_1d(technique.get("mesh_paths", [])):
        loads.append(_mesh(timeline, "technique.mesh_paths", size))
    if nested_bound:
        operations = _NESTED_OPERATIONS * dates**2 * (1 if case.one_dimensional else _NESTED_REGRESSION)
        loads.append(Load("upper_bound", operations=operations))
    return loads


def _regression(timeline: Timeline, field: str, policy: ExercisePolicy | None) -> Load:
    if contract := timeline.case.contract:
        paths = (policy and policy.training_paths) or script_paths(
            timeline
        ) * 2**timeline.case.resolution.policy
        work = script_periods(timeline) * _OPERATIONS_PER_SCRIPT_FIT + _OPERATIONS_PER_DRAW * _draws(timeline)
        return Load(field, paths * script_numbers(timeline), paths * (work + 10 * contract.operations))
    assets, dates = timeline.case.assets, timeline.exercisable.size
    published = policy is not None and policy.basis not in (None, "auto")
    paths = (policy and policy.training_paths) or regression_paths(dates, assets, published)
    paths *= 2**timeline.case.resolution.policy
    features: float = _HEDGED_FEATURES
    if published:
        features = (assets + 3) ** 2 / 2 + 10  # monomials to second order
    elif not timeline.case.is_exercisable_option:
        features = _GENERAL_FEATURES * (assets + _GENERAL_VARIABLES)
    numbers = dates * numbers_per_date(assets) + 3 * features  # the design matrix is copied twice
    fitting = dates * (_OPERATIONS_PER_FIT + 10 * features**2)
    return Load(field, paths * numbers, paths * (fitting + _OPERATIONS_PER_DRAW * _draws(timeline)))


def _mesh(timeline: Timeline, field: str, size: float) -> Load:
    assets, dates = timeline.case.assets, timeline.exercisable.size
    numbers = 3 * size * dates * (assets + 2)  # nodes, values and offsets: as built, as stored and as sent
    per_weight = 100 + 4 * assets  # an exponential and its regression sums; an inner product
    return Load(field, numbers, dates * size**2 * per_weight)
