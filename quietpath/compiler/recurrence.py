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

from quietpath.compiler.loops import ADJOINT, NUMBER, RESULT, Form, loop_for, results_of
from quietpath.compiler.schedule import Extent, extent_of
from quietpath.compiler.stages import Stage
from quietpath.graph.tracing import ARGUMENT, SEED, Shape, StepFunction
from quietpath.graph.values import Operand
from quietpath.numerics.arrays import Array, IndexMatrix, Indices
from quietpath.numerics.groups import GROUPS

_PLAIN = Shape()


@dataclass(frozen=True)
class StepTerms:
    """The numbers that all paths share in each step. A step function reads them by name."""

    names: tuple[str, ...]
    values: Array  # [step, name, asset]; or their adjoints, [step, name, asset, group]

    @classmethod
    def of(cls, steps: int, assets: int, terms: Mapping[str, Array | float]) -> Self:
        """Each term is [step, asset], [step] or a number."""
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
        return _Run(self.step, arguments).stage(advances=True, is_backwards=False)

    def results(self, **arguments: Argument) -> tuple[str, ...]:
        """Return the names of all that the step gives on such arguments."""
        return _Run(self.step, arguments).results

    def pull_back(
        self, seeds: Mapping[str, Array], adjoints: Mapping[str, Argument], **arguments: Argument
    ) -> None:
        """Add to the `adjoints` of some arguments, given `seeds` on some results, which include the states.

        An adjoint is by path, or by group if its last axis is that. A state's has only one node. It comes
        with the adjoint of the last state, to which the seeds add, and leaves with that of the first.
        """
        _Run(self.step, arguments).backwards(seeds, adjoints)


class _Run:
    """The arrays of one call. Small runs make many, so this is kept to one pass over them."""

    def __init__(self, step: StepFunction, arguments: Mapping[str, Argument]) -> None:
        self.step, self.arguments = step, arguments
        self.forms: list[Form] = []
        self.extents: list[Extent] = []
        self.numbers: list[float] = []  # the arguments that are single ones
        self.picks: list[Indices] = []  # the pages of each further clock
        self.held: list[Array] = []  # copies, whose memory must last
        self.assets = self.paths = 1
        self.has_assets = self.has_large_sums = False

        pages = [self._add(ARGUMENT, name, given) for name, given in arguments.items()]
        self.results = results_of(step, tuple(self.forms))
        self.steps = 1
        for (name, given), count in zip(arguments.items(), pages, strict=True):
            is_state = name in self.results
            if count != 1:
                self.steps = count - is_state
            if is_state and not _holds_each_path(given, self.paths):
                raise ValueError(f"The state {name} needs a contiguous row of {self.paths} paths.")

    def _add(self, role: str, name: str, given: Argument) -> int:
        """Note an array's form and extent, and return the number of its pages."""
        if isinstance(given, np.ndarray):
            return self._add_array(role, name, given)
        if isinstance(given, StepTerms):
            steps, names, self.assets, *groups = given.values.shape
            rows = given.values.reshape(steps, names * self.assets, *groups or [1], copy=False)
            self.forms.append((role, name, False, 0, Shape(fields=given.names)))
            self.extents.append(extent_of(rows))
            return steps
        if isinstance(given, Picked):
            self.picks.append(given.pages)
            self._add_array(role, name, given.array, clock=len(self.picks))
            return given.pages.size
        if isinstance(given, Tables):
            self.assets = len(given.by_asset)
            self.picks.append(given.pages)
            self.forms.append((role, name, False, len(self.picks), Shape(table=given.by_asset[0].shape[-2:])))
            self.extents += [extent_of(each.reshape(len(each), -1, copy=False)) for each in given.by_asset]
            self.has_large_sums |= role == ADJOINT
            return given.pages.size
        self.forms.append((role, name, False, NUMBER, _PLAIN))
        self.numbers.append(given)
        return 1

    def _add_array(self, role: str, name: str, array: Array, clock: int = 0) -> int:
        paths = array.shape[-1]
        if array.ndim == 3:
            self.has_assets, self.assets = True, max(self.assets, array.shape[1])
        if array.dtype != np.float64:
            raise TypeError(f"The {role} {name} holds {array.dtype}.")
        if paths > 1 and array.strides[-1] != array.itemsize and role in (ARGUMENT, SEED):
            array = np.ascontiguousarray(array)
            self.held.append(array)
        is_by_path = (paths == self.paths or paths != GROUPS) if role == ADJOINT else paths != 1
        if is_by_path and paths != self.paths and (self.paths != 1 or role == ADJOINT):
            raise ValueError(f"The {role} {name} has {paths} paths, and the others have {self.paths}.")
        self.paths = paths if is_by_path else self.paths
        self.forms.append((role, name, is_by_path, clock, _PLAIN))
        self.extents.append(extent_of(array))
        return len(array)

    def forwards(self, wanted: tuple[str, ...], advances: bool) -> list[Array]:
        shape = (self.steps, self.assets, self.paths) if self.has_assets else (self.steps, self.paths)
        results = [np.empty(shape) for _ in wanted]
        for name, array in zip(wanted, results, strict=True):
            self._add_array(RESULT, name, array)
        self._take_steps(advances, is_backwards=False)
        return results

    def backwards(self, seeds: Mapping[str, Array], adjoints: Mapping[str, Argument]) -> None:
        for name, array in seeds.items():
            if name in adjoints:  # a state
                adjoints[name][0] += array[-1]  # type: ignore[index]
            self._add_array(SEED, name, array)
        for name, adjoint in adjoints.items():
            self._add(ADJOINT, name, adjoint)
        self._take_steps(advances=False, is_backwards=True)

    def _take_steps(self, advances: bool, is_backwards: bool) -> None:
        calls, turns, extents, _arrays = self.stage(advances, is_backwards)
        calls.run(turns, extents, self.paths, at_once=self.has_large_sums)

    def stage(self, advances: bool, is_backwards: bool) -> Stage:
        calls, sums_by_group = loop_for(self.step, tuple(self.forms), self.assets, advances, is_backwards)
        if sums_by_group and self.paths % GROUPS:
            raise ValueError(f"Sums by group need a multiple of {GROUPS} paths.")
        turns = _turns(self.steps, len(calls), is_backwards)
        if self.picks:
            turns = np.concatenate([turns, np.zeros((len(turns), len(self.picks)), np.int64)], axis=1)
            for column, pages in enumerate(self.picks, -len(self.picks)):
                turns[: pages.size, column] = pages[::-1] if is_backwards else pages
        numbers = np.array(self.numbers, float).reshape(1, -1, 1)
        return Stage(calls, turns, [*self.extents, extent_of(numbers)], (self.arguments, self.held, numbers))


def _holds_each_path(given: Argument, paths: int) -> bool:
    given = given.array if isinstance(given, Picked) else given
    if not isinstance(given, np.ndarray) or given.shape[-1] != paths:
        return False
    return paths < 2 or given.strides[-1] == given.itemsize


@functools.lru_cache(64)
def _turns(steps: int, calls: int, is_backwards: bool) -> IndexMatrix:
    """Return a turn for each step, and one with no calls, whose page is the last node's."""
    turns = np.zeros((steps + 1, 3), np.int64)
    turns[:-1, 1], turns[:, 2] = calls, np.arange(steps - 1, -2, -1) if is_backwards else np.arange(steps + 1)
    return turns
