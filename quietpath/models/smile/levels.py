"""The level of a fitted local volatility, which is a step function of time.

It is read off the at-the-money quotes, by a monotone cubic through their total variance (Fritsch and Butland
1984). So it follows a smooth term structure, and also a jump at an earnings date. Beyond the last quoted
expiry, total variance is linear in time. So it is throughout if no expiry has a smile, since the quotes are
then a volatility curve, and mean what they do under Black-Scholes.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.interpolate import PchipInterpolator

from quietpath.market.surfaces import rising_variance
from quietpath.models.smile.smiles import Smiles
from quietpath.numerics.arrays import Vector

_LEVELS_PER_EXPIRY = 8
_LEAST_LEVEL = 0.3  # of the mean over its stretch; a monotone cubic may otherwise start or end flat


class Levels(NamedTuple):
    edges: Vector  # from today to the last expiry
    values: Vector  # between them

    @classmethod
    def of(cls, smiles: Smiles) -> Self:
        """Return the levels of these smiles, which step at each expiry, between them, and at each ex-date."""
        expiries = np.append(0.0, smiles.expiries)
        places = np.arange(_LEVELS_PER_EXPIRY * smiles.expiries.size + 1) / _LEVELS_PER_EXPIRY
        edges = np.union1d(np.interp(places, np.arange(expiries.size), expiries), smiles.ex_dates)
        return cls.between(edges, smiles)

    @classmethod
    def between(cls, edges: Vector, smiles: Smiles) -> Self:
        """Return the levels between given edges.

        Cash dividends make the quotes' variance grow faster than the spot's own, which is allowed for.
        """
        expiries, middles = np.append(0.0, smiles.expiries), (edges[1:] + edges[:-1]) / 2
        total = rising_variance(smiles.expiries, smiles.at_the_money * smiles.share_left(smiles.expiries))
        total = np.append(0.0, total)
        means = (np.diff(total) / np.diff(expiries))[np.searchsorted(smiles.expiries, middles)]

        if smiles.log_strikes.size == smiles.expiries.size:
            return cls(edges, np.sqrt(means) / smiles.share_left(middles))

        expiries, total = expiries[: smiles.quoted_expiries + 1], total[: smiles.quoted_expiries + 1]
        rates, first = means.copy(), middles <= expiries[1]
        rates[first] = PchipInterpolator(expiries, total).derivative()(middles[first])
        later = ~first & (middles < expiries[-1])
        if later.any():  # in logs, a variance that reverts to its mean is nearly straight
            curve = PchipInterpolator(np.log(expiries[1:]), np.log(total[1:]))
            log_times = np.log(middles[later])
            rates[later] = np.exp(curve(log_times) - log_times) * curve.derivative()(log_times)
        return cls(edges, np.sqrt(np.maximum(rates, _LEAST_LEVEL**2 * means)) / smiles.share_left(middles))

    @property
    def total_variance(self) -> Vector:
        """Return the variance that the level alone has accumulated at each edge."""
        return np.append(0.0, np.cumsum(self.values**2 * np.diff(self.edges)))
