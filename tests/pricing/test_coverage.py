"""Over 1,000 seeds, a 95% interval must hold the truth 92-98% of the time.

To add a technique or sampler, add a line to CASES.
"""

from operator import attrgetter
from types import SimpleNamespace

import numpy as np
import pytest

import quietpath
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.nested.policy_difference import PolicyDifference
from quietpath.exercise.policies.policy import Policy
from quietpath.numerics.estimates import measure
from quietpath.numerics.moments import Accumulator
from quietpath.problem import resolve
from tests import formulas
from tests.support import (
    HESTON_CALL,
    LOOKBACK,
    LOOKBACKS,
    asian,
    bermudan,
    black_scholes,
    cir,
    heston,
    merton,
    product,
)

SEEDS = 1000
MODEL = black_scholes()
CALL = {"model": MODEL, "product": product("vanilla")}
# Two fixings: (S(0.4) + S(1)) / 2 against a floating strike is half a forward-start option.
ASIAN = {"model": MODEL, "product": asian("floating", [0.4, 1])}
ASIAN_PRICE = formulas.vanilla(maturity=0.6) / 2
PUT = {"model": MODEL, "product": bermudan(strike=100, dates=2)}
PUT_PRICE = formulas.twice_exercisable_put()
FAR_CALL = {"model": MODEL, "product": product("vanilla", strike=180)}
MIN_CALL = {
    "model": black_scholes([100, 95], volatility=[0.2, 0.3], dividend_yield=0.06, correlation=0.4),
    "product": bermudan("basket", "call", 90, 1, 2, combine="min", weights=[1, 1]),
}
MIN_CALL_PRICE = 6.59772  # by tests/sweep/two_assets.py, on 4,096 cells a side
MIN_CALL_DELTA = 0.26252  # in the first spot, by the same
SUM = {
    "model": black_scholes([100, 90], volatility=[0.2, 0.35], correlation=-0.4),
    "product": product("basket", strike=95, combine="sum"),
}
JUMPS = {"model": merton(), "product": product("vanilla")}
HESTON = {"model": heston(), "product": product("vanilla")}
TWO_HESTONS = {
    "model": heston(
        [100, 90], v0=[0.04, 0.06], kappa=[2, 1.5], theta=0.05, xi=[0.4, 0.5], rho=[-0.6, -0.3], correlation=0
    ),
    "product": product("basket", strike=95, maturity=0.5, combine="geometric", weights=[0.5, 0.5]),
}
TWO_HESTONS_PRICE = 4.5013196  # by tests/sweep/fourier.py
BESIDE_ITS_BARRIER = {
    "model": merton(),
    "product": product(
        "barrier", "put", barrier=100.01, direction="up", knock="out", monitoring="continuous"
    ),
}
BESIDE_ITS_BARRIER_PRICE = 0.00692952  # by tests/sweep/grid.py
BARRIER = product("barrier", barrier=125, direction="up", knock="out", monitoring=3, rebate=1)
BARRIER_PRICE = formulas.discrete_barrier(MODEL | {"dividend_yield": 0}, BARRIER)
BARRIER_AS_A_CORRIDOR = product("double_barrier", lower=1, upper=125, knock="out", monitoring=3, rebate=1)
# A bond, less a put and a digital put that are four deviations out of the money.
REMOTE_LOSS = {"type": "autocallable", "maturity": 1, "observations": 4, "protection": 0.45}
REMOTE_LOSS_PRICE = (
    np.exp(-0.05)
    - formulas.vanilla(strike=45, sign=-1) / 100
    - 0.55 * formulas.vanilla(strike=45, sign=-1, digital=True)
)
GREEKS = ["delta", "gamma", "vega", "rho", "theta"]


def truths(greeks, names=GREEKS):
    return {f"greeks.{name}": greeks[name] for name in names}


def merton_call(spot, volatility, rate, elapsed):
    return formulas.merton_call(merton(volatility, spot=spot, rate=rate), maturity=1 - elapsed)


CASES = {
    "plain": (CALL | {"technique": "plain", "paths": 2000}, {"price": formulas.vanilla()}),
    "plain, tolerance": (CALL | {"technique": "plain", "tolerance": 0.15}, {"price": formulas.vanilla()}),
    "antithetic": (
        CALL | {"technique": "plain", "sampler": "antithetic", "paths": 2000},
        {"price": formulas.vanilla()},
    ),
    "cv": (ASIAN | {"technique": "cv", "paths": 2000}, {"price": ASIAN_PRICE}),
    "is": (FAR_CALL | {"technique": "is", "paths": 2000}, {"price": formulas.vanilla(strike=180)}),
    "is, weighted": (
        ASIAN | {"technique": {"type": "is", "drift": "adaptive"}, "paths": 2000},
        {"price": ASIAN_PRICE},
    ),
    "cmc, last step": (
        ASIAN | {"technique": {"type": "cmc", "controls": []}, "paths": 2000},
        {"price": ASIAN_PRICE},
    ),
    "cmc, geometric": (SUM | {"technique": "cmc", "paths": 2000}, {"price": formulas.two_asset_sum()}),
    "cmc, jumps": (JUMPS | {"technique": "cmc", "paths": 2000}, {"price": formulas.merton_call(merton())}),
    "cmc, variance path": (HESTON | {"technique": "cmc", "paths": 1024}, {"price": HESTON_CALL}),
    "cmc, survival": (
        {"model": MODEL, "product": BARRIER, "technique": "cmc", "paths": 2000},
        {"price": BARRIER_PRICE},
    ),
    "cv, tables": (
        {"model": MODEL, "product": BARRIER_AS_A_CORRIDOR},
        {"price": BARRIER_PRICE},
    ),
    "cv, a script's tables": (
        {
            "model": MODEL,
            "product": REMOTE_LOSS,
            "technique": {"type": "cv", "basis": "table"},
            "sampler": "sobol",
        },
        {"price": REMOTE_LOSS_PRICE},
    ),
    "cmc, whole path": ({"model": MODEL, "product": REMOTE_LOSS}, {"price": REMOTE_LOSS_PRICE}),
    "cv, a barrier's spline": (
        {"model": MODEL, "product": BARRIER},
        {"price": BARRIER_PRICE},
    ),
    "auto": (HESTON, {"price": HESTON_CALL}),
    "sobol": (ASIAN | {"technique": "plain", "sampler": "sobol", "paths": 2048}, {"price": ASIAN_PRICE}),
    "sobol, tolerance": (
        ASIAN | {"technique": "plain", "sampler": "sobol", "tolerance": 0.002},
        {"price": ASIAN_PRICE},
    ),
    "sobol, cv": (ASIAN | {"technique": "cv", "sampler": "sobol", "paths": 2048}, {"price": ASIAN_PRICE}),
    "sobol, cmc": (
        SUM | {"technique": "cmc", "sampler": "sobol", "paths": 2048},
        {"price": formulas.two_asset_sum()},
    ),
    "sobol, is": (
        FAR_CALL | {"technique": "is", "sampler": "sobol", "paths": 2048},
        {"price": formulas.vanilla(strike=180)},
    ),
    "greeks": (
        CALL | {"technique": "plain", "paths": 2000, "greeks": GREEKS},
        truths(formulas.vanilla_greeks()),
    ),
    "greeks, bumped": (
        JUMPS | {"technique": "plain", "paths": 2000, "greeks": ["delta", "gamma"]},
        truths(formulas.greeks_of(merton_call, spot=100, volatility=0.2, rate=0.05), ["delta", "gamma"]),
    ),
    "early, plain": (PUT | {"technique": "plain", "paths": 1024}, {"price": PUT_PRICE}),
    "early, cv": (PUT | {"technique": "cv"}, {"price": PUT_PRICE}),
    "nested_cmc": (
        PUT | {"technique": {"type": "nested_cmc", "mesh_paths": [16, 200]}, "paths": 512},
        {"price": PUT_PRICE},
    ),
    "early, spline in two spots": (MIN_CALL, {"price": MIN_CALL_PRICE}),
    "auto, Heston basket": (TWO_HESTONS, {"price": TWO_HESTONS_PRICE}),
    "auto, jumps beside a barrier": (BESIDE_ITS_BARRIER, {"price": BESIDE_ITS_BARRIER_PRICE}),
    "early, is": (PUT | {"technique": "is", "paths": 1024}, {"price": PUT_PRICE}),
    "cv, tolerance": (ASIAN | {"technique": "cv", "tolerance": 0.001}, {"price": ASIAN_PRICE}),
}


def assert_coverage(results, expected):
    for name, truth in expected.items():
        intervals = [attrgetter(name)(result).interval for result in results]
        covered = sum(low <= truth <= high for low, high in intervals) / len(results)
        assert 0.92 <= covered <= 0.98, name


@pytest.mark.long
@pytest.mark.parametrize("name", CASES)
def test_intervals_cover_the_truth(name):
    request, expected = CASES[name]
    assert_coverage([quietpath.price(request | {"seed": seed}) for seed in range(SEEDS)], expected)


@pytest.mark.long
def test_swept_deltas_cover_under_a_spline_in_two_spots():
    request = MIN_CALL | {"greeks": ["delta"], "paths": 2048}
    deltas = [quietpath.price(request | {"seed": seed}).greeks.delta[0] for seed in range(SEEDS)]
    assert {delta.method for delta in deltas} == {"adjoint"}
    assert_coverage([SimpleNamespace(delta=delta) for delta in deltas], {"delta": MIN_CALL_DELTA})


@pytest.mark.long
def test_sdmc_covers_the_true_price_and_not_just_its_database_s_mean():
    request = {"product": LOOKBACK, "technique": {"type": "sdmc", "database_size": 2048}, "paths": 512}
    runs = [
        [quietpath.price(request | {"model": cir(each), "seed": seed}) for each in LOOKBACKS]
        for seed in range(SEEDS)
    ]
    for results, truth, status in zip(
        zip(*runs, strict=True), LOOKBACKS.values(), ("miss", "nearby"), strict=True
    ):
        assert {result.cache.status for result in results} == {status}
        assert_coverage(results, {"price": truth})


def test_survival_allows_for_a_barrier_that_none_of_its_paths_comes_near():
    """On those paths the European control is the payoff itself, so they show no scatter at all."""
    terms = {"barrier": 118, "direction": "up", "knock": "out", "monitoring": "continuous"}
    request = {
        "model": black_scholes(volatility=0.45),
        "product": product("barrier", "put", 82, 0.09, **terms),
    }
    truth = quietpath.price(request | {"relative_tolerance": 1e-6}).price.value
    technique = {"type": "cmc", "condition_on": "survival"}
    intervals = [
        quietpath.price(request | {"technique": technique, "paths": 1024, "seed": seed}).price.interval
        for seed in range(40)
    ]
    assert np.mean([low <= truth <= high for low, high in intervals]) >= 0.95 - 4 * (0.95 * 0.05 / 40) ** 0.5


@pytest.mark.parametrize("sampler", ["pseudo", "sobol"])
def test_survival_does_not_understate_a_remote_loss(sampler):
    """Few paths come near it, so the error allows for one that was missed, and covers more than it need."""
    technique = {"type": "cmc", "condition_on": "survival"}
    request = {"model": black_scholes(volatility=0.15), "product": REMOTE_LOSS | {"protection": 0.5}}
    truth = quietpath.price(request).price.value  # by preintegration, to a far smaller error
    results = [
        quietpath.price(request | {"technique": technique, "sampler": sampler, "seed": n}) for n in range(40)
    ]
    covered = np.mean([each.price.interval[0] <= truth <= each.price.interval[1] for each in results])
    assert covered >= 0.95 - 4 * (0.95 * 0.05 / len(results)) ** 0.5
    assert all(each.converged for each in results)


@pytest.mark.long
def test_a_comparison_covers_the_true_difference():
    """Two policies, held fixed across the seeds, whose values are known by quadrature."""
    bermudan = stopping_problem(resolve(quietpath.PriceRequest.model_validate(PUT)))
    truth = formulas.twice_exercisable_put(boundary=92) - formulas.twice_exercisable_put(boundary=84)
    covered = 0
    for seed in range(SEEDS):
        own = bermudan.on(resolve(quietpath.PriceRequest.model_validate(PUT | {"seed": seed})))
        difference, accumulator = (
            PolicyDifference(own, (Boundary(own, 0.92), Boundary(own, 0.84)), 8, lambda: None),
            Accumulator(),
        )
        difference.simulate(accumulator, 0, 2000)
        low, high = measure(accumulator[difference.name]).reported(100).interval
        covered += low <= truth <= high
    assert 0.92 <= covered / SEEDS <= 0.98


class Boundary(Policy):
    cost = 1e8  # so that the pilot is short

    def __init__(self, bermudan, level):
        super().__init__(bermudan)
        self.level = level

    def continuation_value(self, date, state):
        return np.where(np.exp(state[0]) < self.level, 0.0, np.inf)
