"""exp, log and the normal distribution as branch-free polynomials, which LLVM can vectorise.

Calls to libm would keep every loop scalar. Relative errors, checked against SciPy:

    exp       5e-16   on [-708, 709]; 0 below, and held at exp(709) above
    log       5e-16   on positive normal numbers
    norm_cdf  3e-14   on [-8, 8]; 3e-13 down to -37, where the value is 1e-299
    norm_ppf  5e-11   on [1e-300, 1 - 1e-16]; 1e-14 on [0.001, 0.999]
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from quietpath.numerics.arrays import Array
from quietpath.numerics.intrinsics import from_bits, polynomial, to_bits
from quietpath.numerics.jit import scalar

TINY = 1e-300
SPOT_FLOOR = 1e-100  # the spot after a dividend larger than itself: zero, but with a logarithm
BELOW_ONE = 1 - 1e-16
NORMAL_REACH = 40.0  # deviations; beyond them a normal's density is zero in double precision
ROOT_TWO_PI = math.sqrt(2 * math.pi)

_LN2_HIGH = 0.6931471803691238  # 32 significant bits, so its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10
_CENTRE = 6.0  # of w = -log(4p(1 - p)): the end of the quantile's central polynomial
_CENTRAL_REACH = math.sqrt(1 - math.exp(-_CENTRE)) / 2  # the same, as a distance of p from 1/2
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_ROOT_HALF_BITS = 0x3FE6A09E667F3BCD
_EXP = tuple(1 / math.factorial(n) for n in range(13))
_ATANH = tuple(2 / (2 * n + 1) for n in range(10))


def fit_polynomial(
    function: Callable[[Array], Array], degree: int, interval: tuple[float, float] = (-1, 1)
) -> tuple[float, ...]:
    """Power-series coefficients of a Chebyshev fit, which is close to the best on the interval."""
    nodes = np.interp(np.polynomial.chebyshev.chebpts1(8 * degree), (-1, 1), interval)
    fit = np.polynomial.Chebyshev.fit(nodes, function(nodes), degree, interval)
    return tuple(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))


def _scaled_tail(u: Array) -> Array:
    x = 4 * (1 - u) / (1 + u)
    return special.erfcx(x / math.sqrt(2)) / 2 * (x + 4)


def quantile_ratio(w: Array) -> Array:
    """norm_ppf(p) / (2p - 1), where w = -log(4p(1 - p)): the variable of Giles (2010)."""
    width = np.sqrt(-np.expm1(-w))
    tail = -special.ndtri(np.exp(-w) / (2 + 2 * width))
    return np.where(w < 1, math.sqrt(2) * special.erfinv(np.minimum(width, 0.9)), tail) / width


_LOG = fit_polynomial(lambda x: np.log1p(x) / x, 12, (0.5**0.5 - 1, 2**0.5 - 1))
_TAIL = fit_polynomial(_scaled_tail, 20)
_CENTRAL_QUANTILE = fit_polynomial(lambda u: quantile_ratio(3 * (u + 1)), 20)
_TAIL_QUANTILE = fit_polynomial(
    lambda u: quantile_ratio((0.4175 + 0.2225 * u) ** -4) * (0.4175 + 0.2225 * u) ** 2, 25
)


@scalar
def exp(x: float) -> float:
    held = 709.0 if x > 709.0 else x
    shifted = held * (1 / math.log(2)) + _ROUNDER
    exponent = shifted - _ROUNDER
    remainder = held - exponent * _LN2_HIGH - exponent * _LN2_LOW
    value = polynomial(remainder, _EXP) * from_bits((to_bits(shifted) + 1023) << 52)
    return 0.0 if x < -708.0 else value


@scalar
def split_exponent(x: float) -> tuple[float, float]:
    """e and m such that x = m 2^e, with m between sqrt(1/2) and sqrt(2)."""
    exponent = (to_bits(x) - _ROOT_HALF_BITS) >> 52
    return from_bits(exponent + _ROUNDER_BITS) - _ROUNDER, from_bits(to_bits(x) - (exponent << 52))


@scalar
def log(x: float) -> float:
    exponent, mantissa = split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    return exponent * math.log(2) + ratio * polynomial(ratio * ratio, _ATANH) + (x - x)  # x - x keeps a NaN


@scalar
def quick_log(x: float) -> float:
    """To 1e-10, for loops that are waiting on the divider."""
    exponent, mantissa = split_exponent(x)
    return exponent * math.log(2) + (mantissa - 1.0) * polynomial(mantissa - 1.0, _LOG)


@scalar
def scaled_tail(x: float) -> float:
    """norm_cdf(-x) exp(x^2 / 2) for x >= 0."""
    reciprocal = 1.0 / (x + 4.0)
    return reciprocal * polynomial(8.0 * reciprocal - 1.0, _TAIL)


@scalar
def norm_cdf(x: float) -> float:
    tail = exp(-0.5 * x * x) * scaled_tail(abs(x))
    return 1.0 - tail if x > 0.0 else tail


@scalar
def _central_ppf(p: float, w: float) -> float:
    return (2.0 * p - 1.0) * polynomial(w * (1 / 3) - 1.0, _CENTRAL_QUANTILE)


@scalar
def norm_ppf(p: float) -> float:
    w = -log(4.0 * p * (1.0 - p))
    root = math.sqrt(max(w, _CENTRE))
    tail = root * polynomial((math.sqrt(1.0 / root) - 0.4175) * (1 / 0.2225), _TAIL_QUANTILE)
    return _central_ppf(p, w) if w < _CENTRE else (2.0 * p - 1.0) * tail


@scalar
def central_ppf(p: float) -> float:
    """norm_ppf at under half its cost, for a p that `is_central`. A loop mends the few others afterwards."""
    return _central_ppf(p, -log(4.0 * p * (1.0 - p)))


@scalar
def is_central(p: float) -> bool:
    return abs(p - 0.5) < _CENTRAL_REACH
