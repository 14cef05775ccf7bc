"""Where to put the spline's knots: where the value bends and paths go, and on the exercise boundary.

A chord across a cell of width w misses a curve V by about V'' w^2. Under a density f of the underlying,
the mean square of that is least when the knots have the density

    (V''^2 f)^(1/5).

f is a Student's t in the log, wider than the true law so that nearby spots are served too. To that density
are added an even part and a bump around each exercise boundary; the nearest knot then moves on to the
boundary, where the value has a corner.
"""

from collections.abc import Callable

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.spline_induction import KNOTS, SplineValueFunction
from quietpath.models.period_laws import DEGREES_OF_FREEDOM, Whereabouts
from quietpath.numerics.arrays import Cube, Indices, Matrix, Vector
from quietpath.numerics.functions import TINY, exp, log
from quietpath.numerics.jit import kernel, scalar
from quietpath.numerics.splines import add_expectation, knots_and_midpoints, quantiles
from quietpath.value.splines.induction import step_back

_BUMP_WIDTH = 0.15  # terminal deviations; about as far as a neighbour's boundary may lie
_EVEN_SHARE, _BUMP_SHARE = 0.08, 0.25  # of the knots, beside the optimal density's 1
_MOST_BOUNDARIES = 3
_WIDE_PROBES, _BOUNDARY_PROBES = 96, 32
_STRIKE_RANGE = 4  # deviations of the last period, over which it rounds off the payoff's corner
_DATES_BETWEEN_CHECKPOINTS = 64


def choose_knots(bermudan: BermudanOption, checkpoint: Callable[[], None]) -> Matrix:
    """Return the spline's knots, [date, knot].

    They are chosen backwards in time, since the knots of a date follow from the values at the next.
    """
    spline = SplineValueFunction(bermudan, np.ones((bermudan.last, KNOTS)), first=bermudan.last)
    [today] = bermudan.log_underlying(bermudan.today(1))
    where = Whereabouts.of(spline.laws, today)
    wide = np.exp(np.linspace(where.low, where.high, _WIDE_PROBES))
    _, _, last_deviations, _ = spline.laws[-1]
    log_moves = np.linspace(-_STRIKE_RANGE, _STRIKE_RANGE, KNOTS) * last_deviations.min()
    later = bermudan.strike * np.exp(log_moves)
    induction = *spline.arrays, *spline.events
    for stop in range(bermudan.last - 1, 0, -_DATES_BETWEEN_CHECKPOINTS):
        checkpoint()
        start = max(stop - _DATES_BETWEEN_CHECKPOINTS, 0)
        _choose(start, stop, wide, later, where.centres, where.widths, where.terminal_deviation, *induction)
    return spline.knots


@scalar
def _probes(wide: Vector, later: Vector, terminal_deviation: float) -> Vector:
    """Return the `wide` probes, with the next date's knots and their midpoints merged in.

    Second differences of points that are very close would be mostly rounding, so those are left out.
    """
    near = np.empty(2 * later.size - 1)
    knots_and_midpoints(later, near)
    probes, count, j = np.empty(wide.size + 2 * later.size), 1, 0
    probes[0], least_gap = wide[0], 1e-4 * min(terminal_deviation, 1.0)
    for i in range(1, wide.size):
        while j < near.size and near[j] < wide[i]:
            if min(near[j] - probes[count - 1], wide[i] - near[j]) > least_gap * near[j]:
                probes[count], count = near[j], count + 1
            j += 1
        probes[count], count = wide[i], count + 1
    return probes[:count]


@scalar
def _continuation(points: Vector, knots: Vector, coefficients: Vector, law: Matrix) -> Vector:
    value = np.zeros(points.size)
    add_expectation(points, knots, coefficients, law, value)
    return value


@scalar
def _add_share(weights: Vector, share: float, mass: Vector) -> None:
    scale = share / max(weights.sum(), TINY)
    for i in range(mass.size):
        mass[i] += scale * weights[i]


@scalar
def _mass(
    probes: Vector,
    logs: Vector,
    values: Vector,
    boundaries: Indices,
    centre: float,
    width: float,
    terminal: float,
) -> Vector:
    """Return the relative number of knots that each cell between probes should get."""
    cells = probes.size - 1
    bends, weights, mass = np.zeros(probes.size), np.empty(cells), np.zeros(cells)
    for i in range(1, cells):
        after = (values[i + 1] - values[i]) / (probes[i + 1] - probes[i])
        bends[i] = abs(after - (values[i] - values[i - 1]) / (probes[i] - probes[i - 1]))
    for i in range(cells):
        length, middle = probes[i + 1] - probes[i], (logs[i] + logs[i + 1]) / 2
        curvature, t = (bends[i] + bends[i + 1]) / (2 * length), (middle - centre) / width
        log_density = -(DEGREES_OF_FREEDOM + 1) / 2 * log(1 + t * t / DEGREES_OF_FREEDOM) - middle
        weights[i] = exp((2 * log(curvature + TINY) + log_density) / 5) * length * (curvature > 0.0)
    _add_share(weights, 1.0, mass)
    for i in range(cells):
        weights[i] = logs[i + 1] - logs[i]
    _add_share(weights, _EVEN_SHARE, mass)
    for cell in boundaries:
        for i in range(cells):
            distance = (logs[i] + logs[i + 1] - logs[cell] - logs[cell + 1]) / (2 * _BUMP_WIDTH * terminal)
            weights[i] = (logs[i + 1] - logs[i]) / (1 + distance * distance) ** 2
        _add_share(weights, _BUMP_SHARE, mass)
    return mass


@scalar
def _move_a_knot(points: Vector, gains: Vector, knots: Vector) -> None:
    """Move the nearest inner knot to where the gain from exercise changes sign among the `points`."""
    i = 0
    while i < points.size - 2 and (gains[i + 1] > 0.0) == (gains[0] > 0.0):
        i += 1
    within = gains[i] / (gains[i] - gains[i + 1]) if gains[i] != gains[i + 1] else 0.0
    boundary = points[i] + min(max(within, 0.0), 1.0) * (points[i + 1] - points[i])
    nearest = 1
    for j in range(2, knots.size - 1):
        nearest = j if abs(knots[j] - boundary) < abs(knots[nearest] - boundary) else nearest
    if knots[0] < boundary < knots[-1]:
        knots[nearest] = boundary


@kernel
def _choose(
    start: int,
    stop: int,
    wide: Vector,
    later: Vector,
    centres: Vector,
    widths: Vector,
    terminal: float,
    knots: Matrix,
    coefficients: Matrix,
    jumps: Vector,
    laws: Cube,
    rights: Vector,
    strike: float,
    stops: Matrix,
    sides: Vector,
    barrier: float,
    if_hit: Matrix,
) -> None:
    """Fill the knots and coefficients of rows stop - 1 down to start. `later` ends as row start's knots."""
    boundaries, inside = np.empty(_MOST_BOUNDARIES, np.int64), np.empty(_BOUNDARY_PROBES)
    for row in range(stop - 1, start - 1, -1):
        probes, right, found = _probes(wide, later, terminal), rights[row], 0
        values = _continuation(probes, knots[row + 1], coefficients[row + 1], laws[row + 1])
        logs = np.empty(probes.size)
        was_exercised = False
        for i in range(probes.size):
            gain = right * (probes[i] - strike) - values[i]
            is_exercised = right != 0.0 and gain > 1e-9 * (values[i] + 1e-3)  # beyond rounding
            if i and is_exercised != was_exercised and found < _MOST_BOUNDARIES:
                boundaries[found], found = i - 1, found + 1
            values[i], logs[i], was_exercised = values[i] + max(gain, 0.0), log(probes[i]), is_exercised

        mass = _mass(probes, logs, values, boundaries[:found], centres[row], widths[row], terminal)
        quantiles(logs, mass, knots[row])
        for j in range(later.size):
            knots[row, j] = exp(knots[row, j])
        for cell in boundaries[:found]:
            for i in range(inside.size):
                inside[i] = probes[cell] + (probes[cell + 1] - probes[cell]) * i / (inside.size - 1)
            gains = _continuation(inside, knots[row + 1], coefficients[row + 1], laws[row + 1])
            for i in range(inside.size):
                gains[i] = right * (inside[i] - strike) - gains[i]
            _move_a_knot(inside, gains, knots[row])
        for j in range(later.size):
            later[j] = knots[row, j]
        step_back(row, knots, coefficients, jumps, laws, rights, strike, stops, sides, barrier, if_hit)
