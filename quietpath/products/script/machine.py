"""The one kernel that runs every script. Each instruction is a loop over some hundreds of paths."""

import math
from collections.abc import Sequence

import numpy as np

from quietpath.api.script.graph import Op
from quietpath.numerics.arrays import Array, Cube, IndexMatrix, Indices, Matrix, Vector, power_of_two_below
from quietpath.numerics.functions import (
    BELOW_ONE,
    TINY,
    central_ppf,
    exp,
    is_central,
    log,
    norm_cdf,
    norm_ppf,
)
from quietpath.numerics.jit import kernel, scalar
from quietpath.products.script.assembly import EMIT, STORE, Listing

_LANES, _CACHED_NUMBERS = (256, 1024), 1 << 15  # paths at once, so that the registers stay in the CPU's cache
_LARGEST_EXPONENT = 709.0
_ROUNDING = 1e-13  # relative; a spot that has not moved comes back from its logarithm as near as this
_NO_FAULT = -1
_NOTHING_GIVEN = np.empty((0, 0, 0))

# An instruction names its registers by their rows. To slice them out would cost more than most loops do.


@scalar
def _of_one(op: int, r: Matrix, out: int, a: int, size: int) -> None:
    if op == Op.EXP.value:
        for p in range(size):
            r[out, p] = math.inf if r[a, p] > _LARGEST_EXPONENT else exp(r[a, p])
    elif op == Op.NORMAL.value:
        for p in range(size):
            r[out, p] = norm_cdf(r[a, p])
    elif op == Op.LOG.value:
        for p in range(size):
            r[out, p] = log(max(r[a, p], TINY)) if r[a, p] > 0.0 else math.nan
    elif op == Op.ABS.value:
        for p in range(size):
            r[out, p] = abs(r[a, p])
    elif op == Op.FLOOR.value:
        for p in range(size):
            r[out, p] = np.floor(r[a, p])
    else:
        for p in range(size):
            r[out, p] = np.sqrt(r[a, p])


@scalar
def _of_two(op: int, r: Matrix, out: int, a: int, b: int, size: int) -> None:
    if op == Op.ADD.value:
        for p in range(size):
            r[out, p] = r[a, p] + r[b, p]
    elif op == Op.SUBTRACT.value:
        for p in range(size):
            r[out, p] = r[a, p] - r[b, p]
    elif op == Op.MULTIPLY.value:
        for p in range(size):
            r[out, p] = r[a, p] * r[b, p]
    elif op == Op.DIVIDE.value:
        for p in range(size):
            r[out, p] = r[a, p] / r[b, p]
    elif op == Op.MIN.value:
        for p in range(size):
            r[out, p] = min(r[a, p], r[b, p])
    elif op == Op.MAX.value:
        for p in range(size):
            r[out, p] = max(r[a, p], r[b, p])
    elif op == Op.LESS.value:
        for p in range(size):
            r[out, p] = 1.0 if r[a, p] < r[b, p] else 0.0
    elif op == Op.LESS_OR_EQUAL.value:
        for p in range(size):
            r[out, p] = 1.0 if r[a, p] <= r[b, p] else 0.0
    elif op == Op.EQUAL.value:
        for p in range(size):
            r[out, p] = 1.0 if r[a, p] == r[b, p] else 0.0
    else:
        for p in range(size):
            r[out, p] = r[a, p] ** r[b, p]


@scalar
def _quantiles(r: Matrix, out: int, a: int, size: int, tails: Indices) -> None:
    found = 0
    for p in range(size):
        r[out, p] = central_ppf(r[a, p])
    for p in range(size):
        if not is_central(r[a, p]):
            tails[found] = p
            found += 1
    for k in range(found):
        r[out, tails[k]] = norm_ppf(min(max(r[a, tails[k]], TINY), BELOW_ONE))


@scalar
def _select(r: Matrix, out: int, condition: int, yes: int, no: int, size: int) -> None:
    for p in range(size):
        either, other = r[yes, p], r[no, p]
        r[out, p] = either if r[condition, p] != 0.0 else other


@scalar
def _check(r: Matrix, out: int, value: int, counts: int, size: int) -> bool:
    """Whether the value fails on a path that counts. On any other it becomes zero, and harmless."""
    failures = 0
    for p in range(size):
        is_finite = abs(r[value, p]) < math.inf
        failures += (not is_finite) & (r[counts, p] != 0.0)
        r[out, p] = r[value, p] if is_finite else 0.0
    return failures > 0


@kernel
def _run(
    instructions: IndexMatrix,
    constants: Vector,
    spans: IndexMatrix,
    numbers: Matrix,
    positions: Indices,
    pages: Indices,
    log_spot: Cube,
    given: Cube,
    spot_today: Vector,
    r: Matrix,
    state: Matrix,
    output: Matrix,
    fault: Indices,
) -> None:
    """Date n runs the instructions in spans[n] on the registers r. It reads given[n], row positions[n] of the
    log spots, and the rows of the state from pages[n]."""
    tails = np.empty(r.shape[1], np.int64)
    for first in range(0, state.shape[1], r.shape[1]):
        size, emitted = min(r.shape[1], state.shape[1] - first), 0
        start = np.uint64(first)  # an index with no sign needs no test for one, which would stop vector code
        for date in range(len(spans)):
            node, page = positions[date], pages[date]
            for line in range(spans[date, 0], spans[date, 1]):
                op, out = instructions[line, 0], instructions[line, 1]
                a, b = instructions[line, 2], instructions[line, 3]
                if op == Op.SELECT.value:
                    _select(r, out, a, b, instructions[line, 4], size)
                elif op == Op.CHECK.value:
                    if _check(r, out, a, b, size):
                        fault[0], fault[1] = line, date
                        return
                elif op == Op.QUANTILE.value:
                    _quantiles(r, out, a, size, tails)
                elif op == Op.FLOOR.value or Op.ABS.value <= op <= Op.SQRT.value:
                    _of_one(op, r, out, a, size)
                elif op >= Op.ADD.value:
                    _of_two(op, r, out, a, b, size)
                elif op == Op.CONSTANT.value or op == Op.TIME.value:
                    number = numbers[date, a] if op == Op.TIME.value else constants[line]
                    for p in range(size):
                        r[out, p] = number
                elif op == Op.SPOT.value:
                    today = spot_today[a]
                    for p in range(size):
                        spot = exp(log_spot[node, a, start + np.uint64(p)])
                        r[out, p] = today if abs(spot - today) < _ROUNDING * today else spot
                elif op == Op.LOG_SPOT.value:
                    for p in range(size):
                        r[out, p] = log_spot[node, a, start + np.uint64(p)]
                elif op == Op.GIVEN.value:
                    for p in range(size):
                        r[out, p] = given[date, a, start + np.uint64(p)]
                elif op == Op.VARIABLE.value:
                    for p in range(size):
                        r[out, p] = state[page + a, start + np.uint64(p)]
                elif op == STORE:
                    for p in range(size):
                        state[page + out, start + np.uint64(p)] = r[a, p]
                elif op == EMIT:
                    for p in range(size):
                        output[emitted, start + np.uint64(p)] = r[a, p]
                    emitted += 1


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
        self,
        dates: slice | Indices,
        log_spot: Cube,
        positions: Indices,
        state: Matrix,
        page: int = 0,
        given: Cube = _NOTHING_GIVEN,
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
        _run(*program, np.ascontiguousarray(log_spot), given, self.spot, registers, state, output, fault)
        if fault[0] != _NO_FAULT:
            place, complaint = self.complaints[fault[0]]
            raise place.fault(f"on a simulated path at time {numbers[fault[1], 0]:.6g}, this is {complaint}")
        return output

    def run_date(self, date: int, log_spots: Matrix, state: Matrix, given: Cube = _NOTHING_GIVEN) -> Matrix:
        return self.run(slice(date, date + 1), log_spots[None], np.zeros(1, np.int64), state, given=given)
