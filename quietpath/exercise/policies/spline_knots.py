"""Where to put the spline's knots: where the value bends and paths go, and on the exercise boundary.

A chord across a cell of width w misses a curve V by about V'' w^2. Under a density f of the underlying,
the mean square of that is least when the knots have the density

    (V''^2 f)^(1/5).

f is a Student's t in the log, wider than the true law so that nearby spots are served too. To that density
are added an even part and a bump around each exercise boundary; the nearest knot then moves on to the
boundary, where the value has a corner.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from quietpath.exercise.bermudan_option import BermudanOption
from quietpath.exercise.policies.spline_induction import KNOTS, SplineValueFunction
from quietpath.numerics.arrays import Indices, Matrix, Vector

# Widths are in terminal deviations of the log underlying.
_RANGE = 6  # each way; beyond it the value is as good as straight
_LEAST_WIDTH, _VARIANCE_MULTIPLE, _FREEDOM = 0.3, 1.5, 12  # of f
_BUMP_WIDTH = 0.15  # about as far as a neighbour's boundary may lie
_EVEN_SHARE, _BUMP_SHARE = 0.08, 0.25  # of the knots, beside the optimal density's 1
_MOST_BOUNDARIES = 3
_WIDE_PROBES, _BOUNDARY_PROBES = 96, 32
_STRIKE_RANGE = 4  # deviations of the last period, over which it rounds off the payoff's corner
_LEAST_SPOT_LEFT = 0.05  # after dividends
_LOG_LIMIT = 200  # so that squares do not overflow


@dataclass(frozen=True)
class _Whereabouts:
    """Of the log underlying, at each date after today."""

    centres: Vector
    widths: Vector
    terminal_deviation: float
    low: float
    high: float


def choose_knots(bermudan: BermudanOption, checkpoint: Callable[[], None]) -> Matrix:
    """Backwards in time, since the knots of a date follow from the values at the next."""
    spline = SplineValueFunction(bermudan, np.ones((bermudan.last, KNOTS)), iterate=False)
    where = _whereabouts(spline)
    wide = np.exp(np.linspace(where.low, where.high, _WIDE_PROBES))
    _, _, last_deviations, _ = spline.laws[-1]
    later = bermudan.strike * np.exp(
        np.linspace(-_STRIKE_RANGE, _STRIKE_RANGE, KNOTS) * last_deviations.min()
    )
    for date in range(bermudan.last - 1, 0, -1):
        checkpoint()
        probes = np.concatenate([wide, later, (later[1:] + later[:-1]) / 2])
        probes = _distinct(np.sort(np.clip(probes, wide[0], wide[-1])), where.terminal_deviation)
        spline.knots[date - 1] = later = _knots_at(spline, date, probes, where)
        spline.iterate(date - 1, date + 1)
    return spline.knots


def _whereabouts(spline: SplineValueFunction) -> _Whereabouts:
    weight, growth, deviation, drop = spline.laws.transpose(1, 0, 2)
    chance = weight / weight.sum(axis=1, keepdims=True)
    log_step = np.log(growth) - deviation**2 / 2
    mean_step = np.sum(chance * log_step, axis=1)
    step_variance = np.sum(chance * (deviation**2 + (log_step - mean_step[:, None]) ** 2), axis=1)
    variances = np.cumsum(step_variance)
    terminal = max(np.sqrt(variances[-1]), 1e-4)

    [today] = spline.bermudan.log_underlying(spline.bermudan.today(1))
    left_after_dividends = np.maximum(1 - np.cumsum(drop[:, 0]) / np.exp(today), _LEAST_SPOT_LEFT)
    centres = today + np.cumsum(mean_step) + np.log(left_after_dividends)
    widths = np.sqrt(_VARIANCE_MULTIPLE * variances + (_LEAST_WIDTH * terminal) ** 2)
    low = min(today, centres.min()) - _RANGE * terminal
    high = max(today, centres.max()) + _RANGE * terminal + terminal**2  # a call's value lies further out
    return _Whereabouts(centres, widths, terminal, max(low, -_LOG_LIMIT), min(high, _LOG_LIMIT))


def _distinct(points: Vector, terminal_deviation: float) -> Vector:
    """Second differences of closer points would be mostly rounding."""
    apart = np.diff(points) > 1e-4 * min(terminal_deviation, 1) * points[1:]
    return points[np.append(True, apart)]


def _values(spline: SplineValueFunction, date: int, points: Vector) -> tuple[Vector, Vector]:
    """The continuation value, and how much more exercise pays."""
    [continuation] = spline.expected(date, points[None])
    return continuation, spline.rights[date - 1] * (points - spline.bermudan.strike) - continuation


def _knots_at(spline: SplineValueFunction, date: int, probes: Vector, where: _Whereabouts) -> Vector:
    continuation, gain = _values(spline, date, probes)
    exercised = (gain > 1e-9 * (continuation + 1e-3)) & (spline.rights[date - 1] != 0)  # beyond rounding
    boundaries = np.flatnonzero(exercised[1:] != exercised[:-1])[:_MOST_BOUNDARIES]

    mass = _mass(probes, continuation + np.maximum(gain, 0), boundaries, date, where)
    cumulative = np.append(0, np.cumsum(mass))
    knots = np.exp(np.interp(np.linspace(0, cumulative[-1], KNOTS), cumulative, np.log(probes)))

    for cell in boundaries:
        inside = np.linspace(probes[cell], probes[cell + 1], _BOUNDARY_PROBES)
        _, gain = _values(spline, date, inside)
        rising = slice(None, None, 1 if gain[-1] > gain[0] else -1)
        boundary = np.interp(0, gain[rising], inside[rising])
        if knots[0] < boundary < knots[-1]:
            knots[1 + np.abs(knots[1:-1] - boundary).argmin()] = boundary
    return knots


def _mass(probes: Vector, values: Vector, boundaries: Indices, date: int, where: _Whereabouts) -> Vector:
    """The knots that each cell between probes deserves."""
    cells, log_cells = np.diff(probes), np.diff(np.log(probes))
    middles = np.log(probes[1:] * probes[:-1]) / 2
    bends = np.abs(np.diff(np.diff(values) / cells))
    curvature = (np.append(bends, 0) + np.append(0, bends)) / (2 * cells)
    t = (middles - where.centres[date - 1]) / where.widths[date - 1]
    density = (1 + t**2 / _FREEDOM) ** (-(_FREEDOM + 1) / 2) / np.exp(middles)

    optimal = (curvature**2 * density) ** (1 / 5) * cells
    mass = optimal / max(optimal.sum(), 1e-300) + _EVEN_SHARE * log_cells / log_cells.sum()
    for cell in boundaries:
        distance = (middles - middles[cell]) / (_BUMP_WIDTH * where.terminal_deviation)
        bump = log_cells / (1 + distance**2) ** 2
        mass += _BUMP_SHARE * bump / bump.sum()
    return mass
