"""Running a script's dates as generated code. Each date runs one of a few blocks of the script's graph.

A block's constants are arguments, so its machine code depends on its shape alone. The blocks that run most
are each compiled into one loop. If that would take too long, the rest run one operation at a time.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.compiler.listing import (
    Access,
    Listing,
    Row,
    Write,
    assemble,
)
from quietpath.compiler.parts import one_operation_at_a_time
from quietpath.compiler.routines import compile_cost
from quietpath.compiler.schedule import Calls, Fault, Place, extent_of, extent_of_rows
from quietpath.compiler.stages import Stage
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op
from quietpath.graph.values import Value, exp, where
from quietpath.numerics.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector

# Counted seconds. A request has up to three such programs of any size: its price, and a sweep's two ways.
_MOST_COMPILING = 0.15
_ROUNDING = 1e-13  # relative; a spot that has not moved comes back from its logarithm as near as this
_NOTHING_GIVEN = np.empty((0, 0, 1))

# The arrays of a run, and the clocks that turn their pages.
_LOG_SPOT, _GIVEN, _STATE, _OUTPUT, _NUMBERS, _SPOT_TODAY, _CONSTANTS = range(7)
_BY_DATE, _BY_NODE, _BY_PAGE, _BY_OUTPUT = range(4)
_CLOCKS = {_LOG_SPOT: _BY_NODE, _STATE: _BY_PAGE, _OUTPUT: _BY_OUTPUT}


@dataclass(frozen=True, eq=False)
class Block:
    """What one date works out. With None for its `checks`, what fails is left as it comes."""

    outputs: Sequence[Node]
    updates: Mapping[Any, Node] = field(default_factory=dict)  # of the state, by the name of its row
    checks: Sequence[Node] | None = None


class Code:
    """Some blocks on one state. It holds nothing of the market or of the dates, so it may be shared."""

    def __init__(self, blocks: Sequence[Block], rows: Mapping[Any, int]) -> None:
        self.blocks, self.rows = blocks, rows
        self.outputs = np.array([len(block.outputs) for block in blocks])

    @cached_property
    def listings(self) -> list[Listing]:
        return [self._listing(block) for block in self.blocks]

    @cached_property
    def operations(self) -> Array:
        """Return the number of operations in each block."""
        return np.array(
            [len(each.structure.instructions) + len(each.structure.outputs) for each in self.listings]
        )

    @property
    def numbers_read(self) -> int:
        """Return how many of each date's numbers the code reads: the time, and any others."""
        places: list[Any] = [name for each in self.listings for name in each.row_names]
        return 1 + max((row for array, row in places if array == _NUMBERS), default=0)

    def _listing(self, block: Block) -> Listing:
        spots = Algebra()

        def meaning(node: Node) -> Row | Node:
            match node.op:
                case Op.CONSTANT:
                    return Row((_CONSTANTS, node.detail), Access.READ_SHARED)
                case Op.TIME:
                    return Row((_NUMBERS, node.detail or 0), Access.READ_SHARED)
                case Op.SPOT:
                    return _spot(spots, node.detail)
                case Op.LOG_SPOT:
                    return Row((_LOG_SPOT, node.detail), Access.READ)
                case Op.GIVEN if isinstance(node.detail, Row):
                    return node.detail
                case Op.GIVEN:
                    return Row((_GIVEN, node.detail), Access.READ)
            return Row((_STATE, self.rows[node.detail]), Access.READ)

        writes = [Write(Row((_OUTPUT, row), Access.STORE), node) for row, node in enumerate(block.outputs)]
        writes += [
            Write(Row((_STATE, self.rows[name]), Access.STORE), node) for name, node in block.updates.items()
        ]
        return assemble(writes, meaning, block.checks)

    @cached_property
    def compiled(self) -> tuple[Calls, Indices, Cube]:
        """Return the compiled calls, the index of each block's first call, and the constants."""
        calls, firsts = Calls(), [0]
        constants: dict[float, int] = {}  # the row of each
        whole, cost = set(), 0.0

        def locate(name: Any) -> Place:
            array, row = name
            if array == _CONSTANTS:
                row = constants.setdefault(row, len(constants))
            return Place(array, row, _CLOCKS.get(array, _BY_DATE))

        for listing in self.listings:
            if listing.structure not in whole and cost + compile_cost(listing.structure) <= _MOST_COMPILING:
                whole.add(listing.structure)
                cost += compile_cost(listing.structure)
            if listing.structure.instructions:
                calls.extend(
                    [listing] if listing.structure in whole else one_operation_at_a_time(listing), locate
                )
            firsts.append(len(calls))
        return calls, np.array(firsts), np.array([*constants], float).reshape(1, -1, 1)


def _spot(graph: Algebra, asset: int) -> Node:
    """Return a spot from its logarithm. One that has not moved is today's to the last digit."""
    spot = exp(Value(graph, graph.node(Op.LOG_SPOT, detail=asset)))
    today = Value(graph, graph.node(Op.GIVEN, detail=Row((_SPOT_TODAY, asset), Access.READ_SHARED)))
    return where(abs(spot - today) < _ROUNDING * today, today, spot).node


class Machine:
    """Some code, and for each date the block that it runs. A date's `numbers` begin with its time."""

    def __init__(self, code: Code, block_of: Indices, numbers: Array, spot: Vector) -> None:
        self.code, self.block_of = code, block_of
        self.outputs = code.outputs[block_of]
        self.numbers = np.array(numbers, float).reshape(block_of.size, -1, 1)
        self.spot = np.array(spot, float).reshape(1, -1, 1)

    @cached_property
    def _calls_of_dates(self) -> IndexMatrix:
        _, first_calls, _ = self.code.compiled
        return np.column_stack([first_calls[self.block_of], first_calls[self.block_of + 1]])

    def run(
        self,
        dates: slice | Indices,
        log_spot: Cube,
        positions: Indices,
        state: Matrix,
        page: int = 0,
        given: Cube = _NOTHING_GIVEN,
    ) -> Matrix:
        """Change `state` in place, and return the outputs of one date after another, [output, path].

        The n-th of the `dates` reads given[n], and row positions[n] of the log spots. Given the size of a
        `page`, each date has that many rows of the state to itself.
        """
        stage, output = self.stage(dates, log_spot, positions, state, page, given)
        self.refuse_if(stage.calls.run(stage.turns, stage.extents, state.shape[1]), dates)
        return output

    def stage(
        self,
        dates: slice | Indices,
        log_spot: Cube,
        positions: Indices,
        state: Matrix,
        page: int = 0,
        given: Cube = _NOTHING_GIVEN,
    ) -> tuple[Stage, Matrix]:
        """Return what `run` runs, with a turn for each date, and the array that its outputs will fill."""
        calls, _, constants = self.code.compiled
        count, outputs, numbers = state.shape[1], self.outputs[dates], self.numbers[dates]
        log_spot, output = np.ascontiguousarray(log_spot), np.empty((outputs.sum(), count))
        assert log_spot.shape[2] == count and (given.shape[2] == count or not given.size)

        turns = np.empty((outputs.size, 6), np.int64)
        turns[:, :2] = self._calls_of_dates[dates]
        pages = turns[:, 2:].T
        pages[_BY_DATE], pages[_BY_NODE] = np.arange(outputs.size), positions
        pages[_BY_PAGE] = page * np.arange(self.block_of.size)[dates] if page else 0
        pages[_BY_OUTPUT] = outputs.cumsum() - outputs
        extents = [extent_of(log_spot), extent_of(given), extent_of_rows(state), extent_of_rows(output)]
        extents += map(extent_of, (numbers, self.spot, constants))
        return Stage(calls, turns, np.array(extents), (log_spot, given, state, output, numbers)), output

    def refuse_if(self, fault: Fault | None, dates: slice | Indices) -> None:
        if fault:
            place, complaint = fault.complaint
            time = self.numbers[dates][fault.turn, 0, 0]
            raise place.fault(f"on a simulated path at time {time:.6g}, this is {complaint}")

    def run_date(self, date: int, log_spots: Matrix, state: Matrix) -> Matrix:
        return self.run(slice(date, date + 1), log_spots[None], np.zeros(1, np.int64), state)
