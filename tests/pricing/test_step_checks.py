"""How many of a run's paths the check on its steps takes."""

import pytest

from quietpath.api.requests import PriceRequest
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts
from quietpath.engine.pricing import Pricing
from tests.support import heston, product

PATHS = 1 << 17


def checked_share(contract, **options):
    """Return the share of the paths that were checked, and the noise of that over the price's error."""
    given = {"model": heston(), "product": contract, "paths": PATHS, "cache": "off"}
    request = PriceRequest.model_validate(given | options)
    pricing = Pricing(request, Artifacts(MemoryStore(1 << 20), request.cache, lambda: None))
    run = pricing.start()
    for start, stop in pricing.issue(run):
        pricing.absorb(run, pricing.simulate(run.resolution, start, stop, lambda: False), out_of_time=False)
    estimator = pricing._estimator(run.resolution)
    share = run.accumulator["price/steps"].count.sum() / PATHS
    return (
        share,
        share * estimator.step_check.cost / estimator.step_check.share,
        estimator.step_check_noise(run.accumulator),
    )


@pytest.mark.parametrize("contract", [product("vanilla"), product("digital")], ids=["quiet", "a jump"])
def test_a_check_with_little_noise_costs_little(contract):
    share, cost, noise = checked_share(contract, technique="plain", steps_per_year=32)
    assert share >= 1 / 16 and cost <= 0.15 and noise < 1.5


def test_a_check_that_is_noisy_beside_the_estimate_takes_every_path():
    """Conditioning and Sobol points leave less of the price than they do of its change between grids."""
    share, _, _ = checked_share(product("vanilla"), technique="cmc", sampler="sobol", steps_per_year=4)
    assert share == 1
