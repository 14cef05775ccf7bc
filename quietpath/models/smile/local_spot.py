"""One asset's local volatility on a time grid: its steps, and the prices of its vanillas.

A vanilla's price solves the backward equation for X, the spot over its forward, in which a cash dividend is
only a change of variable. Its grid has the simulation's own nodes in time, and is as much finer in X as there
are more of them. So when a run measures the bias of its steps, it measures this price's error too.
"""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline

from quietpath.market.forwards import LEAST_SHARE_LEFT, ForwardCurve
from quietpath.market.surfaces import LocalSurface
from quietpath.models.smile.local_variance import LocalVariance
from quietpath.models.smile.steps import FURTHEST, Nodes, Steps, Tabulation, VarianceAt, Windows, tabulate
from quietpath.models.smile.tables_adjoint import TablesAdjoint
from quietpath.numerics.arrays import Array, Indices, Vector
from quietpath.numerics.normal import exponential
from quietpath.numerics.parabolic import Grid, solve

_SPACING_BY_STEPS, _LEAST_SPACING, _MOST_SPACING = 1.0, 0.008, 0.05  # in deviations
_DEVIATIONS = 16  # at the money, to each end: a wing may be over twice as volatile
_SUBSTEPS = 3  # to each step of the simulation


@dataclass(frozen=True)
class LocalSpot:
    surface: LocalSurface
    forward: ForwardCurve | None  # of which a fitted surface is a function; None for one in the spot
    scale: float
    times: Vector  # the nodes' places in the calendar
    carry: Vector  # in the asset's own currency
    quanto_loading: float
    dividend: Vector
    nodes: Nodes
    lengths: Vector
    window_edges: Indices
    normal_steps: Indices
    deviation: float  # of the log spot by maturity, roughly
    step_multiple: float
    _values: dict[tuple[float, float], list[CubicSpline]] = field(default_factory=dict)

    def _as_read(self, log_spots: Array, times: Vector) -> Array:
        """Return the surface's coordinates of log spots [..., step, point], in the steps between `times`."""
        if self.forward is None:
            return exponential(log_spots + np.log(self.scale))
        log_forwards = np.log(self.forward.at((times[1:] + times[:-1]) / 2))[:, None] - np.log(self.scale)
        return log_spots - log_forwards

    def _variance_at(self, times: Vector) -> VarianceAt:
        variance = LocalVariance(self.surface, times)
        return lambda log_spots: variance(self._as_read(log_spots, times))

    @cached_property
    def windows(self) -> Windows:
        """Return the windows of steps that share a table.

        A quote's adjoint holds each step's share of its window fixed.
        """
        along_the_forward = self._variance_at(self.times)(self.nodes.centres[:-1, None])[:, 0]
        return Windows(self.window_edges, along_the_forward, self.normal_steps)

    def _tabulation(self) -> tuple[Tabulation, VarianceAt]:
        """Return the tables, and the variance of each window's typical step."""
        windows = self.windows
        whole, shares = self._variance_at(self.times[windows.edges]), windows.typical_share

        def variance_at(log_spots: Array) -> Array:
            return shares[:, None] * whole(log_spots)

        carry = shares * windows.total(self.carry)
        return tabulate(variance_at, self.nodes.at(windows.edges), carry, windows), variance_at

    def tables_adjoint(self, stride: int) -> TablesAdjoint:
        """Return the way from the tables' adjoints to every `stride`-th node of the surface's slices."""
        (made, variance_at), surface, times = self._tabulation(), self.surface, self.times[self.windows.edges]
        nodes, values = ([each[::stride] for each in part] for part in (surface.nodes, surface.values))
        thinned, points = replace(surface, nodes=nodes, values=values), self._as_read(made.points, times)
        return TablesAdjoint(made, variance_at, thinned, times, self.windows.typical_share, points)

    @cached_property
    def steps(self) -> Steps:
        (made, _), windows = self._tabulation(), self.windows
        quanto = self.quanto_loading * np.sqrt(self.lengths)
        nodes = self.nodes.at(np.append(windows.edges[windows.of_step], windows.edges[-1]))
        return Steps(self.carry, quanto, windows, nodes, made.tables)

    def vanilla(self, log_spot: float, strike: float, sign: float) -> float:
        """Return E[(sign (S - strike))+] at maturity, from this log spot today."""
        if (strike, sign) not in self._values:
            self._values[strike, sign] = [self._solve(strike, sign, coarseness) for coarseness in (1, 2)]
        fine, coarse = (
            float(value(log_spot - self.nodes.centres[0])) for value in self._values[strike, sign]
        )
        return fine + (fine - coarse) / 3  # Richardson's, for the spacing's error of second order

    def _solve(self, strike: float, sign: float, coarseness: int) -> CubicSpline:
        """Return the vanilla's undiscounted value today, as a function of log X."""
        steps = self.carry.size
        spacing = np.clip(_SPACING_BY_STEPS * self.step_multiple / steps, _LEAST_SPACING, _MOST_SPACING)
        spacing /= self.step_multiple  # so that a check on the steps changes it even at its limits
        reach = min(_DEVIATIONS * self.deviation + self.deviation**2 / 2, FURTHEST)
        grid = Grid.around_one(self.deviation, -reach, reach, coarseness * spacing)
        forwards = log_forwards(self.nodes.centres[0], self.carry, self.dividend)

        places = np.arange(_SUBSTEPS * steps + 1) / _SUBSTEPS
        times, along = (np.interp(places, np.arange(steps + 1), each) for each in (self.times, forwards))
        variance = self._variance_at(times)((along[1:] + along[:-1])[:, None] / 2 + grid.logs)
        drift = -self.quanto_loading * np.sqrt(variance * np.diff(times)[:, None])
        below, above = (
            each[::-1] for each in grid.operator(variance, drift if self.quanto_loading else None)
        )

        values, done = _smoothed_payoff(np.exp(forwards[-1]) * grid.x, strike, sign), 0
        for step in np.flatnonzero(self.dividend)[::-1]:
            before = _SUBSTEPS * (steps - step)
            values, done = solve(below[done:before], above[done:before], values)[-1], before
            ex_dividend = np.exp(forwards[step]) * grid.x - self.dividend[step]
            values = grid.interpolate(values, ex_dividend * np.exp(self.carry[step] - forwards[step + 1]))
        return CubicSpline(grid.logs, solve(below[done:], above[done:], values)[-1])


def log_forwards(log_spot: float, carry: Vector, dividend: Vector) -> Vector:
    """Return the log forward at each node of the time grid."""
    growth = np.append(0.0, np.cumsum(carry))
    taken = np.append(0.0, np.cumsum(dividend * np.exp(-log_spot - growth[:-1])))
    return log_spot + growth + np.log(np.maximum(1 - taken, LEAST_SHARE_LEFT))


def _smoothed_payoff(spots: Vector, strike: float, sign: float) -> Vector:
    """Return the payoff averaged under a hat function about each node.

    It then does not matter where the strike falls among the nodes.
    """
    widths = np.gradient(spots)
    nearness = np.maximum(1 - np.abs(spots - strike) / widths, 0.0)
    return np.maximum(sign * (spots - strike), 0.0) + widths * nearness**3 / 6
