"""One spot's steps under a local volatility: a scheme of weak order two, read from a table for each step.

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
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from quietpath.graph.values import held
from quietpath.models.step import Draws, State, Step, Terms
from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import fit_polynomial

VarianceAt = Callable[[Matrix], Matrix]  # each step's variance, at its own row of log spots

CELLS = 256
FURTHEST = 30.0  # from the forward, in logs; the last nodes would otherwise be infinitely far
# c is held within these, which matters only where the surface is far too steep for the steps. x' then rises
# with z for five deviations.
MOST_CURVATURE, CURVATURE_PER_DEVIATION = 0.05, 0.1
POINTS, CHANCES = np.array([-1, 0, 1]) * math.sqrt(3), np.array([1, 4, 1]) / 6  # Gauss-Hermite's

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
    s, c = terms.tables.at(place_among_nodes(state.log_spot, held(terms.centre), held(terms.width)))
    return Step(mean=terms.carry - terms.quanto * s + mean_of_step(s, c), deviation=s, curvature=c)


@dataclass(frozen=True)
class Nodes:
    """Where the tables' nodes lie, for each node of the time grid."""

    centres: Vector
    widths: Vector

    def log_spots(self, times: slice) -> Matrix:
        """[time, node]."""
        u = np.linspace(-1, 1, CELLS + 1)
        distances = self.widths[times, None] * u / np.maximum(1 - np.abs(u), 0.5 / CELLS)
        return self.centres[times, None] + np.clip(distances, -FURTHEST, FURTHEST)


def sharpened(values: Array) -> Array:
    """Along the last axis, so that straight lines between them have the curve's own averages."""
    moved = values.copy()
    moved[..., 1:-1] -= np.diff(values, 2) / 12
    return moved


@dataclass(frozen=True)
class Steps:
    carry: Vector
    quanto: Vector  # by how much its drift moves z
    nodes: Nodes
    tables: Cube  # [step, node, s and c]

    def terms(self) -> dict[str, Vector]:
        """Return what `local_step` reads beside the tables."""
        centres, widths = self.nodes.centres[:-1], self.nodes.widths[:-1]
        return {"carry": self.carry, "quanto": self.quanto, "centre": centres, "width": widths}

    def means(self) -> Matrix:
        """Return E[x' - x] from each node of each table."""
        s, c = np.moveaxis(self.tables, 2, 0)
        return self.carry[:, None] - self.quanto[:, None] * s + mean_of_step(s, c)


@dataclass(frozen=True)
class Tabulation:
    """The tables, and what they were made from. Each array ends in [step, node], but for the last two."""

    points: Cube  # the log spot at the start, and the three at which the path may be half-way
    variances: Cube  # at those
    spread: Matrix  # of the log spot half-way
    deviation: Matrix  # the root of V
    slope: Matrix  # V'
    curvature: Matrix  # c, as if no step were normal
    normal: Array
    tables: Cube


def tabulate(variance_at: VarianceAt, nodes: Nodes, carry: Vector, normal: Array) -> Tabulation:
    """The `normal` steps have no c."""
    x = nodes.log_spots(slice(-1))
    at_start = variance_at(x)
    halfway, spread = x + (carry[:, None] - at_start / 2) / 2, np.sqrt(at_start / 2) + 1e-100
    points = np.array([x, *(halfway + point * spread for point in POINTS)])
    variances = np.array([at_start, *map(variance_at, points[1:])])
    deviation = sharpened(np.sqrt(np.tensordot(CHANCES, variances[1:], 1)))  # it is s that is interpolated
    slope = sharpened((variances[-1] - variances[1]) / (2 * POINTS[-1] * spread))

    most = np.minimum(CURVATURE_PER_DEVIATION * np.abs(deviation), MOST_CURVATURE)
    curvature = np.clip(slope / 4, -most, most)
    c = curvature.copy()
    c[normal] = 0.0
    tables = np.stack([np.sqrt(deviation**2 * (1 - 2 * curvature) - 2 * c**2), c], axis=2)
    return Tabulation(points, variances, spread, deviation, slope, curvature, normal, tables)
