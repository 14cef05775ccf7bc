"""One request, trained and ready to simulate. The library and the workers drive it alike."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager

from threadpoolctl import ThreadpoolController

from quietpath.api.requests import Request
from quietpath.api.results import Progress, Result
from quietpath.artifacts.session import Artifacts
from quietpath.engine import report, stopping
from quietpath.engine.run import Run, Slice
from quietpath.estimators.factory import build_estimator
from quietpath.numerics.jit import clock
from quietpath.numerics.moments import Tally
from quietpath.problem import resolve

_SLICE_NANOSECONDS = 4e8  # of counted cost: under a second on a slow core


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[object]:
    """BLAS sums in another order on more threads, which would change the last bits."""
    return _thread_pools().limit(limits=1)


class Pricing:
    def __init__(self, request: Request, artifacts: Artifacts) -> None:
        with _one_thread():
            problem = resolve(request)
            began = clock()
            self.estimator = build_estimator(problem, artifacts)
        self.use, self.pins = artifacts.use, artifacts.pins
        self.lookups = [(kind, status) for status, _, kind in artifacts.used]
        self.train_seconds = clock() - began
        block = self.estimator.block_paths
        self.slice_paths = block * max(int(_SLICE_NANOSECONDS / (block * self.estimator.path_cost)), 1)

    def start(self) -> Run:
        return Run(stopping.first_target(self.estimator), train_seconds=self.train_seconds)

    def issue(self, run: Run) -> Iterator[tuple[int, int]]:
        """Hand out the round's remaining slices, as (start, stop), for as long as the caller takes them."""
        while run.issued < run.target and not run.ended:
            start, run.issued = run.issued, min(run.issued + self.slice_paths, run.target)
            yield start, run.issued

    def simulate(self, start: int, stop: int, interrupted: Callable[[], bool]) -> Slice:
        """Simulate a slice: at least one block, and then until it is done or `interrupted`."""
        began, tally, at = clock(), Tally(), start
        with _one_thread():
            while at < stop and (at == start or not interrupted()):
                count = min(self.estimator.block_paths, stop - at)
                self.estimator.simulate(tally, at, count)
                at += count
        return Slice(start, at - start, tally, clock() - began)

    def absorb(self, run: Run, part: Slice, out_of_time: bool) -> None:
        """Merge a slice and, at the end of a round, plan the next one or end the run."""
        run.take(part)
        if run.paths == run.target:
            target = stopping.next_target(self.estimator, run.tally, run.paths)
            run.target, run.ended = target or run.target, target is None
        if out_of_time and not run.ended:
            run.cut_short()

    def progress(self, run: Run) -> Progress:
        return report.progress(self.estimator, run)

    def result(self, run: Run) -> Result:
        return report.result(self.estimator, run, self.use)
