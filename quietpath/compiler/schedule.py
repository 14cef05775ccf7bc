"""The one loop that runs all generated code: over chunks of paths, over turns, and over each turn's routines.

A routine knows only the addresses of some rows. They are worked out here, from arrays [page, row, path]:

    address = the array's start + its page in this turn + the routine's row + the chunk's first path

A turn is a step of a model or a date of a contract. So no loop over dates or assets is ever unrolled, and a
model and a contract are compiled apart. A chunk is small enough for its rows to stay in the processor's
cache.
"""

import ctypes
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir

from quietpath.compiler.emitter import NO_FAULT
from quietpath.compiler.listing import Access, Listing
from quietpath.compiler.parts import Register
from quietpath.compiler.routines import WIDTH, routine_for
from quietpath.numerics.arrays import Array, IndexMatrix, Indices, Matrix, power_of_two_below
from quietpath.numerics.intrinsics import intrinsic
from quietpath.numerics.jit import kernel, numba, scalar
from quietpath.pauses import pause_point

_NUMBER = 8  # bytes
_START, _PAGE_BYTES, _ROW_BYTES, _LAST_ROW = range(4)  # the columns of an `Extent`
_ROUTINE, _BEGIN, _END, _ONLY_WHERE = range(4)  # of a call
_ARRAY, _ROW, _CLOCK, _LATER, _IS_BY_PATH, _IS_WRITTEN = range(6)  # of an operand
_FIRST_CALL, _LAST_CALL, _FIRST_PAGE = range(3)  # of a turn; then come its pages by the other clocks
_OUT_OF_BOUNDS = _EVERYWHERE = -1
_REGISTERS = -2  # the array of an operand that is one
# Paths in a chunk, so that its rows and any registers stay in the processor's cache.
_LEAST_CHUNK, _LARGEST_CHUNK, _CACHED_NUMBERS = 256, 1024, 1 << 15

# Where an array lies: its address, the bytes of a page and of a row, and how far on its last row begins.
Extent = tuple[int, int, int, int]


def address_of(array: Array) -> int:
    """Return where its numbers begin, as NumPy's C macro does. `ctypes.data` takes five times as long."""
    return ctypes.c_int64.from_address(id(array) + object.__basicsize__).value


def extent_of(array: Array) -> Extent:
    """Describe [page, row, path] or [page, path]. A single page or row stands for all."""
    if array.size and array.shape[-1] > 1 and array.strides[-1] != array.itemsize:
        raise ValueError("The rows of an array for a generated kernel must be contiguous.")
    return address_of(array), *reach_of(array.shape, array.strides)


@functools.lru_cache(1024)
def reach_of(lengths: tuple[int, ...], strides: tuple[int, ...]) -> tuple[int, int, int]:
    """Return an array's extent, but for its address."""
    if not all(lengths):
        return 0, 0, -1
    pages, rows = lengths[0], lengths[1] if len(lengths) == 3 else 1
    page, row = strides[0] if pages > 1 else 0, strides[1] if rows > 1 else 0
    return page, row, page * (pages - 1) + row * (rows - 1)


def extent_of_rows(array: Array) -> Extent:
    """Describe [row, path], where a page may begin at any row."""
    start, _, _, last_row = extent_of(array)
    return start, array.strides[0], array.strides[0], last_row


class Place(NamedTuple):
    """Where a routine's row is."""

    array: int  # among those of the run
    row: int = 0  # of the page
    clock: int = 0  # which of a turn's pages it turns to
    later: int = 0  # 1 for the next turn's page


class Fault(NamedTuple):
    turn: int
    complaint: Any


class Calls:
    """Some routines in order, each with the place of every row that it reads or writes."""

    def __init__(self) -> None:
        self._routines: set[object] = set()  # kept alive
        self._calls: list[tuple[int, int, int, int]] = []
        self._registers: dict[Hashable, int] = {}  # the row of each
        self._operands: list[tuple[int, ...]] = []
        self._complaints: list[dict[int, Any]] = []

    def __len__(self) -> int:
        return len(self._calls)

    def extend(self, listings: Iterable[Listing], locate: Callable[[Hashable], Place]) -> None:
        """Add calls, before the first run."""
        for listing in listings:
            pause_point()
            routine, first = routine_for(listing.structure), len(self._operands)
            for name, (access, _) in zip(listing.row_names, listing.structure.rows, strict=True):
                place = (
                    Place(_REGISTERS, self._register(name)) if isinstance(name, Register) else locate(name)
                )
                is_written = access in (Access.STORE, Access.ADD)
                self._operands.append((*place, is_written or access is Access.READ, is_written))
            only_where = _EVERYWHERE if listing.only_where is None else self._register(listing.only_where)
            self._routines.add(routine)
            self._calls.append((routine.address, first, len(self._operands), only_where))
            self._complaints.append(listing.complaints)

    def append(self, other: "Calls", arrays: Sequence[int]) -> None:
        """Add another's calls, before the first run. Its arrays have these places among those of the run."""
        first = len(self._operands)
        self._operands += [(a if a == _REGISTERS else arrays[a], *rest) for a, *rest in other._operands]
        self._calls += [(at, first + begin, first + end, where) for at, begin, end, where in other._calls]
        self._complaints += other._complaints
        self._routines |= other._routines
        for row in range(len(self._registers), len(other._registers)):  # no register outlasts a turn
            self._register((other, row))

    def _register(self, name: Hashable) -> int:
        return self._registers.setdefault(name, len(self._registers))

    @cached_property
    def _chunk(self) -> int:
        affordable = power_of_two_below(_CACHED_NUMBERS / max(len(self._registers), 1))
        return max(min(affordable, _LARGEST_CHUNK), _LEAST_CHUNK)

    @cached_property
    def _tables(self) -> tuple[IndexMatrix, IndexMatrix]:
        calls, operands = np.array(self._calls, np.int64), np.array(self._operands, np.int64)
        return calls.reshape(-1, _ONLY_WHERE + 1), operands.reshape(-1, _IS_WRITTEN + 1)

    def run(
        self, turns: IndexMatrix, extents: IndexMatrix, paths: int, at_once: bool = False
    ) -> Fault | None:
        """Run the turns on all the paths, and return the first fault met, or None.

        Each turn is its first call, the one after its last, and its page by each clock.

        The arrays must outlive the run. Sums by group need whole groups of paths. If a turn passes over much
        memory however few the paths are, they are better taken `at_once`.
        """
        chunk = max(paths, WIDTH) if at_once else self._chunk
        registers = np.empty((len(self._registers), chunk))
        turn, call, check = _run(turns, *self._tables, extents, registers, paths)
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
def _call_on_some(
    routine: int, paths: Indices, addresses: Indices, operands: IndexMatrix, scratch: Indices
) -> int:
    """Run a routine on copies of some paths' numbers. The last path repeats until it fills its tile."""
    if not paths.size:
        return NO_FAULT
    tiles = (paths.size + WIDTH - 1) // WIDTH
    copies, spare = scratch, scratch.ctypes.data + len(operands) * _NUMBER  # their addresses, and themselves
    for i in range(len(operands)):
        copies[i] = spare + i * tiles * WIDTH * _NUMBER if operands[i, _IS_BY_PATH] else addresses[i]
        source, copy = addresses[i], copies[i]
        for p in range(tiles * WIDTH if operands[i, _IS_BY_PATH] else 0):
            _copy(source + paths[min(p, paths.size - 1)] * _NUMBER, copy + p * _NUMBER)
    check = _call(routine, copies.ctypes.data, tiles)
    for i in range(len(operands)):
        target, copy = addresses[i], copies[i]
        for p in range(paths.size if operands[i, _IS_WRITTEN] else 0):
            _copy(copy + p * _NUMBER, target + paths[p] * _NUMBER)
    return check


@scalar
def _choose_paths(registers: Matrix, only_where: int, size: int, paths: Indices) -> int:
    """Write those of a chunk's paths on which a register's truth holds, and return their number."""
    if only_where == _EVERYWHERE:
        for p in range(size):
            paths[p] = p
        return size
    truths, count, found = registers[only_where], 0, 0
    for p in range(size):
        count += truths[p] != 0.0
    for p in range(size if count else 0):  # which goes a path at a time, unlike the first loop
        paths[np.uint64(found)] = p
        found += truths[p] != 0.0
    return count


@kernel
def _run(
    turns: IndexMatrix,
    calls: IndexMatrix,
    operands: IndexMatrix,
    extents: IndexMatrix,
    registers: Matrix,
    paths: int,
) -> tuple[int, int, int]:
    """Return the turn, the call and the check at which it stopped."""
    chunk, most, most_copied = registers.shape[1], 0, WIDTH
    for call in range(len(calls)):
        most = max(most, calls[call, _END] - calls[call, _BEGIN])
        most_copied = most_copied if calls[call, _ONLY_WHERE] == _EVERYWHERE else chunk + WIDTH
    addresses, some = np.empty(most, np.int64), np.empty(most_copied, np.int64)
    scratch = np.empty(most * (1 + most_copied), np.int64)

    first, first_register = 0, np.int64(registers.ctypes.data)
    while first < paths:
        size = min(chunk, paths - first)
        size -= size % WIDTH if size > WIDTH else 0
        for turn in range(len(turns)):
            for call in range(turns[turn, _FIRST_CALL], turns[turn, _LAST_CALL]):
                routine, begin, end = calls[call, _ROUTINE], calls[call, _BEGIN], calls[call, _END]
                for i in range(begin, end):
                    a, row = operands[i, _ARRAY], operands[i, _ROW]
                    if a == _REGISTERS:
                        addresses[i - begin] = first_register + row * chunk * _NUMBER
                        continue
                    page = turns[turn + operands[i, _LATER], _FIRST_PAGE + operands[i, _CLOCK]]
                    offset = page * extents[a, _PAGE_BYTES] + row * extents[a, _ROW_BYTES]
                    if not 0 <= offset <= extents[a, _LAST_ROW]:
                        return turn, call, _OUT_OF_BOUNDS
                    addresses[i - begin] = (
                        extents[a, _START] + offset + first * operands[i, _IS_BY_PATH] * _NUMBER
                    )

                if calls[call, _ONLY_WHERE] == _EVERYWHERE and size >= WIDTH:
                    check = _call(routine, addresses.ctypes.data, size // WIDTH)
                else:
                    count = _choose_paths(registers, calls[call, _ONLY_WHERE], size, some)
                    check = _call_on_some(routine, some[:count], addresses, operands[begin:end], scratch)
                if check != NO_FAULT:
                    return turn, call, check
        first += size
    return 0, 0, NO_FAULT
