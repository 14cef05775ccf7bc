"""The local volatilities that a fit chooses among, and which of them it prefers.

    sigma(t, y) = level(t) x (linear in t between the slices exp(f_j(y))),        y = log(spot / forward)

Being an exponential, it is positive whatever the quotes. levels.py has the level. There is a slice between
each two expiries, and one at the last. f_j is a cubic B-spline in asinh(y / that slice's deviation), and is
flat from a little beyond the quotes.
"""

import copy
from typing import Self

import numpy as np
from scipy.interpolate import BSpline

from quietpath.market.surfaces import LocalSurface
from quietpath.models.smile.levels import Levels
from quietpath.models.smile.smiles import Smiles
from quietpath.numerics.arrays import Matrix, Vector

SPLINES = 22  # to a slice
_MOST_SLICES = 24
_SAMPLES = 8193  # at which a slice is tabulated. With 513, its corners moved a five-year gamma by 8%
STRIDE = 16  # through the samples, for an adjoint: a spline still has 27 of them between its knots
_LEAST_REACH, _MARGIN = 3.0, 0.4  # of a slice: in deviations; and beyond the quotes, in asinh of those
_LOCAL_SKEW = 1.6  # times the implied one, for a first guess. It is 2 at the money for a short expiry

# What a fit takes for usual, so that it follows the quotes' shape but not their rounding. Each is a root mean
# square over a unit of asinh(y / deviation).
_CURVATURE = 3.0  # of f
_SLOPE, _LEAST_SLOPE = 3.0, 0.05  # of f: among the quotes, and far beyond them
_LEVELLING = 0.15  # the distance beyond the quotes in which the usual slope falls by a factor of e
_CHANGE_WITH_TIME = 0.7  # of f, as the time grows by a factor of e
_OFF_TREND = 0.02  # of the last slice, from the trend of the two before it

_PLACES = np.linspace(0, 1, _SAMPLES)
_BASIS = BSpline.design_matrix(_PLACES, np.arange(-3, SPLINES + 1) / (SPLINES - 3), 3).toarray()
_CENTRES = np.arange(-1, SPLINES - 1) / (SPLINES - 3)  # of the B-splines, among the places


class Parameters:
    """The coefficients of all the B-splines are one vector, slice after slice."""

    def __init__(self, smiles: Smiles) -> None:
        self.smiles, count = smiles, smiles.quoted_expiries
        chosen = np.linspace(0, count - 1, min(count, _MOST_SLICES)).round().astype(int)
        chosen = np.union1d(chosen, np.arange(count, smiles.expiries.size))
        ends = smiles.expiries[chosen]
        self.own_expiry, self.times = chosen, ends - np.diff(ends, prepend=0.0) / 2
        if chosen.size > 1:
            self.own_expiry, self.times = np.append(chosen, chosen[-1]), np.append(self.times, ends[-1])
        self.size, self.widths = SPLINES * self.times.size, smiles.deviations[self.own_expiry]

        served_by = chosen[np.searchsorted(chosen, smiles.expiry_of)]
        strikes = [smiles.log_strikes[served_by == expiry] for expiry in self.own_expiry]
        self.quoted = np.arcsinh(
            np.array([[each.min(), each.max()] for each in strikes]) / self.widths[:, None]
        )
        least = np.arcsinh(_LEAST_REACH)
        self.lows = np.minimum(self.quoted[:, 0], -least) - _MARGIN
        self.spans = np.maximum(self.quoted[:, 1], least) + _MARGIN - self.lows
        self.nodes = [self._log_strikes(index, _PLACES) for index in range(self.times.size)]
        self._bases = [_BASIS] * self.times.size

    def at_times(self, times: Vector) -> Self:
        """Return the same slices at other times."""
        moved = copy.copy(self)
        moved.times = times
        return moved

    def read_only_at(self, log_strikes: Vector) -> Self:
        """Return the same slices with only their samples beside these points, where they are unchanged."""
        thinned, samples = copy.copy(self), []
        for nodes in self.nodes:
            after = np.searchsorted(nodes, log_strikes)
            samples.append(np.unique(np.clip([after - 1, after], 0, _SAMPLES - 1)))
        thinned.nodes = [nodes[own] for nodes, own in zip(self.nodes, samples, strict=True)]
        thinned._bases = [_BASIS[own] for own in samples]
        return thinned

    def _log_strikes(self, index: int, places: Vector) -> Vector:
        return self.widths[index] * np.sinh(self.lows[index] + self.spans[index] * places)

    def _places(self, index: int, log_strikes: Vector) -> Vector:
        return (np.arcsinh(log_strikes / self.widths[index]) - self.lows[index]) / self.spans[index]

    def basis(self, index: int, log_strikes: Vector) -> Matrix:
        """Return a slice's B-splines at these log strikes, [point, spline], from the nearest sample."""
        places = self._places(index, log_strikes)
        return _BASIS[np.rint(np.clip(places, 0, 1) * (_SAMPLES - 1)).astype(int)]

    def surface(self, coefficients: Vector, levels: Levels) -> LocalSurface:
        by_slice = zip(self._bases, coefficients.reshape(-1, SPLINES), strict=True)
        values = [np.exp(basis @ own) for basis, own in by_slice]
        return LocalSurface(self.times, self.nodes, values, levels.edges[1:-1], levels.values)

    def pull_back(self, log_values_bar: Matrix) -> Matrix:
        """Return the coefficients' adjoints, from those of every STRIDE-th log value of each slice."""
        by_slice = log_values_bar.reshape(self.times.size, -1, log_values_bar.shape[1])
        return (_BASIS[::STRIDE].T @ by_slice).reshape(self.size, -1)

    def first_guess(self) -> Vector:
        smiles, rows = self.smiles, []
        for index, expiry in enumerate(self.own_expiry):
            own = smiles.expiry_of == expiry
            implied = np.interp(
                self._log_strikes(index, _CENTRES), smiles.log_strikes[own], smiles.volatilities[own]
            )
            rows.append(_LOCAL_SKEW * np.log(implied / smiles.at_the_money[expiry]))
        return np.concatenate(rows)

    def roughness(self) -> Matrix:
        """Return R, such that coefficients . R coefficients is the sum of the squared roughness penalties."""
        rows = [self._within(index) for index in range(self.times.size)]
        rows += [self._across_time(index) for index in range(1, self.times.size)]
        total = np.zeros((self.size, self.size))
        for first, each in rows:
            own = slice(SPLINES * first, SPLINES * first + each.shape[1])
            total[own, own] += each.T @ each
        return total

    def _within(self, index: int) -> tuple[int, Matrix]:
        """Return the first slice that the rows apply to, and rows that penalise its slope and curvature."""
        step, (lowest, highest) = self.spans[index] / (SPLINES - 3), self.quoted[index]
        between = self.lows[index] + self.spans[index] * (_CENTRES[1:] + _CENTRES[:-1]) / 2
        beyond = np.maximum(np.maximum(lowest - between, between - highest), 0.0)
        usual_slope = np.maximum(_SLOPE * np.exp(-beyond / _LEVELLING), _LEAST_SLOPE)
        slopes = np.diff(np.eye(SPLINES), axis=0) / (step * usual_slope[:, None])
        curvatures = np.diff(np.eye(SPLINES), 2, axis=0) / (step**2 * _CURVATURE)
        return index, np.sqrt(step) * np.vstack([slopes, curvatures])

    def _across_time(self, index: int) -> tuple[int, Matrix]:
        """Return the first slice that the rows apply to, and rows that penalise a slice's change in time.

        The change is from the slice before. The last slice should carry on the trend of the two before it.
        """
        is_last = index == self.times.size - 1
        first = index - 1 - is_last
        points = self._log_strikes(index - 1, _CENTRES[1:-1])
        gaps = np.diff(np.log(self.times[first : index + 1]))
        if is_last:
            trend = min(gaps[1] / gaps[0], 1.0)
            weights = np.array([trend, -1 - trend, 1]) / _OFF_TREND
        else:
            weights = np.array([-1, 1]) / (_CHANGE_WITH_TIME * np.sqrt(gaps[0]))
        rows = np.hstack([weight * self.basis(each, points) for each, weight in enumerate(weights, first)])
        return first, np.sqrt(self.spans[index - 1] / (SPLINES - 3)) * rows
