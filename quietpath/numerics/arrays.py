"""Array types. On a kernel's parameters they are also the signature that numba compiles."""

import base64
from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray
from pydantic import PlainSerializer, PlainValidator

Array = NDArray[Any]
Vector = Annotated[NDArray[np.float64], "float64[::1]"]
Matrix = Annotated[NDArray[np.float64], "float64[:, ::1]"]
Cube = Annotated[NDArray[np.float64], "float64[:, :, ::1]"]
Hypercube = Annotated[NDArray[np.float64], "float64[:, :, :, ::1]"]
SingleHypercube = Annotated[NDArray[np.float32], "float32[:, :, :, ::1]"]
Indices = Annotated[NDArray[np.int64], "int64[::1]"]
IndexCube = Annotated[NDArray[np.int64], "int64[:, :, ::1]"]
IndexMatrix = Annotated[NDArray[np.int64], "int64[:, ::1]"]
WordVector = Annotated[NDArray[np.uint32], "uint32[::1]"]
WordMatrix = Annotated[NDArray[np.uint32], "uint32[:, ::1]"]

_LONG_ROW = 256  # from this length on, a loop over the rows is several times faster than cumsum across them


def power_of_two_below(limit: float) -> int:
    """Return the largest power of two that does not exceed `limit`, and 1 at least."""
    return 2 ** (max(int(limit), 1).bit_length() - 1)


def broadcast(values: Array | float, *shape: int) -> Array:
    """Broadcast `values` to a contiguous array, as kernels need. Copies only if it must."""
    if isinstance(values, np.ndarray) and values.shape == shape:
        return np.ascontiguousarray(values)
    full = np.empty(shape)
    full[...] = values
    return full


def take_rows(rows: Array, numbers: Indices) -> Array:
    """Return the rows that have these rising numbers: as a view, if they are consecutive."""
    listed = numbers.tolist()
    are_consecutive = listed and listed == list(range(listed[0], listed[-1] + 1))
    return rows[listed[0] : listed[-1] + 1] if are_consecutive else rows[numbers]


def later_sums(rows: Array) -> Array:
    """Return sums whose row i is the total of the rows from the i-th on. An extra last row is zero."""
    sums = np.empty((len(rows) + 1, *rows.shape[1:]))
    sums[-1] = 0.0
    if sums[0].size < _LONG_ROW:
        np.cumsum(rows[::-1], axis=0, out=sums[-2::-1])
    else:
        for row in range(len(rows) - 1, -1, -1):
            np.add(sums[row + 1], rows[row], out=sums[row])
    return sums


def earlier_sums(rows: Array) -> Array:
    """Return sums whose row i is the total of the rows before the i-th. An extra last row totals them all."""
    return np.ascontiguousarray(later_sums(rows[::-1])[::-1])


def sums_from(starts: Indices, rows: Array) -> Array:
    """Return the sum of the rows from each start to the next."""
    if rows[0].size < _LONG_ROW:
        return np.add.reduceat(rows, starts, axis=0)
    return np.array([part.sum(axis=0) for part in np.split(rows, starts[1:])])


def to_text(array: Array) -> str:
    """Return an array of floats as its shape and its bytes in base 64, which keep every bit."""
    return " ".join([*map(str, array.shape), base64.b64encode(array.astype("<f8").tobytes()).decode()])


def from_text(text: str) -> Array:
    *shape, encoded = text.split(" ")
    return np.frombuffer(base64.b64decode(encoded), "<f8").reshape(list(map(int, shape))).copy()


StoredArray = Annotated[
    Array, PlainValidator(from_text), PlainSerializer(to_text)
]  # a field of a stored record
