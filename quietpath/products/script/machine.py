"""The one kernel that runs every script. Each instruction is a loop over some hundreds of paths."""

import math
from collections.abc import Sequence

import numpy as np

from quietpath.api.script.graph import Op
from quietpath.numerics.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector, power_of_two_below
from quietpath.numerics.functions import BELOW_ONE, TINY, exp, log, norm_cdf, norm_ppf
from quietpath.numerics.jit import kernel, scalar
from quietpath.products.script.assembly import EMIT, STORE, Listing

_LANES, _CACHED_NUMBERS = (256, 1024), 1 << 15  # paths at once, so that the registers stay in the CPU's cache
_LARGEST_EXPONENT = 709.0
_ROUNDING = 1e-13  # relative; a spot that has not moved comes back from its logarithm as near as this
_NO_FAULT = -1


@scalar
def _of_one(op: int, a: Vector, out: Vector) -> None:
    if op == Op.ABS.value:
        for p in range(out.size):
            out[p] = abs(a[p])
    elif op == Op.FLOOR.value:
        for p in range(out.size):
            out[p] = np.floor(a[p])
    elif op == Op.EXP.value:
        for p in range(out.size):
            out[p] = math.inf if a[p] > _LARGEST_EXPONENT else exp(a[p])
    elif op == Op.LOG.value:
        for p in range(out.size):
            out[p] = log(max(a[p], TINY)) if a[p] > 0.0 else math.nan
    elif op == Op.NORMAL.value:
        for p in range(out.size):
            out[p] = norm_cdf(a[p])
    elif op == Op.QUANTILE.value:
        for p in range(out.size):
            out[p] = norm_ppf(min(max(a[p], TINY), BELOW_ONE))
    else:
        for p in range(out.size):
            out[p] = np.sqrt(a[p])


@scalar
def _of_two(op: int, a: Vector, b: Vector, out: Vector) -> None:
    if op == Op.ADD.value:
        for p in range(out.size):
            out[p] = a[p] + b[p]
    elif op == Op.SUBTRACT.value:
        for p in range(out.size):
            out[p] = a[p] - b[p]
    elif op == Op.MULTIPLY.value:
        for p in range(out.size):
            out[p] = a[p] * b[p]
    elif op == Op.DIVIDE.value:
        for p in range(out.size):
            out[p] = a[p] / b[p]
    elif op == Op.MIN.value:
        for p in range(out.size):
            out[p] = min(a[p], b[p])
    elif op == Op.MAX.value:
        for p in range(out.size):
            out[p] = max(a[p], b[p])
    elif op == Op.LESS.value:
        for p in range(out.size):
            out[p] = 1.0 if a[p] < b[p] else 0.0
    elif op == Op.LESS_OR_EQUAL.value:
        for p in range(out.size):
            out[p] = 1.0 if a[p] <= b[p] else 0.0
    elif op == Op.EQUAL.value:
        for p in range(out.size):
            out[p] = 1.0 if a[p] == b[p] else 0.0
    else:
        for p in range(out.size):
            out[p] = a[p] ** b[p]


@scalar
def _check(value: Vector, counts: Vector, out: Vector) -> bool:
    """Whether the value fails on a path that counts. On any other it becomes zero, and harmless."""
    failures = 0
    for p in range(out.size):
        is_finite = abs(value[p]) < math.inf
        failures += (not is_finite) & (counts[p] != 0.0)
        out[p] = value[p] if is_finite else 0.0
    return failures > 0


@scalar
def _spots(log_spot: Vector, today: float, out: Vector) -> None:
    for p in range(out.size):
        spot = exp(log_spot[p])
        out[p] = today if abs(spot - today) < _ROUNDING * today else spot


@scalar
def _copy(source: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = source[p]


@kernel
def _run(
    instructions: IndexMatrix,
    constants: Vector,
    spans: IndexMatrix,
    numbers: Matrix,
    positions: Indices,
    pages: Indices,
    log_spot: Cube,
    spot_today: Vector,
    registers: Matrix,
    state: Matrix,
    output: Matrix,
    fault: Indices,
) -> None:
    """Date n runs the instructions in spans[n], on row positions[n] of the log spots and on the rows of the
    state from pages[n]."""
    for first in range(0, state.shape[1], registers.shape[1]):
        last = min(first + registers.shape[1], state.shape[1])
        size, emitted = last - first, 0
        for date in range(len(spans)):
            for line in range(spans[date, 0], spans[date, 1]):
                op, target, a, b, c = instructions[line]
                if op == STORE:
                    _copy(registers[a], state[pages[date] + target, first:last])
                    continue
                if op == EMIT:
                    _copy(registers[a], output[emitted, first:last])
                    emitted += 1
                    continue
                out = registers[target, :size]
                if op == Op.CONSTANT.value or op == Op.TIME.value:
                    out[:] = numbers[date, a] if op == Op.TIME.value else constants[line]
                elif op == Op.SPOT.value:
                    _spots(log_spot[positions[date], a, first:last], spot_today[a], out)
                elif op == Op.VARIABLE.value:
                    _copy(state[pages[date] + a, first:last], out)
                elif op == Op.SELECT.value:
                    condition, yes, no = registers[a], registers[b], registers[c]
                    for p in range(out.size):
                        either, other = yes[p], no[p]
                        out[p] = either if condition[p] != 0.0 else other
                elif op == Op.CHECK.value:
                    if _check(registers[a], registers[b], out):
                        fault[0], fault[1] = line, date
                        return
                elif op == Op.FLOOR.value or Op.ABS.value <= op <= Op.SQRT.value:
                    _of_one(op, registers[a], out)
                else:
                    _of_two(op, registers[a], registers[b], out)


class Machine:
    """Some listings, and for each date the one that it runs. A date's `numbers` begin with its time."""

    def __init__(
        self, listings: Sequence[Listing], listing_of: Indices, numbers: Array, spot: Vector
    ) -> None:
        lines = [line for listing in listings for line in listing.instructions]
        self.instructions = np.array(lines, np.int64).reshape(-1, 5)
        self.constants = np.array([each for listing in listings for each in listing.constants], float)
        self.complaints = [each for listing in listings for each in listing.complaints]
        self.registers = max(listing.registers for listing in listings)
        starts = np.cumsum([0, *(len(listing.instructions) for listing in listings)])
        self.spans = np.column_stack([starts[listing_of], starts[listing_of + 1]])
        self.outputs = np.array([listing.outputs for listing in listings])[listing_of]
        self.numbers, self.spot = numbers.reshape(listing_of.size, -1), spot
        self.lanes = int(np.clip(power_of_two_below(_CACHED_NUMBERS / max(self.registers, 1)), *_LANES))

    def run(
        self, dates: slice | Indices, log_spot: Cube, positions: Indices, state: Matrix, page: int = 0
    ) -> Matrix:
        """Changes `state` in place. Returns the outputs of one date after another, [output, path].

        Given the size of a `page`, each date has that many rows of the state to itself.
        """
        count, fault = state.shape[1], np.full(2, _NO_FAULT)
        registers = np.empty((self.registers, min(count, self.lanes)))
        output = np.empty((self.outputs[dates].sum(), count))
        numbers = self.numbers[dates]
        pages = page * np.arange(len(self.spans))[dates] if page else np.zeros(len(numbers), np.int64)
        program = self.instructions, self.constants, self.spans[dates], numbers, positions, pages
        _run(*program, np.ascontiguousarray(log_spot), self.spot, registers, state, output, fault)
        if fault[0] != _NO_FAULT:
            place, complaint = self.complaints[fault[0]]
            raise place.fault(f"on a simulated path at time {numbers[fault[1], 0]:.6g}, this is {complaint}")
        return output

    def run_date(self, date: int, log_spots: Matrix, state: Matrix) -> Matrix:
        return self.run(slice(date, date + 1), log_spots[None], np.zeros(1, np.int64), state)
