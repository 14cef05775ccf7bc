"""The QE steps of square_root.py, backwards.

Each step keeps its branch. Both branches match the same two moments, so a path that changes branch under a
bump changes its expected value only by the scheme's own error. That vanishes with the step, and the run's
check on its steps measures it. With K the martingale correction, log E[exp(u (x' - m))]:

    quadratic      x' = m + 2 sqrt(c a) z + a (z^2 - 1)
                   K = 2 u^2 a c / R - log(R) / 2 - u a,        R = 1 - 2 u a
    exponential    x' = b log max(m / (b N(-z)), 1)
                   K = log(Q / R) - u m,                        R = 1 - u b,    Q = R + u m
"""

import math

import numpy as np

from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.functions import ROOT_TWO_PI, exp
from quietpath.numerics.groups import add_by_group, add_products_by_group
from quietpath.numerics.jit import kernel, scalar

LEAST_MEAN = 1e-100
LEAST_ROOM = 1e-9  # the time grid keeps the moment generating function finite; this guards its pole
_LEAST_ROOT = 1e-140

# The rows of a step's terms.
MEAN_INTERCEPT, MEAN_SLOPE, VARIANCE_INTERCEPT, VARIANCE_SLOPE, LOADING, MIDDLE, ENDS = range(7)


@scalar
def _quadratic(
    m: float, variance: float, u: float, z: float, later: float, tilt: float
) -> tuple[float, float, float]:
    """The adjoints of m, s^2 and u, given those of x' (`later`) and of u (x' - m) - K (`tilt`)."""
    half_variance = min(0.5 * variance, 0.75 * m * m)
    c = math.sqrt(m * m - half_variance)
    a = half_variance / (m + c)
    root, inverse_room = math.sqrt(c * a), 1.0 / max(1.0 - 2.0 * u * a, LEAST_ROOM)
    z_over_root = z / root if root > _LEAST_ROOT else 0.0
    move_bar = later + u * tilt
    growth = 2.0 * u * a * inverse_room  # 1 / R - 1
    a_bar = move_bar * (c * z_over_root + z * z - 1.0)
    a_bar -= tilt * u * (2.0 * u * c * inverse_room * inverse_room + growth)
    c_bar = move_bar * a * z_over_root - tilt * u * growth
    move = 2.0 * root * z + a * (z * z - 1.0)
    u_bar = tilt * (move - growth * (c * (2.0 + growth) + a))
    inverse_c = 1.0 / c
    return later + (c_bar * m - a_bar * a) * inverse_c, 0.25 * (a_bar - c_bar) * inverse_c, u_bar


@scalar
def _exponential(
    m: float, variance: float, u: float, after: float, later: float, tilt: float
) -> tuple[float, float, float]:
    inverse_m = 1.0 / m
    b = 0.5 * (variance * inverse_m + m)
    room = max(1.0 - u * b, LEAST_ROOM)
    inverse_r, inverse_q = 1.0 / room, 1.0 / (room + u * m)
    after_bar = later + u * tilt if after > 0.0 else 0.0
    b_bar = after_bar * (after / b - 1.0) - tilt * u * (inverse_r - inverse_q)
    m_bar = after_bar * b * inverse_m - tilt * u * inverse_q
    u_bar = tilt * (after - (m - b) * inverse_q - b * inverse_r)
    return m_bar + 0.5 * b_bar * (1.0 - variance * inverse_m * inverse_m), 0.5 * b_bar * inverse_m, u_bar


@scalar
def _slope_in_draw(m: float, variance: float, z: float, after: float, is_exponential: bool) -> float:
    c = math.sqrt(max(m * m - 0.5 * variance, 0.0))
    a = 0.5 * variance / (m + c)
    b = 0.5 * (variance / m + m)
    hazard = exp(after / b - 0.5 * z * z) * b / (m * ROOT_TWO_PI)  # n(z) / N(-z)
    exponential = b * hazard if after > 0.0 else 0.0
    return exponential if is_exponential else 2.0 * (math.sqrt(c * a) + a * z)


@kernel
def qe_steps_back(
    draws: Cube,
    row: int,
    terms: Matrix,
    switch_below: Vector,
    x: Matrix,
    tilts: Matrix,
    integrals: Matrix,
    x_bar: Matrix,
    draws_bar: Matrix,
    sums: Cube,
) -> None:
    """Given the seeds on each step's tilt and integral, makes `x_bar` each node's whole adjoint, and adds to
    the `sums` [step, term, group]. Fills `draws_bar` too, unless it is empty."""
    count = x.shape[1]
    m_bar, variance_bar, u_bar = np.empty(count), np.empty(count), np.empty(count)
    for step in range(len(terms) - 1, -1, -1):
        mean_0, mean_1 = terms[step, MEAN_INTERCEPT], terms[step, MEAN_SLOPE]
        variance_0, variance_1 = terms[step, VARIANCE_INTERCEPT], terms[step, VARIANCE_SLOPE]
        u, ends, threshold = terms[step, LOADING], terms[step, ENDS], switch_below[step]
        before, after, z = x[step], x[step + 1], draws[step, row]
        earlier, later, tilt, integral = x_bar[step], x_bar[step + 1], tilts[step], integrals[step]
        for p in range(count):
            later[p] += ends * integral[p]
        for p in range(count):
            m, variance = max(mean_0 + mean_1 * before[p], LEAST_MEAN), variance_0 + variance_1 * before[p]
            m_bar[p], variance_bar[p], u_bar[p] = _quadratic(m, variance, u, z[p], later[p], tilt[p])
        for p in range(count if threshold > 0.0 else 0):
            m, variance = max(mean_0 + mean_1 * before[p], LEAST_MEAN), variance_0 + variance_1 * before[p]
            of_m, of_variance, of_u = _exponential(m, variance, u, after[p], later[p], tilt[p])
            if before[p] < threshold:
                m_bar[p], variance_bar[p], u_bar[p] = of_m, of_variance, of_u
        if draws_bar.size:
            z_bar = draws_bar[step]
            for p in range(count):
                m = max(mean_0 + mean_1 * before[p], LEAST_MEAN)
                variance = variance_0 + variance_1 * before[p]
                slope = _slope_in_draw(m, variance, z[p], after[p], before[p] < threshold)
                z_bar[p] = (later[p] + u * tilt[p]) * slope
        for p in range(count):
            earlier[p] += ends * integral[p] + mean_1 * m_bar[p] + variance_1 * variance_bar[p]

        add_by_group(m_bar, sums[step, MEAN_INTERCEPT])
        add_products_by_group(m_bar, before, sums[step, MEAN_SLOPE])
        add_by_group(variance_bar, sums[step, VARIANCE_INTERCEPT])
        add_products_by_group(variance_bar, before, sums[step, VARIANCE_SLOPE])
        add_by_group(u_bar, sums[step, LOADING])
        add_by_group(integral, sums[step, MIDDLE])
        add_products_by_group(integral, before, sums[step, ENDS])
        add_products_by_group(integral, after, sums[step, ENDS])
