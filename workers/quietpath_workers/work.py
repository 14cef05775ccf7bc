"""The work of one task: start a job, help with its training, or simulate one slice of it."""

import json
import math
import time
from collections import Counter
from collections.abc import Mapping
from itertools import islice

from quietpath.api.errors import QuietpathError
from quietpath.api.requests import CompareRequest, PriceRequest, Request
from quietpath.api.results import CacheUse
from quietpath.artifacts.pieces import Checkpoint, Piece, alone
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.engine.pricing import Pricing
from quietpath.engine.run import Run
from quietpath.numerics.arrays import Array
from quietpath.planning.resolution import DEFAULT_RESOLUTION
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.helping import HelpersStore, SharedPieces
from quietpath_workers.leases import Change, Merge, Task
from quietpath_workers.records import FORMAT

_INLINE_SECONDS = 0.25  # a job that is done by then never becomes slices
_MOST_WAITING = 64  # slices that have finished ahead of a slow one


class JobWork:
    """One job as one worker knows it. It keeps what it has trained from one slice to the next."""

    def __init__(self, task: Task, store: RedisStore) -> None:
        if not task.readable:
            raise QuietpathError(
                "This job was stored by a later release than the worker's; upgrade the workers."
            )
        kind = CompareRequest if task.kind == "compare" else PriceRequest
        self.request: Request = kind.model_validate_json(task.request)
        self.has_pieces = False  # whether its training could be shared out
        self._store, self._pieces = store.scoped(task.cache_scope), SharedPieces(store.link, task.job_id)
        self._pricing: Pricing | None = None
        self._is_rebuilding = False  # what the first worker trained, without which there is no result
        self.take_up(task)

    def take_up(self, task: Task) -> None:
        """At each claim, since other workers may have spent the job's time too."""
        self.task = task
        self._deadline = time.monotonic() + self.request.max_seconds - task.spent

    def perform(self) -> Change | Merge:
        if self.task.helps:
            self._train(HelpersStore(self._store), {})
            return Change()
        if self.task.paths is None:
            return self._start(self._trained())
        return self._simulate(self._trained(), *self.task.paths)

    def _start(self, pricing: Pricing) -> Merge:
        run, began = pricing.start(), pausing.clock()
        run.train_seconds = pricing.training_seconds()
        while not run.ended and run.target - run.issued <= run.slice_paths and not any(run.resolution):
            part = pricing.simulate(run.resolution, *next(pricing.issue(run)), self._late)
            pricing.absorb(run, part, self._late())
            if pausing.clock() > began + _INLINE_SECONDS:
                break
        change = self._advance(pricing, run)
        change.counts.update(Counter(f"cache:{kind}:{status}" for kind, status in pricing.lookups))
        if not run.ended:
            change.fields["training"] = json.dumps({"pins": pricing.pins, "use": pricing.use.model_dump()})
        return lambda stored: Change() if stored else change  # a retry of this task may have come first

    def _simulate(self, pricing: Pricing, start: int, stop: int) -> Merge:
        resolution = self.task.resolution
        if resolution is None and pricing.continues_format_1:
            resolution = DEFAULT_RESOLUTION
        if self.task.is_of_format_2 and self.request.risks:  # its run begins again
            resolution = None
        part = None if resolution is None else pricing.simulate(resolution, start, stop, self._late)
        train_seconds, is_late = pricing.training_seconds(), self._late()

        def merge(stored: bytes | None) -> Change:
            run = Run.from_json(json.loads(stored or b""))
            run.train_seconds += train_seconds
            pricing.resume(run)
            if part and resolution == run.resolution:  # or else the run has begun again since it was issued
                pricing.absorb(run, part, is_late)
            return self._advance(pricing, run)

        return merge

    def _advance(self, pricing: Pricing, run: Run) -> Change:
        """The job's result, or its state and enough further slices to keep every worker busy."""
        written_by = {"format": str(FORMAT)}
        if run.ended:
            counts = {
                "paths": run.paths,
                "seconds:train": run.train_seconds,
                "seconds:simulate": run.simulate_seconds,
            }
            return Change(written_by | {"result": pricing.result(run).to_json()}, (), counts, "succeeded")
        in_flight = math.ceil((run.issued - run.paths) / run.slice_paths) - len(run.waiting)
        room = 0 if len(run.waiting) > _MOST_WAITING else max(self.task.workers + 1 - in_flight, 0)
        slices = [self.task.slice_name(*edges, run.resolution) for edges in islice(pricing.issue(run), room)]
        state = {"run": json.dumps(run.to_json()), "progress": pricing.progress(run).to_json()}
        return Change(written_by | state, slices)

    def _trained(self) -> Pricing:
        """With the very artifacts of the job's first worker, if there has been one."""
        training = json.loads(self.task.training or "{}")
        if not (
            self._pricing and training and json.dumps(self._pricing.pins) == json.dumps(training["pins"])
        ):
            self._is_rebuilding = bool(training)
            self._pricing = self._train(self._store, training.get("pins", {}))
            self._is_rebuilding = False  # a finer resolution may be trained later, and can be done without
        if training:
            self._pricing.use = CacheUse(**training["use"])
        return self._pricing

    def _train(self, store: Store, pins: dict) -> Pricing:
        artifacts = Artifacts(store, self.request.cache, self._checkpoint, pins, self._share)
        return Pricing(self.request, artifacts, pausing.clock)

    def _share(self, pieces: Mapping[str, Piece], checkpoint: Checkpoint) -> list[Array]:
        self.has_pieces = True
        share = self._pieces.share if self.task.workers > 1 else alone
        return share(pieces, checkpoint)

    def _checkpoint(self) -> None:
        pausing.give_way()
        if self._late() and not self._is_rebuilding:
            raise out_of_time_in_training(self.request)

    def _late(self) -> bool:
        return time.monotonic() > self._deadline
