"""One request, trained and ready to simulate. The library and the workers drive it alike."""

import math
from collections.abc import Callable, Iterator
from dataclasses import replace

from quietpath.api.requests import PriceRequest, Request
from quietpath.api.results import CacheUse, Estimate, Progress, Result
from quietpath.artifacts.identity import request_key
from quietpath.artifacts.session import Artifacts, OutOfTimeError
from quietpath.engine import report, stopping
from quietpath.engine.overtime import OvertimeError, timely_setup, within_grace
from quietpath.engine.refinement import finer_resolution, paths_to_check
from quietpath.engine.reuse import anchor, results
from quietpath.engine.reuse.anchor import Anchor
from quietpath.engine.reuse.lookup import Lookup
from quietpath.engine.run import Run, Slice
from quietpath.estimators.estimator import Estimator
from quietpath.estimators.factory import build_estimator
from quietpath.models.calibrations import Calibrations
from quietpath.numerics.jit import clock
from quietpath.numerics.moments import Accumulator
from quietpath.numerics.threads import one_thread
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.problem import resolve

_TRAINING_SHARE = 0.8  # of max_seconds, in counted time, which is seldom less than the real
_SLICE_NANOSECONDS = 4e8  # of counted cost: under a second on a slow core


def _slice_paths(estimator: Estimator, dearer: float = 1.0) -> int:
    block = estimator.block_paths
    return block * max(
        int(_SLICE_NANOSECONDS / (block * estimator.path_cost * dearer)),
        estimator.least_slice_paths // block,
        1,
    )


class Pricing:
    def __init__(
        self,
        request: Request,
        artifacts: Artifacts,
        clock: Callable[[], float] = clock,
        lookup: Lookup = Lookup(),  # noqa: B008
    ) -> None:
        """`lookup` is the search for an earlier result or an anchor, which found none that would do."""
        self.request, self._artifacts, self._clock, self._lookup = request, artifacts, clock, lookup
        self._calibrations = Calibrations(artifacts.calibration)
        if lookup.problem:
            self._calibrations = lookup.problem.model.calibrations
        self._estimators: dict[Resolution, Estimator] = {}
        self._unreported_training = lookup.seconds
        self.answered_at: int | None = None  # the paths of a run's answer, if it has gone on for an anchor
        self.unchecked_from: int | None = None  # as in the run whose slices it simulates
        self._estimator(DEFAULT_RESOLUTION)
        self.use, self.pins = artifacts.use, artifacts.pins
        self.lookups = [(kind, status) for status, _, kind in artifacts.used]

    def _estimator(self, resolution: Resolution) -> Estimator:
        """Return the estimator at a resolution, building it on first use.

        A finer one borrows no nearby artifact, so that every worker makes the same one without being told
        how.
        """
        if resolution not in self._estimators:
            artifacts = self._artifacts if resolution == DEFAULT_RESOLUTION else self._artifacts.private()
            with one_thread(), timely_setup(artifacts.checkpoint, self._clock):
                problem = self._lookup.problem if resolution == DEFAULT_RESOLUTION else None
                problem = problem or resolve(self.request, resolution, calibrations=self._calibrations)
                began = self._clock()
                problem.model.calibrate()
                self._estimators[resolution] = build_estimator(problem, artifacts, _price_alone)
            self._unreported_training += self._clock() - began
        return self._estimators[resolution]

    def training_seconds(self) -> float:
        """Return the seconds spent on training since the last call."""
        seconds, self._unreported_training = self._unreported_training, 0.0
        return seconds

    def start(self) -> Run:
        estimator = self._estimator(DEFAULT_RESOLUTION)
        wants_anchor = self._lookup.wants_anchor and results.may_reuse(self.request)
        return Run(stopping.first_target(estimator), _slice_paths(estimator), wants_anchor=wants_anchor)

    def issue(self, run: Run) -> Iterator[tuple[int, int]]:
        """Hand out the round's remaining slices, as (start, stop), for as long as the caller takes them."""
        while run.issued < run.target and not run.ended:
            self.unchecked_from = run.unchecked_from
            ends = [run.issued + run.slice_paths, run.target]
            if run.unchecked_from and run.issued < run.unchecked_from:
                ends.append(run.unchecked_from)  # since a slice is checked whole or not at all
            start, run.issued = run.issued, min(ends)
            yield start, run.issued

    def simulate(
        self, resolution: Resolution, start: int, stop: int, interrupted: Callable[[], bool]
    ) -> Slice:
        """Simulate a slice: one block if it can, and then until it is done or `interrupted`."""
        try:
            estimator = self._estimator(resolution)
        except OutOfTimeError:  # and the run has a coarser result to give
            return Slice(start, 0, Accumulator(), 0.0)
        estimator.checked_paths = self.answered_at or math.inf
        estimator.checks_steps = start < (self.unchecked_from or math.inf)
        began, accumulator, at = self._clock(), Accumulator(), start
        try:
            with one_thread(), within_grace(interrupted, self._clock):
                while at < stop and (at == start or not interrupted()):
                    count = min(estimator.block_paths, stop - at)
                    estimator.simulate(accumulator, at, count)
                    at += count
                accumulator.finish()
        except OvertimeError:  # the accumulator holds a part of a block, or is unfinished
            return Slice(start, 0, Accumulator(), self._clock() - began)
        return Slice(start, at - start, accumulator, self._clock() - began)

    def absorb(self, run: Run, part: Slice, out_of_time: bool) -> None:
        """Merge a slice and, at the end of a round, plan the next one or end the run."""
        run.take(part)
        if run.paths == run.target:
            self._end_round(run)
        if out_of_time and not run.ended:
            run.cut_short()

    def _end_round(self, run: Run) -> None:
        if run.answer:
            run.ended = True
            return
        estimator = self._estimator(run.resolution)
        finer = finer_resolution(estimator, run.accumulator, run.paths)
        target = None if finer else stopping.next_target(estimator, run.accumulator, run.paths)
        # The worker that ends the run may have had no time to train a finer one.
        if finer or (run.fallback and target):
            run.fallback = self._best_result(replace(run, out_of_time=True)).model_dump(exclude_none=True)
        if finer:
            run.slice_paths = _slice_paths(estimator, dearer=2 ** (sum(finer) - sum(run.resolution)))
            run.begin_again(finer, stopping.first_target(estimator))
            return
        if target is None and run.wants_anchor:
            target = self._sharpen(estimator, run)
        if target and not run.answer:
            blocks = math.ceil(
                paths_to_check(estimator, run.accumulator, run.paths, target) / estimator.block_paths
            )
            run.unchecked_from = run.paths + blocks * estimator.block_paths
        run.target, run.ended, run.slice_paths = target or run.target, target is None, _slice_paths(estimator)

    def _sharpen(self, estimator: Estimator, run: Run) -> int | None:
        """Return the path count at which one more round would end to sharpen an anchor, or None.

        If the run is to leave an anchor, its reply is fixed as it stands now, as it would be with the cache
        off.
        """
        paths = anchor.paths_for_anchor(estimator, run.accumulator, run.paths)
        if paths is None or not (answer := report.result(estimator, run, self.use)).converged:
            return None
        run.answer, self.answered_at = answer.model_dump(exclude_none=True), run.paths
        return stopping.rounded_up(paths) if paths > run.paths else None

    def progress(self, run: Run) -> Progress:
        if run.paths and run.resolution in self._estimators:
            return report.progress(self._estimators[run.resolution], run)
        return Progress(fraction=0.0, paths=0, price=(run.fallback or {}).get("price"))

    def result(self, run: Run) -> Result:
        """Return the result of a run that has ended. Cache a costly one of `auto`, with any anchor."""
        result, estimator = self._best_result(run), self._estimators.get(run.resolution)
        is_whole = result.converged and results.may_reuse(self.request)
        if not (is_whole and estimator and anchor.is_costly(estimator, result.paths)):
            return result
        key = request_key(results.KIND, self.request)
        if run.answer and (place := anchor.place_of(estimator.problem)):
            with one_thread():
                kept = Anchor.of(estimator, run.accumulator, run.paths, result, place)
            self._artifacts.store.put(kept.to_artifact(), place)
            key = kept.key
        if result.cache.status != "nearby":  # which must still say that its bits depend on a neighbour
            result.cache = CacheUse(status="miss", artifact=key)
        results.keep(self.request, result, self._artifacts.store)
        return result

    def _best_result(self, run: Run) -> Result:
        """Return the run's fixed answer if it has one, or else its result with the narrowest interval.

        If the time ran out soon after a refinement, the coarser result may still be the sharper one.
        """
        if run.answer:
            return Result.model_validate(run.answer | {"seconds": report.seconds(run)})
        found = []
        if run.paths and run.resolution in self._estimators:
            found.append(report.result(self._estimators[run.resolution], run, self.use))
        if run.out_of_time and run.fallback:
            found.append(Result.model_validate(run.fallback | {"seconds": report.seconds(run)}))
        if not found:
            message = f"{self.request.max_seconds:g} s ran out before the first paths were done; allow more"
            raise OutOfTimeError.at("max_seconds", message)
        return min(found, key=_interval_width)


def _price_alone(request: PriceRequest, artifacts: Artifacts) -> Estimate:
    """Return the price of a request that is run as a part of another's training.

    Its work is capped by counted cost and not by the clock, so that it repeats to the bit.
    """
    pricing = Pricing(request, artifacts, lookup=Lookup(wants_anchor=False))
    run, work_left = pricing.start(), _TRAINING_SHARE * request.max_seconds * 1e9
    for start, stop in pricing.issue(run):
        artifacts.checkpoint()
        part = pricing.simulate(run.resolution, start, stop, lambda: False)
        work_left -= _SLICE_NANOSECONDS * part.paths / run.slice_paths
        pricing.absorb(run, part, out_of_time=work_left < 0 or not part.paths)
    price = pricing._best_result(run).price
    assert price
    return price


def _interval_width(result: Result) -> float:
    low, high = result.price.interval if result.price else (0.0, 0.0)
    return high - low
