"""How many of a run's paths the check on its steps takes."""

import pytest

from tests.runs import finished
from tests.support import heston, product

PATHS = 1 << 17


def checked_share(contract, **options):
    """Return the share of the paths that were checked, and the noise of that over the price's error."""
    given = {"model": heston(), "product": contract, "paths": PATHS, "cache": "off"}
    run, _ = finished(given | options)
    [leg] = run.legs
    share, price = run.sums[0].moments["price/steps"].count.sum() / PATHS, leg.findings.total["price"]
    cost = leg.checked_paths / PATHS * leg.findings.pace.step_check_cost
    return share, cost, price.parts["steps"].errors.item() / price.value.errors.item()


@pytest.mark.parametrize("contract", [product("vanilla"), product("digital")], ids=["quiet", "a jump"])
def test_a_check_with_little_noise_costs_little(contract):
    share, cost, noise = checked_share(contract, technique="plain", steps_per_year=32)
    assert share >= 1 / 16 and cost <= 0.15 and noise < 1.5


def test_a_check_that_is_noisy_beside_the_estimate_takes_every_path():
    """Conditioning and Sobol points leave less of the price than they do of its change between grids."""
    share, _, _ = checked_share(product("vanilla"), technique="cmc", sampler="sobol", steps_per_year=4)
    assert share == 1
