"""How a fitted surface follows a small move of its market, while the quotes stay put by strike and expiry.

Let S be the slopes of the implied volatilities in the coefficients, W the fit's weights and R its roughness
(surface_fit.py). If a move leaves the quotes missed by a further m, the coefficients change by

    dc = -(S' W S + R)^-1 S' W m

For a move of the forward or of today, that step is repeated until nothing is left of m. For the quotes, of
which there may be hundreds, it is taken once: m is less the move, and plus what the levels make of it.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from quietpath.models.calibrations import Arrays
from quietpath.models.smile.dupire import Dupire
from quietpath.models.smile.levels import Levels
from quietpath.models.smile.parameters import Parameters
from quietpath.models.smile.smiles import Smiles
from quietpath.models.smile.surface_fit import Implied, normal_equations, quote_weights
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.pauses import pause_point

_ITERATIONS = 6  # each gains over a digit
_QUOTES_AT_ONCE = 1000  # a tenth of a second's solving on the largest surface
_TRIAL_RISE = 1e-4  # relative, of an at-the-money volatility


@dataclass(frozen=True)
class Bumped:
    """The same quotes in a market that has moved a little."""

    smiles: Smiles
    log_forward_move: Callable[[Vector], Vector]  # by time, from the forward that the slices are read against
    elapsed: float = 0.0  # years


def time_left(times: Vector, elapsed: float, smiles: Smiles) -> Vector:
    """Return the years from a later today to the times of a fit to these smiles.

    Expiries and ex-dates stay put in the calendar, and the times before the first of them close up evenly.
    """
    first_date = min(smiles.expiries[0], smiles.ex_dates.min(initial=np.inf))
    return times - elapsed * np.minimum(times / first_date, 1.0)


class Refit:
    """It starts from the fit, keeps its weights and slopes, and always takes the same number of steps. So it
    is a smooth function of the move, as a derivative needs."""

    def __init__(self, smiles: Smiles, fitted: Arrays) -> None:
        self.smiles, self.parameters, self.levels = smiles, Parameters(smiles), Levels.of(smiles)
        self.dupire = Dupire.of(smiles, self.levels)
        self.start, self.implied = fitted["coefficients"], fitted["implied"]
        self.misses = self.implied - smiles.volatilities
        self.weights = quote_weights(self.parameters, fitted["checked"] - smiles.volatilities)
        self.roughness = self.parameters.roughness()
        implied_by = Implied(self.parameters, self.dupire, smiles, self.levels)
        self.slopes = implied_by.slopes(self.start, self.implied)
        self.factors = normal_equations(self.slopes, self.weights, self.roughness)

    def after(self, markets: list[Bumped]) -> Arrays:
        """Return the refitted `coefficients` and `levels` in each of these markets, [market, ...]."""
        coefficients, levels = zip(*map(self._after, markets), strict=True)
        return {"coefficients": np.array(coefficients), "levels": np.array(levels)}

    def _after(self, market: Bumped) -> tuple[Vector, Vector]:
        def left(times: Vector) -> Vector:
            return time_left(times, market.elapsed, self.smiles)

        levels = Levels.between(left(self.levels.edges), market.smiles)
        parameters = self.parameters.at_times(left(self.parameters.times))
        dupire = replace(self.dupire, times=left(self.dupire.times))
        offsets = market.log_forward_move(market.elapsed + (dupire.times[1:] + dupire.times[:-1]) / 2)
        implied_by = Implied(parameters, dupire, market.smiles, levels, offsets)
        coefficients = self.start
        for _ in range(_ITERATIONS):
            further_misses = implied_by(coefficients) - market.smiles.volatilities - self.misses
            gradient = self.slopes.T @ (self.weights * further_misses)
            gradient += self.roughness @ (coefficients - self.start)
            coefficients = coefficients - linalg.cho_solve(self.factors, gradient)
        return coefficients, levels.values

    def by_quote(self) -> Matrix:
        """Return the derivatives of the coefficients, and then of the log levels, in each quote and copy."""
        smiles, log_levels, implied = self.smiles, [], []
        for expiry, at_the_money in enumerate(smiles.at_the_money):
            rise = _TRIAL_RISE * at_the_money
            raised = smiles.at_the_money + rise * (np.arange(smiles.expiries.size) == expiry)
            levels = Levels.of(replace(smiles, at_the_money=raised))
            log_levels.append(np.log(levels.values / self.levels.values) / rise)
            implied_by = Implied(self.parameters, self.dupire, smiles, levels)
            implied.append((implied_by(self.start) - self.implied) / rise)
        shares, weighted = _at_the_money_shares(smiles), self.slopes.T * self.weights
        pull = weighted - (weighted @ np.array(implied).T) @ shares
        for first in range(0, pull.shape[1], _QUOTES_AT_ONCE):
            pause_point()
            some = slice(first, first + _QUOTES_AT_ONCE)
            pull[:, some] = linalg.cho_solve(self.factors, pull[:, some])
        return np.vstack([pull, np.array(log_levels).T @ shares])


def _at_the_money_shares(smiles: Smiles) -> Matrix:
    """Return each quote's weight in each expiry's at-the-money volatility, [expiry, quote].

    An at-the-money volatility lies on the line between the two quotes beside it.
    """
    shares = np.zeros((smiles.expiries.size, smiles.log_strikes.size))
    for expiry, row in enumerate(shares):
        own = np.flatnonzero(smiles.expiry_of == expiry)
        place = np.interp(0, smiles.log_strikes[own], np.arange(own.size))
        row[own] = np.maximum(1 - np.abs(np.arange(own.size) - place), 0.0)
    return shares
