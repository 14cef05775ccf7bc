"""Where to put the knots of a barrier option's spline.

Its value bends in two places: within a few steps' deviations of the barrier, and within the remaining life's
deviation of the strike. Away from either it bends less. So in the log spot x the knots have the density

    (sum over both of (|x - place| + scale)^-1) x f(x)^(1/5),

where f is a Student's t that is wider than the paths' own law. The barrier is a knot itself, and so is the
strike at maturity.
"""

import numpy as np

from quietpath.models.period_laws import DEGREES_OF_FREEDOM, Whereabouts
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.numerics.functions import exp, log
from quietpath.numerics.jit import kernel
from quietpath.numerics.splines import quantiles

# The variance that is left falls as the fourth power of their number, and a path's cost rises less than it.
_USUAL_KNOTS, _MOST_KNOTS, _KNOT_GRAIN = 64, 128, 16
_PROBES = 64  # on each side of the barrier
_LEAST_SCALE = 0.01  # terminal deviations
_EVEN_WEIGHT = 0.1  # per terminal deviation, for the broad shape between the two
_APART = 1e-6  # in logs; a strike that is closer to the barrier gets no knot of its own


@kernel
def _spread(
    probes: Vector,
    places: Vector,
    scales: Matrix,
    centres: Vector,
    widths: Vector,
    shares: Matrix,
    even: float,
    knots: Matrix,
) -> None:
    """Fill each date's `knots` with quantiles of the knots' density, in the log spot.

    `shares` is the weight of each cell between probes, by date; `scales` is [date, place].
    """
    barrier, strike = places[0], places[1]
    mass = np.empty(probes.size - 1)
    for date in range(len(knots)):
        for i in range(mass.size):
            x = (probes[i] + probes[i + 1]) / 2
            bends = even + 1 / (abs(x - barrier) + scales[date, 0])
            bends += 1 / (abs(x - strike) + scales[date, 1])
            t = (x - centres[date]) / widths[date]
            visits = exp(-(DEGREES_OF_FREEDOM + 1) / 10 * log(1 + t * t / DEGREES_OF_FREEDOM))
            mass[i] = bends * visits * shares[date, i] * (probes[i + 1] - probes[i])
        quantiles(probes, mass, knots[date])


def knot_count(refinement: float) -> int:
    """Return the number of knots for a tolerance that is `refinement` times tighter than the default."""
    return min(_KNOT_GRAIN * round(_USUAL_KNOTS * refinement**0.5 / _KNOT_GRAIN), _MOST_KNOTS)


def choose_knots(
    count: int, where: Whereabouts, barrier: float | None, strike: float, side: float, beyond: Vector
) -> Matrix:
    """Return the spline's knots, [date, knot].

    `beyond` is the weight of the far side of the barrier on each date, from 0 to 1.
    """
    least = _LEAST_SCALE * where.terminal_deviation
    log_strike = np.log(max(strike, 1e-300))
    log_barrier = log_strike if barrier is None else np.log(barrier)
    remaining = np.sqrt(np.cumsum(where.period_variances[::-1])[::-1] - where.period_variances)
    next_step = np.sqrt(np.append(where.period_variances[1:], 0.0))
    scales = np.maximum([remaining if barrier is None else next_step, remaining], least).T.copy()

    middle = np.clip(log_barrier, where.low + least, where.high - least)
    outwards = np.linspace(0, 1, _PROBES) ** 2
    probes = np.concatenate(
        [middle + (where.low - middle) * outwards[:0:-1], middle + (where.high - middle) * outwards]
    )
    is_beyond = (barrier is not None) * side * ((probes[1:] + probes[:-1]) / 2 - log_barrier) > 0
    shares = np.where(is_beyond, np.maximum(beyond, 1e-9)[:, None], 1.0)
    knots, places = np.empty((remaining.size, count)), np.array([log_barrier, log_strike])
    even = _EVEN_WEIGHT / where.terminal_deviation
    _spread(probes, places, scales, where.centres, where.widths, shares, even, knots)

    knots = np.exp(knots)
    taken = _move_nearest(knots, barrier, None) if barrier else None
    if where.low < log_strike < where.high and (barrier is None or abs(log_strike - log_barrier) > _APART):
        _move_nearest(knots[-1:], strike, None if taken is None else taken[-1:])
    return np.sort(knots, axis=1)


def _move_nearest(knots: Matrix, place: float, taken: np.ndarray | None) -> np.ndarray:
    """Move each date's nearest inner knot on to `place`, and return its index on each date.

    A knot that is `taken` is not moved, and the two outer knots are kept on either side of `place`.
    """
    dates, distances = np.arange(len(knots)), np.abs(np.log(knots / place))
    distances[:, [0, -1]] = np.inf
    if taken is not None:
        distances[dates, taken] = np.inf
    nearest = distances.argmin(axis=1)
    knots[dates, nearest] = place
    knots[:, 0], knots[:, -1] = np.minimum(knots[:, 0], place / 1.01), np.maximum(knots[:, -1], place * 1.01)
    return nearest
