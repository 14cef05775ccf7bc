"""What a worker does with its turn: start a job, or simulate one slice of it."""

import json
import math
import threading
import time
from collections import Counter, OrderedDict
from collections.abc import Callable
from itertools import islice
from typing import ClassVar

from quietpath.api.errors import QuietpathError
from quietpath.api.requests import CompareRequest, PriceRequest
from quietpath.api.results import CacheUse
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.engine.pricing import Pricing
from quietpath.engine.run import Run
from quietpath.planning.resolution import DEFAULT_RESOLUTION
from quietpath_workers.jobs import FORMAT, REDIS_TROUBLE, Change, JobStore
from quietpath_workers.leases import Leases, Task
from quietpath_workers.logs import event, log

_INLINE_SECONDS = 0.25  # a job that is done by then never becomes slices
_JOBS_REMEMBERED = 16
_MOST_WAITING = 64  # slices that have finished ahead of a slow one


class _Interrupted(Exception):
    """The job was cancelled, or the worker is shutting down, during training."""


def take_turn() -> None:
    """The one function that rq may call."""
    Runner.current.take_turn()


class Runner:
    current: ClassVar["Runner"]

    def __init__(self, jobs: JobStore, store: Store, draining: Callable[[], bool]) -> None:
        self.jobs, self.leases, self.store, self.draining = jobs, Leases(jobs), store, draining
        self.task: Task | None = None
        self.unwanted = threading.Event()  # set by the heartbeat when the task's job has ended
        self.deadline = 0.0
        self._trained: OrderedDict[str, Pricing] = OrderedDict()

    def take_turn(self) -> None:
        if (task := self.leases.claim()) is None:
            return
        self.unwanted.clear()
        self.task = task
        try:
            self._work(task)
        except _Interrupted:
            self.leases.hand_back(task)
        except QuietpathError as error:
            self._fail(task, error)
        except Exception:
            log.exception("job failed", extra={"fields": {"job_id": task.job_id}})
            self._fail(task, QuietpathError("The pricer failed on this request; the worker's log says how."))
        finally:
            self.task = None

    def _work(self, task: Task) -> None:
        pricing = self._pricing(task)
        if task.paths is None:
            self._start(task, pricing)
            return
        resolution = task.resolution
        if resolution is None and pricing.continues_format_1:
            resolution = DEFAULT_RESOLUTION
        part = None if resolution is None else pricing.simulate(resolution, *task.paths, self._should_stop)
        train_seconds = pricing.training_seconds()

        def merge(stored: bytes | None) -> Change:
            run = Run.from_json(json.loads(stored or b""))
            run.train_seconds += train_seconds
            pricing.resume(run)
            if part and resolution == run.resolution:  # or else the run has begun again since it was issued
                pricing.absorb(run, part, self._late())
            return self._advance(task, pricing, run)

        self._commit(task, merge)

    def _start(self, task: Task, pricing: Pricing) -> None:
        run, began = pricing.start(), time.monotonic()
        run.train_seconds = pricing.training_seconds()
        while not run.ended and run.target - run.issued <= run.slice_paths and not any(run.resolution):
            part = pricing.simulate(run.resolution, *next(pricing.issue(run)), self._should_stop)
            pricing.absorb(run, part, self._should_stop())
            if time.monotonic() > began + _INLINE_SECONDS:
                break
        change = self._advance(task, pricing, run)
        change.counts.update(Counter(f"cache:{kind}:{status}" for kind, status in pricing.lookups))
        if not run.ended:
            change.fields["training"] = json.dumps({"pins": pricing.pins, "use": pricing.use.model_dump()})
        self._commit(task, lambda stored: None if stored else change)  # or a twin of this task came first

    def _advance(self, task: Task, pricing: Pricing, run: Run) -> Change:
        """The job's result, or its state and enough further slices to keep every worker busy."""
        if run.ended:
            result = pricing.result(run)
            counts = {
                "paths": run.paths,
                "seconds:train": run.train_seconds,
                "seconds:simulate": run.simulate_seconds,
            }
            return Change({"status": "succeeded", "result": result.to_json()}, counts=counts)
        in_flight = math.ceil((run.issued - run.paths) / run.slice_paths) - len(run.waiting)
        room = 0 if len(run.waiting) > _MOST_WAITING else max(task.workers + 1 - in_flight, 0)
        slices = [(*edges, *run.resolution) for edges in islice(pricing.issue(run), room)]
        fields = {"format": str(FORMAT), "run": json.dumps(run.to_json())}
        return Change(fields | {"progress": pricing.progress(run).to_json()}, slices)

    def _pricing(self, task: Task) -> Pricing:
        """The job, trained."""
        if not task.readable:
            raise QuietpathError(
                "This job was stored by a later release than the worker's; upgrade the workers."
            )
        request = (CompareRequest if task.kind == "compare" else PriceRequest).model_validate_json(
            task.request
        )
        self.deadline = time.monotonic() + request.max_seconds - task.age
        training = json.loads(task.training or "{}")
        known = self._trained.get(task.job_id)
        if known and training and json.dumps(known.pins) == json.dumps(training["pins"]):
            self._trained.move_to_end(task.job_id)
            return known

        is_rebuilding = bool(training)  # what the first worker trained, without which there is no result

        def checkpoint() -> None:
            if self.unwanted.is_set() or self.draining():
                raise _Interrupted
            if self._late() and not is_rebuilding:
                raise out_of_time_in_training(request)

        pricing = Pricing(request, Artifacts(self.store, request.cache, checkpoint, training.get("pins", {})))
        is_rebuilding = False  # a finer resolution may be trained later, and can be done without
        if training:
            pricing.use = CacheUse(**training["use"])
        self._trained[task.job_id] = pricing
        if len(self._trained) > _JOBS_REMEMBERED:
            self._trained.popitem(last=False)
        return pricing

    def _late(self) -> bool:
        return time.monotonic() > self.deadline

    def _should_stop(self) -> bool:
        return self._late() or self.unwanted.is_set()

    def _fail(self, task: Task, error: QuietpathError) -> None:
        self._commit(task, lambda _: Change.failure(error))

    def _commit(self, task: Task, decide: Callable[[bytes | None], Change | None]) -> None:
        """Store the outcome, waiting for Redis if it is away."""
        while True:
            try:
                change = self.jobs.update(task.job_id, decide, task.name)
                break
            except REDIS_TROUBLE:
                if self.draining():
                    return
                time.sleep(0.25)
        if change is None or "status" in change.fields:
            self._trained.pop(task.job_id, None)
        if change and "status" in change.fields:
            event(f"job {change.fields['status']}", job_id=task.job_id)
