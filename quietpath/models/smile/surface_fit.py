"""Fitting a local volatility to implied quotes.

As in Andreasen and Huge (2010), it is the local volatility that is chosen, and prices follow from it; so they
are free of arbitrage, and nothing is differentiated or divided. Here the equation is solved finely, and all
expiries are fitted together, so that the result is the smooth function which the paths then use. It minimises

    the sum of (weight x (implied - quoted volatility) / noise)^2  +  the roughness of parameters.py

by Gauss-Newton steps. `noise` is the fit's own median miss, with a share of the quote's spread. A weight
falls for a quote far from the money, and for one that is missed by far more than the others; so an arbitrage
moves few quotes. The grid's own error is taken out by solving the same equation without a smile, where
Black's formula is exact. What is left of it is measured on a finer grid, which also gives the misses that are
reported. If that is above the noise, as it can be in the wings after an event, the fit goes on with targets
that allow for it.
"""

from functools import cached_property

import numpy as np
from scipy import linalg

from quietpath.market.surfaces import LocalSurface
from quietpath.models.calibrations import Arrays
from quietpath.models.smile.dupire import Dupire, Sources
from quietpath.models.smile.levels import Levels
from quietpath.models.smile.parameters import Parameters
from quietpath.models.smile.smiles import Smiles
from quietpath.numerics.arrays import Cube, Matrix, Vector
from quietpath.numerics.black import black, deviation_vega, implied_deviation

_LEAST_NOISE = 5e-4  # of a quote: a hundredth of a point at 20%, to which quotes are usually rounded
_NOISE_OF_A_SPREAD = 0.2  # a middle price is a little nearer the truth than if it were anywhere within
_OUTLYING = 20  # noises, beyond which a miss counts by its size and not by its square
_WING = 3.75  # deviations, beyond which a quote's weight falls as its vega does
_QUOTES_PER_SLICE = 25  # any more say nothing new, so they share that weight
_MOST_ITERATIONS, _HALVINGS = 16, 5
_CLOSE_ENOUGH = 0.1  # of the noise: the most that a step may still move a quote
_LONGEST_STEP, _LARGEST_COEFFICIENT = 1.0, 4.0  # in the log of the volatility
_CHECK_FINENESS = 3  # the scheme is of second order, so that grid has a ninth of the error
_LEAST_PRICE = 1e-13  # of the forward; below it, a grid's price is rounding


def _black_prices(strikes: Vector, deviations: Vector) -> Vector:
    """Return Black's prices of the out-of-the-money options, on a forward of 1."""
    return np.minimum(black(1.0, strikes, deviations, 1.0), black(1.0, strikes, deviations, -1.0))


class Implied:
    """The quotes' implied volatilities as a function of the coefficients."""

    def __init__(
        self,
        parameters: Parameters,
        dupire: Dupire,
        smiles: Smiles,
        levels: Levels,
        offsets: Vector | float = 0.0,
    ) -> None:
        self.parameters, self.dupire, self.smiles = parameters, dupire, smiles
        self.levels, self.offsets, self.strikes = levels, offsets, np.exp(smiles.log_strikes)
        if not np.any(offsets):  # so that every step reads the slices at the same points
            self.parameters = parameters.read_only_at(dupire.grid.logs)
        without_smile = dupire.variance(self.surface(np.zeros(parameters.size)))
        total = np.cumsum(without_smile[:, 0])[np.searchsorted(dupire.times, smiles.expiries) - 1]
        deviations = np.sqrt(total[smiles.expiry_of])
        exact = np.maximum(_black_prices(self.strikes, deviations), _LEAST_PRICE)
        self.flat_on_grid = np.maximum(dupire.prices(smiles, without_smile, pays_cash=False), _LEAST_PRICE)
        self.grid_error = np.log(self.flat_on_grid / exact)  # relative, so that no price is made negative

    @cached_property
    def _bases(self) -> Cube:
        slices = range(self.parameters.times.size)
        return np.array([self.parameters.basis(index, self.dupire.grid.logs) for index in slices])

    def surface(self, coefficients: Vector) -> LocalSurface:
        return self.parameters.surface(coefficients, self.levels)

    def __call__(self, coefficients: Vector) -> Vector:
        variance = self.dupire.variance(self.surface(coefficients), self.offsets)
        prices = np.maximum(self.dupire.prices(self.smiles, variance), _LEAST_PRICE)
        likeness = 2 / (prices / self.flat_on_grid + self.flat_on_grid / prices)  # 1 without a smile
        prices = prices * np.exp(-likeness * self.grid_error)
        return implied_deviation(prices, self.strikes) / self.smiles.root_times

    def slopes(self, coefficients: Vector, implied: Vector) -> Matrix:
        """Return the implied volatilities' derivatives, [quote, coefficient], where they equal `implied`."""
        surface, logs, times = self.surface(coefficients), self.dupire.grid.logs, self.dupire.times
        variance = self.dupire.variance(surface)
        values = np.array([surface.at(index, logs) for index in range(surface.times.size)])
        pieces = surface.pieces(times)
        u, v, (first, both, second) = values[pieces.earlier], values[pieces.later], pieces.weights[:, :, None]
        by_side = np.stack([u * (first * u + both * v), v * (both * u + second * v)], axis=1)
        sources = Sources(
            firsts=2 * np.searchsorted(pieces.step, np.arange(times.size)),
            slices=np.column_stack([pieces.earlier, pieces.later]).ravel(),
            shares=(2 * by_side / variance[pieces.step, None]).reshape(-1, logs.size),
            bases=self._bases,
        )
        root_times = self.smiles.root_times
        vega = deviation_vega(self.strikes, implied * root_times) * root_times
        slopes = self.dupire.slopes(self.smiles, variance, sources)
        return slopes / np.maximum(vega, _LEAST_PRICE)[:, None]


def quote_weights(parameters: Parameters, misses: Vector) -> Vector:
    """Return (weight / noise)^2 for each quote."""
    smiles = parameters.smiles
    distances = smiles.log_strikes / (smiles.volatilities * smiles.root_times)
    trust = 1 / (1 + np.exp(distances**2 - _WING**2))
    shares = np.abs(misses) / smiles.volatilities * np.sqrt(trust)
    of_spreads = _NOISE_OF_A_SPREAD * smiles.spreads / smiles.volatilities
    noise = np.hypot(max(float(np.median(shares - of_spreads)), _LEAST_NOISE), of_spreads)
    crowding = max(misses.size / (_QUOTES_PER_SLICE * parameters.times.size), 1.0)
    return trust / (noise * smiles.volatilities) ** 2 / np.hypot(1, shares / (_OUTLYING * noise)) / crowding


def normal_equations(slopes: Matrix, weights: Vector, roughness: Matrix) -> tuple[Matrix, bool]:
    scaled = slopes * np.sqrt(weights)[:, None]
    matrix = scaled.T @ scaled + roughness
    return linalg.cho_factor(matrix + 1e-10 * np.diag(matrix.diagonal()), check_finite=False)


def fit(smiles: Smiles) -> Arrays:
    """Return the `coefficients`, and each quote's volatility on the fit's grid and on a finer one."""
    parameters, levels = Parameters(smiles), Levels.of(smiles)
    implied_by = Implied(parameters, Dupire.of(smiles, levels), smiles, levels)
    checked_by = Implied(parameters, Dupire.of(smiles, levels, _CHECK_FINENESS), smiles, levels)
    first_guess = np.clip(parameters.first_guess(), -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
    coefficients, implied = _descend(implied_by, smiles.volatilities, first_guess)
    checked = checked_by(coefficients)

    grid_error = implied - checked
    if np.max(grid_error**2 * quote_weights(parameters, checked - smiles.volatilities)) > 1:
        coefficients, implied = _descend(implied_by, smiles.volatilities + grid_error, coefficients)
        checked = checked_by(coefficients)
    return {"coefficients": coefficients, "implied": implied, "checked": checked}


def _descend(implied_by: Implied, targets: Vector, coefficients: Vector) -> tuple[Vector, Vector]:
    """Return the coefficients that Gauss-Newton steps reach from these, and their implied volatilities."""
    parameters = implied_by.parameters
    roughness, implied = parameters.roughness(), implied_by(coefficients)

    def cost(coefficients: Vector, implied: Vector, weights: Vector) -> float:
        return float(weights @ (implied - targets) ** 2 + coefficients @ roughness @ coefficients)

    for _ in range(_MOST_ITERATIONS):
        misses = implied - targets
        weights, slopes = quote_weights(parameters, misses), implied_by.slopes(coefficients, implied)
        gradient = slopes.T @ (weights * misses) + roughness @ coefficients
        step = -linalg.cho_solve(normal_equations(slopes, weights, roughness), gradient)
        if np.max(np.abs(slopes @ step) * np.sqrt(weights)) < _CLOSE_ENOUGH:
            break
        step /= max(np.abs(step).max() / _LONGEST_STEP, 1.0)
        for halving in range(_HALVINGS):
            trial = np.clip(coefficients + step / 2**halving, -_LARGEST_COEFFICIENT, _LARGEST_COEFFICIENT)
            trial_implied = implied_by(trial)
            if cost(trial, trial_implied, weights) < cost(coefficients, implied, weights):
                coefficients, implied = trial, trial_implied
                break
        else:
            break
    return coefficients, implied
