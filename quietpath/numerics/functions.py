"""exp, log and the normal distribution as branch-free polynomials, which LLVM can vectorise.

Calls to libm would keep every loop scalar. Each function is written once, on `Lanes`, and serves both numba's
kernels and the generated ones. Relative errors, checked against SciPy:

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
from quietpath.numerics.intrinsics import elementary
from quietpath.numerics.lanes import Lanes

TINY = 1e-300
SPOT_FLOOR = 1e-100  # the spot after a dividend larger than itself: zero, but with a logarithm
BELOW_ONE = 1 - 1e-16
NORMAL_REACH = 40.0  # deviations; beyond them a normal's density is zero in double precision
ROOT_TWO_PI = math.sqrt(2 * math.pi)

_LN2_HIGH = 0.6931471803691238  # 32 significant bits, so its product with an exponent is exact
_LN2_LOW = 1.9082149292705877e-10
_CENTRE = 6.0  # of w = -log(4p(1 - p)): the end of the quantile's central polynomial
LARGEST_EXPONENT = 709.0  # beyond it exp overflows
_ROUNDER = 1.5 * 2.0**52  # adding it leaves the nearest integer in the low bits
_ROUNDER_BITS = 0x4338000000000000
_ONE_BITS, _ROOT_HALF_BITS = 0x3FF0000000000000, 0x3FE6A09E667F3BCD
_EXP = tuple(1 / math.factorial(n) for n in range(13))
_ATANH = tuple(2 / (2 * n + 1) for n in range(10))


def fit_polynomial(
    function: Callable[[Array], Array], degree: int, interval: tuple[float, float] = (-1, 1)
) -> tuple[float, ...]:
    """Return the power-series coefficients of a Chebyshev fit, which is close to the best on the interval."""
    nodes = np.interp(np.polynomial.chebyshev.chebpts1(8 * degree), (-1, 1), interval)
    fit = np.polynomial.Chebyshev.fit(nodes, function(nodes), degree, interval)
    return tuple(map(float, fit.convert(kind=np.polynomial.Polynomial).coef))


def _scaled_tail(u: Array) -> Array:
    x = 4 * (1 - u) / (1 + u)
    return special.erfcx(x / math.sqrt(2)) / 2 * (x + 4)


def quantile_ratio(w: Array) -> Array:
    """Return norm_ppf(p) / (2p - 1), where w = -log(4p(1 - p)) is the variable of Giles (2010)."""
    width = np.sqrt(-np.expm1(-w))
    tail = -special.ndtri(np.exp(-w) / (2 + 2 * width))
    return np.where(w < 1, math.sqrt(2) * special.erfinv(np.minimum(width, 0.9)), tail) / width


_LOG = fit_polynomial(lambda x: np.log1p(x) / x, 12, (0.5**0.5 - 1, 2**0.5 - 1))
_TAIL = fit_polynomial(_scaled_tail, 20)
_CENTRAL_QUANTILE = fit_polynomial(lambda u: quantile_ratio(3 * (u + 1)), 20)
_TAIL_QUANTILE = fit_polynomial(
    lambda u: quantile_ratio((0.4175 + 0.2225 * u) ** -4) * (0.4175 + 0.2225 * u) ** 2, 25
)


@elementary
def exp(x: Lanes) -> Lanes:
    """Return 2^n exp(r), where x = n log 2 + r and r is small."""
    held = x.minimum(LARGEST_EXPONENT)
    shifted = held.multiply_add(1 / math.log(2), _ROUNDER)
    n = shifted - _ROUNDER
    remainder = n.multiply_add(-_LN2_LOW, n.multiply_add(-_LN2_HIGH, held))
    power_of_two = ((shifted.bits() + 1023) << 52).as_float()
    return (x < -708.0).select(0.0, remainder.polynomial(_EXP) * power_of_two)


def _split_exponent(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return e and m such that x = m 2^e, with m between sqrt(1/2) and sqrt(2)."""
    biased = (x.bits() + (_ONE_BITS - _ROOT_HALF_BITS)) >> 52  # e + 1023
    exponent = (biased | _ROUNDER_BITS).as_float() - (_ROUNDER + 1023)
    return exponent, (x.bits() + _ONE_BITS - (biased << 52)).as_float()


@elementary
def log(x: Lanes) -> Lanes:
    """Return e log 2 + 2 atanh((m - 1) / (m + 1))."""
    exponent, mantissa = _split_exponent(x)
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    of_mantissa = ratio.multiply_add((ratio * ratio).polynomial(_ATANH), x - x)  # x - x keeps a NaN
    return exponent.multiply_add(math.log(2), of_mantissa)


@elementary
def quick_log(x: Lanes) -> Lanes:
    """Return the logarithm to 1e-10, for loops that are waiting on the divider."""
    exponent, mantissa = _split_exponent(x)
    excess = mantissa - 1.0
    return excess.multiply_add(excess.polynomial(_LOG), exponent * math.log(2))


@elementary
def scaled_tail(x: Lanes) -> Lanes:
    """Return norm_cdf(-x) exp(x^2 / 2), for x >= 0."""
    reciprocal = 1.0 / (x + 4.0)
    return reciprocal * reciprocal.multiply_add(8.0, -1.0).polynomial(_TAIL)


@elementary
def norm_cdf(x: Lanes) -> Lanes:
    tail = exp(-0.5 * x * x) * scaled_tail(abs(x))
    return (x > 0.0).select(1.0 - tail, tail)


@elementary
def norm_ppf(p: Lanes) -> Lanes:
    w = -log(4.0 * p * (1.0 - p))
    central = w.multiply_add(1 / 3, -1.0).polynomial(_CENTRAL_QUANTILE)

    def tail() -> Lanes:
        root = w.maximum(_CENTRE).sqrt()
        return root * (((1.0 / root).sqrt() - 0.4175) * (1 / 0.2225)).polynomial(_TAIL_QUANTILE)

    return p.multiply_add(2.0, -1.0) * (w >= _CENTRE).select_seldom(tail, central)
