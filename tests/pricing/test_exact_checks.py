"""Checks with no sampling noise, which a model joins through its specimens."""

import numpy as np
import pytest
from scipy.special import ndtri
from scipy.stats import qmc

import quietpath
from quietpath.planning.catalogue import specimens
from quietpath.problem import resolve
from tests.sweep.inputs import inputs_of, moved

SPECIMENS = {
    f"{request['model']['type']}, {variant}": request
    for variant, request in specimens()
    if request["product"].get("exercise", "european") == "european"
}


def specimens_of(*variants):
    return [name for name in SPECIMENS if name.partition(", ")[2] in variants]


@pytest.mark.parametrize(
    "name",
    [name for name in specimens_of("asian, cash dividends", "basket, max") if "local_volatility" not in name],
)
def test_the_sweep_is_the_slope_of_the_price_on_the_same_paths(name):
    """A jump's intensity acts through a likelihood ratio, and so has no slope on fixed paths.

    On a surface the two differ by up to about 1%, so test_adjoints.py compares them within their noise.
    """
    request = SPECIMENS[name] | {"technique": "plain", "paths": 128, "steps_per_year": 8}
    swept = quietpath.price(request | {"sensitivities": True}).sensitivities
    for field in sorted(inputs_of(request["model"]).keys() - {"model.jump_intensity"}):
        up, down = (
            quietpath.price(request | {"model": moved(request["model"], field, step)}).price.value
            for step in (1e-6, -1e-6)
        )
        assert swept[field].method == "adjoint"
        assert swept[field].value == pytest.approx((up - down) / 2e-6, rel=1e-5, abs=1e-5), field


def quadrature(factors):
    """Return one step's draws, [row, node], and their weights.

    The spot's draw takes Gauss and Hermite's rule. A factor may jump or bend, so it takes an even net.
    """
    count = 2**16 if factors else 1
    net = ndtri(qmc.Sobol(factors, scramble=False).random(count).T + 0.5 / count)
    points, weights = np.polynomial.hermite_e.hermegauss(12)
    draws = np.vstack([np.repeat(points, count), np.tile(net, points.size)])
    return draws, np.repeat(weights / weights.sum() / count, count)


@pytest.mark.parametrize("name", specimens_of("vanilla"))
def test_the_discounted_spot_keeps_its_mean_over_a_long_step(name):
    request = SPECIMENS[name] | {"technique": "plain", "steps_per_year": 2}
    problem = resolve(quietpath.PriceRequest.model_validate(request))
    draws, weights = quadrature(problem.layout.size - 1)
    paths = problem.model.simulate(draws[None])
    mean = problem.scale * (paths.discount * paths.spots(1)[0]) @ weights
    model, years = request["model"], problem.timeline.times[1]
    assert years >= 0.25
    assert mean == pytest.approx(model["spot"] * np.exp(-model["dividend_yield"] * years), rel=2e-5)
