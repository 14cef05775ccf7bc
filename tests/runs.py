"""Runs whose state a test wants to see, beside their results."""

import quietpath
from quietpath.artifacts.session import Artifacts
from quietpath.engine import local
from quietpath.engine.pricing import Pricing
from quietpath.planning.portfolio import positions_of


def pricing_of(fields, store=None):
    """With no deadline, and on the library's own cache unless another is given."""
    kind = quietpath.PortfolioRequest if "positions" in fields else quietpath.PriceRequest
    request = kind.model_validate(fields)
    return Pricing(
        positions_of(request), Artifacts(store or local.STORE, request.cache, checkpoint=lambda: None)
    )


def take_a_slice(pricing, run):
    pricing.absorb(run, pricing.simulate(run.plan, next(pricing.issue(run)), late=bool), out_of_time=False)


def finished(fields):
    """Return the run and its result."""
    pricing = pricing_of(fields)
    run = pricing.start()
    while not run.ended:
        take_a_slice(pricing, run)
    return run, pricing.result(run)
