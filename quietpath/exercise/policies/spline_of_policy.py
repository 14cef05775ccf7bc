"""A spline for a policy that is held fixed, whose derivatives in the market are as accurate as its values.

It differs from the policy's own spline in two places.

    at the exercise boundary    The value's derivatives jump there. So it has a knot just on each side.
    on the first few dates      The paths are still within one cell, where a chord has no gamma. So about half
                                of the knots move in to where the paths are.
"""

import numpy as np

from quietpath.exercise.policies.spline_induction import KNOTS, SplineValueFunction
from quietpath.numerics.arrays import Matrix, Vector
from quietpath.value.splines.induction import points_of

_KNOT_GAP = 1e-4  # relative, and in terminal deviations: wider than the error in the boundary's place
_PROBES = np.linspace(0, 1, 16)  # across the cell that holds the boundary
_EARLY = 0.15  # of the terminal deviation. By then the usual knots are half of a date's own deviation apart
# In deviations so far. The last knot is lowered for the wide cell beyond it, so no path may come near it.
_SIDE = np.array([0.25, 0.75, 1.25, 1.75, 2.3, 2.9, 3.6, 4.6, 6.5, 10.0])
_NEAR = np.append(-_SIDE[::-1], _SIDE)


def coarser(policy: SplineValueFunction) -> SplineValueFunction:
    """Return the policy of a spline with half of the knots.

    The other knots are put out of the way, in the first cell.
    """
    knots, spare = policy.knots.copy(), KNOTS // 2
    first, second = knots[:-1, :1], knots[:-1, 1:2]
    unused = first + (second - first) * np.arange(1, spare + 1) / KNOTS**2
    knots[:-1] = np.hstack([first, unused, policy.knots[:-1, 2::2]])
    return SplineValueFunction(policy.bermudan, knots)


def spline_of_policy(like: SplineValueFunction, policy: SplineValueFunction) -> SplineValueFunction:
    """Return a spline for the value of following `policy`, with most of the knots of `like`."""
    knots = like.knots.copy()
    _, growth, deviation, drop = _likeliest(policy.laws)
    so_far, [today] = np.sqrt(np.cumsum(deviation**2)), policy.bermudan.underlying(policy.bermudan.today(1))
    boundaries, gap = _boundaries(policy), _KNOT_GAP * min(so_far[-1], 1.0)
    is_early = (so_far < _EARLY * so_far[-1]) & (np.cumsum(drop) == 0)
    for date, (row, forward) in enumerate(zip(knots[:-1], today * np.cumprod(growth), strict=False)):
        bends = np.abs(like.coefficients[date, :KNOTS])
        if is_early[date]:
            row[1::2], bends[1::2] = forward * np.exp(so_far[date] * _NEAR), np.inf
        if row[0] < (boundary := boundaries[date]) < row[-1]:
            nearest = 1 + np.abs(row[1:-1] - boundary).argmin()
            bends[nearest] = np.inf
            row[[nearest, 1 + bends[1:-1].argmin()]] = boundary * (1 - gap), boundary * (1 + gap)
        row.sort()

    points = points_of(knots[:-1])
    stops = np.vstack([policy.gains(points) > 0, np.zeros(points.shape[1])])
    return SplineValueFunction(policy.bermudan, knots, stops=stops)


def _likeliest(laws: np.ndarray) -> Matrix:
    """Return the part of each period's mixture that has the largest weight, [4, period]."""
    return laws[np.arange(len(laws)), :, laws[:, 0].argmax(axis=1)].T


def _boundaries(policy: SplineValueFunction) -> Vector:
    """Return the policy's exercise boundary on each date but the last.

    It is the one nearest to the strike if there are several, and NaN if there is none.
    """
    knots, dates = policy.knots[:-1], np.arange(len(policy.knots) - 1)
    turns = np.diff(policy.gains(knots) > 0, axis=1)
    cells = np.where(turns, np.abs(knots[:, 1:] - policy.bermudan.strike), np.inf).argmin(axis=1)
    probes = knots[dates, cells, None] + np.diff(knots)[dates, cells, None] * _PROBES
    gains = policy.gains(probes)
    cells = np.diff(gains > 0, axis=1).argmax(axis=1)
    share = gains[dates, cells] / np.where(turns.any(axis=1), -np.diff(gains)[dates, cells] + 1e-300, np.nan)
    return probes[dates, cells] + share * np.diff(probes)[dates, cells]
