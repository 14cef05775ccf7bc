"""Pause points: the places at which long work may be paused, or be stopped because its time is up.

Every kernel begins with one. So does each unit of set-up or reporting that a large request repeats thousands
of times, such as building a model or a timeline. No stretch of work between two should last more than a few
tenths of a second. Other jobs may run during a pause, so whatever they share must be whole at that moment.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_CHECKS: ContextVar[tuple[Callable[[], None], ...]] = ContextVar("checks", default=())


def pause_point() -> None:
    """Run the checks of whoever drives this work. Any of them may pause it, or raise."""
    for check in _CHECKS.get():
        check()


@contextmanager
def at_pause_points(check: Callable[[], None]) -> Iterator[None]:
    """Call `check` at every pause point within the block, after the checks of any enclosing block."""
    token = _CHECKS.set((*_CHECKS.get(), check))
    try:
        yield
    finally:
        _CHECKS.reset(token)
