"""Curran's integral for many strikes on one average, at a cost for each that does not grow with the fixings.

The symbols are those of curran.py. Let c be the middle of the loadings b_i, d_i = b_i - c, and u = z - c.
The generating function of the Hermite polynomials He_k then gives

    average(z) = exp(c u + c^2 / 2) P(u),        P = the sum of m_k He_k,        m_k = sum of F_i d_i^k / k!

    E[average; z > z*] = m_0 N(-u*) + n(u*) Q(u*),        Q = the sum over k >= 1 of m_k He_(k-1)

A path's m_k are worked out once, and serve every strike. By Cramer's bound on He_k, a series that stops
before the term k errs by about d^k / sqrt(k!) of the forward. It is taken far enough for that to be rounding.
"""

import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.polynomial import hermite_e

from quietpath.numerics.arrays import Matrix, Vector, broadcast
from quietpath.numerics.functions import ROOT_TWO_PI, TINY, exp, log, norm_cdf
from quietpath.numerics.jit import kernel

_TILE = 256  # paths that stay in the cache through all the terms
_NEGLIGIBLE = 1e-12  # of the forward
_LEAST_TERMS, _MOST_TERMS = 3, 22  # the second serves loadings that span about 1
_FAR = 7.0  # standard deviations. Little lies beyond, and there the series would need more terms
_MOST_NEWTON_STEPS = 30
_CLOSE_ENOUGH = 5e-3  # the price is stationary at the root, and the last step squares this error


@kernel
def _moments(logs: Matrix, log_weights: Vector, b: Matrix, z: Vector, c: Vector, m: Matrix) -> None:
    """Add the sum of F_i d_i^k to each row k of `m`."""
    term, d = np.empty(_TILE), np.empty(_TILE)
    for start in range(0, z.size, _TILE):
        size, drawn, middle = min(_TILE, z.size - start), z[start:], c[start:]
        for i in range(len(logs)):
            row, loading, log_weight = logs[i, start:], b[i, start:], log_weights[i]
            for p in range(size):
                term[p] = exp(row[p] + log_weight + loading[p] * (0.5 * loading[p] - drawn[p]))
                d[p] = loading[p] - middle[p]
            for k in range(len(m)):
                total = m[k, start:]
                for p in range(size):
                    total[p] += term[p]
                    term[p] *= d[p]


@kernel
def _values(
    c: Vector, m_0: Vector, of_p: Matrix, of_q: Matrix, strike: float, sign: float, out: Vector
) -> int:
    """Fill `out` with the option's conditional means, and return how many roots were out of reach.

    `of_p` and `of_q` are coefficients of the powers of u.
    """
    u, value, slope = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    log_strike, out_of_reach = log(max(strike, TINY)), 0
    for start in range(0, c.size, _TILE):
        size, middle = min(_TILE, c.size - start), c[start:]
        p_0, p_1, p_2 = of_p[0, start:], of_p[1, start:], of_p[2, start:]
        for p in range(size):  # from the parabola that the log of the average is near u = 0
            first = p_1[p] / p_0[p]
            rise, bend = max(middle[p] + first, 1e-100), p_2[p] / p_0[p] - 0.5 * first * first
            straight = min(max((log_strike - log(p_0[p]) - 0.5 * middle[p] * middle[p]) / rise, -_FAR), _FAR)
            u[p] = min(max(straight - bend * straight * straight / rise, -_FAR), _FAR)

        for _ in range(_MOST_NEWTON_STEPS):
            value[:], slope[:] = 0.0, 0.0
            for k in range(len(of_p) - 1, -1, -1):
                coefficient = of_p[k, start:]
                for p in range(size):
                    slope[p] = slope[p] * u[p] + value[p]
                    value[p] = value[p] * u[p] + coefficient[p]
            moving = 0
            for p in range(size):
                total = max(value[p], TINY)
                excess = log(total) + middle[p] * (u[p] + 0.5 * middle[p]) - log_strike
                step = excess * total / max(middle[p] * total + slope[p], 1e-100)
                moved = min(max(u[p] - step, -_FAR), _FAR)
                moving += abs(moved - u[p]) > _CLOSE_ENOUGH
                u[p] = moved
            if moving == 0:
                break

        value[:] = 0.0
        for k in range(len(of_q) - 1, -1, -1):
            coefficient = of_q[k, start:]
            for p in range(size):
                value[p] = value[p] * u[p] + coefficient[p]
        forward, own = m_0[start:], out[start:]
        for p in range(size):
            in_the_money = forward[p] * norm_cdf(-sign * u[p]) - strike * norm_cdf(-sign * (u[p] + middle[p]))
            own[p] = max(sign * in_the_money + value[p] * exp(-0.5 * u[p] * u[p]) / ROOT_TWO_PI, 0.0)
            out_of_reach += sign * u[p] >= _FAR
    return out_of_reach


@functools.cache
def _to_powers(terms: int) -> tuple[Matrix, Matrix]:
    """Return the matrices that take the sums of F_i d_i^k to the coefficients of P, and to those of Q."""
    hermite = np.zeros((terms, terms))  # [power, k]
    for k in range(terms):
        hermite[: k + 1, k] = hermite_e.herme2poly(np.eye(k + 1)[k])
    factorials = np.array([math.factorial(k) for k in range(terms)], float)
    return hermite / factorials, np.roll(hermite, 1, axis=1)[:-1] * (np.arange(terms) > 0) / factorials


@dataclass(frozen=True)
class Series:
    """Of one average, on a block of paths."""

    middle: Vector  # c
    forward: Vector  # m_0, the average's mean given the rest of the path
    of_p: Matrix
    of_q: Matrix

    @classmethod
    def of(cls, logs: Matrix, log_weights: Vector, loadings: Matrix, z: Vector) -> Self | None:
        """Return the series of an average, or None if the loadings are too far apart for one."""
        least, most = loadings.min(axis=0), loadings.max(axis=0)
        d = float(np.max(most - least)) / 2
        enough = (
            k for k in range(_LEAST_TERMS, _MOST_TERMS + 1) if d**k < _NEGLIGIBLE * math.factorial(k) ** 0.5
        )
        if (terms := next(enough, None)) is None:
            return None
        middle, sums = broadcast((least + most) / 2, z.size), np.zeros((terms, z.size))
        _moments(logs, log_weights, broadcast(loadings, *logs.shape), z, middle, sums)
        to_p, to_q = _to_powers(terms)
        return cls(middle, sums[0], to_p @ sums, to_q @ sums)

    def option(self, strike: float, sign: float) -> Vector | None:
        """Return the option's conditional mean on each path, undiscounted.

        It is None if the option is so far out of the money that what the series leaves out would matter.
        """
        values = np.empty(self.middle.size)
        out_of_reach = _values(self.middle, self.forward, self.of_p, self.of_q, strike, sign, values)
        return values if 2 * out_of_reach < values.size else None
