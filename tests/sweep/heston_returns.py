"""Call spreads on one period's return under Heston, as matrices from one grid of variances to the next.

With Y the log return less its carry, E[exp(z Y) f(variance at the end)] solves an equation in the variance
alone. On the variances of heston_grid.py its solution is a matrix exponential, which stands for phi(z) in
Lewis's integral of fourier.py. Rates are flat.
"""

import functools

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy.interpolate import make_interp_spline
from scipy.linalg import expm

from tests.sweep.heston_grid import FINER, _stencils, variance_bands, variance_nodes
from tests.sweep.scenario import Market, gauss_legendre

# Panels of frequencies double, since phi is smooth on that scale. The last ends where even a month that
# starts with no variance has little left of its transform.
_EDGES = np.append(0, 2.0 ** np.arange(1, 15))
_ORDER = 8  # exponentials on each panel, between which phi is interpolated
_PIECES = 32  # of each panel, on which the strike's factor is integrated, since that does oscillate
_DEGREE = 5  # of the spline through today's values


def _matrix(bands):
    return np.diag(bands[0, 1:], -1) + np.diag(bands[1]) + np.diag(bands[2, :-1], 1)


def _lewis_weights(strikes):
    """Return the weights [strike, frequency] that take phi to the expected lesser of exp(Y) and a strike."""
    nodes, _ = gauss_legendre(np.array([-1, 1]), _ORDER)
    fine, weights = gauss_legendre(np.linspace(-1, 1, _PIECES + 1))
    interpolation = legvander(fine, _ORDER - 1) @ np.linalg.inv(legvander(nodes, _ORDER - 1))
    halves = np.diff(_EDGES)[:, None] / 2
    z = 0.5 + 1j * (_EDGES[:-1, None] + halves * (1 + fine))
    factors = np.exp(np.log(strikes)[:, None, None] * (1 - z)) * (halves * weights / (np.pi * z * (1 - z)))
    return (factors @ interpolation).reshape(strikes.size, -1)


class HestonReturns:
    """The state is the variance. `strikes` are those of the spreads, as shares of the period's fixing."""

    def __init__(self, request, fineness, strikes):
        self.model, self.strikes = request["model"], strikes
        self.variances = variance_nodes(self.model, request["product"]["maturity"], FINER * fineness)
        self.states = self.variances.size
        self.transforms, self.undiscounted = map(functools.cache, (self._transforms, self._undiscounted))

    def _transforms(self, years):
        """Return phi at zero, which is the variance's transition matrix, and phi at each frequency."""
        model, v = self.model, self.variances
        generator = _matrix(variance_bands(model, v))
        covariance = model["rho"] * model["xi"] * _matrix(v * _stencils(v)[0])
        points = 0.5 + 1j * gauss_legendre(_EDGES, _ORDER)[0]
        phi = [expm(years * (generator + z * covariance + z * (z - 1) / 2 * np.diag(v))) for z in points]
        return expm(years * generator), np.array(phi)

    def _undiscounted(self, years, forward):
        transition, phi = self.transforms(years)
        lesser = forward * np.tensordot(_lewis_weights(self.strikes / forward), phi, 1).real
        return transition, np.diff(lesser, axis=0)

    def prices(self, bump, start, end, fixing=None):
        """Return the bond and the spreads. Without a `fixing`, the return is from the period's start."""
        years = round(end - start, 14)  # so that equal periods share their exponentials
        rate = self.model["rate"] + bump.rate
        moved = 1.0 if fixing is None else Market(self.model, bump).spot / fixing
        forward = moved * np.exp((rate - self.model["dividend_yield"]) * years)
        return [np.exp(-rate * years) * each for each in self.undiscounted(years, forward)]

    def today(self, bump, values):
        variance = (self.model["v0"] ** 0.5 + bump.volatility) ** 2
        return float(make_interp_spline(self.variances, values, _DEGREE)(variance))
