"""Loops that take turns on the same paths, such as a model's steps and a contract's dates.

They hand values to each other through the arrays that they share, and no Python runs between their turns.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from quietpath.compiler.schedule import Calls, Fault
from quietpath.numerics.arrays import IndexMatrix


class Stage(NamedTuple):
    """A loop that is ready to run. Any state of its own has only one node."""

    calls: Calls
    turns: IndexMatrix
    extents: IndexMatrix  # a row for each array
    arrays: object  # which the extents describe, and which must outlive the run


def run_in_order(stages: Sequence[Stage], order: IndexMatrix, paths: int) -> Fault | None:
    """Run the stages' turns in the given `order`, and return the first fault met, or None.

    Each row of the `order` is a stage's number and one of its turns, by which a fault is named too.
    """
    turns = np.zeros((len(order) + 1, max(stage.turns.shape[1] for stage in stages)), np.int64)
    earlier_calls = 0
    for number, stage in enumerate(stages):
        own = np.flatnonzero(order[:, 0] == number)
        turns[own, : stage.turns.shape[1]] = stage.turns[order[own, 1]]
        turns[own, :2] += earlier_calls
        earlier_calls += len(stage.calls)

    calls = _joined(tuple((stage.calls, len(stage.extents)) for stage in stages))
    fault = calls.run(turns, np.vstack([stage.extents for stage in stages]), paths)
    return fault and fault._replace(turn=order[fault.turn, 1])


@functools.lru_cache(8)
def _joined(stages: tuple[tuple[Calls, int], ...]) -> Calls:
    joined, earlier_arrays = Calls(), 0
    for calls, arrays in stages:
        joined.append(calls, range(earlier_arrays, earlier_arrays + arrays))
        earlier_arrays += arrays
    return joined
