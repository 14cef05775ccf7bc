"""One or two assets on given local volatilities, stepped back with a value for each state of a contract.

Time steps are the splitting of Hundsdorfer and Verwer. It is of second order, and on one asset it is
L-stable, so the jump that a contract makes on each of its dates needs no steps of another kind.
"""

import math
from itertools import pairwise

import numba
import numpy as np
from scipy.interpolate import make_interp_spline

from tests.sweep.heston_grid import _stencils
from tests.sweep.local_grid import given_volatility
from tests.sweep.scenario import Market, knots_of, surfaces_of

_IMPLICIT = 1 - 0.5**0.5  # the weight at which the scheme is L-stable
_DEVIATIONS = 6  # each way, at the largest volatility; one path in a billion ends further out
_EVEN_DEVIATIONS = 1.5  # at the money; a contract's levels lie within so many, where nodes are nearly even
_DEGREE = 5  # of the spline through today's values, so that gamma is smooth between the nodes


class Axis:
    """The nodes are logs of the spot over a reference. They are closest at zero, which is one of them."""

    def __init__(self, request, cells):
        maturity = request["product"]["maturity"]
        grids = [np.array(surface["volatilities"]) for surface in surfaces_of(request["model"])]
        usual = np.mean([np.median(grid) for grid in grids]) * maturity**0.5
        widest = max(grid.max() for grid in grids) * maturity**0.5
        self.width = _EVEN_DEVIATIONS * usual
        self.spacing = 2 * np.arcsinh((_DEVIATIONS * widest + widest**2 / 2) / self.width) / cells
        self.numbers = np.arange(cells + 1) - cells // 2
        self.nodes = self.width * np.sinh(self.spacing * self.numbers)

    def above(self, level):
        """Return the weight of each node in an integral over all that is above a level, which is no log.

        It is the integral of the cubics that interpolate the nodes. So a jump leaves an error of fourth
        order wherever it falls in its cell, and the grid's own error stays smooth enough to extrapolate.
        """
        cells = self.numbers - np.arcsinh(np.log(level) / self.width) / self.spacing
        near = np.minimum(abs(cells), 2)
        in_first_cell = near - near**2 / 4 - near**3 / 3 + near**4 / 8
        in_second_cell = 1 / 2 + (2 - near) ** 2 / 12 - (2 - near) ** 4 / 24
        return 1 / 2 + np.sign(cells) * np.where(near < 1, in_first_cell, in_second_cell)


@numba.njit
def _multiplied(bands, values):
    """Apply a tridiagonal matrix, whose first and last rows are zero, along the middle axis."""
    out = np.zeros(values.shape)
    for block in range(len(values)):
        for i in range(1, values.shape[1] - 1):
            below, centre, above = bands[0, i], bands[1, i], bands[2, i]
            for j in range(values.shape[2]):
                neighbours = below * values[block, i - 1, j] + above * values[block, i + 1, j]
                out[block, i, j] = neighbours + centre * values[block, i, j]
    return out


@numba.njit
def _divided(bands, values):
    """Apply the inverse of one less such a matrix, by the Thomas algorithm."""
    out, last = values.copy(), values.shape[1] - 1
    pivot, ratio = np.ones(last), np.zeros(last)
    for i in range(1, last):
        pivot[i] = 1 / (1 - bands[1, i] - bands[0, i] * ratio[i - 1])
        ratio[i] = bands[2, i] * pivot[i]
    for block in range(len(out)):
        for i in range(1, last):
            below, scale = bands[0, i], pivot[i]
            for j in range(out.shape[2]):
                out[block, i, j] = (out[block, i, j] + below * out[block, i - 1, j]) * scale
        for i in range(last - 1, 0, -1):
            above = ratio[i]
            for j in range(out.shape[2]):
                out[block, i, j] += above * out[block, i + 1, j]
    return out


def _along(asset, kernel, bands, values):
    blocks = values.reshape(math.prod(values.shape[:asset]), values.shape[asset], -1)
    return kernel(bands, blocks).reshape(values.shape)


class Smiles:
    """Values are [a node for each asset, then any states]. At an asset's end nodes its spot stands still.

    Each asset's spots are its reference times the exponentials of `nodes`. There are no cash dividends.
    A period as long as the contract takes `steps` at a fineness of one.
    """

    def __init__(self, request, nodes, references, steps, fineness):
        self.model, self.maturity = request["model"], request["product"]["maturity"]
        self.nodes, self.references = nodes, np.atleast_1d(references)
        self.steps, self.fineness = steps, fineness
        self.slope, self.bend = _stencils(nodes)
        self.spots = np.outer(self.references, np.exp(nodes))
        surfaces = surfaces_of(self.model)
        self.volatilities = [given_volatility({"surface": surface}) for surface in surfaces]
        corners = np.concatenate([knots_of(self.model), *(surface["times"] for surface in surfaces)])
        self.corners = np.unique(corners[corners > 0])

    def _markets(self, bump):
        return [Market(self.model, bump, asset) for asset in range(len(self.references))]

    def _times(self, start, end):
        """Return steps that end at each corner of the market, and that are as many under theta's bump."""
        margin = 1e-9 * self.maturity  # so that a corner on a date makes no step of its own
        inside = self.corners[(self.corners > start + margin) & (self.corners < end - margin)]
        times = [[start]]
        for first, last in pairwise([start, *inside, end]):
            is_today = abs(first) < last / 50  # theta moves today by at most a hundredth of the first piece
            length = last if is_today else last - first
            # Each period begins with a jump, so a short one needs more than its share of the steps.
            count = self.fineness * math.ceil(self.steps * (length / self.maturity) ** 0.5)
            times.append(np.linspace(first, last, count + 1)[1:])
        return np.concatenate(times)

    def back(self, bump, values, start, end):
        """Return the discounted values at the start of a period, from those at its end."""
        markets, times = self._markets(bump), self._times(start, end)
        carries = np.transpose([market.own_carry(times) for market in markets])
        for step in reversed(range(times.size - 1)):
            values = self._step(markets, values, *times[step : step + 2], carries[step])
        return values * np.exp(-markets[0].interest([start, end]))

    def _step(self, markets, values, start, end, carries):
        generators, shocks = [], []
        for asset, market in enumerate(markets):
            sigma = self.volatilities[asset]((start + end) / 2, self.spots[asset])
            sigma = sigma + market.bump.volatility * (asset == market.bump.asset)
            variance = sigma**2 * (end - start)
            drift = carries[asset] - variance / 2 - market.quanto_loading * sigma * (end - start)
            generators.append(drift * self.slope + variance / 2 * self.bend)
            shocks.append(variance**0.5 * self.slope)

        def change(values):
            total = _along(0, _multiplied, generators[0], values)
            if len(markets) == 2:
                total += _along(1, _multiplied, generators[1], values)
                by_first = _along(0, _multiplied, self.model["correlation"] * shocks[0], values)
                total += _along(1, _multiplied, shocks[1], by_first)
            return total

        def implicit(values):
            for asset, generator in enumerate(generators):
                values = _along(asset, _divided, _IMPLICIT * generator, values)
            return values

        explicit = change(values)
        predicted = implicit(explicit)
        correction = implicit(explicit + change(predicted) / 2 - predicted)
        return values + predicted + correction

    def at_spots(self, bump, values):
        """Return the value at today's spots, from one for each node."""
        for market, reference in zip(self._markets(bump), self.references, strict=True):
            values = make_interp_spline(self.nodes, values, _DEGREE)(np.log(market.spot / reference))
        return float(values)
