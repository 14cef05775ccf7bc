"""The one loop that runs all generated code: over chunks of paths, over turns, and over each turn's routines.

A routine knows only the addresses of some rows. They are worked out here, from arrays [page, row, path]:

    address = the array's start + its page in this turn + the routine's row + the chunk's first path

A turn is a step of a model or a date of a contract. So no loop over dates or assets is ever unrolled, and a
model and a contract are compiled apart. A chunk is small enough for its rows to stay in the processor's
cache.
"""

from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from quietpath.compiler.emitter import NO_FAULT
from quietpath.compiler.listing import Access, Listing
from quietpath.compiler.routines import WIDTH, routine_for
from quietpath.numerics.arrays import Array, IndexMatrix, Indices
from quietpath.numerics.intrinsics import intrinsic
from quietpath.numerics.jit import kernel, numba, scalar
from quietpath.pauses import pause_point

_NUMBER = 8  # bytes
_START, _PAGE, _ROW, _PATH, _LAST_ROW, _CLOCK = range(6)  # the columns of `Buffer`
_FIRST_CALL, _LAST_CALL, _FIRST_PAGE = range(3)  # of a turn; then come its pages by the other clocks
_OUT_OF_BOUNDS = -1
_WRITES = Access.STORE, Access.ADD


class Buffer(NamedTuple):
    """Where an array lies, in bytes. The array must outlive the run."""

    start: int
    page: int
    row: int
    path: int
    last_row: int  # from the start; no row may begin further on
    clock: int  # which of a turn's pages it turns to

    @classmethod
    def of(cls, array: Array, paths: int | None = None, clock: int = 0) -> "Buffer":
        """Describe [page, row, path], in which a single page or row stands for all.

        Any other last axis than the `paths` is the same for every chunk: one shared number, a sum by group, a
        table or scratch space.
        """
        (pages, rows, length), (page, row, stride) = array.shape, array.strides
        if not array.size:
            return cls(0, 0, 0, 0, -1, clock)
        assert length == 1 or stride == array.itemsize, "a row must be contiguous"
        page, row, path = page * (pages > 1), row * (rows > 1), _NUMBER * (length == paths)
        return cls(array.ctypes.data, page, row, path, page * (pages - 1) + row * (rows - 1), clock)

    @classmethod
    def of_rows(cls, array: Array, clock: int) -> "Buffer":
        """Describe [row, path], where a page may begin at any row."""
        row = array.strides[0]
        return cls.of(array[None], array.shape[1], clock)._replace(page=row, row=row)


class Fault(NamedTuple):
    turn: int
    complaint: Any


class Calls:
    """Some routines in order, each with the buffer and the row of everything that it reads or writes."""

    def __init__(self) -> None:
        self._routines: set[object] = set()  # kept alive
        self._calls: list[tuple[int, int, int]] = []
        self._operands: list[tuple[int, int, bool]] = []
        self._complaints: list[dict[int, Any]] = []
        self._arrays: tuple[IndexMatrix, IndexMatrix] | None = None

    def __len__(self) -> int:
        return len(self._calls)

    def extend(self, listings: Iterable[Listing], locate: Callable[[Hashable], tuple[int, int]]) -> None:
        """Add calls. `locate` gives the number of a named row's buffer, and its place in a page of that."""
        for listing in listings:
            pause_point()
            routine, first = routine_for(listing.structure), len(self._operands)
            for name, (access, _) in zip(listing.row_names, listing.structure.rows, strict=True):
                self._operands.append((*locate(name), access in _WRITES))
            self._routines.add(routine)
            self._calls.append((routine.address, first, len(self._operands)))
            self._complaints.append(listing.complaints)
        self._arrays = None

    def run(self, turns: IndexMatrix, buffers: Sequence[Buffer], paths: int, chunk: int) -> Fault | None:
        """Each turn is its first call, the one after its last, and its page by each clock.

        Sums by group need whole groups of paths in every chunk.
        """
        if self._arrays is None:
            calls, operands = (
                np.array(each, np.int64).reshape(-1, 3) for each in (self._calls, self._operands)
            )
            self._arrays = calls, operands
        described = np.array(buffers, np.int64).reshape(-1, len(Buffer._fields))
        turn, call, check = _run(turns, *self._arrays, described, paths, chunk)
        if check == _OUT_OF_BOUNDS:
            raise IndexError(f"Turn {turn} of a generated kernel lies outside one of its arrays.")
        return None if check == NO_FAULT else Fault(turn, self._complaints[call][check])


@intrinsic
def _call(_: Any, routine: Any, addresses: Any, tiles: Any) -> Any:
    def generate(_c: Any, builder: Any, _s: Any, args: Any) -> Any:
        word = ir.IntType(64)
        return builder.call(
            builder.inttoptr(args[0], ir.FunctionType(word, [word, word]).as_pointer()), args[1:]
        )

    return numba.int64(numba.int64, numba.int64, numba.int64), generate


@intrinsic
def _copy(_: Any, source: Any, target: Any) -> Any:
    """Copy one number, from one address to another."""

    def generate(context: Any, builder: Any, _s: Any, args: Any) -> Any:
        source, target = (builder.inttoptr(each, ir.IntType(64).as_pointer()) for each in args)
        builder.store(builder.load(source), target)
        return context.get_dummy_value()

    return numba.void(numba.int64, numba.int64), generate


@scalar
def _call_on_a_few(
    routine: int,
    paths: int,
    addresses: Indices,
    operands: IndexMatrix,
    buffers: IndexMatrix,
    scratch: Indices,
) -> int:
    """Run a routine on fewer paths than fill a tile. It is given copies, in which the last path repeats."""
    copies, spare = scratch, scratch.ctypes.data + len(operands) * _NUMBER  # their addresses, and themselves
    for i in range(len(operands)):
        copies[i] = addresses[i]
        if buffers[operands[i, 0], _PATH]:
            copies[i] = spare + i * WIDTH * _NUMBER
            for p in range(WIDTH):
                _copy(addresses[i] + min(p, paths - 1) * _NUMBER, copies[i] + p * _NUMBER)
    check = _call(routine, copies.ctypes.data, 1)
    for i in range(len(operands)):
        if buffers[operands[i, 0], _PATH] and operands[i, 2]:
            for p in range(paths):
                _copy(copies[i] + p * _NUMBER, addresses[i] + p * _NUMBER)
    return check


@kernel
def _run(
    turns: IndexMatrix,
    calls: IndexMatrix,
    operands: IndexMatrix,
    buffers: IndexMatrix,
    paths: int,
    chunk: int,
) -> tuple[int, int, int]:
    """Return the turn, the call and the check at which it stopped."""
    most = 0
    for call in range(len(calls)):
        most = max(most, calls[call, 2] - calls[call, 1])
    addresses, scratch = np.empty(most, np.int64), np.empty(most * (1 + WIDTH), np.int64)

    first = 0
    while first < paths:
        size = min(chunk, paths - first)
        tiles = size // WIDTH
        for turn in range(len(turns)):
            for call in range(turns[turn, _FIRST_CALL], turns[turn, _LAST_CALL]):
                routine, begin, end = calls[call, 0], calls[call, 1], calls[call, 2]
                for i in range(begin, end):
                    b, row = operands[i, 0], operands[i, 1]
                    page = turns[turn, _FIRST_PAGE + buffers[b, _CLOCK]]
                    offset = page * buffers[b, _PAGE] + row * buffers[b, _ROW]
                    if not 0 <= offset <= buffers[b, _LAST_ROW]:
                        return turn, call, _OUT_OF_BOUNDS
                    addresses[i - begin] = buffers[b, _START] + offset + first * buffers[b, _PATH]
                if tiles:
                    check = _call(routine, addresses.ctypes.data, tiles)
                else:
                    check = _call_on_a_few(routine, size, addresses, operands[begin:end], buffers, scratch)
                if check != NO_FAULT:
                    return turn, call, check
        first += tiles * WIDTH if tiles else size
    return 0, 0, NO_FAULT
