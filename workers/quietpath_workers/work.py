"""One job as one worker knows it. A task starts it, helps to train it, or simulates one of its slices."""

import gc
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from itertools import islice

from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import CompareRequest, PriceRequest, Request
from quietpath.api.results import Result
from quietpath.artifacts import records
from quietpath.artifacts.pieces import Checkpoint, Piece, alone
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.engine import repeats
from quietpath.engine.plan import Plan
from quietpath.engine.pricing import Pricing
from quietpath.engine.run import Run, Slice, Sums
from quietpath.numerics.arrays import Array
from quietpath.planning.migration import migrated_job
from quietpath.planning.portfolio import positions_of
from quietpath.quotes.requests import plain_request
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.helping import HelpersStore, SharedPieces
from quietpath_workers.records import FORMAT
from quietpath_workers.stored_requests import StoredRequest, restored
from quietpath_workers.task_records import Change, Merge, StoredRun, Task, sums_field

INLINE_SECONDS = 0.25  # a job that is done by then never becomes slices
_MOST_AHEAD = 64  # slices that are issued after one that has not come back
_KINDS: dict[str, type[Request | PortfolioRequest]] = {
    "price": PriceRequest,
    "compare": CompareRequest,
    "portfolio": PortfolioRequest,
}


class Work:
    """It keeps what it has trained from one slice to the next."""

    def __init__(self, task: Task, store: RedisStore) -> None:
        written = restored(task.request, task.assets)
        written = migrated_job(written) if task.job_format < FORMAT else written
        self.request, self._origin = plain_request(written, _KINDS[task.kind], is_checked=True)
        self.has_pieces = False  # whether its training could be shared out
        self._store = store.scoped(task.cache_scope)
        self._pieces = SharedPieces(store.link, task.job_id, task.estimator)
        with self._origin.renaming():
            self._pricing = self._pricing_with(self._store)
        self.take_up(task)

    def _pricing_with(self, store: Store) -> Pricing:
        artifacts = Artifacts(store, self.request.cache, self._checkpoint, share=self._share)
        return Pricing(positions_of(self.request, self._origin), artifacts, pausing.clock)

    def take_up(self, task: Task) -> None:
        """Make `task` the present one, and set the deadline from the time that the job has left.

        This is done at each claim, since other workers may have spent the job's time too.
        """
        self.task = task
        self._deadline = time.monotonic() + self.request.max_seconds - task.spent

    def memory_needed(self) -> float:
        """Return roughly how many bytes the present task holds."""
        return self._pricing.workshop.memory_needed

    def perform(self) -> Change | Merge:
        """Perform the present task, and return its change to the job or its merge."""
        with self._origin.renaming():
            return self._perform()

    def _perform(self) -> Change | Merge:
        if self.task.helps:
            self._pricing_with(HelpersStore(self._store)).train()
            return Change()
        if self.task.slice_number is None or self.task.is_outdated:
            change = self._start()
            return Merge(
                lambda stored: Change() if stored else change
            )  # unless a retry has stored one already
        done = self._pricing.simulate(
            records.read(Plan, self.task.training), self.task.slice_number, self._late
        )
        legs = [outcome.span.leg for outcome in done.outcomes if outcome.span.stop]
        return Merge(partial(self._merged, done, self._late()), legs)

    def _start(self) -> Change:
        pricing, began, slices = self._pricing, pausing.clock(), list[Slice]()
        if repeat := pricing.repeat():
            return self._succeeded(repeat, 0, Counter({f"cache:{repeats.KIND}:hit": 1}))
        run = pricing.start()
        while not run.ended and run.plan.stop == run.issued + 1:
            slices.append(pricing.simulate(run.plan, next(pricing.issue(run)), self._late))
            pricing.absorb(run, slices[-1], self._late())
            if pausing.clock() > began + INLINE_SECONDS + slices[0].train_seconds:
                break
        return self._advanced(run, slices)

    def _merged(self, done: Slice, is_late: bool, stored: StoredRun | None) -> Change:
        assert stored
        gc.disable()  # a run may have a million objects, which the collector would scan many times
        try:
            run = Run.read(stored.run)
            run.sums = {leg: records.read(Sums, text) for leg, text in stored.sums.items()}
        finally:
            gc.enable()
        with self._origin.renaming():  # a merge runs after `perform` has returned
            self._pricing.absorb(run, done, is_late)
            return self._advanced(run, [done])

    def _advanced(self, run: Run, slices: list[Slice]) -> Change:
        """Return the change that stores the job's result, or its state and enough slices for every worker."""
        lookups = Counter(f"cache:{kind}:{status}" for each in slices for kind, status in each.lookups)
        if run.ended:
            paths = max((leg.findings.paths for leg in run.legs if leg.findings), default=0)
            return self._succeeded(self._pricing.result(run), paths, lookups)
        is_far_ahead = run.pending and run.issued - min(run.pending) > _MOST_AHEAD + self.task.workers
        wanted = 0 if is_far_ahead else max(self.task.workers + 1 - len(run.pending), 0)
        names = [self.task.slice_name(number) for number in islice(self._pricing.issue(run), wanted)]
        fields = {sums_field(leg): records.written(sums) for leg, sums in run.sums.items()} | {
            "run": run.written(),
            "training": records.written(run.plan),
            "progress": self._pricing.progress(run).to_json(),
            "estimator": self.task.estimator,
            "restarts": str(self.task.restarts_after),
        }
        return Change(fields | self._in_this_format(), names, dict(lookups))

    def _succeeded(self, result: Result, paths: int, lookups: Counter[str]) -> Change:
        counts = {
            "paths": paths,
            "seconds:train": result.seconds.train,
            "seconds:simulate": result.seconds.simulate,
        }
        fields = {"result": self._origin.restated(result).to_json()} | self._in_this_format()
        return Change(fields, (), counts | lookups, "succeeded")

    def _in_this_format(self) -> dict[str, str]:
        """Return the fields that bring the job's record to this release's format."""
        if self.task.job_format == FORMAT:
            return {"format": str(FORMAT)}
        return {"format": str(FORMAT), "request": StoredRequest.of(self.request, self._origin).text}

    def _share(self, pieces: Mapping[str, Piece], checkpoint: Checkpoint) -> list[Array]:
        """Run the pieces of a training, with helpers unless it is a portfolio's."""
        if isinstance(self.request, PortfolioRequest):
            return alone(pieces, checkpoint)
        self.has_pieces = True
        share = self._pieces.share if self.task.workers > 1 else alone
        return share(pieces, checkpoint)

    def _checkpoint(self) -> None:
        pausing.give_way()
        if self._late():
            raise out_of_time_in_training(self.request)

    def _late(self) -> bool:
        return time.monotonic() > self._deadline
