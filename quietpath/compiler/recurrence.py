"""A step function as a loop over steps, assets and paths; and the adjoint of that loop, which is derived.

    @Recurrence
    def average(total: Value, log_spot: Value, weight: Value) -> Results:
        return {"total": total + weight * exp(log_spot)}

Arrays are [step, asset, path] or [step, path], and an axis of length 1 stands for all. A state is
[node, asset, path]. It comes with its first node filled, or with only one node, which each step overwrites.
"""

import functools
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from quietpath.compiler.listing import Access, Row, Write, assemble
from quietpath.compiler.schedule import Buffer, Calls
from quietpath.graph.nodes import Node, Op
from quietpath.graph.tracing import ARGUMENT, CARRIED, SEED, Leaf, Shape, StepFunction, Trace, leaf_of
from quietpath.graph.values import Operand
from quietpath.numerics.arrays import Array, Cube, IndexMatrix, Indices
from quietpath.numerics.groups import GROUPS

_RESULT, _ADJOINT = "result", "adjoint"
_CHUNK = 1024  # paths, whose rows are then still in the cache at the next step


@dataclass(frozen=True)
class StepTerms:
    """The numbers that all paths share in each step. A step function reads them by name."""

    names: tuple[str, ...]
    values: Array  # [step, name, asset]

    @classmethod
    def of(cls, steps: int, assets: int, terms: Mapping[str, Array | float]) -> Self:
        """Each term is [step, asset], [step] or a number."""
        values = np.empty((steps, len(terms), assets))
        for place, term in enumerate(terms.values()):
            values[:, place].T[...] = np.transpose(term)
        return cls(tuple(terms), values)

    def __getitem__(self, steps: slice) -> "StepTerms":
        return StepTerms(self.names, self.values[steps])

    def term(self, name: str) -> Array:
        """Return one term, [step, asset]."""
        return self.values[:, self.names.index(name)]


class Tables(NamedTuple):
    """A table for each step and asset. The adjoint of one is [step, group, node, column], of singles."""

    by_asset: Sequence[Array]  # [step, node, column]


class Picked(NamedTuple):
    """An array of which step n takes the page `pages[n]`."""

    array: Array
    pages: Indices


Argument = Array | float | StepTerms | Tables | Picked
Results = Mapping[str, Operand]


class _Form(NamedTuple):
    """All about an array that the code for it depends on."""

    role: str
    name: str
    is_by_path: bool = False
    shape: Shape = Shape()


class Recurrence:
    def __init__(self, step: StepFunction) -> None:
        self.step = step
        functools.update_wrapper(self, step)

    def __call__(self, *wanted: str, **arguments: Argument) -> list[Array]:
        """Run the steps, and return the `wanted` results of each. The states are filled in place."""
        return self._forwards(wanted, arguments, advances=True)

    def replay(self, *wanted: str, **arguments: Argument) -> list[Array]:
        """Return the `wanted` results of steps whose states have all been filled already."""
        return self._forwards(wanted, arguments, advances=False)

    def results(self, **arguments: Argument) -> tuple[str, ...]:
        """Return the names of all that the step gives on such arguments."""
        return _results(self.step, tuple((name, _shape(each)) for name, each in arguments.items()))

    def _forwards(
        self, wanted: tuple[str, ...], arguments: dict[str, Argument], advances: bool
    ) -> list[Array]:
        run = _Run(self.step, arguments)
        shape = (run.steps, run.assets, run.paths) if run.has_assets else (run.steps, run.paths)
        results = [np.empty(shape) for _ in wanted]
        for name, array in zip(wanted, results, strict=True):
            run.add(_RESULT, name, array)
        for name in run.states if advances else ():
            state = run.arrays[name]
            run.add(_RESULT, name, state[1:] if len(state) > 1 else state)
        run.take_steps(is_backwards=False)
        return results

    def pull_back(
        self, seeds: Mapping[str, Array], adjoints: Mapping[str, Argument], **arguments: Argument
    ) -> None:
        """Add to the `adjoints` of some arguments, given `seeds` on some results, which include the states.

        An adjoint is by path, or by group if its last axis is that. A state's has only one node. It comes
        with the adjoint of the last state, to which the seeds add, and leaves with that of the first.
        """
        run = _Run(self.step, arguments, seeds, adjoints)
        for name, array in seeds.items():
            if name in run.states:
                adjoints[name][0] += array[-1]  # type: ignore[index]
                array = array[:-1]
            run.add(SEED, name, array)
        for name, adjoint in adjoints.items():
            run.add(CARRIED if name in run.states else _ADJOINT, name, adjoint)
        run.take_steps(is_backwards=True)


class _Run:
    """The arrays of one call, as the compiled loop needs them."""

    def __init__(
        self, step: StepFunction, arguments: dict[str, Argument], *others: Mapping[str, Argument]
    ) -> None:
        self.step, self.arrays = step, {name: _pages_of(each) for name, each in arguments.items()}
        results = _results(step, tuple((name, _shape(each)) for name, each in arguments.items()))
        self.states = [name for name in arguments if name in results]
        self.has_assets = any(isinstance(each, np.ndarray) and each.ndim == 3 for each in arguments.values())
        self.forms: list[_Form] = []
        self.buffers: list[Buffer] = []
        self.picks: list[Indices] = []  # the pages of each further clock
        self._held: list[Array] = []  # so that no address is freed

        self.steps = self.assets = self.paths = 1
        for name, given in arguments.items():
            self._measure(given, self.arrays[name], name in self.states)
        for seeds in others[:1]:
            self.paths = max((np.shape(each)[-1] for each in seeds.values()), default=self.paths)
        for name, given in arguments.items():
            is_a_history = name in self.states and len(self.arrays[name]) > 1
            self.add(ARGUMENT, name, given, self.arrays[name][:-1] if is_a_history else self.arrays[name])

    def _measure(self, given: Argument, array: Array, is_state: bool) -> None:
        pages, assets, paths = array.shape
        if isinstance(given, StepTerms):
            assets = given.values.shape[2]
        elif isinstance(given, Tables):
            assets, paths = len(given.by_asset), 1
        elif isinstance(given, Picked):
            pages = given.pages.size
        steps = pages - 1 if is_state and pages > 1 else pages
        self.steps = self.steps if steps == 1 else steps
        self.assets, self.paths = max(self.assets, assets), self.paths if paths == 1 else paths

    def add(self, role: str, name: str, given: Argument, array: Array | None = None) -> None:
        if isinstance(given, Tables):
            self.forms.append(_Form(role, name, False, _shape(given)))
            self.buffers += [Buffer.of(_flat(each)) for each in given.by_asset]
            return
        array = _pages_of(given) if array is None else array
        if role == SEED or (role == ARGUMENT and name not in self.states):
            array = array if array.strides[2] == array.itemsize else np.ascontiguousarray(array)
        is_by_path = array.shape[2] == self.paths and not isinstance(given, StepTerms)
        is_by_path &= role != ARGUMENT or self.paths > 1 or name in self.states
        if not (is_by_path or array.shape[2] == 1 or (role == _ADJOINT and array.shape[2] == GROUPS)):
            raise ValueError(f"The {role} {name} has {array.shape[2]} paths, and the others {self.paths}.")
        assert is_by_path or role != _ADJOINT or self.paths % GROUPS == 0, "a sum needs whole groups"
        if isinstance(given, Picked):
            self.picks.append(given.pages)
        clock = len(self.picks) if isinstance(given, Picked) else 0
        self.forms.append(_Form(role, name, is_by_path, _shape(given)))
        self.buffers.append(Buffer.of(array, self.paths if is_by_path else None, clock))
        self._held.append(array)

    def take_steps(self, is_backwards: bool) -> None:
        calls = _calls(self.step, tuple(self.forms), self.assets, is_backwards)
        turns = _turns(self.steps, len(calls), is_backwards)
        if self.picks:
            turns = np.column_stack([turns, *(pages[turns[:, 2]] for pages in self.picks)])
        # A table's adjoint is large, so all the paths pass it at once.
        has_large_sums = any(form.shape.table and form.role == _ADJOINT for form in self.forms)
        calls.run(turns, self.buffers, self.paths, self.paths if has_large_sums else _CHUNK)


def _flat(tables: Array) -> Cube:
    assert tables[:1].flags.c_contiguous, "a table must be contiguous"
    return tables.reshape(len(tables), 1, np.prod(tables.shape[1:]))


def _pages_of(given: Argument) -> Cube:
    """Return an argument as [page, row, path]."""
    if isinstance(given, np.ndarray):
        assert given.dtype == np.float64
        return given if given.ndim == 3 else given[:, None]
    if isinstance(given, StepTerms):
        steps, names, assets, *groups = given.values.shape
        return given.values.reshape(steps, names * assets, *groups or [1], copy=False)
    if isinstance(given, Tables):
        return _flat(given.by_asset[0])
    if isinstance(given, Picked):
        return _pages_of(given.array)
    return np.full((1, 1, 1), float(given))


_PLAIN = Shape()


def _shape(given: Argument) -> Shape:
    if isinstance(given, StepTerms):
        return Shape(fields=given.names)
    return Shape(table=given.by_asset[0].shape[-2:]) if isinstance(given, Tables) else _PLAIN


@functools.lru_cache(64)
def _turns(steps: int, calls: int, is_backwards: bool) -> IndexMatrix:
    pages = np.arange(steps)
    return np.column_stack([0 * pages, 0 * pages + calls, pages[::-1] if is_backwards else pages])


@functools.cache
def _results(step: StepFunction, shapes: tuple[tuple[str, Shape], ...]) -> tuple[str, ...]:
    return tuple(Trace(step, dict(shapes)).results)


@functools.lru_cache(1024)
def _calls(step: StepFunction, forms: tuple[_Form, ...], assets: int, is_backwards: bool) -> Calls:
    """Return one step's calls: the same routine for each asset."""
    by_key = {(form.role, form.name): form for form in forms}
    trace = Trace(step, {form.name: form.shape for form in forms if form.role == ARGUMENT})

    def meaning(node: Node) -> Row | None:
        if node.op is Op.CONSTANT:
            return None
        leaf = leaf_of(node)
        if not (form := by_key.get((leaf.role, leaf.name))):
            raise TypeError(f"{step.__name__} needs the {leaf.role} {leaf.name}.")
        if form.shape.table:
            return Row(leaf, Access.READ_TABLE, form.shape.table)
        return Row(leaf, Access.READ if form.is_by_path else Access.READ_SHARED)

    writes = _adjoint_writes(trace, by_key) if is_backwards else _result_writes(trace, forms)
    listing, calls = assemble(writes, meaning).fused(), Calls()
    sizes = [assets if form.shape.table else 1 for form in forms]
    first_buffers = dict(zip(by_key, np.cumsum([0, *sizes]).tolist(), strict=False))

    def locate(asset: int, leaf: Hashable) -> tuple[int, int]:
        assert isinstance(leaf, Leaf)
        buffer, shape = first_buffers[leaf.role, leaf.name], by_key[leaf.role, leaf.name].shape
        if shape.table:
            return buffer + asset, 0
        return buffer, shape.fields.index(leaf.field) * assets + asset if shape.fields else asset

    for asset in reversed(range(assets)) if is_backwards else range(assets):
        calls.extend([listing], functools.partial(locate, asset))
    return calls


def _result_writes(trace: Trace, forms: tuple[_Form, ...]) -> list[Write]:
    names = [form.name for form in forms if form.role == _RESULT]
    return [Write(Row(Leaf(_RESULT, name), Access.STORE), trace.results[name]) for name in names]


def _adjoint_writes(trace: Trace, forms: dict[tuple[str, str], _Form]) -> list[Write]:
    seeded = tuple(name for role, name in forms if role == SEED)
    wanted = tuple(name for role, name in forms if role in (_ADJOINT, CARRIED))
    states = {name for role, name in forms if role == CARRIED}
    writes = []
    for node, adjoint in trace.backwards(seeded, wanted, states).items():
        leaf = leaf_of(node)
        if leaf.name in states:
            writes.append(Write(Row(leaf._replace(role=CARRIED), Access.STORE), adjoint))
            continue
        form, name = forms[_ADJOINT, leaf.name], leaf._replace(role=_ADJOINT)
        if form.shape.table:
            writes.append(Write(Row(name, Access.ADD_TO_TABLE, form.shape.table), adjoint, node))
        elif not adjoint.equals(0):
            writes.append(Write(Row(name, Access.ADD if form.is_by_path else Access.ADD_BY_GROUP), adjoint))
    return writes
