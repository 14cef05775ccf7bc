"""The normal distribution and the exponential over whole arrays, several times quicker than a library's."""

from collections.abc import Callable

import numpy as np

from quietpath.numerics.arrays import Array, Vector
from quietpath.numerics.functions import BELOW_ONE, ROOT_TWO_PI, TINY, exp, norm_cdf, norm_ppf
from quietpath.numerics.jit import kernel

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)


def _at_each(fill: Callable[[Vector, Vector], None], points: Array) -> Array:
    """Return what a kernel on vectors gives at each of the points, in their shape."""
    out = np.empty(points.shape)
    fill(points.ravel(), out.ravel())
    return out


@kernel
def _exponential(points: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = exp(points[p])


def exponential(points: Array) -> Array:
    return _at_each(_exponential, points)


@kernel
def _cdf(points: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = norm_cdf(points[p])


def cdf(points: Array) -> Array:
    return _at_each(_cdf, points)


@kernel
def _quantile(probabilities: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = norm_ppf(min(max(probabilities[p], TINY), BELOW_ONE))


def quantile(probabilities: Array) -> Array:
    return _at_each(_quantile, probabilities)


@kernel
def _density(points: Vector, out: Vector) -> None:
    for p in range(out.size):
        out[p] = exp(-0.5 * points[p] * points[p]) * (1 / ROOT_TWO_PI)


def density(points: Array) -> Array:
    return _at_each(_density, points)


def bivariate_cdf(h: Vector, k: Vector, correlation: Array) -> Vector:
    """Return the bivariate normal distribution function, by Sheppard's integral on eight nodes.

    It is good to 1e-4 or better, which is plenty for a regressor.
    """
    limit = np.arcsin(correlation)
    sine = np.sin(limit * (_NODES[:, None] + 1) / 2)
    integrand = np.exp((h * k * sine - (h**2 + k**2) / 2) / (1 - sine**2))
    return cdf(h) * cdf(k) + limit / (4 * np.pi) * (_WEIGHTS @ integrand)


def bachelier(moneyness: Array, deviation: Array) -> Array:
    """Return E[(moneyness + deviation Z)+], for a standard normal Z."""
    d = np.clip(moneyness / np.maximum(deviation, 1e-100), -37, 37)
    return moneyness * cdf(d) + deviation * density(d)
