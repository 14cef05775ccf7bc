"""Giving up work that goes on long after a run's time is up.

A block usually takes a tenth of a second, so a run looks at its clock between blocks. But even the smallest
block of a contract with many dates, assets and Greeks can take minutes, and so can setting it up.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager

from quietpath.artifacts.pieces import Checkpoint
from quietpath.pauses import at_pause_points

GRACE_SECONDS = 5.0  # for a block to finish in, since a late estimate is better than none
SETUP_GRACE_SECONDS = 1.0  # an ordinary set-up is far shorter, and so always reaches its first block


class OvertimeError(Exception):
    pass


def within_grace(is_late: Callable[[], bool], clock: Callable[[], float]) -> AbstractContextManager[None]:
    """Return a context that raises OvertimeError at the first pause point after the grace."""
    last_on_time = clock()

    def check() -> None:
        nonlocal last_on_time
        if not is_late():
            last_on_time = clock()
        elif clock() > last_on_time + GRACE_SECONDS:
            raise OvertimeError

    return at_pause_points(check)


def timely_setup(checkpoint: Checkpoint, clock: Callable[[], float]) -> AbstractContextManager[None]:
    """Return a context in which a long set-up runs out of time as a training does."""
    began = clock()

    def check() -> None:
        if clock() > began + SETUP_GRACE_SECONDS:
            checkpoint()

    return at_pause_points(check)
