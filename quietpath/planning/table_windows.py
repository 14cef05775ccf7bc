"""Which time steps share a table of local volatility.

A daily contract has thousands of steps, and its surface changes far more slowly than that. So short steps are
gathered in windows, each with one table of the window's average smile. The work of making the tables, and the
memory of their adjoints, then do not grow with the steps. Each step keeps its own variance along the forward
(models/smile/steps.py), so what is lost is only the change of the smile's shape within a window. The grid
that checks a run's steps has windows of half or twice the length everywhere, so it measures that error.
"""

import numpy as np

from quietpath.api.dates import SAME_TIME
from quietpath.planning.timeline import Timeline

_WINDOWS = 128  # over the life, evenly in the root of time: finer than any default grid's steps
_BETWEEN_KNOTS = 8  # at least so many, since a smile may change altogether from one of its times to the next
_STEPS_WORTH_SHARING = 2  # for each window; with fewer, every step has a table of its own
_LONGEST_SHARING_STEP = 0.5  # of a window


def window_edges(timeline: Timeline) -> np.ndarray:
    """Return the nodes at which the windows begin, and the last node. No bump of the market moves them."""
    times, case = timeline.times, timeline.case
    fineness = timeline.step_multiple * 2**case.resolution.steps
    if timeline.steps <= _STEPS_WORTH_SHARING * _WINDOWS * fineness:
        return np.arange(times.size)

    # A surface changes at its own times, so no window spans one.
    knots = np.unique(np.concatenate([[0.0], *(surface.times for surface in case.market.surfaces)]))
    knots_passed = np.searchsorted(knots, times[:-1] + SAME_TIME)
    holds_a_knot = np.searchsorted(knots, times[1:] - SAME_TIME) > knots_passed

    # The length of each step, in windows.
    over_the_life = _WINDOWS * np.diff(np.sqrt(times / times[-1]))
    between_knots = _BETWEEN_KNOTS * np.diff(np.interp(times, knots, np.arange(knots.size)))
    lengths = fineness * np.maximum(over_the_life, between_knots)
    starts = np.cumsum(lengths) - lengths

    is_a_drop = np.diff(times) == 0
    is_alone = (lengths > _LONGEST_SHARING_STEP) | holds_a_knot | is_a_drop
    begins = np.ones(times.size, bool)
    begins[1:-1] = (
        is_alone[1:] | is_alone[:-1] | (np.diff(knots_passed) > 0) | (np.diff(np.floor(starts)) > 0)
    )
    return np.flatnonzero(begins)
