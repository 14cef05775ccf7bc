"""Pricing in the caller's own process."""

from collections.abc import Callable

from quietpath.api.requests import Request
from quietpath.api.results import Progress, Result
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.engine.pricing import Pricing
from quietpath.numerics.jit import clock

STORE = MemoryStore(256 << 20)


def run_locally(
    request: Request, store: Store | None = None, on_progress: Callable[[Progress], None] | None = None
) -> Result:
    deadline = clock() + request.max_seconds

    def late() -> bool:
        return clock() > deadline

    def checkpoint() -> None:
        if late():
            raise out_of_time_in_training(request)

    pricing = Pricing(request, Artifacts(store or STORE, request.cache, checkpoint))
    run = pricing.start()
    for start, stop in pricing.issue(run):
        part = pricing.simulate(run.resolution, start, stop, late)
        run.train_seconds += pricing.training_seconds()
        pricing.absorb(run, part, late())
        if on_progress:
            on_progress(pricing.progress(run))
    return pricing.result(run)
