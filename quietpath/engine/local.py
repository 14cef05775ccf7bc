"""Pricing in the caller's own process."""

from collections.abc import Callable

from quietpath.api.calibration import Calibration
from quietpath.api.results import Progress, Result
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts, out_of_time_in_training
from quietpath.artifacts.store import Store
from quietpath.calibration.calibrate import calibrate, out_of_time_in_a_fit
from quietpath.engine.pricing import Pricing
from quietpath.models.calibrations import Calibrations
from quietpath.numerics.jit import clock
from quietpath.planning.positions import Positions
from quietpath.quotes.calibration import QuotesToFit

STORE = MemoryStore(256 << 20)


def run_locally(
    positions: Positions,
    store: Store | None = None,
    on_progress: Callable[[Progress], None] | None = None,
) -> Result:
    request = positions.request
    deadline = clock() + request.max_seconds

    def late() -> bool:
        return clock() > deadline

    def checkpoint() -> None:
        if late():
            raise out_of_time_in_training(request)

    pricing = Pricing(positions, Artifacts(store or STORE, request.cache, checkpoint), clock)
    with positions.origin.renaming():
        return positions.origin.restated(pricing.repeat() or _run(pricing, late, on_progress))


def _run(
    pricing: Pricing, late: Callable[[], bool], on_progress: Callable[[Progress], None] | None
) -> Result:
    run = pricing.start()
    for number in pricing.issue(run):
        pricing.absorb(run, pricing.simulate(run.plan, number, late), late())
        if on_progress:
            on_progress(pricing.progress(run))
    return pricing.result(run)


def calibrate_locally(quotes: QuotesToFit) -> Calibration:
    deadline = clock() + quotes.request.max_seconds

    def checkpoint() -> None:
        if clock() > deadline:
            raise out_of_time_in_a_fit(quotes)

    return calibrate(
        quotes, Calibrations(Artifacts(STORE, quotes.request.cache, checkpoint).calibration), checkpoint
    )
