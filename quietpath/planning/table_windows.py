"""Which time steps share a table of local volatility.

A daily contract has thousands of steps, and its surface changes far more slowly than that. So short steps are
gathered in windows, each with one table of the window's average volatility. The work of making the tables,
and the memory of their adjoints, then do not grow with the steps. The error is of second order in a window's
length. The grid that checks a run's steps has windows of another length too, so it measures that error.
"""

import numpy as np

from quietpath.api.dates import SAME_TIME
from quietpath.planning.timeline import Timeline

# Over the life, evenly in the root of time. That is finer than the steps of any contract without dense dates.
_WINDOWS = 128
_LONGEST_SHARING_STEP = 0.5  # of a window


def window_edges(timeline: Timeline) -> np.ndarray:
    """Return the nodes at which the windows begin, and the last node. No bump of the market moves them."""
    times, case = timeline.times, timeline.case
    windows = _WINDOWS * timeline.step_multiple * 2**case.resolution.steps
    places = windows * np.sqrt(times / (times[-1] or 1.0))

    # A surface changes at its own times, so no window spans one.
    knots = np.unique(np.concatenate([surface.times for surface in case.market.surfaces]))
    knots_passed = np.searchsorted(knots, times[:-1] + SAME_TIME)
    holds_a_knot = np.searchsorted(knots, times[1:] - SAME_TIME) > knots_passed
    is_a_drop = np.diff(times) == 0
    is_alone = (np.diff(places) > _LONGEST_SHARING_STEP) | holds_a_knot | is_a_drop

    begins = np.ones(times.size, bool)
    begins[1:-1] = (
        is_alone[1:] | is_alone[:-1] | (np.diff(knots_passed) > 0) | (np.diff(np.floor(places[:-1])) > 0)
    )
    return np.flatnonzero(begins)
