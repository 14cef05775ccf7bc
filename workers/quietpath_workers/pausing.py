"""Work that can be paused and resumed, so that no task holds a worker for long.

The work runs as a coroutine with a stack of its own, on the worker's one thread. It gives way only at a
pause point or a checkpoint, where it holds no connection and no lock of this process.
"""

import math
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Generic, TypeVar

from greenlet import greenlet

from quietpath.numerics import jit
from quietpath.pauses import at_pause_points

T = TypeVar("T")

POLL_SECONDS = 0.02
_SHORT_WAIT_SECONDS, _REST_SECONDS = 0.2, 0.2


class Pausable(Generic[T]):
    def __init__(self, work: Callable[[], T]) -> None:
        self.until = 0.0  # when it should next give way
        self.paused_seconds = 0.0
        self.rests_until = 0.0  # while it waits for another's work, it has no use for a turn
        self._work, self._coroutine = work, greenlet(self._run)
        self._result: T | None = None

    def _run(self) -> T:
        _CURRENT.set(self)
        with at_pause_points(give_way):
            return self._work()

    def resume(self, until: float) -> T | None:
        """Return the work's result, or None if it has paused at about the time `until`."""
        if not self._coroutine.dead:
            self.until = until
            self._result = self._coroutine.switch()
        return self._result

    def pause(self) -> None:
        paused_at = jit.clock()
        self._coroutine.parent.switch(None)
        self.paused_seconds += jit.clock() - paused_at

    def abandon(self) -> None:
        """Unwind the work's stack, which frees its arrays and its lock on the cache."""
        self.until = math.inf
        self._coroutine.throw()


_CURRENT: ContextVar[Pausable | None] = ContextVar("pausable", default=None)  # each coroutine has its own


def give_way() -> None:
    if (current := _CURRENT.get()) and time.monotonic() > current.until:
        current.pause()


def waiting() -> Iterator[None]:
    """Yield after each interval between polls of another's work.

    A short wait keeps the worker. A long one pauses the work, and so costs neither the worker nor the job any
    time.
    """
    began = clock()
    while True:
        if (current := _CURRENT.get()) and clock() - began > _SHORT_WAIT_SECONDS:
            current.rests_until = time.monotonic() + _REST_SECONDS
            current.pause()
        else:
            time.sleep(POLL_SECONDS)
        yield


@contextmanager
def without_pause() -> Iterator[None]:
    """Suppress pauses within the block, for a short piece of work that others are waiting for."""
    token = _CURRENT.set(None)
    try:
        yield
    finally:
        _CURRENT.reset(token)


def clock() -> float:
    """Return the seconds on a clock that stands still while the current work is paused."""
    current = _CURRENT.get()
    return jit.clock() - (current.paused_seconds if current else 0.0)
