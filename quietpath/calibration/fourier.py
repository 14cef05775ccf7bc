"""Out-of-the-money options' prices under Heston, Merton and Bates, by Lewis's (2001) Fourier integral.

Let psi(u) = E[(S / F)^(1/2 + iu)], and let psi_B be the same under Black's model at some deviation. With
k = log(strike / forward), a price over the forward is

    Black's price  +  exp(k / 2) / pi x the integral from 0 of  Re[exp(-iuk) (psi_B(u) - psi(u))] / (u^2 +
    1/4) du

The difference has no poles, so the trapezoid rule converges geometrically. Its error is only that of options
whose log strikes are 2 pi / step away, and that of the integral's tail.
"""

from collections.abc import Mapping

import numpy as np

from quietpath.market.surfaces import ImpliedSurface
from quietpath.numerics.arrays import Array, Matrix, Vector
from quietpath.quotes.options import black

Parameters = Mapping[str, Array]  # each is [set of parameters, 1]

# In deviations at the money: the period in the log strike, and the inverse of the integral's end. These suit
# most markets, and a fit checks them against a finer rule.
_PERIOD, _FREQUENCY = 36.0, 24.0
_LEAST_XI = 1e-5  # below it, Heston's exponent loses its digits


def log_psi(parameters: Parameters, u: Vector, years: Vector) -> Array:
    """Return log psi, [set, node]. A model has the parts whose parameters it has."""
    exponent = np.zeros(u.size, complex)
    if "volatility" in parameters:
        exponent = exponent - parameters["volatility"] ** 2 * years * (u**2 + 0.25) / 2
    if "kappa" in parameters:
        exponent = exponent + _of_the_variance(parameters, u, years)
    if "jump_intensity" in parameters:
        power, mean, variance = 0.5 + 1j * u, parameters["jump_mean"], parameters["jump_volatility"] ** 2
        of_a_jump = np.expm1(power * mean + power**2 * variance / 2) - power * np.expm1(mean + variance / 2)
        exponent = exponent + parameters["jump_intensity"] * years * of_a_jump
    return exponent


def _of_the_variance(parameters: Parameters, u: Vector, years: Vector) -> Array:
    """Return Heston's exponent as Albrecher and others (2007) write it, with no branch cut to cross."""
    v0, kappa, theta, rho = (parameters[name] for name in ("v0", "kappa", "theta", "rho"))
    xi, squares = np.maximum(parameters["xi"], _LEAST_XI), u**2 + 0.25
    beta = kappa - rho * xi * (0.5 + 1j * u)
    d = np.sqrt(beta**2 + xi**2 * squares)
    root = -squares / (beta + d)  # (beta - d) / xi^2
    g, decay = xi**2 * root / (beta + d), np.exp(-d * years)
    growth = (1 - g * decay) / (1 - g)
    return kappa * theta * (root * years - 2 * np.log(growth) / xi**2) + v0 * root * (1 - decay) / (
        1 - g * decay
    )


class FourierPrices:
    """A rule for one surface's quotes. The nodes of all its expiries are laid end to end."""

    def __init__(
        self, quotes: ImpliedSurface, log_strikes: Vector, at_the_money: Vector, fineness: float
    ) -> None:
        """Both the period and the end of the integral are `fineness` times the usual."""
        deviations, nodes = at_the_money * np.sqrt(quotes.expiries), []
        self._waves: list[Array] = []  # of each expiry, [node, quote]
        for expiry, deviation in enumerate(deviations):
            k = log_strikes[quotes.expiry_of == expiry, None]
            step = 2 * np.pi / (fineness * _PERIOD * deviation + np.abs(k).max())
            u = np.arange(0, fineness * _FREQUENCY / deviation, step)
            weights = np.where(u == 0, step / 2, step) / (np.pi * (u**2 + 0.25))
            self._waves.append((np.exp(k / 2 - 1j * u * k) * weights).T)
            nodes.append(u)
        sizes = [each.size for each in nodes]
        self._u, self._years, self._ends = (
            np.concatenate(nodes),
            np.repeat(quotes.expiries, sizes),
            np.cumsum(sizes),
        )
        self._black_psi = np.exp(-(np.repeat(deviations, sizes) ** 2) * (self._u**2 + 0.25) / 2)
        signs = np.where(log_strikes > 0, 1.0, -1.0)
        self._black_prices = black(np.ones(1), np.exp(log_strikes), deviations[quotes.expiry_of], signs)

    def __call__(self, parameters: Parameters) -> Matrix:
        """Return each quote's price over its forward, for each set of parameters: [set, quote]."""
        differences = self._black_psi - np.exp(log_psi(parameters, self._u, self._years))
        by_expiry = zip(np.split(differences, self._ends[:-1], axis=1), self._waves, strict=True)
        return self._black_prices + np.hstack([(own @ waves).real for own, waves in by_expiry])
