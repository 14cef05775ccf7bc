"""Walks the capability table with errors so small that a bias of 0.2% in any technique's price would fail.

An American is two Bermudans of the same technique, so the table's Bermudans stand for it. A bias that all
techniques share would not show here; tests/sweep looks for that.
"""

import math

import numpy as np
import pytest

import quietpath
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from tests.pricing.test_capabilities import ENTRIES, SCRIPTED, on_one_grid

NOTICED = 0.002
TOLERANCE, REFERENCE_TOLERANCE = 4.2e-4, 2.1e-4  # four of their joint standard errors come to 0.19%


def is_looked_at(offer):
    """So small an error is dear. These offers between them have every estimator."""
    if offer.product in SCRIPTED:
        return offer.variant == "autocallable"
    if offer.model == "local_volatility":  # whose vanilla control takes out the bias that the others share
        return False
    if offer.model == "bates":  # whose estimators are Heston's and Merton's, with the controls of both
        return offer.variant in ("vanilla", "asian", "autocallable") and offer.exercise == "european"
    has_more = offer.product == "basket" or "cash dividends" in offer.variant
    return offer.model == "black_scholes" or not has_more


OFFERS = {name: offer for name, (offer, _) in ENTRIES.items() if is_looked_at(offer)}


def strongest_forms(offer):
    """Every technique but `sdmc`, and every conditioning, with Sobol points where it takes them."""
    yield from (
        (name, samplers[-1]) for name, samplers in offer.techniques.items() if name not in ("cmc", "sdmc")
    )
    yield from (({"type": "cmc", "condition_on": name}, "sobol") for name in offer.condition_on)


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, offer in OFFERS.items() if offer.exercise != "american"])
def test_no_technique_is_off_by_a_fifth_of_a_percent(name):
    offer, request = ENTRIES[name]
    request = on_one_grid(request) | {"max_seconds": 600, "cache": "exact"}  # which sharpens no anchor
    reference = quietpath.price(request | {"relative_tolerance": REFERENCE_TOLERANCE, "seed": 1}).price
    for technique, sampler in strongest_forms(offer):
        options = {"technique": technique, "sampler": sampler, "relative_tolerance": TOLERANCE}
        estimate = quietpath.price(request | options).price
        allowed = 4 * math.hypot(estimate.std_error, reference.std_error)
        assert abs(estimate.value - reference.value) <= allowed + 1e-12, technique
        assert allowed < NOTICED * reference.value, technique


@pytest.mark.long
@pytest.mark.parametrize("name", [name for name, offer in OFFERS.items() if "sdmc" in offer.techniques])
def test_nor_is_sdmc(name):
    """No database is large enough to show it. But one is a plain sample, whose mean the picks must find."""
    size = 2**16
    technique = {"type": "sdmc", "estimator": "strat", "database_size": size}
    request = on_one_grid(ENTRIES[name][1]) | {"technique": technique, "paths": 2**16}
    problem = resolve(quietpath.PriceRequest.model_validate(request))
    paths = problem.model.simulate(problem.draws(Stream.DATABASE, np.arange(size)))
    mean = problem.product.payoff(paths).mean() * problem.scale

    result = quietpath.price(request)
    allowed = 4 * result.diagnostics["sampling_error"]
    assert abs(result.price.value - mean) <= allowed + 1e-12
    assert allowed < NOTICED * mean
