"""Pricing in the caller's own process."""

from collections.abc import Callable

from quietpath.api.portfolio import PortfolioRequest
from quietpath.api.requests import Instructions, Request
from quietpath.api.results import Progress, Result
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.engine.portfolio.pricing import PortfolioPricing
from quietpath.engine.pricing import Pricing
from quietpath.engine.reuse.lookup import look_up
from quietpath.numerics.jit import clock

STORE = MemoryStore(256 << 20)


def _with_deadline(request: Instructions, store: Store | None) -> tuple[Artifacts, Callable[[], bool]]:
    """Return the request's artifacts, and a function that says whether its time is up."""
    deadline = clock() + request.max_seconds

    def late() -> bool:
        return clock() > deadline

    def checkpoint() -> None:
        if late():
            raise out_of_time_in_training(request)

    return Artifacts(store or STORE, request.cache, checkpoint), late


def run_locally(
    request: Request, store: Store | None = None, on_progress: Callable[[Progress], None] | None = None
) -> Result:
    artifacts, late = _with_deadline(request, store)
    lookup = look_up(request, artifacts, late, clock)
    if lookup.result:
        return lookup.result
    pricing = Pricing(request, artifacts, clock, lookup)
    run = pricing.start()
    for start, stop in pricing.issue(run):
        part = pricing.simulate(run.resolution, start, stop, late)
        run.train_seconds += pricing.training_seconds()
        pricing.absorb(run, part, late())
        if on_progress:
            on_progress(pricing.progress(run))
    return pricing.result(run)


def run_portfolio(request: PortfolioRequest) -> Result:
    artifacts, late = _with_deadline(request, None)
    pricing = PortfolioPricing(request, artifacts, clock)
    run = pricing.start()
    for number in pricing.issue(run):
        part = pricing.simulate(run.plan, number, late)
        pricing.absorb(run, part, late())
    return pricing.result(run)
