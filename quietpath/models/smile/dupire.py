"""The prices of quoted options under a local volatility, all at once, by Dupire's (1994) forward equation.

Let c(t, k) be a call's price over the forward, for a strike of k forwards. Rates, yields and proportional
dividends then drop out:

    dc / dt = sigma(t, log k)^2 k^2 c'' / 2,        c(0, k) = (1 - k)+

At a cash dividend the forward falls to a share q of itself, and c(k) becomes c(1 + q (k - 1)) / q.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from quietpath.market.forwards import ForwardCurve
from quietpath.market.surfaces import ImpliedSurface, LocalSurface
from quietpath.numerics.arrays import Array, Indices, Matrix, Vector
from quietpath.numerics.parabolic import Grid, advance_tangents, solve

# With these, and the correction in surface_fit.py, the grid moves an implied volatility by about 0.00002.
_SPACING = 0.035  # in deviations, near the money
_DEVIATIONS = 7  # to each end
_FIRST_STEPS = 20  # to the first expiry, evenly in the root of time
_STEPS_PER_LOG_TIME, _LEAST_STEPS, _MOST_STEPS = 12, 2, 32  # between two later times
_NARROWEST = 0.005  # of the widest deviation


@dataclass(frozen=True)
class Smiles:
    """Quotes in units of their forwards, which is all that a fit depends on."""

    expiries: Vector
    expiry_of: Indices
    log_strikes: Vector
    volatilities: Vector
    at_the_money: Vector  # by expiry
    ex_dates: Vector  # of the cash dividends
    shares_left: Vector  # of the spot, after each

    @classmethod
    def of(cls, quotes: ImpliedSurface, forward: ForwardCurve) -> Self:
        dividends = forward.dividends.until(quotes.expiries[-1])
        ex_dates = np.unique(dividends.times[dividends.amounts[:, forward.asset] > 0])
        moneyness, at_the_money = quotes.log_moneyness(forward), quotes.at_the_money(forward)
        given = quotes.expiries, quotes.expiry_of, moneyness, quotes.volatilities, at_the_money
        return cls(*given, ex_dates, forward.share_left(ex_dates))

    @cached_property
    def root_times(self) -> Vector:
        """By quote."""
        return np.sqrt(self.expiries[self.expiry_of])

    @property
    def deviations(self) -> Vector:
        """At the money, by expiry."""
        return self.at_the_money * np.sqrt(self.expiries)

    def share_left(self, times: Vector) -> Vector:
        return np.append(1.0, self.shares_left)[np.searchsorted(self.ex_dates, times, "right")]


class Dupire:
    """A grid for these smiles, which also serves them after a small bump."""

    def __init__(self, smiles: Smiles) -> None:
        widest = float(np.max(smiles.volatilities * smiles.root_times))
        narrowest = max(smiles.deviations.min(), _NARROWEST * widest)
        reach = _DEVIATIONS * widest + widest**2 / 2
        self.grid = Grid.around_one(narrowest, -reach, reach, _SPACING)
        self.times = _time_grid(np.union1d(smiles.expiries, smiles.ex_dates))

    def variance(self, surface: LocalSurface, offsets: Vector | float = 0.0) -> Matrix:
        """[step, node]. `offsets` is the log of each step's forward over the one that the surface has."""
        points = self.grid.logs + np.broadcast_to(offsets, self.times.size - 1)[:, None]
        return surface.variance(surface.slabs(self.times), points)

    def prices(self, smiles: Smiles, variance: Matrix, pays_cash: bool = True) -> Vector:
        """Of the quoted options that are out of the money."""
        calls = np.empty(smiles.log_strikes.size)
        for quotes, values in self._march(smiles, variance, pays_cash):
            calls[quotes] = self.grid.interpolate(values, np.exp(smiles.log_strikes[quotes]))
        return calls - np.maximum(-np.expm1(smiles.log_strikes), 0.0)

    def _march(self, smiles: Smiles, variance: Matrix, pays_cash: bool) -> Iterator[tuple[Array, Vector]]:
        below, above = self.grid.operator(variance)
        values = np.maximum(1 - self.grid.x, 0.0)
        for steps, share, quotes in self._stretches(smiles):
            values = solve(below[steps], above[steps], values)[-1]
            values = self._after_dividend(values, share) if pays_cash else values
            yield quotes, values

    def slopes(
        self, smiles: Smiles, variance: Matrix, log_slopes: list[list[tuple[int, Matrix]]], size: int
    ) -> Matrix:
        """Of the prices in the surface's parameters, [quote, parameter]; good to a percent or so.

        `log_slopes` has for each step those of its log variance: a first column, and [node, parameter].
        A step changes the prices in proportion to its variance, so that change is the tangents' source.
        """
        below, above = self.grid.operator(variance)
        values, tangents = np.maximum(1 - self.grid.x, 0.0), np.zeros((self.grid.x.size, size))
        slopes, columns = np.empty((smiles.log_strikes.size, size)), 0
        for steps, share, quotes in self._stretches(smiles):
            history = solve(below[steps], above[steps], values)
            for step, change in enumerate(np.diff(history, axis=0), steps.start):
                halves = [
                    (slice(at, at + each.shape[1]), each * (change[:, None] / 2))
                    for at, each in log_slopes[step]
                ]
                columns = max(columns, *(own.stop for own, _ in halves))
                for own, half in halves:
                    tangents[:, own] += half
                advance_tangents(below[step], above[step], tangents, columns)
                for own, half in halves:
                    tangents[:, own] += half
            values, tangents = self._after_dividend(history[-1], share), self._after_dividend(tangents, share)
            slopes[quotes] = self.grid.interpolate(tangents, np.exp(smiles.log_strikes[quotes]))
        return slopes

    def _stretches(self, smiles: Smiles) -> Iterator[tuple[slice, float, Array]]:
        """Up to each expiry or ex-date: the steps, the share of the forward that is left, and the quotes."""
        ends = np.union1d(smiles.expiries, smiles.ex_dates)
        edges = np.append(0.0, ends)
        nodes, left = np.searchsorted(self.times, edges), smiles.share_left(edges)
        expiries = smiles.expiries[smiles.expiry_of]
        for end, (start, stop), share in zip(ends, pairwise(nodes), left[1:] / left[:-1], strict=True):
            yield slice(start, stop), share, np.flatnonzero(expiries == end)

    def _after_dividend(self, values: Array, share: float) -> Array:
        if share == 1:
            return values
        return np.ascontiguousarray(self.grid.interpolate(values, 1 + share * (self.grid.x - 1)) / share)


def _time_grid(ends: Vector) -> Vector:
    times = [ends[0] * np.linspace(0, 1, _FIRST_STEPS + 1) ** 2]
    for start, end in pairwise(ends):
        count = np.clip(math.ceil(_STEPS_PER_LOG_TIME * math.log(end / start)), _LEAST_STEPS, _MOST_STEPS)
        times += [np.geomspace(start, end, count + 1)[1:-1], np.array([end])]
    return np.concatenate(times)
