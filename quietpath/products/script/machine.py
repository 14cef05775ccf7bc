"""Running a script's dates as generated code. Each date runs one of a few blocks of the script's graph.

A block's constants are arguments, so its machine code depends on its shape alone. The blocks that run most
are each compiled into one loop. If that would take too long, the rest run one operation at a time.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.compiler.listing import (
    Access,
    Listing,
    Register,
    Row,
    Write,
    assemble,
    one_operation_at_a_time,
)
from quietpath.compiler.routines import compile_cost
from quietpath.compiler.schedule import Buffer, Calls
from quietpath.graph.algebra import Algebra
from quietpath.graph.nodes import Node, Op
from quietpath.graph.values import Value, exp, where
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector, power_of_two_below

# Counted seconds. A request has up to three such programs of any size: its price, and a sweep's two ways.
_MOST_COMPILING = 0.15
_CHUNKS, _CACHED_NUMBERS = (256, 1024), 1 << 15  # paths at once, so that any registers stay in the cache
_ROUNDING = 1e-13  # relative; a spot that has not moved comes back from its logarithm as near as this
_NOTHING_GIVEN = np.empty((0, 0, 1))

# The buffers, and the clocks that turn their pages.
_LOG_SPOT, _GIVEN, _STATE, _OUTPUT, _NUMBERS, _SPOT_TODAY, _CONSTANTS, _REGISTERS = range(8)
_BY_DATE, _BY_NODE, _BY_PAGE, _BY_OUTPUT = range(4)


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
        self._constants: dict[Hashable, int] = {}  # the place of each

    @cached_property
    def listings(self) -> list[Listing]:
        return [self._listing(block) for block in self.blocks]

    @cached_property
    def operations(self) -> Array:
        """The number in each block."""
        return np.array(
            [len(each.structure.instructions) + len(each.structure.outputs) for each in self.listings]
        )

    @property
    def numbers_read(self) -> int:
        """How many of each date's numbers it reads: the time, and any others."""
        places = [name for each in self.listings for name in each.row_names]
        return 1 + max((row for buffer, row in places if buffer == _NUMBERS), default=0)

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
    def compiled(self) -> tuple[Calls, Indices, Vector, int]:
        """Its calls, the first of each block's, its constants, and the number of its registers."""
        calls, firsts, registers = Calls(), [0], 0
        whole, cost = set(), 0.0

        def locate(name: Any) -> tuple[int, int]:
            nonlocal registers
            if isinstance(name, Register):
                registers = max(registers, name.number + 1)
                return _REGISTERS, name.number
            buffer, row = name
            return buffer, self._constants.setdefault(
                row, len(self._constants)
            ) if buffer == _CONSTANTS else row

        for listing in self.listings:
            if listing.structure not in whole and cost + compile_cost(listing.structure) <= _MOST_COMPILING:
                whole.add(listing.structure)
                cost += compile_cost(listing.structure)
            if listing.structure.instructions:
                calls.extend(
                    [listing] if listing.structure in whole else one_operation_at_a_time(listing), locate
                )
            firsts.append(len(calls))
        return calls, np.array(firsts), np.array([*self._constants], float), registers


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
        self.numbers, self.spot = np.array(numbers, float).reshape(block_of.size, -1), np.array(spot, float)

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
        calls, first_calls, constants, registers = self.code.compiled
        count, blocks, outputs = state.shape[1], self.block_of[dates], self.outputs[dates]
        chunk = int(np.clip(power_of_two_below(_CACHED_NUMBERS / max(registers, 1)), *_CHUNKS))
        numbers, output = self.numbers[dates], np.empty((outputs.sum(), count))
        log_spot, scratch = np.ascontiguousarray(log_spot), np.empty((1, registers, chunk))

        turns = np.empty((blocks.size, 6), np.int64)
        turns[:, 0], turns[:, 1] = first_calls[blocks], first_calls[blocks + 1]
        pages = turns[:, 2:].T
        pages[_BY_DATE], pages[_BY_NODE] = np.arange(blocks.size), positions
        pages[_BY_PAGE] = page * np.arange(self.block_of.size)[dates] if page else 0
        pages[_BY_OUTPUT] = outputs.cumsum() - outputs
        buffers = [
            Buffer.of(log_spot, count, _BY_NODE),
            Buffer.of(given, count, _BY_DATE),
            Buffer.of_rows(state, _BY_PAGE),
            Buffer.of_rows(output, _BY_OUTPUT),
            Buffer.of(numbers[:, :, None], clock=_BY_DATE),
            Buffer.of(self.spot[None, :, None]),
            Buffer.of(constants[None, :, None]),
            Buffer.of(scratch),
        ]
        if fault := calls.run(turns, buffers, count, chunk):
            place, complaint = fault.complaint
            raise place.fault(
                f"on a simulated path at time {numbers[fault.turn, 0]:.6g}, this is {complaint}"
            )
        return output

    def run_date(self, date: int, log_spots: Matrix, state: Matrix, given: Cube = _NOTHING_GIVEN) -> Matrix:
        return self.run(slice(date, date + 1), log_spots[None], np.zeros(1, np.int64), state, given=given)
