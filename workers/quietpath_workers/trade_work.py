"""The work of one task of a price or a comparison: start it, help with its training, or simulate a slice."""

import json
import math
from collections import Counter
from collections.abc import Mapping
from itertools import islice

from quietpath.api.requests import CompareRequest, PriceRequest, Request
from quietpath.api.results import CacheUse
from quietpath.artifacts.pieces import Checkpoint, Piece, alone
from quietpath.engine.pricing import Pricing
from quietpath.engine.reuse.lookup import look_up
from quietpath.engine.run import Run
from quietpath.numerics.arrays import Array
from quietpath.planning.admission import memory_needed
from quietpath.planning.resolution import DEFAULT_RESOLUTION, Resolution
from quietpath.planning.timeline import build_timeline
from quietpath_workers import pausing
from quietpath_workers.cache import RedisStore
from quietpath_workers.helping import HelpersStore, SharedPieces
from quietpath_workers.task_records import Change, Merge, Task
from quietpath_workers.work import INLINE_SECONDS, Work


class TradeWork(Work):
    """It keeps what it has trained from one slice to the next."""

    request: Request

    def __init__(self, task: Task, store: RedisStore) -> None:
        super().__init__(task, store, CompareRequest if task.kind == "compare" else PriceRequest)
        self._pieces = SharedPieces(store.link, task.job_id, task.estimator)
        self._pricing: Pricing | None = None
        self._memory: dict[Resolution, float] = {}

    def memory_needed(self) -> float:
        resolution = self.task.resolution or DEFAULT_RESOLUTION
        if resolution not in self._memory:
            self._memory[resolution] = memory_needed(build_timeline(self.request, resolution))
        return self._memory[resolution]

    def perform(self) -> Change | Merge:
        if self.task.helps:
            Pricing(self.request, self.artifacts(HelpersStore(self._store), self._share), pausing.clock)
            return Change()
        if self.task.paths is None or self.task.is_outdated:
            return self.unless_started(self._start())
        return self._simulate(self._trained(), *self.task.paths)

    def _start(self) -> Change:
        artifacts = self.artifacts(self._store, self._share)
        lookup = look_up(self.request, artifacts, self._late, pausing.clock)
        if lookup.result:
            change = self.succeeded(lookup.result)
            change.counts[f"cache:{lookup.kind}:{lookup.result.cache.status}"] = 1
            return change

        self._pricing = pricing = Pricing(self.request, artifacts, pausing.clock, lookup)
        run, began = pricing.start(), pausing.clock()
        run.train_seconds = pricing.training_seconds()
        while not run.ended and run.target - run.issued <= run.slice_paths and not any(run.resolution):
            part = pricing.simulate(run.resolution, *next(pricing.issue(run)), self._late)
            pricing.absorb(run, part, self._late())
            if pausing.clock() > began + INLINE_SECONDS:
                break
        change = self._advance(pricing, run)
        change.counts.update(Counter(f"cache:{kind}:{status}" for kind, status in pricing.lookups))
        return change

    def _simulate(self, pricing: Pricing, start: int, stop: int) -> Merge:
        resolution = self.task.resolution or DEFAULT_RESOLUTION
        part = pricing.simulate(resolution, start, stop, self._late)
        train_seconds, is_late = pricing.training_seconds(), self._late()

        def merge(stored: bytes | None) -> Change:
            run = Run.from_json(self.read_run(stored))
            run.train_seconds += train_seconds
            if resolution == run.resolution:  # or else the run has begun again since it was issued
                pricing.absorb(run, part, is_late)
            return self._advance(pricing, run)

        return merge

    def _advance(self, pricing: Pricing, run: Run) -> Change:
        """Return the change that stores the job's result, or its state and enough slices for every worker."""
        if run.ended:
            return self.succeeded(pricing.result(run), run.paths)
        in_flight = math.ceil((run.issued - run.paths) / run.slice_paths) - len(run.waiting)
        issued = islice(pricing.issue(run), self.room_for_slices(in_flight, len(run.waiting)))
        slices = [self.task.slice_name(*edges, run.resolution) for edges in issued]
        answered_at = run.answer and run.answer["paths"]
        training = {"pins": pricing.pins, "use": pricing.use.model_dump(), "answered_at": answered_at}
        training["unchecked_from"] = run.unchecked_from
        return self.going_on(run.to_json(), pricing.progress(run), training, slices)

    def _trained(self) -> Pricing:
        """Return the job's pricing, built with the very artifacts of the job's first worker."""
        training = json.loads(self.task.training)
        if not (self._pricing and json.dumps(self._pricing.pins) == json.dumps(training["pins"])):
            self._is_rebuilding = True
            artifacts = self.artifacts(self._store, self._share)
            artifacts.pins = training["pins"]
            self._pricing = Pricing(self.request, artifacts, pausing.clock)
            self._is_rebuilding = False  # a finer resolution may be trained later, and can be done without
        self._pricing.use = CacheUse(**training["use"])
        self._pricing.answered_at = training["answered_at"]
        self._pricing.unchecked_from = training["unchecked_from"]
        return self._pricing

    def _share(self, pieces: Mapping[str, Piece], checkpoint: Checkpoint) -> list[Array]:
        self.has_pieces = True
        share = self._pieces.share if self.task.workers > 1 else alone
        return share(pieces, checkpoint)
