"""A linear spline as a sum of put payoffs, whose expectation under a lognormal is a sum of Black prices.

    J(S) = a + b S + sum of c_j (k_j - S)+

Its coefficients are the c_j, one for each knot, and then a and b. It goes straight on past its outer knots.
A `law` has a column for each lognormal of a mixture: discounted weight, growth, deviation, and a cash drop
that comes first. These functions are for kernels.
"""

import numpy as np

from quietpath.numerics.arrays import Indices, Matrix, Vector
from quietpath.numerics.black import black_of_logs
from quietpath.numerics.functions import SPOT_FLOOR, log
from quietpath.numerics.intrinsics import to_bits
from quietpath.numerics.jit import called, scalar

BLACK_NANOSECONDS = 5.0  # counted
CHUNK = 32  # prices: four whole vectors of the widest kind, which is what a compiled loop takes at once
_BUCKETS = 128
_FAR = 7.0  # deviations, beyond which a put's time value is under 2e-13 of one
_STRAIGHT = 1e-11  # a coefficient this small is rounding, as on a straight stretch deep in the money


@scalar
def evaluate(price: Vector, knots: Vector, coefficients: Vector, out: Vector) -> None:
    constant, slope = coefficients[-2], coefficients[-1]
    for p in range(out.size):
        out[p] = constant + slope * price[p]
    for j in range(1, knots.size - 1):
        strike, size = knots[j], coefficients[j]
        for p in range(out.size):
            out[p] += size * max(strike - price[p], 0.0)


@scalar
def _add_puts(
    forward: Vector, knots: Vector, coefficients: Vector, weight: float, deviation: float, out: Vector
) -> None:
    """Add `weight` x the spline's expectation under a lognormal with each forward to `out`.

    A put whose strike is far from a whole chunk of forwards is worth nothing there, or just its payoff. So
    the work is least if the forwards rise. Each chunk counts with all those before it, or all after.
    """
    chunks = out.size // CHUNK
    logs, highest, lowest = np.empty(out.size), np.empty(chunks), np.empty(chunks)
    for p in range(out.size):
        logs[p] = log(forward[p])
    high, low = -np.inf, np.inf
    for chunk in range(chunks):
        for p in range(CHUNK):
            high, low = max(high, logs[CHUNK * chunk + p]), min(low, logs[-1 - CHUNK * chunk - p])
        highest[chunk], lowest[chunks - 1 - chunk] = high, low

    reach = deviation * (_FAR + deviation / 2)
    constants, slopes = np.zeros(chunks + 1), np.zeros(chunks + 1)  # for all the chunks before each
    for j in range(1, knots.size - 1):
        strike, log_strike, size = knots[j], log(knots[j]), weight * coefficients[j]
        if abs(coefficients[j]) < _STRAIGHT:
            continue
        first, last = 0, chunks
        while first < chunks and highest[first] < log_strike - reach:
            first += 1
        while last > first and lowest[last - 1] > log_strike + reach:
            last -= 1
        constants[first] += size * strike
        slopes[first] -= size
        near = slice(CHUNK * first, CHUNK * last)
        near_forward, near_logs, near_out = forward[near], logs[near], out[near]
        for p in range(near_out.size):
            near_out[p] += size * black_of_logs(
                near_forward[p], strike, near_logs[p] - log_strike, deviation, -1.0
            )

    constant, slope = weight * coefficients[-2], weight * coefficients[-1]
    for chunk in range(chunks - 1, -1, -1):
        constant, slope = constant + constants[chunk + 1], slope + slopes[chunk + 1]
        for p in range(CHUNK * chunk, CHUNK * (chunk + 1)):
            out[p] += constant + slope * forward[p]


@scalar
def _nearly_rising(price: Vector) -> Indices:
    """Return an order in which the prices nearly rise, by counting them into buckets.

    The buckets are even in a float's bits, which rise about as its log does.
    """
    least, most = to_bits(price[0]), to_bits(price[0])
    for p in range(price.size):
        least, most = min(least, to_bits(price[p])), max(most, to_bits(price[p]))
    scale = (_BUCKETS - 1) / (float(most) - float(least) + 1e4)
    buckets, order = np.empty(price.size, np.int64), np.empty(price.size, np.int64)
    starts = np.zeros(_BUCKETS + 1, np.int64)
    for p in range(price.size):
        buckets[p] = min(max(int((float(to_bits(price[p])) - float(least)) * scale), 0), _BUCKETS - 1)
        starts[buckets[p] + 1] += 1
    for bucket in range(_BUCKETS):
        starts[bucket + 1] += starts[bucket]
    for p in range(price.size):
        order[starts[buckets[p]]] = p
        starts[buckets[p]] += 1
    return order


@called
def add_expectation(price: Vector, knots: Vector, coefficients: Vector, law: Matrix, out: Vector) -> None:
    count = out.size
    if count == 0:
        return
    order, padded = _nearly_rising(price[:count]), count + -count % CHUNK
    in_order, forward, total = np.empty(padded), np.empty(padded), np.zeros(padded)
    for p in range(padded):
        in_order[p] = price[order[min(p, count - 1)]]
    for part in range(law.shape[1]):
        weight, growth, deviation, drop = law[0, part], law[1, part], law[2, part], law[3, part]
        if weight == 0.0:
            continue
        for p in range(padded):
            forward[p] = max(in_order[p] - drop, SPOT_FLOOR) * growth
        _add_puts(forward, knots, coefficients, weight, deviation, total)
    for p in range(count):
        out[order[p]] += total[p]


@scalar
def knots_and_midpoints(knots: Vector, points: Vector) -> None:
    """Fill `points` with the knots and their midpoints in turn. Any further points repeat the last knot."""
    last = knots.size - 1
    for i in range(points.size):
        points[i] = (knots[min(i // 2, last)] + knots[min((i + 1) // 2, last)]) / 2


@scalar
def fitted_value(knots: Vector, values: Vector, j: int, first_cell: int, last_cell: int) -> float:
    """Return the spline's value at knot j, given a curve's `values` at the knots and their midpoints.

    A chord lies above a convex curve. The knot is lowered until the areas over its cells match, by Simpson's
    rule. Cell i lies between knots i and i + 1.
    """
    excess, width = 0.0, 0.0
    for i in range(first_cell, last_cell + 1):
        excess += (knots[i + 1] - knots[i]) * ((values[2 * i] + values[2 * i + 2]) / 2 - values[2 * i + 1])
        width += knots[i + 1] - knots[i]
    return values[2 * j] - 2 / 3 * excess / width


@scalar
def join(knots: Vector, starts: Vector, ends: Vector, coefficients: Vector) -> None:
    """Write the `coefficients` of the spline that runs from starts[j] to ends[j + 1] in each cell.

    Any jumps between the cells are left out.
    """
    slope = 0.0
    for j in range(knots.size - 1):
        previous, slope = slope, (ends[j + 1] - starts[j]) / (knots[j + 1] - knots[j])
        coefficients[j] = slope - previous
    coefficients[-2], coefficients[-1] = ends[-1] - slope * knots[-1], slope


@scalar
def quantiles(edges: Vector, mass: Vector, out: Vector) -> None:
    """Fill `out` with points from the first edge to the last, with equal mass between them.

    Each cell must have some mass.
    """
    total, below, cell = mass.sum(), 0.0, 0
    for j in range(out.size):
        wanted = total * j / (out.size - 1)
        while cell < mass.size - 1 and below + mass[cell] < wanted:
            below, cell = below + mass[cell], cell + 1
        out[j] = edges[cell] + min((wanted - below) / mass[cell], 1.0) * (edges[cell + 1] - edges[cell])
    out[-1] = edges[-1]
