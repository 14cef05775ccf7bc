"""One spot's steps under a local volatility: a scheme of weak order two, read from tables.

With x the log spot after any dividend, and z a normal draw,

    x' = x + carry + m + s z + c (z^2 - 1),        m = c + log(1 - 2c) / 2 - s^2 / (2 (1 - 2c))

m makes E[exp(x' - x)] the carry exactly. Let V be the step's variance, averaged over where the path may be
half-way through it, and V' its slope in x. Matching the step's variance and third moment then gives

    c = V' / 4,        s^2 = V (1 - 2c) - 2 c^2

which is the second-order Taylor scheme (Kloeden and Platen 1992, section 14.2), with the averages in place of
derivatives that a local grid does not have. Each spot's step depends on its own draw alone, so several
correlated spots keep that order. A quanto's drift takes s for its volatility.

A table's nodes are even in d / (width + |d|), where d is the log spot less the log forward. So they are dense
where the paths are, and reach however far a path may go. A straight line between nodes lies above a convex
curve, so each node is moved by a twelfth of its second difference, which removes that error on average.

Short steps share the table of a typical step in their window (planning/table_windows.py). In a step that has
k times its variance along the forward, s is sqrt(k) times the table's and c is k times. A step that must be
normal has no c.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from quietpath.graph.values import held
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import fit_polynomial

VarianceAt = Callable[[Matrix], Matrix]  # each step's variance, at its own row of log spots

CELLS = 256
FURTHEST = 30.0  # from the forward, in logs; the last nodes would otherwise be infinitely far
# c is held within these, which matters only where the surface is far too steep for the steps. x' then rises
# with z for five deviations.
MOST_CURVATURE, CURVATURE_PER_DEVIATION = 0.05, 0.1
POINTS, PROBABILITIES = np.array([-1, 0, 1]) * math.sqrt(3), np.array([1, 4, 1]) / 6  # Gauss-Hermite's

# c + log(1 - 2c) / 2, to the last digit. A polynomial costs a third of what the logarithm does.
_LOG_TERM = fit_polynomial(lambda c: c + np.log1p(-2 * c) / 2, 9, (-MOST_CURVATURE, MOST_CURVATURE))


def place_among_nodes(x: Any, centre: Any, width: Any) -> Any:
    """Return where a log spot lies among a table's nodes, from 0 at the first to CELLS at the last."""
    distance = x - centre
    return 0.5 * CELLS * (1.0 + distance / (width + abs(distance)))


def mean_of_step(s: Any, c: Any) -> Any:
    """Return m, of arrays or of symbolic values."""
    log_term = _LOG_TERM[-1]
    for coefficient in reversed(_LOG_TERM[:-1]):
        log_term = log_term * c + coefficient
    return log_term - s**2 / (2 - 4 * c)


def local_step(state: State, draws: Draws, terms: Terms) -> Step:
    x = state.log_spot - terms.surface_move if hasattr(terms, "surface_move") else state.log_spot
    s, c = terms.tables.at(place_among_nodes(x, held(terms.centre), held(terms.width)))
    s, c = terms.s_scale * s, terms.c_scale * c
    return Step(mean=terms.carry - terms.quanto * s + mean_of_step(s, c), deviation=s, curvature=c)


@dataclass(frozen=True)
class Nodes:
    """Where the tables' nodes lie, for each node of the time grid."""

    centres: Vector
    widths: Vector

    def at(self, nodes: Indices) -> "Nodes":
        return Nodes(self.centres[nodes], self.widths[nodes])

    def log_spots(self, times: slice) -> Matrix:
        """Return the log spots at the tables' nodes, [time, node]."""
        u = np.linspace(-1, 1, CELLS + 1)
        distances = self.widths[times, None] * u / np.maximum(1 - np.abs(u), 0.5 / CELLS)
        return self.centres[times, None] + np.clip(distances, -FURTHEST, FURTHEST)


def sharpened(values: Array) -> Array:
    """Return the values adjusted so that straight lines between them have the curve's own averages.

    The curve runs along the last axis.
    """
    moved = values.copy()
    moved[..., 1:-1] -= np.diff(values, 2) / 12
    return moved


def window_of_each_step(edges: Indices) -> Indices:
    return np.repeat(np.arange(edges.size - 1), np.diff(edges))


@dataclass(frozen=True)
class Windows:
    """The steps that share each table."""

    edges: Indices  # the node at which each window begins, and the last node
    variances: Vector  # of each step, along the forward
    normal_steps: Indices

    @cached_property
    def of_step(self) -> Indices:
        return window_of_each_step(self.edges)

    def total(self, by_step: Vector) -> Vector:
        return np.add.reduceat(by_step, self.edges[:-1])

    @cached_property
    def _shares(self) -> Vector:
        """Return each step's share of its window's variance. A window that has none is shared equally."""
        weights = np.where(self.total(self.variances)[self.of_step] > 0, self.variances, 1.0)
        return weights / self.total(weights)[self.of_step]

    @cached_property
    def typical_share(self) -> Vector:
        """Return the typical step's share of each window's variance: the sum of its steps' squared shares.

        The typical step is where an average moment lies, which gets the terms of second order right.
        """
        return self.total(self._shares**2)

    @cached_property
    def multiples(self) -> Vector:
        """Return k for each step: its variance along the forward over that of its window's typical step."""
        return self._shares / self.typical_share[self.of_step]

    @cached_property
    def is_curved(self) -> Array:
        return ~np.isin(np.arange(self.variances.size), self.normal_steps)

    @property
    def curved_share(self) -> Vector:
        """Return the share of each window's variance that is in steps which are not normal."""
        return self.total(self._shares * self.is_curved)

    @property
    def largest_multiple(self) -> Vector:
        return np.maximum.reduceat(self.multiples, self.edges[:-1])


@dataclass(frozen=True)
class Steps:
    carry: Vector
    quanto: Vector  # by how much its drift moves z
    windows: Windows
    nodes: Nodes  # of the table that is read at each node of the time grid
    tables: Cube  # [window, node, s and c]

    def terms(self) -> dict[str, Vector]:
        """Return what `local_step` reads beside the tables."""
        return {
            "carry": self.carry,
            "quanto": self.quanto,
            "centre": self.nodes.centres[:-1],
            "width": self.nodes.widths[:-1],
            "s_scale": np.sqrt(self.windows.multiples),
            "c_scale": self.windows.multiples * self.windows.is_curved,
        }


@dataclass(frozen=True)
class Tabulation:
    """The tables, and what they were made from. Each array ends in [window, node], but for the tables."""

    points: Cube  # the log spot at the start, and the three at which the path may be half-way
    variances: Cube  # at those
    spread: Matrix  # of the log spot half-way
    deviation: Matrix  # the root of V
    slope: Matrix  # V'
    curvature: Matrix  # c
    most_curvature: Matrix
    curved_share: Matrix
    tables: Cube


def tabulate(variance_at: VarianceAt, nodes: Nodes, carry: Vector, windows: Windows) -> Tabulation:
    """Return each window's table, given its nodes, and the variance and the carry of its typical step."""
    x = nodes.log_spots(slice(-1))
    at_start = variance_at(x)
    halfway, spread = x + (carry[:, None] - at_start / 2) / 2, np.sqrt(at_start / 2) + 1e-100
    points = np.array([x, *(halfway + point * spread for point in POINTS)])
    variances = np.array([at_start, *map(variance_at, points[1:])])
    # It is s that is interpolated.
    deviation = sharpened(np.sqrt(np.tensordot(PROBABILITIES, variances[1:], 1)))
    slope = sharpened((variances[-1] - variances[1]) / (2 * POINTS[-1] * spread))

    most_c, curved_share = MOST_CURVATURE / windows.largest_multiple[:, None], windows.curved_share[:, None]
    most = np.minimum(CURVATURE_PER_DEVIATION * np.abs(deviation), most_c)
    c = np.clip(slope / 4, -most, most)
    tables = np.stack([np.sqrt(deviation**2 * (1 - 2 * c) - 2 * curved_share * c**2), c], axis=2)
    return Tabulation(points, variances, spread, deviation, slope, c, most_c, curved_share, tables)
