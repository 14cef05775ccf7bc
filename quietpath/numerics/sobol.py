"""Scrambled Sobol points as normals, and the Brownian bridge that spends the best dimensions first.

Direction numbers are Joe and Kuo's (2008), from SciPy. Each scramble is a hashed nested uniform one
(Laine and Karras 2011; Burley 2020): every point is uniform, so each scramble's mean is unbiased.
"""

import functools
import math
from collections import deque
from importlib.resources import files

import numpy as np

from quietpath.numerics.arrays import Cube, IndexMatrix, Indices, Matrix, Vector, WordMatrix, WordVector
from quietpath.numerics.functions import fit_polynomial, norm_ppf, quantile_ratio, quick_log
from quietpath.numerics.intrinsics import polynomial, reverse_bits
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.philox import Stream, fill_normals

SCRAMBLES = 32
DIMENSIONS = 1024  # any beyond these are pseudo-random
_BITS = 32
MOST_POINTS = 2**_BITS

# The quantile is one short polynomial in w = -log(4u(1 - u)), up to this w. One point in 300 lies beyond it.
_CENTRE = 5.0
_QUANTILE = fit_polynomial(quantile_ratio, 10, (0.0, _CENTRE))  # to 5e-9
_TAIL_WORDS = int((1 - math.sqrt(1 - math.exp(-_CENTRE))) / 2 * 2**_BITS)  # at each end


@functools.cache
def direction_numbers() -> WordMatrix:
    """Return the direction numbers, [dimension, bit].

    They come from Bratley and Fox's recurrence on each dimension's primitive polynomial.

    SciPy's generator takes most of a second to import, so only its table is read. A test compares the two.
    """
    with (
        (files("scipy") / "stats" / "_sobol_direction_numbers.npz").open("rb") as file,
        np.load(file) as table,
    ):
        polynomials, initial = table["poly"][:DIMENSIONS], table["vinit"][:DIMENSIONS]
    dimensions, degrees = np.arange(DIMENSIONS), np.log2(polynomials).astype(int)
    numbers = np.pad(initial, ((0, 0), (0, _BITS - initial.shape[1]))).astype(np.int64)
    for bit in range(1, _BITS):
        following = numbers[dimensions, bit - degrees]
        for back in range(1, min(bit, degrees.max()) + 1):
            has_term = (back <= degrees) & (polynomials >> np.maximum(degrees - back, 0) & 1)
            following ^= has_term * (numbers[:, bit - back] << back)
        numbers[:, bit] = np.where(bit < degrees, numbers[:, bit], following)
    numbers[0] = 1  # the first dimension is van der Corput's sequence
    return np.ascontiguousarray(numbers << np.arange(_BITS - 1, -1, -1), np.uint32)


@scalar
def _scramble(reversed_point: int, add: int, multiply: int) -> int:
    """Return the scrambled point, given the point with its bits reversed.

    In reversed bits, these steps let each digit depend only on those before it.
    """
    x = np.uint32(reversed_point)
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x3D20ADEA)))
    x = np.uint32(np.uint32(x + add) * np.uint32(multiply | np.uint32(1)))
    x = np.uint32(x ^ np.uint32(x * np.uint32(0x05526C56)))
    return reverse_bits(np.uint32(x ^ np.uint32(x * np.uint32(0x53A22864))))


@scalar
def _uniform(word: int) -> float:
    """Return the uniform in (0, 1) that a word stands for.

    It goes through a signed word, which vector code converts in one instruction.
    """
    return np.int32(np.uint32(word) ^ np.uint32(1 << 31)) * 2.0**-_BITS + (0.5 + 2.0 ** -(_BITS + 1))


@scalar
def _is_in_a_tail(word: int) -> bool:
    return bool(np.uint32(np.uint32(word) + np.uint32(_TAIL_WORDS)) < np.uint32(2 * _TAIL_WORDS))


@scalar
def _to_normals(words: WordVector, tails: Indices, out: Vector) -> None:
    for p in range(out.size):
        u = _uniform(words[p])
        out[p] = (2.0 * u - 1.0) * polynomial(-quick_log(4.0 * u * (1.0 - u)), _QUANTILE)
    found = 0
    for p in range(out.size):
        if _is_in_a_tail(words[p]):
            tails[found] = p
            found += 1
    for k in range(found):
        out[tails[k]] = norm_ppf(_uniform(words[tails[k]]))


@kernel
def _fill(directions: WordMatrix, keys: WordMatrix, first_point: int, out: Matrix) -> None:
    words, tails = np.empty(out.shape[1], np.uint32), np.empty(out.shape[1], np.int64)
    for dimension in range(len(out)):
        point, gray, row = np.uint32(0), first_point ^ (first_point >> 1), out[dimension]
        for bit in range(32):
            if gray >> bit & 1:
                point = np.uint32(point ^ directions[dimension, bit])
        add, multiply = keys[2 * dimension], keys[2 * dimension + 1]
        for index in range(row.size // SCRAMBLES):
            reversed_point, group = reverse_bits(point), words[index * SCRAMBLES :]
            for scramble in range(SCRAMBLES):
                group[scramble] = _scramble(reversed_point, add[scramble], multiply[scramble])
            bit = 0
            while bit < 31 and (first_point + index) >> bit & 1:
                bit += 1
            point = np.uint32(point ^ directions[dimension, bit])
        _to_normals(words, tails, row)


class ScrambledSobol:
    """Path p is point p // SCRAMBLES of scramble p % SCRAMBLES."""

    def __init__(self, seed: int, dimensions: int) -> None:
        self.seed, self.dimensions, self.quasi = seed, dimensions, min(dimensions, DIMENSIONS)
        generator = np.random.Generator(np.random.Philox(key=[seed, Stream.SCRAMBLING]))
        self.keys = generator.bit_generator.random_raw((2 * self.quasi, SCRAMBLES)).astype(np.uint32)

    def normals(self, start: int, count: int) -> Matrix:
        """Return standard normals, [dimension, path]. `start` must be a multiple of SCRAMBLES."""
        rest, whole_rounds = self.dimensions - self.quasi, count + -count % SCRAMBLES
        out = np.empty((self.dimensions + rest % 2, whole_rounds))
        _fill(direction_numbers(), self.keys, start // SCRAMBLES, out[: self.quasi])
        if rest:
            fill_normals(self.seed, Stream.PRICING, np.arange(start, start + whole_rounds), out[self.quasi :])
        return np.ascontiguousarray(out[: self.dimensions, :count])


@kernel
def _bridge(z: Cube, nodes: IndexMatrix, weights: Matrix, scales: Vector, walk: Cube) -> None:
    for level in range(len(z)):
        left, right, width = weights[level, 0], weights[level, 1], weights[level, 2]
        for factor in range(z.shape[1]):
            before, after = walk[nodes[level, 0], factor], walk[nodes[level, 2], factor]
            middle, draw = walk[nodes[level, 1], factor], z[level, factor]
            for p in range(draw.size):
                middle[p] = left * before[p] + right * after[p] + width * draw[p]
    for step in range(len(z)):
        for factor in range(z.shape[1]):
            before, after, out = walk[step, factor], walk[step + 1, factor], z[step, factor]
            for p in range(out.size):
                out[p] = (after[p] - before[p]) * scales[step]


class BrownianBridge:
    """A rotation of [step, factor, path] normals: the first sets the end, the next the middle, and so on."""

    def __init__(self, lengths: Vector) -> None:
        lengths = np.maximum(lengths, 1e-6 * lengths.max() + 1e-300)
        times, last = np.append(0.0, np.cumsum(lengths)).tolist(), lengths.size
        nodes, weights, spans = [(0, last, 0)], [(0.0, 0.0, math.sqrt(times[-1]))], deque([(0, last)])
        while spans:
            left, right = spans.popleft()
            if right - left > 1:
                middle, length = (left + right) // 2, times[right] - times[left]
                share = (times[middle] - times[left]) / length
                nodes.append((left, middle, right))
                weights.append((1 - share, share, math.sqrt(share * (1 - share) * length)))
                spans += [(left, middle), (middle, right)]
        self.nodes, self.weights, self.scales = np.array(nodes), np.array(weights), lengths**-0.5

    def rotate(self, z: Cube) -> Cube:
        """Rotate the normals in place into each step's standardised increments, and return them."""
        walk = np.empty((len(z) + 1, *z.shape[1:]))
        walk[0] = 0
        _bridge(z, self.nodes, self.weights, self.scales, walk)
        return z
