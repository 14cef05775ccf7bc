"""A step function as a loop over steps, assets and paths; and the adjoint of that loop, which is derived.

    @Recurrence
    def average(total: Value, log_spot: Value, weight: Value) -> Results:
        return {"total": total + weight * exp(log_spot)}

Arrays are [step, asset, path] or [step, path], and an axis of length 1 stands for all. A state is
[node, asset, path]. It comes with its first node filled, or with only one node, which each step overwrites.
"""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from quietpath.compiler.loops import ADJOINT, NUMBER
from quietpath.compiler.plans import PLAIN, Layout, Plan, plan_for, result_names, turns_for
from quietpath.compiler.schedule import address_of
from quietpath.compiler.stages import Stage
from quietpath.graph.tracing import ARGUMENT, SEED, Shape, StepFunction
from quietpath.graph.values import Operand
from quietpath.numerics.arrays import Array, Indices

_FLOAT = np.dtype(np.float64)


@dataclass(frozen=True)
class StepTerms:
    """The numbers that all paths share in each step. A step function reads them by name."""

    names: tuple[str, ...]
    values: Array  # [step, name, asset]; or their adjoints, [step, name, asset, group]

    @classmethod
    def of(cls, steps: int, assets: int, terms: Mapping[str, Array | float]) -> Self:
        """Pack the named terms into one array. Each is [step, asset], [step] or a number."""
        values = np.empty((steps, len(terms), assets))
        for place, term in enumerate(terms.values()):
            values[:, place].T[...] = term.T if isinstance(term, np.ndarray) else term
        return cls(tuple(terms), values)

    def __getitem__(self, steps: slice) -> "StepTerms":
        return StepTerms(self.names, self.values[steps])

    def term(self, name: str) -> Array:
        """Return one term, [step, asset]."""
        return self.values[:, self.names.index(name)]


class Tables(NamedTuple):
    """The tables of each asset, of which step n reads the number `pages[n]`.

    Their adjoints are [table, group, node, column], in single precision.
    """

    by_asset: Sequence[Array]  # [table, node, column]
    pages: Indices


class Picked(NamedTuple):
    """An array of which step n takes the page `pages[n]`. A state has a page for each node, forwards only."""

    array: Array
    pages: Indices


Argument = Array | float | StepTerms | Tables | Picked
Results = Mapping[str, Operand]


class Recurrence:
    def __init__(self, step: StepFunction) -> None:
        self.step = step
        functools.update_wrapper(self, step)

    def __call__(self, *wanted: str, **arguments: Argument) -> list[Array]:
        """Run the steps, and return the `wanted` results of each. The states are filled in place."""
        return _Run(self.step, arguments).forwards(wanted, advances=True)

    def replay(self, *wanted: str, **arguments: Argument) -> list[Array]:
        """Return the `wanted` results of steps whose states have all been filled already."""
        return _Run(self.step, arguments).forwards(wanted, advances=False)

    def stage(self, **arguments: Argument) -> Stage:
        """Return its steps ready to take turns with other loops. All that it gives is in its states."""
        run = _Run(self.step, arguments)
        return run.stage(plan_for(self.step, tuple(run.layouts), (), True, False), backwards=False)

    def results(self, **arguments: Argument) -> tuple[str, ...]:
        """Return the names of all that the step gives on such arguments."""
        return result_names(self.step, tuple(_Run(self.step, arguments).layouts))

    def pull_back(
        self, seeds: Mapping[str, Array | Picked], adjoints: Mapping[str, Argument], **arguments: Argument
    ) -> None:
        """Add to the `adjoints` of some arguments, given `seeds` on some results, which include the states.

        An adjoint is by path, or by group if its last axis is that. A state's has only one node. It comes
        with the adjoint of the last state, to which the seeds add, and leaves with that of the first.
        """
        _Run(self.step, arguments).backwards(seeds, adjoints)


class _Run:
    """The arrays of one call, and how they lie in memory."""

    def __init__(self, step: StepFunction, arguments: Mapping[str, Argument]) -> None:
        self.step = step
        self.layouts: list[Layout] = []
        self.arrays: list[Array] = []
        self.numbers: list[float] = []  # the arguments that are single ones
        self.picks: list[Indices] = []  # the pages of each further clock
        for name, given in arguments.items():
            self._add(ARGUMENT, name, given)

    def _add(self, role: str, name: str, given: Argument) -> None:
        if isinstance(given, np.ndarray):
            self._add_array(role, name, given, 0, len(given))
        elif isinstance(given, StepTerms):
            steps, names, assets, *groups = given.values.shape
            rows = given.values.reshape(steps, names * assets, *groups or [1], copy=False)
            self._add_array(role, name, rows, 0, steps, Shape(fields=given.names))
        elif isinstance(given, Picked):
            self.picks.append(given.pages)
            self._add_array(role, name, given.array, len(self.picks), given.pages.size)
        elif isinstance(given, Tables):
            self.picks.append(given.pages)
            shape = Shape(table=given.by_asset[0].shape[-2:])
            tables = [each.reshape(len(each), -1, copy=False) for each in given.by_asset]
            assert all(each.flags.c_contiguous for each in tables)
            views = tuple((each.shape, each.strides) for each in tables)
            self.layouts.append((role, name, shape, len(self.picks), given.pages.size, False, views))
            self.arrays += tables
        else:
            self.layouts.append((role, name, PLAIN, NUMBER, 1, False, ()))
            self.numbers.append(given)

    def _add_array(
        self, role: str, name: str, array: Array, clock: int, pages: int, shape: Shape = PLAIN
    ) -> None:
        if array.dtype != _FLOAT:
            raise TypeError(f"The {role} {name} holds {array.dtype}.")
        has_gaps = array.strides[-1] != _FLOAT.itemsize and array.shape[-1] > 1 and array.size > 0
        if has_gaps and role == ADJOINT:
            raise ValueError(f"The rows of the adjoint {name} must be contiguous.")
        array = np.ascontiguousarray(array) if has_gaps else array
        self.layouts.append((role, name, shape, clock, pages, has_gaps, ((array.shape, array.strides),)))
        self.arrays.append(array)

    def forwards(self, wanted: tuple[str, ...], advances: bool) -> list[Array]:
        plan = plan_for(self.step, tuple(self.layouts), wanted, advances, False)
        results = [np.empty(plan.result_shape) for _ in wanted]
        self.arrays += results
        self._take_steps(plan, backwards=False)
        return results

    def backwards(self, seeds: Mapping[str, Array | Picked], adjoints: Mapping[str, Argument]) -> None:
        for name, array in seeds.items():
            if name in adjoints:  # a state
                adjoints[name][0] += array[-1]  # type: ignore[index, operator]
            self._add(SEED, name, array)
        for name, adjoint in adjoints.items():
            self._add(ADJOINT, name, adjoint)
        self._take_steps(plan_for(self.step, tuple(self.layouts), (), False, True), backwards=True)

    def _take_steps(self, plan: Plan, backwards: bool) -> None:
        stage = self.stage(plan, backwards)
        plan.calls.run(stage.turns, stage.extents, plan.result_shape[-1], at_once=plan.has_large_sums)

    def stage(self, plan: Plan, backwards: bool) -> Stage:
        turns = turns_for(plan.result_shape[0], len(plan.calls), len(self.picks), backwards)
        if self.picks:
            turns = turns.copy()
            for column, pages in enumerate(self.picks, -len(self.picks)):
                turns[: pages.size, column] = pages[::-1] if backwards else pages
        arrays, extents = [*self.arrays, np.array(self.numbers, float)], plan.extents.copy()
        extents[:, 0] = [address_of(array) for array in arrays]
        return Stage(plan.calls, turns, extents, arrays)
