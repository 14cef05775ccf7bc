"""Autocallables on one local volatility or on the worst of two, with a grid for each state of the note.

Values are [a node for each asset, whether the protection is lost, how many coupons are owed]. The note is
new, it has an `initial`, and each of its schedules is a count.
"""

import functools
import math
from itertools import pairwise

import numpy as np

from tests.sweep.scenario import dates_of, without_spot
from tests.sweep.smile_grid import Axis, Smiles

# By the number of assets. One asset's cells are a third of a day's deviation, and two assets' are as many as
# a second allows.
_CELLS = {1: 600, 2: 80}
_STEPS = {1: 30, 2: 16}


def _at_most_par(values, assets):
    """Return the lesser of each value and par. The corner is averaged over its cell, to keep vega smooth."""
    rise = np.sqrt(sum(np.gradient(values, axis=asset) ** 2 for asset in range(assets)))  # across one cell
    near_par = np.maximum(rise / 2 - abs(values - 1), 0)
    return np.minimum(values, 1) - near_par**2 / (2 * rise + 1e-300)


class _Note:
    def __init__(self, request, fineness):
        terms = self.terms = request["product"]
        self.assets = np.size(request["model"]["spot"])
        self.axis = Axis(request, _CELLS[self.assets] * fineness)
        self.grid = Smiles(request, self.axis.nodes, terms["initial"], _STEPS[self.assets], fineness)
        self.above = functools.cache(self._above)

        counts = terms["observations"], terms.get("protection_monitoring", 1), terms.get("issuer_call", 1)
        self.dates = dates_of(math.lcm(*counts), terms["maturity"])
        numbers = np.arange(1, self.dates.size + 1)
        self.observed, self.watched, self.callable = (numbers * count % numbers.size == 0 for count in counts)
        self.callable[-1] = False
        self.autocalls = np.full(self.dates.size, np.nan)  # which no performance reaches
        self.autocalls[self.observed] = np.array(terms.get("autocall"), float)

    def _over_assets(self, combine, by_node):
        return functools.reduce(combine.outer, [by_node] * self.assets)[..., None, None]

    def _above(self, level):
        """Return each node's weight where the worst performance, and so every one, is above a level."""
        return self._over_assets(np.multiply, self.axis.above(level)) if level else 1.0

    def _redemption(self):
        performance = self._over_assets(np.minimum, np.exp(self.axis.nodes))
        by_breach = np.concatenate([np.ones(performance.shape), np.minimum(performance, 1)], axis=-2)
        return np.repeat(by_breach, self.terms["observations"] + 1 if self.terms.get("memory") else 1, -1)

    def _if_performance_is(self, performance, date, values):
        """Undo the events of a date, last first, as if every node had the same performance."""
        terms = self.terms
        if self.watched[date] and performance < terms["protection"]:
            values = values[..., [1, 1], :]
        if not self.watched[:date].any():  # so the protection cannot have been lost yet
            values = values[..., :1, :]
        if self.callable[date]:
            values = _at_most_par(values, self.assets)
        if performance >= self.autocalls[date]:
            values = np.ones(values.shape)
        if not self.observed[date]:
            return values
        is_paid = performance >= terms["coupon_barrier"]
        if not terms.get("memory"):
            return values + terms["coupon"] * is_paid
        if is_paid:
            return values[..., :1] + terms["coupon"] * np.arange(1, values.shape[-1])
        return values[..., 1:]

    def _before(self, date, values):
        """Return the values just before a date, as a sum over the bands between its levels."""
        levels = {0.0}
        if self.watched[date]:
            levels.add(self.terms["protection"])
        if self.observed[date]:
            levels.add(self.terms["coupon_barrier"])
        if self.autocalls[date] > 0:
            levels.add(self.autocalls[date])
        total, in_band_below = 0.0, 0.0
        for level in sorted(levels):
            in_band = self._if_performance_is(level, date, values)
            total = total + self.above(level) * (in_band - in_band_below)
            in_band_below = in_band
        return total

    def at_first_date(self, bump):
        values = self._redemption()
        for date, period in reversed(list(enumerate(pairwise(self.dates), start=1))):
            values = self.grid.back(bump, self._before(date, values), *period)
        return self.terms["notional"] * self._before(0, values)[..., 0, 0]


def smile_note(request, fineness):
    note = _Note(request, fineness)
    at_first_date = functools.cache(note.at_first_date)

    @functools.cache
    def today(bump):
        later = at_first_date(without_spot(bump, elapsed=0.0))
        return note.grid.back(bump, later, bump.elapsed, note.dates[0])

    return lambda bump: note.grid.at_spots(bump, today(without_spot(bump)))
