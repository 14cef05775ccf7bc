"""One request, trained and ready to simulate. The library and the workers drive it alike."""

import functools
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import replace

from threadpoolctl import ThreadpoolController

from quietpath.api.requests import Request
from quietpath.api.results import Progress, Result
from quietpath.artifacts.session import Artifacts, OutOfTimeError
from quietpath.engine import report, stopping
from quietpath.engine.refinement import finer_resolution
from quietpath.engine.run import Run, Slice
from quietpath.estimators.estimator import Estimator
from quietpath.estimators.factory import build_estimator
from quietpath.models.calibrations import Calibrations
from quietpath.numerics.jit import clock
from quietpath.numerics.moments import Tally
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.problem import resolve

_SLICE_NANOSECONDS = 4e8  # of counted cost: under a second on a slow core


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()


def _one_thread() -> AbstractContextManager[object]:
    """BLAS sums in another order on more threads, which would change the last bits."""
    return _thread_pools().limit(limits=1)


def _slice_paths(estimator: Estimator, dearer: float = 1.0) -> int:
    block = estimator.block_paths
    return block * max(
        int(_SLICE_NANOSECONDS / (block * estimator.path_cost * dearer)),
        estimator.least_slice_paths // block,
        1,
    )


class Pricing:
    def __init__(self, request: Request, artifacts: Artifacts, clock: Callable[[], float] = clock) -> None:
        self.request, self._artifacts, self._clock = request, artifacts, clock
        self._calibrations = Calibrations(artifacts.calibration)
        self._estimators: dict[Resolution, Estimator] = {}
        self._unreported_training = 0.0  # seconds
        self._estimator(DEFAULT_RESOLUTION)
        self.use, self.pins = artifacts.use, artifacts.pins
        self.lookups = [(kind, status) for status, _, kind in artifacts.used]

    def _estimator(self, resolution: Resolution) -> Estimator:
        """A finer one borrows nothing, so that every worker makes the same one without being told how."""
        if resolution not in self._estimators:
            artifacts = self._artifacts if resolution == DEFAULT_RESOLUTION else self._artifacts.private()
            with _one_thread():
                problem = resolve(self.request, resolution, calibrations=self._calibrations)
                began = self._clock()
                problem.model.calibrate()
                self._estimators[resolution] = build_estimator(problem, artifacts)
            self._unreported_training += self._clock() - began
        return self._estimators[resolution]

    def training_seconds(self) -> float:
        """Since this was last asked."""
        seconds, self._unreported_training = self._unreported_training, 0.0
        return seconds

    def start(self) -> Run:
        estimator = self._estimator(DEFAULT_RESOLUTION)
        return Run(stopping.first_target(estimator), _slice_paths(estimator))

    @property
    def continues_format_1(self) -> bool:
        return self._estimator(DEFAULT_RESOLUTION).continues_format_1

    def resume(self, run: Run) -> None:
        """Migrates a run of an earlier job format. Its paths stay if they estimate what new ones would."""
        if not run.slice_paths:
            fresh = self.start()
            run.slice_paths = fresh.slice_paths
            if not self.continues_format_1:
                run.begin_again(DEFAULT_RESOLUTION, fresh.target)
        elif run.has_earlier_greeks and self.request.risks:
            fresh = self.start()
            run.slice_paths = fresh.slice_paths
            run.begin_again(DEFAULT_RESOLUTION, fresh.target)
        run.has_earlier_greeks = False

    def issue(self, run: Run) -> Iterator[tuple[int, int]]:
        """Hand out the round's remaining slices, as (start, stop), for as long as the caller takes them."""
        while run.issued < run.target and not run.ended:
            start, run.issued = run.issued, min(run.issued + run.slice_paths, run.target)
            yield start, run.issued

    def simulate(
        self, resolution: Resolution, start: int, stop: int, interrupted: Callable[[], bool]
    ) -> Slice:
        """Simulate a slice: at least one block, and then until it is done or `interrupted`."""
        try:
            estimator = self._estimator(resolution)
        except OutOfTimeError:  # and the run has a coarser result to give
            return Slice(start, 0, Tally(), 0.0)
        began, tally, at = self._clock(), Tally(), start
        with _one_thread():
            while at < stop and (at == start or not interrupted()):
                count = min(estimator.block_paths, stop - at)
                estimator.simulate(tally, at, count)
                at += count
            tally.finish()
        return Slice(start, at - start, tally, self._clock() - began)

    def absorb(self, run: Run, part: Slice, out_of_time: bool) -> None:
        """Merge a slice and, at the end of a round, plan the next one or end the run."""
        run.take(part)
        if run.paths == run.target:
            self._end_round(run)
        if out_of_time and not run.ended:
            run.cut_short()

    def _end_round(self, run: Run) -> None:
        estimator = self._estimator(run.resolution)
        finer = finer_resolution(estimator, run.tally, run.paths)
        target = None if finer else stopping.next_target(estimator, run.tally, run.paths)
        # The worker that ends the run may have had no time to train a finer one.
        if finer or (run.fallback and target):
            run.fallback = self.result(replace(run, out_of_time=True)).model_dump(exclude_none=True)
        if finer:
            run.slice_paths = _slice_paths(estimator, dearer=2 ** (sum(finer) - sum(run.resolution)))
            run.begin_again(finer, stopping.first_target(estimator))
            return
        run.target, run.ended, run.slice_paths = target or run.target, target is None, _slice_paths(estimator)

    def progress(self, run: Run) -> Progress:
        if run.paths and run.resolution in self._estimators:
            return report.progress(self._estimators[run.resolution], run)
        return Progress(fraction=0.0, paths=0, price=(run.fallback or {}).get("price"))

    def result(self, run: Run) -> Result:
        """If the time ran out soon after a refinement, the coarser result may still be the sharper one."""
        results = []
        if run.paths and run.resolution in self._estimators:
            results.append(report.result(self._estimators[run.resolution], run, self.use))
        if run.out_of_time and run.fallback:
            results.append(Result.model_validate(run.fallback | {"seconds": report.seconds(run)}))
        return min(results, key=_interval_width)


def _interval_width(result: Result) -> float:
    low, high = result.price.interval if result.price else (0.0, 0.0)
    return high - low
