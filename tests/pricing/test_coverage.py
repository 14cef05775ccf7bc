"""Over 1,000 seeds, a 95% interval must hold the truth 92-98% of the time.

To add a technique or sampler, add a line to CASES.
"""

from operator import attrgetter

import pytest

import quietpath
from tests import formulas
from tests.support import asian, bermudan, black_scholes, product

SEEDS = 1000
MODEL = black_scholes()
CALL = {"model": MODEL, "product": product("vanilla")}
# Two fixings: (S(0.4) + S(1)) / 2 against a floating strike is half a forward-start option.
ASIAN = {"model": MODEL, "product": asian("floating", [0.4, 1])}
ASIAN_PRICE = formulas.vanilla(maturity=0.6) / 2
PUT = {"model": MODEL, "product": bermudan(strike=100, dates=2)}
PUT_PRICE = formulas.twice_exercisable_put()

CASES = {
    "plain": (CALL | {"technique": "plain", "paths": 2000}, {"price": formulas.vanilla()}),
    "plain, tolerance": (CALL | {"technique": "plain", "tolerance": 0.15}, {"price": formulas.vanilla()}),
    "antithetic": (
        CALL | {"technique": "plain", "sampler": "antithetic", "paths": 2000},
        {"price": formulas.vanilla()},
    ),
    "cv": (ASIAN | {"technique": "cv", "paths": 2000}, {"price": ASIAN_PRICE}),
    "early, plain": (PUT | {"technique": "plain", "paths": 1024}, {"price": PUT_PRICE}),
    "early, cv": (PUT | {"technique": "cv"}, {"price": PUT_PRICE}),
    "early, is": (PUT | {"technique": "is", "paths": 1024}, {"price": PUT_PRICE}),
    "cv, tolerance": (ASIAN | {"technique": "cv", "tolerance": 0.001}, {"price": ASIAN_PRICE}),
}


def assert_coverage(results, truths):
    for name, truth in truths.items():
        intervals = [attrgetter(name)(result).interval for result in results]
        covered = sum(low <= truth <= high for low, high in intervals) / len(results)
        assert 0.92 <= covered <= 0.98, name


@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_the_truth(name):
    request, truths = CASES[name]
    assert_coverage([quietpath.price(request | {"seed": seed}) for seed in range(SEEDS)], truths)
