"""A record of formulas that were applied one after another, so that their composition has an adjoint too."""

from collections.abc import Sequence

import numpy as np

from quietpath.compiler.recurrence import Argument, Recurrence
from quietpath.numerics.arrays import Array

VALUE = "value"


class Tape:
    """Each formula is a recurrence with no state, whose one result is VALUE."""

    def __init__(self) -> None:
        self._calls: list[tuple[Recurrence, dict[str, Argument], Array]] = []

    def apply(self, formula: Recurrence, **arguments: Argument) -> Array:
        [value] = formula(VALUE, **arguments)
        self._calls.append((formula, arguments, value))
        return value

    def pull_back(self, seeds: Array, inputs: Sequence[tuple[Array, Array]]) -> None:
        """Given seeds on the last value, add to the adjoint that is paired with each of the `inputs`."""
        *earlier, last = (value for _, _, value in self._calls)
        adjoints = {id(array): adjoint for array, adjoint in inputs}
        adjoints |= {id(value): np.zeros(value.shape) for value in earlier} | {id(last): seeds}
        for formula, arguments, value in reversed(self._calls):
            sums = {name: adjoints[id(given)] for name, given in arguments.items() if id(given) in adjoints}
            formula.pull_back({VALUE: adjoints[id(value)]}, sums, **arguments)
