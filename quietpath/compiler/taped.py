"""Arrays that remember how they were made, so that ordinary code on a block of paths has an adjoint too.

    payoff = paths.discount * np.maximum(0.0, average - strike)

If some array in that line is `Taped`, so is its result, and `pull_back` takes seeds on it to wherever the
leaves keep their adjoints. No calculus is written here. A linear map goes back by its transpose, and any
other operation by the rules of graph/reverse.py. What has no derivative, such as a comparison, raises a
TypeError.

The last axis is that of the paths. A value may have only one entry there, but its adjoint has one for each.
"""

import functools
import inspect
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NoReturn

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from quietpath.compiler.recurrence import Argument, Picked, Recurrence, Results
from quietpath.graph import values
from quietpath.graph.tracing import reads_states_going_back
from quietpath.graph.values import Value
from quietpath.numerics.arrays import Array, Matrix, Vector

VALUE = "value"  # the one result of a formula's recurrence

_BIRTHS = itertools.count()


class Taped(NDArrayOperatorsMixin):
    def __init__(
        self,
        value: Array,
        operands: Iterable[object] = (),
        hand_on: Callable[[Array, "Sweep"], None] | None = None,
        sums: Callable[["Sweep"], Array] | None = None,
    ) -> None:
        """The array's adjoint is summed in `sums`, or else in a new array; `hand_on` then passes it back."""
        self.value, self.shape, self.ndim = value, value.shape, value.ndim
        self.operands = [each for each in operands if isinstance(each, Taped)]
        self.hand_on, self.sums, self.birth = hand_on, sums, next(_BIRTHS)

    def __len__(self) -> int:
        return len(self.value)

    def __array__(self, *_: object, **__: object) -> NoReturn:
        raise TypeError("This would lose a taped array's derivative. To hold it still, use `value_of`.")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *operands: Any, **options: Any) -> Any:
        if method != "__call__" or options or ufunc not in _OPERATIONS:
            return NotImplemented
        return _OPERATIONS[ufunc](ufunc(*map(value_of, operands)), *operands)

    def __getitem__(self, rows: Any) -> "Taped":
        """Return a view of it, or a copy of the rows that an array numbers."""
        if not isinstance(rows, np.ndarray):
            return Taped(self.value[rows], [self], sums=lambda sweep: sweep[self][rows])

        def hand_on(bar: Array, sweep: Sweep) -> None:
            sums = sweep[self]
            for row, own in zip(rows.tolist(), bar, strict=True):
                sums[row] += own

        return Taped(self.value[rows], [self], hand_on)

    def reshape(self, *shape: int) -> "Taped":
        value = self.value.reshape(shape)
        return Taped(value, [self], sums=lambda sweep: sweep[self].reshape(*value.shape[:-1], -1, copy=False))

    def sum(self, axis: int) -> "Taped":
        return linear(lambda rows: rows.sum(axis=axis), lambda bar: np.expand_dims(bar, axis), self)


class Sweep:
    """The adjoints of one pass backwards. The leaves find where to keep theirs in its `context`."""

    def __init__(self, paths: int, context: Any) -> None:
        self.paths, self.context = paths, context
        self.adjoints: dict[int, Array] = {}  # by birth

    def shape_of(self, value: Array) -> tuple[int, ...]:
        return *value.shape[:-1], self.paths

    def __getitem__(self, array: Taped) -> Array:
        if array.birth not in self.adjoints:
            self.adjoints[array.birth] = (
                array.sums(self) if array.sums else np.zeros(self.shape_of(array.value))
            )
        return self.adjoints[array.birth]

    def add(self, array: Taped, bar: Array, is_spare: bool = False) -> None:
        """Add to an array's adjoint, summed over any axes along which the array was broadcast.

        If `bar` `is_spare`, nothing else refers to it, so it may become that adjoint.
        """
        is_first = array.birth not in self.adjoints and not array.sums
        if is_spare and is_first and bar.shape == self.shape_of(array.value) and bar.flags.c_contiguous:
            self.adjoints[array.birth] = bar
            return
        sums = self[array]
        if bar.ndim > sums.ndim:
            bar = bar.sum(axis=tuple(range(bar.ndim - sums.ndim)))
        for axis in range(-bar.ndim, -1):
            if bar.shape[axis] > sums.shape[axis]:
                bar = bar.sum(axis=axis, keepdims=True)
        sums += bar


def pull_back(result: Any, seeds: Array, context: Any = None) -> None:
    """Add the derivatives of seeds x `result` to the adjoints of the leaves that it was made from."""
    sweep = Sweep(seeds.shape[-1], context)
    if not isinstance(result, Taped):
        return
    made_from, waiting = {}, [result]
    while waiting:
        if (array := waiting.pop()).birth not in made_from:
            made_from[array.birth] = array
            waiting += array.operands

    sweep.add(result, seeds)
    for birth in sorted(made_from, reverse=True):
        bar, array = sweep.adjoints.pop(birth, None), made_from[birth]
        if bar is not None and array.hand_on:
            array.hand_on(bar, sweep)


def value_of(array: Any) -> Any:
    """Return the same numbers, held still under differentiation."""
    if isinstance(array, Picked):
        return Picked(value_of(array.array), array.pages)
    return array.value if isinstance(array, Taped) else array


def leaf(value: Array, sums: Array) -> Any:
    """Return a taped array whose adjoint is added to `sums`."""
    return Taped(value, sums=lambda _: sums)


def linear(function: Callable[[Array], Array], transpose: Callable[[Array], Array], array: Any) -> Any:
    """Return a linear function of each path's numbers, which may be taped."""
    if not isinstance(array, Taped):
        return function(array)

    def hand_on(bar: Array, sweep: Sweep) -> None:
        sweep.add(array, transpose(bar), is_spare=True)

    return Taped(function(array.value), [array], hand_on)


# Formulas, which are compiled whole.


class Formula:
    """A function of symbolic values, applied to each entry of some arrays, which broadcast as NumPy's do."""

    def __init__(self, function: Callable[..., Value]) -> None:
        @functools.wraps(function)
        def step(**arguments: Value) -> Results:
            return {VALUE: function(**arguments)}

        self.recurrence = Recurrence(step)
        self.parameters = list(inspect.signature(function).parameters)
        functools.update_wrapper(self, function)

    def __call__(self, **arguments: Argument) -> Any:
        """Return the formula's values, taped if an argument is. Arguments it does not take are ignored."""
        arguments = {name: arguments[name] for name in self.parameters}
        axes = _most_axes(arguments.values())
        [value] = self.recurrence(VALUE, **_on_axes(axes, _values_of(arguments)))
        return self.taped(value[0] if axes < 2 else value, **arguments)

    def taped(self, value: Array, **arguments: Argument) -> Any:
        """Return what a call would, given a `value` that some other code has worked out."""
        if not (operands := _taped_among(arguments)):
            return value

        def hand_on(bar: Array, sweep: Sweep) -> None:
            axes, sums = bar.ndim, _adjoints_of(arguments, operands, sweep)
            seeds, given = _on_axes(axes, {VALUE: bar}), _on_axes(axes, _values_of(arguments))
            self.recurrence.pull_back(seeds, _on_axes(axes, sums), **given)

        return Taped(value, operands.values(), hand_on)


def fold(recurrence: Recurrence, firsts: Mapping[str, Vector | float], **arguments: Argument) -> Matrix:
    """Return the states after a recurrence's last step, [state, path]. Its arguments are [step, path]."""
    if not _taped_among(arguments):
        return _states(recurrence, firsts, arguments, keeps_all=False)[0]
    return _taped_states(recurrence, firsts, arguments, gives_all=False)


def scan(recurrence: Recurrence, firsts: Mapping[str, Vector | float], **arguments: Argument) -> Array:
    """Return the states at every node, [node, state, path]."""
    if not _taped_among(arguments):
        return _states(recurrence, firsts, arguments, keeps_all=True)
    return _taped_states(recurrence, firsts, arguments, gives_all=True)


def _states(
    recurrence: Recurrence, firsts: Mapping[str, Any], arguments: Mapping[str, Any], keeps_all: bool
) -> Array:
    steps, paths = 1, max(getattr(first, "size", 1) for first in firsts.values())
    for given in arguments.values():
        rows, pages = given if isinstance(given, Picked) else (given, given)
        if isinstance(rows, np.ndarray):
            steps = steps if len(pages) == 1 else len(pages)
            paths = paths if rows.shape[-1] == 1 else rows.shape[-1]
    states = np.empty((1 + keeps_all * steps, len(firsts), paths))
    for place, first in enumerate(firsts.values()):
        states[0, place] = first
    recurrence(**_by_state(firsts, states), **arguments)
    return states


def _taped_states(
    recurrence: Recurrence, firsts: Mapping[str, Any], arguments: Mapping[str, Any], gives_all: bool
) -> Any:
    given, operands = _values_of(arguments), _taped_among(arguments)
    states = _states(recurrence, firsts, given, gives_all or reads_states_going_back(recurrence.step))

    def hand_on(bar: Array, sweep: Sweep) -> None:
        seeds, last = (_by_state(firsts, bar), np.zeros_like(bar[:1])) if gives_all else ({}, bar[None])
        sums = _by_state(firsts, last) | _adjoints_of(arguments, operands, sweep)
        recurrence.pull_back(seeds, sums, **_by_state(firsts, states), **given)

    return Taped(states if gives_all else states[-1], operands.values(), hand_on)


def _by_state(names: Iterable[str], states: Array) -> dict[str, Any]:
    return {name: states[:, place] for place, name in enumerate(names)}


def _values_of(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value_of(given) for name, given in arguments.items()}


def _taped_among(arguments: Mapping[str, Any]) -> dict[str, Taped]:
    arrays = (
        (name, given.array if isinstance(given, Picked) else given) for name, given in arguments.items()
    )
    return {name: array for name, array in arrays if isinstance(array, Taped)}


def _adjoints_of(arguments: Mapping[str, Any], operands: dict[str, Taped], sweep: Sweep) -> dict[str, Any]:
    return {
        name: Picked(sweep[array], given.pages)
        if isinstance(given := arguments[name], Picked)
        else sweep[array]
        for name, array in operands.items()
        if isinstance(array, Taped)
    }


def _most_axes(arguments: Iterable[Any]) -> int:
    return max(getattr(given.array if isinstance(given, Picked) else given, "ndim", 0) for given in arguments)


def _on_axes(axes: int, arguments: Mapping[str, Any]) -> dict[str, Any]:
    """Give each array as many axes by adding leading ones, and at least the two that a recurrence needs."""
    axes = max(axes, 2)
    return {
        name: given[(None,) * (axes - given.ndim)] if isinstance(given, np.ndarray) else given
        for name, given in arguments.items()
    }


# NumPy's own operations.


def _linear_in_each(*transposes: Callable[..., Array]) -> Callable[..., Taped]:
    """Return an operation of which each operand has a transpose, given the adjoint and all their values."""

    def operation(value: Array, *operands: Any) -> Taped:
        def hand_on(bar: Array, sweep: Sweep) -> None:
            for operand, transpose in zip(operands, transposes, strict=False):
                if isinstance(operand, Taped):
                    share = transpose(bar, *map(value_of, operands))
                    sweep.add(operand, share, is_spare=share is not bar)

        return Taped(value, operands, hand_on)

    return operation


def _product_with_matrix(value: Array, matrix: Array, rows: Taped) -> Taped:
    def hand_on(bar: Array, sweep: Sweep) -> None:
        share = matrix.T @ bar if matrix.ndim > 1 else matrix[:, None] * bar[..., None, :]
        sweep.add(rows, share, is_spare=True)

    return Taped(value, [rows], hand_on)


def _by_the_graph(function: Callable[..., Value]) -> Callable[..., Taped]:
    formula = Formula(function)
    return lambda value, *operands: formula.taped(value, **dict(zip("xy", operands, strict=False)))


_OPERATIONS: dict[np.ufunc, Callable[..., Taped]] = {
    np.add: _linear_in_each(lambda bar, *_: bar, lambda bar, *_: bar),
    np.subtract: _linear_in_each(lambda bar, *_: bar, lambda bar, *_: -bar),
    np.negative: _linear_in_each(lambda bar, _: -bar),
    np.multiply: _linear_in_each(lambda bar, _, y: bar * y, lambda bar, x, _: bar * x),
    np.matmul: _product_with_matrix,
    np.divide: _by_the_graph(lambda x, y: x / y),
    np.square: _by_the_graph(lambda x: x * x),
    np.sqrt: _by_the_graph(lambda x: values.sqrt(x)),
    np.exp: _by_the_graph(lambda x: values.exp(x)),
    np.log: _by_the_graph(lambda x: values.log(x)),
    np.maximum: _by_the_graph(lambda x, y: values.maximum(x, y)),
    np.minimum: _by_the_graph(lambda x, y: values.minimum(x, y)),
}
