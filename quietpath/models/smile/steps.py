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

import numpy as np

from quietpath.numerics.arrays import Array, Cube, Matrix, Vector
from quietpath.numerics.functions import SPOT_FLOOR, exp, fit_polynomial, log
from quietpath.numerics.intrinsics import polynomial
from quietpath.numerics.jit import kernel, scalar

VarianceAt = Callable[[Matrix], Matrix]  # each step's variance, at its own row of log spots

CELLS = 256
FURTHEST = 30.0  # from the forward, in logs; the last nodes would otherwise be infinitely far
# c is held within these, which matters only where the surface is far too steep for the steps. x' then rises
# with z for five deviations.
MOST_CURVATURE, CURVATURE_PER_DEVIATION = 0.05, 0.1
POINTS, CHANCES = np.array([-1, 0, 1]) * math.sqrt(3), np.array([1, 4, 1]) / 6  # Gauss-Hermite's

_HALF_INVERSE = fit_polynomial(lambda c: 0.5 / (1 - 2 * c), 9, (-MOST_CURVATURE, MOST_CURVATURE))
_LOG_TERM = fit_polynomial(lambda c: c + np.log1p(-2 * c) / 2, 9, (-MOST_CURVATURE, MOST_CURVATURE))


@scalar
def place_among_nodes(x: float, centre: float, width: float) -> float:
    """Return where a log spot lies among a table's nodes, from 0 at the first to CELLS at the last."""
    distance = x - centre
    return 0.5 * CELLS * (1.0 + distance / (width + abs(distance)))


@scalar
def look_up(x: Vector, centre: float, width: float, table: Matrix, first: Vector, second: Vector) -> None:
    """The table's two columns at each x. Only the second loop must go a path at a time, so it does least."""
    entries = np.empty(x.size, np.uint32)
    for p in range(x.size):
        place = place_among_nodes(x[p], centre, width)
        place = min(place, CELLS - 1e-9) if place > 0.0 else 0.0
        cell = np.int32(place)
        entries[p], first[p] = cell + cell, place - cell
    flat = table.reshape(-1)
    for p in range(x.size):
        at, share = np.uint64(entries[p]), first[p]
        one, two = flat[at], flat[at + np.uint64(1)]
        next_one, next_two = flat[at + np.uint64(2)], flat[at + np.uint64(3)]
        first[p], second[p] = one + share * (next_one - one), two + share * (next_two - two)


@scalar
def mean_of_step(s: float, c: float) -> float:
    """m."""
    return polynomial(c, _LOG_TERM) - s * s * polynomial(c, _HALF_INVERSE)


@kernel
def _walk(
    shocks: Cube,
    asset: int,
    carry: Vector,
    quanto: Vector,
    dividend: Vector,
    centres: Vector,
    widths: Vector,
    tables: Cube,
    log_spot: Cube,
) -> None:
    s, c, ex_dividend = np.empty(shocks.shape[2]), np.empty(shocks.shape[2]), np.empty(shocks.shape[2])
    for step in range(len(shocks)):
        before, after, z = log_spot[step, asset], log_spot[step + 1, asset], shocks[step, asset]
        growth, loading, drop = carry[step], quanto[step], dividend[step]
        if drop > 0.0:
            for p in range(z.size):
                ex_dividend[p] = log(max(exp(before[p]) - drop, SPOT_FLOOR))
            before = ex_dividend
        look_up(before, centres[step], widths[step], tables[step], s, c)
        for p in range(z.size):
            noise = s[p] * (z[p] - loading) + c[p] * (z[p] * z[p] - 1.0)
            after[p] = before[p] + growth + mean_of_step(s[p], c[p]) + noise


@kernel
def _read(
    log_spot: Matrix, centres: Vector, widths: Vector, tables: Cube, first: Matrix, second: Matrix
) -> None:
    for step in range(len(log_spot)):
        look_up(log_spot[step], centres[step], widths[step], tables[step], first[step], second[step])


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

    def read(self, tables: Cube, steps: slice, log_spot: Matrix) -> tuple[Matrix, Matrix]:
        """The two columns of each step's table at its own row of `log_spot`."""
        first, second = np.empty((2, *log_spot.shape))
        _read(
            np.ascontiguousarray(log_spot),
            self.centres[steps],
            self.widths[steps],
            tables[steps],
            first,
            second,
        )
        return first, second


def sharpened(values: Array) -> Array:
    """Along the last axis, so that straight lines between them have the curve's own averages."""
    moved = values.copy()
    moved[..., 1:-1] -= np.diff(values, 2) / 12
    return moved


@dataclass(frozen=True)
class Steps:
    carry: Vector
    quanto: Vector  # by how much its drift moves z
    dividend: Vector
    nodes: Nodes
    tables: Cube  # [step, node, s and c]

    def walk(self, shocks: Cube, asset: int, steps: slice, log_spot: Cube) -> None:
        """Fills this asset's rows of `log_spot` after the first."""
        terms = self.carry, self.quanto, self.dividend, self.nodes.centres, self.nodes.widths, self.tables
        carry, quanto, dividend, centres, widths, tables = (each[steps] for each in terms)
        _walk(shocks, asset, carry, quanto, dividend, centres, widths, tables, log_spot)

    def coefficients(self, steps: slice, log_spot: Matrix) -> tuple[Matrix, Matrix]:
        """s and c, for the log spots [step, path] at which the steps begin."""
        return self.nodes.read(self.tables, steps, log_spot)

    def mean(self, steps: slice, s: Matrix, c: Matrix) -> Matrix:
        """E[x' - x]."""
        m = c + np.log1p(-2 * c) / 2 - s**2 / (2 * (1 - 2 * c))
        return self.carry[steps, None] - self.quanto[steps, None] * s + m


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
