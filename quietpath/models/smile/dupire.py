"""The prices of quoted options under a local volatility, all at once, by Dupire's (1994) forward equation.

Let c(t, k) be a call's price over the forward, for a strike of k forwards. Rates, yields and proportional
dividends then drop out:

    dc / dt = sigma(t, log k)^2 k^2 c'' / 2,        c(0, k) = (1 - k)+

At a cash dividend the forward falls to a share q of itself, and c(k) becomes c(1 + q (k - 1)) / q.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np

from quietpath.market.surfaces import LocalSurface
from quietpath.models.smile.levels import Levels
from quietpath.models.smile.local_variance import LocalVariance
from quietpath.models.smile.smiles import Smiles
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.parabolic import Grid, advance_tangents, solve

# With these, and the correction in surface_fit.py, the grid moves an implied volatility by about 0.00002.
_SPACING = 0.035  # in deviations, near the money
_DEVIATIONS = 7  # to each end
_FIRST_STEPS = 20  # to the first expiry, evenly in the root of time
# Between two later times: for each factor of e in the time or in the total variance, and then within bounds.
_STEPS_PER_LOG_TIME, _LEAST_STEPS, _MOST_STEPS = 12, 2, 64
_NARROWEST = 0.005  # of the widest deviation


class Sources(NamedTuple):
    """The slopes of each step's log variance in the parameters, as terms that each move one slice."""

    firsts: Indices  # of each step's terms, and then the number of terms
    slices: Indices  # [term]
    shares: Matrix  # [term, node]: the slope in the log of that slice
    bases: Cube  # [slice, node, parameter of the slice]


@scalar
def _add_half_of_a_source(change: Vector, share: Vector, basis: Matrix, first: int, tangents: Matrix) -> None:
    for node in range(change.size):
        size, splines, row = 0.5 * change[node] * share[node], basis[node], tangents[node, first:]
        for spline in range(splines.size):
            row[spline] += size * splines[spline]


@kernel
def _march_tangents(
    below: Matrix,
    above: Matrix,
    first_step: int,
    changes: Matrix,
    firsts: Indices,
    slices: Indices,
    shares: Matrix,
    bases: Cube,
    tangents: Matrix,
) -> None:
    """Take the tangents through some steps, with half of each step's sources before it and half after."""
    splines = bases.shape[2]
    for step in range(first_step, first_step + len(changes)):
        change, reached = changes[step - first_step], slices[: firsts[step + 1]].max()
        for is_before in (True, False):
            for term in range(firsts[step], firsts[step + 1]):
                _add_half_of_a_source(
                    change, shares[term], bases[slices[term]], splines * slices[term], tangents
                )
            if is_before:
                advance_tangents(below[step], above[step], tangents, splines * (reached + 1))


@dataclass(frozen=True)
class Dupire:
    """A grid for some smiles, which also serves them after a small bump."""

    grid: Grid
    times: Vector

    @classmethod
    def of(cls, smiles: Smiles, levels: Levels, fineness: int = 1) -> Self:
        """Return a grid with `fineness` times the usual nodes, in both the strike and the time."""
        widest = float(np.max(smiles.volatilities * smiles.root_times))
        narrowest = max(smiles.deviations.min(), _NARROWEST * widest)
        reach = _DEVIATIONS * widest + widest**2 / 2
        grid = Grid.around_one(narrowest, -reach, reach, _SPACING / fineness)
        return cls(grid, _time_grid(np.union1d(smiles.expiries, smiles.ex_dates), levels, fineness))

    def variance(self, surface: LocalSurface, offsets: Vector | float = 0.0) -> Matrix:
        """Return the local variance integrated over each step, [step, node].

        `offsets` is the log of each step's forward over the one that the surface has.
        """
        return LocalVariance(surface, self.times)(self.grid.logs + np.reshape(offsets, (-1, 1)))

    def prices(self, smiles: Smiles, variance: Matrix, pays_cash: bool = True) -> Vector:
        """Return the out-of-the-money option's price at each quote, as a share of the forward."""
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

    def slopes(self, smiles: Smiles, variance: Matrix, sources: Sources) -> Matrix:
        """Return the prices' derivatives in the surface's parameters, [quote, parameter], to about 1%.

        A step changes the prices in proportion to its variance, so that change is the tangents' source.
        """
        below, above = self.grid.operator(variance)
        slices, nodes, splines = sources.bases.shape
        values, tangents = np.maximum(1 - self.grid.x, 0.0), np.zeros((nodes, slices * splines))
        slopes = np.empty((smiles.log_strikes.size, slices * splines))
        for steps, share, quotes in self._stretches(smiles):
            history = solve(below[steps], above[steps], values)
            _march_tangents(below, above, steps.start, np.diff(history, axis=0), *sources, tangents)
            values, tangents = self._after_dividend(history[-1], share), self._after_dividend(tangents, share)
            slopes[quotes] = self.grid.interpolate(tangents, np.exp(smiles.log_strikes[quotes]))
        return slopes

    def _stretches(self, smiles: Smiles) -> Iterator[tuple[slice, float, Array]]:
        """Yield the steps up to each expiry or ex-date, the share of the forward left, and the quotes due."""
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


def _time_grid(ends: Vector, levels: Levels, fineness: int) -> Vector:
    """Return times that follow the growth of the variance too, since one day of earnings may quadruple it."""
    times = [ends[0] * np.linspace(0, 1, fineness * _FIRST_STEPS + 1) ** 2]
    edges, variance = levels.edges[1:], levels.total_variance[1:]
    growth = np.maximum(np.diff(np.log(edges)), np.diff(np.log(variance)))
    clock = np.append(0.0, np.cumsum(growth))
    for (start, stop), end in zip(pairwise(np.interp(ends, edges, clock)), ends[1:], strict=True):
        count = np.clip(math.ceil(_STEPS_PER_LOG_TIME * (stop - start)), _LEAST_STEPS, _MOST_STEPS)
        inner = np.linspace(start, stop, fineness * count + 1)[1:-1]
        times += [np.exp(np.interp(inner, clock, np.log(edges))), np.array([end])]
    return np.concatenate(times)
