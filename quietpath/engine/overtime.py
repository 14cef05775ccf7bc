"""Giving up a block of paths that goes on long after a run's time is up.

A block usually takes a tenth of a second, so a run looks at its clock between blocks. But even the smallest
block of a contract with many dates, assets and Greeks can take minutes.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager

from quietpath.numerics.jit import BEFORE_KERNEL

GRACE_SECONDS = 5.0  # for a block to finish in, since a late estimate is better than none


class OvertimeError(Exception):
    pass


@contextmanager
def within_grace(is_late: Callable[[], bool], clock: Callable[[], float]) -> Iterator[None]:
    """Raises OvertimeError before the first kernel that comes after the grace."""
    before_kernel, last_on_time = BEFORE_KERNEL.get(), clock()

    def check() -> None:
        nonlocal last_on_time
        before_kernel()
        if not is_late():
            last_on_time = clock()
        elif clock() > last_on_time + GRACE_SECONDS:
            raise OvertimeError

    token = BEFORE_KERNEL.set(check)
    try:
        yield
    finally:
        BEFORE_KERNEL.reset(token)
