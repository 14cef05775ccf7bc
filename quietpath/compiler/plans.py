"""All that a recurrence's run needs, but for addresses and numbers. It is kept, since calls are many."""

import functools
from typing import NamedTuple

import numpy as np

from quietpath.compiler.loops import ADJOINT, NUMBER, RESULT, Form, loop_for, results_of
from quietpath.compiler.schedule import Calls, reach_of
from quietpath.graph.tracing import ARGUMENT, Shape, StepFunction
from quietpath.numerics.arrays import IndexMatrix
from quietpath.numerics.groups import GROUPS

PLAIN = Shape()
_BYTES = 8  # of a number

# How something that a step is handed lies in memory: its role, its name, its shape, the clock that turns its
# pages, how many of those it has, whether it was copied, and the lengths and strides of each of its arrays.
Layout = tuple[str, str, Shape, int, int, bool, tuple[tuple[tuple[int, ...], tuple[int, ...]], ...]]


class Plan(NamedTuple):
    calls: Calls
    extents: IndexMatrix  # with no addresses yet: of the arrays, then of the results, and last of the numbers
    result_shape: tuple[int, ...]
    has_large_sums: bool


@functools.lru_cache(4096)
def plan_for(
    step: StepFunction, layouts: tuple[Layout, ...], wanted: tuple[str, ...], advances: bool, backwards: bool
) -> Plan:
    forms, assets, paths = _forms(layouts)
    steps = _steps(layouts, result_names(step, layouts), paths)
    plain = [views for _, _, shape, clock, *_, views in layouts if shape == PLAIN and clock != NUMBER]
    has_assets = any(len(lengths) == 3 for [(lengths, _)] in plain)
    result_shape = (steps, assets, paths) if has_assets else (steps, paths)

    forms += [(RESULT, name, paths != 1, 0, PLAIN) for name in wanted]
    calls, sums_by_group = loop_for(step, tuple(forms), assets, advances, backwards)
    if sums_by_group and paths % GROUPS:
        raise ValueError(f"Sums by group need a multiple of {GROUPS} paths.")

    numbers = sum(clock == NUMBER for _, _, _, clock, *_ in layouts)
    views = [view for *_, own in layouts for view in own]
    views += [*[_contiguous(result_shape)] * len(wanted), _contiguous((1, numbers, 1))]
    extents = np.array([(0, *reach_of(*view)) for view in views], np.int64)
    has_large_sums = any(role == ADJOINT and shape.table for role, _, shape, *_ in layouts)
    return Plan(calls, extents, result_shape, has_large_sums)


@functools.lru_cache(1024)
def result_names(step: StepFunction, layouts: tuple[Layout, ...]) -> tuple[str, ...]:
    forms, _, _ = _forms(tuple(layout for layout in layouts if layout[0] == ARGUMENT))
    return results_of(step, tuple(forms))


def _forms(layouts: tuple[Layout, ...]) -> tuple[list[Form], int, int]:
    """Return what the machine code depends on, and the numbers of assets and of paths."""
    forms: list[Form] = []
    assets = paths = 1
    for role, name, shape, clock, _, _, views in layouts:
        is_by_path = False
        if shape.table:
            assets = len(views)
        elif shape.fields:
            [((_, rows, _), _)] = views
            assets = rows // len(shape.fields)
        elif clock != NUMBER:
            [((_, *rows_of_assets, own_paths), _)] = views
            assets = max([assets, *rows_of_assets])
            is_by_path = (own_paths == paths or own_paths != GROUPS) if role == ADJOINT else own_paths != 1
            if is_by_path and own_paths != paths and (paths != 1 or role == ADJOINT):
                raise ValueError(f"The {role} {name} has {own_paths} paths, and the others have {paths}.")
            paths = own_paths if is_by_path else paths
        forms.append((role, name, is_by_path, clock, shape))
    return forms, assets, paths


def _steps(layouts: tuple[Layout, ...], results: tuple[str, ...], paths: int) -> int:
    """Return the number of steps. A state has one page more, and a single page stands for all."""
    steps = 1
    for role, name, _, _, pages, was_copied, views in layouts:
        is_state = role == ARGUMENT and name in results
        if role == ARGUMENT and pages != 1:
            steps = pages - is_state
        if is_state and (was_copied or [lengths[-1] for lengths, _ in views] != [paths]):
            raise ValueError(f"The state {name} needs a contiguous row of {paths} paths.")
    return steps


def _contiguous(lengths: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
    return lengths, tuple(_BYTES * int(np.prod(lengths[axis + 1 :])) for axis in range(len(lengths)))


@functools.lru_cache(64)
def turns_for(steps: int, calls: int, clocks: int, backwards: bool) -> IndexMatrix:
    """Return a turn for each step, and one with no calls, whose page is the last node's.

    The pages of any further `clocks` are left to be filled.
    """
    turns = np.zeros((steps + 1, 3 + clocks), np.int64)
    turns[:-1, 1] = calls
    turns[:, 2] = np.arange(steps - 1, -2, -1) if backwards else np.arange(steps + 1)
    return turns
