"""Normal draws as a pure function of (seed, stream, path, dimension).

Philox4x32-10 (Salmon, Moraes, Dror and Shaw 2011) gives 128 bits a counter. Box-Muller turns each
half into two normals, with 40 bits for the radius (tails to 7.5 sigma) and 24 for the angle.
"""

import math
from enum import IntEnum

import numpy as np

from quietpath.numerics.arrays import Indices, Matrix
from quietpath.numerics.functions import fit_polynomial, quick_log
from quietpath.numerics.intrinsics import from_bits, polynomial, to_bits
from quietpath.numerics.jit import kernel, scalar

_WORD = 0xFFFFFFFF
_ONE_BITS = 0x3FF0000000000000
_INVERSE_ROOT_GUESS = 0x5FE6EB50C7B537A9  # less half a number's bits: its inverse root, within 3.5%
_SINE = fit_polynomial(lambda square: np.sin(square**0.5) / square**0.5, 4, (0, (np.pi / 4) ** 2))
_COSINE = fit_polynomial(lambda square: np.cos(square**0.5), 4, (0, (np.pi / 4) ** 2))


class Stream(IntEnum):
    """What draws are for. Streams never overlap, so nothing is priced on the paths that tuned it."""

    PRICING = 0
    TRAINING = 1
    PILOT = 2
    SCRAMBLING = 3
    BRANCHING = 4
    MESH = 5
    DATABASE = 6
    PICKING = 7
    TUNING = 8
    OUTER = 9
    HALVING = 10
    JUMPS = 11


def substream(stream: Stream, tag: int, date: int = 0) -> int:
    """Return a stream of its own for each tag and date: 8 bits hold the stream, 16 the date and 8 the tag."""
    return stream | date << 8 | tag << 24


@scalar
def philox(c0: int, c1: int, c2: int, c3: int, k0: int, k1: int) -> tuple[int, int, int, int]:
    """Return the four 32-bit words of Philox4x32-10 for a counter and a key.

    Words are held in 64-bit lanes, where their products fit. Only each low half is meaningful.
    """
    for _ in range(10):
        first = (c0 & _WORD) * 0xD2511F53
        second = (c2 & _WORD) * 0xCD9E8D57
        c0, c1, c2, c3 = ((second >> 32) & _WORD) ^ c1 ^ k0, second, ((first >> 32) & _WORD) ^ c3 ^ k1, first
        k0 += 0x9E3779B9
        k1 += 0xBB67AE85
    return c0 & _WORD, c1 & _WORD, c2 & _WORD, c3 & _WORD


@scalar
def _radius(uniform: float) -> float:
    """Return sqrt(-2 log u) to 1e-10, without the divider, which would otherwise be the bottleneck."""
    half_square = -quick_log(uniform)
    inverse = from_bits(_INVERSE_ROOT_GUESS - (to_bits(2.0 * half_square) >> 1))
    for _ in range(3):  # Newton's method
        inverse *= 1.5 - half_square * inverse * inverse
    return 2.0 * half_square * inverse


@scalar
def _normal_pair(bits: int) -> tuple[float, float]:
    uniform = from_bits(_ONE_BITS | ((bits >> 12) & 0xFFFFFFFFFF000) | 0x800) - 1.0
    radius = _radius(uniform)
    half_angle = (from_bits(_ONE_BITS | ((bits & 0x7FFFFF) << 29) | (1 << 28)) - 1.5) * (math.pi / 2)
    sine = half_angle * polynomial(half_angle * half_angle, _SINE)
    cosine = polynomial(half_angle * half_angle, _COSINE)
    signed = -radius if bits & 0x800000 else radius
    return signed * (1.0 - 2.0 * sine * sine), 2.0 * radius * sine * cosine


@kernel
def _fill_normals(seed: int, stream: int, paths: Indices, out: Matrix) -> None:
    first, second = np.empty(paths.size, np.int64), np.empty(paths.size, np.int64)
    for pair in range(out.shape[0] // 2):
        if pair % 2 == 0:
            for p in range(paths.size):
                a, b, c, d = philox(paths[p], paths[p] >> 32, pair // 2, stream, seed, seed >> 32)
                first[p], second[p] = (a << 32) | b, (c << 32) | d
        bits = second if pair % 2 else first
        even, odd = out[2 * pair], out[2 * pair + 1]
        for p in range(paths.size):
            even[p], odd[p] = _normal_pair(bits[p])


def fill_normals(seed: int, stream: int, paths: Indices, out: Matrix) -> None:
    """Write `normals` into an even number of rows."""
    _fill_normals(seed, int(stream), paths, out)


def normals(seed: int, stream: int, paths: Indices, dimensions: int) -> Matrix:
    """Return standard normals, [dimension, path], for the numbered paths."""
    out = np.empty((dimensions + dimensions % 2, paths.size))
    fill_normals(seed, stream, paths, out)
    return out[:dimensions]
