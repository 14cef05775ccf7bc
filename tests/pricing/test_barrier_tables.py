"""The martingale that tables of a barrier's value make, under a local or a stochastic variance, or jumps."""

import numpy as np
import pytest

import quietpath
from quietpath import PriceRequest
from quietpath.numerics.philox import Stream
from quietpath.planning.auto import offers
from quietpath.planning.resolution import Resolution
from quietpath.problem import resolve
from quietpath.techniques.barrier_table import table_hedged
from quietpath.value.tables.profiles import Quadrature
from tests.pricing.test_intervals import barrier
from tests.smiles import local_volatility
from tests.support import assert_agree, assert_near, black_scholes, heston, merton, price, product
from tests.sweep.corridors import corridor
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd
from tests.sweep.local_grid import local_induction
from tests.sweep.scenario import true_price, true_values

MARTINGALE = {"type": "cv", "controls": ["martingale"]}
DROPS = [{"time": 0.25, "amount": 3}, {"time": 0.6, "fraction": 0.02}]
SURFACE = {
    "kind": "local",
    "times": [0, 1],
    "strikes": [70, 100, 130],
    "volatilities": [[0.32, 0.22, 0.2], [0.29, 0.23, 0.21]],
}
LOCAL = local_volatility(SURFACE)
MODELS = {
    "local": local_volatility(SURFACE, dividends=DROPS),
    "heston": heston(xi=0.3, dividends=DROPS),
    "merton": merton(dividends=DROPS),
}


def touch(kind, monitoring, **more):
    return {"type": "touch", "maturity": 1, "kind": kind, "monitoring": monitoring} | more


CONTRACTS = {
    "up-and-out call": barrier("call", 100, 1, 125, "out", rebate=0.5),
    "dated down-and-in put": barrier("put", 100, 1, 80, "in", [0.1, 0.25, 0.5, 0.7], rebate=1),
    "window": barrier("put", 105, 1, 85, "out", {"from": 0.3, "to": 0.8}),
    "double no-touch": touch("no_touch", "continuous", lower=80, upper=120),
    "dated one-touch at the hit": touch("one_touch", 12, upper=115, pay="at_hit"),
    "deferred one-touch": touch("one_touch", "continuous", lower=85, payment=1.05),
    "dated double knock-in": product("double_barrier", lower=82, upper=121, knock="in", monitoring=6),
}


@pytest.mark.parametrize("has_variance", [False, True])
def test_a_profile_has_a_mean_of_zero_whatever_its_values(has_variance):
    rule = Quadrature(13, has_variance)
    profile = rule.profiles(np.random.default_rng(0).normal(size=rule.probabilities.size))[:13]
    b = np.linspace(-9, 9, 360_001)
    heights = np.interp(b, np.unique(rule.points[0]), profile)
    assert np.average(heights, weights=np.exp(-(b**2) / 2)) == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("model", "contract"),
    [(model, name) for model in MODELS for name in CONTRACTS if model != "merton" or "dated" not in name],
)
def test_the_martingale_has_a_mean_of_zero_and_takes_out_nearly_all_of_the_noise(model, contract):
    problem = resolve(PriceRequest(model=MODELS[model], product=CONTRACTS[contract], technique=MARTINGALE))
    paths = problem.model.simulate(problem.draws(Stream.PILOT, np.arange(8192)))
    payoff = problem.product.payoff(paths)
    martingale = table_hedged(problem, [], lambda: None)(problem).table.martingale_along(paths)
    assert abs(martingale.mean()) < 4 * martingale.std() / paths.count**0.5
    assert np.var(payoff - martingale) < np.var(payoff) / 50


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "contract", "oracle"),
    [
        (LOCAL, barrier("put", 105, 0.5, 120, "in"), local_induction),
        (LOCAL, barrier("call", 100, 0.5, 115, "out", 6, rebate=1), local_induction),
        (heston(xi=0.3, dividend_yield=0), barrier("call", 100, 0.5, 118, "out", rebate=0), craig_sneyd),
        (merton(intensity=2), barrier("put", 95, 1, 110, "out", rebate=0.5), backward_induction),
        (black_scholes(), touch("one_touch", 26, lower=75, upper=140, pay="at_hit"), corridor),
    ],
    ids=["local, continuous", "local, dated", "heston", "merton", "dated double touch"],
)
def test_auto_takes_it_and_needs_few_paths(model, contract, oracle):
    request = {"model": model, "product": contract}
    result, truth = quietpath.price(request), true_values(request, oracle)
    assert (result.technique["controls"], result.converged) == (["martingale"], True)
    assert result.paths <= 1 << 17  # where plain paths need millions
    assert_near(result.price, *truth["price"])

    greeks = quietpath.price(
        request | {"technique": MARTINGALE, "greeks": ["delta", "vega"], "paths": 4096}
    ).greeks
    assert_near(greeks.delta, *truth["delta"], widest=0.03)  # a knock-out's delta may be near zero
    assert_near(greeks.vega, *truth["vega"])


@pytest.mark.long
def test_a_step_far_in_the_tail_is_hedged_too():
    """Or else a far touch on few dates would have most of its variance in steps too rare to be seen."""
    request = {"model": black_scholes(rate=0.03), "product": touch("one_touch", 4, upper=180), "cache": "off"}
    truth, _ = true_price(request, corridor)
    intervals = [quietpath.price(request | {"seed": seed}).price.interval for seed in range(100)]
    covered = np.mean([low <= truth <= high for low, high in intervals])
    assert covered >= 0.95 - 4 * (0.95 * 0.05 / len(intervals)) ** 0.5


def test_it_runs_only_if_named_or_chosen_and_may_have_other_controls_and_sensitivities():
    contract, few = CONTRACTS["up-and-out call"], {"paths": 2048}
    usual = price(LOCAL, contract, technique="cv", greeks=["delta"], **few)
    assert "martingale" not in usual.technique["controls"]
    both = {"type": "cv", "controls": ["underlying", "martingale"]}
    result = price(LOCAL, contract, technique=both, sensitivities=True, **few)
    assert_agree(result.price, usual.price)
    assert_agree(result.sensitivities["model.spot"], usual.greeks.delta, widest=0.05)


def test_a_nearby_market_keeps_today_s_tables():
    problem = resolve(PriceRequest.model_validate({"model": LOCAL, "product": CONTRACTS["up-and-out call"]}))
    moved = PriceRequest.model_validate(
        {"model": LOCAL | {"spot": 104}, "product": CONTRACTS["window"]}
    ).model
    build = table_hedged(problem, [], lambda: None)
    scenario = problem.in_scenario(moved, 0.0, problem.model.calibrations)
    assert build(scenario).table is build(problem).table
    assert build(scenario.with_steps(0.5)).table is build(problem.with_steps(0.5)).table


def test_under_jumps_a_table_serves_only_the_probabilities_that_it_was_made_with():
    def problem_under(model):
        return resolve(PriceRequest.model_validate({"model": model, "product": CONTRACTS["up-and-out call"]}))

    base = problem_under(merton(intensity=1))
    build = table_hedged(base, [], lambda: None)
    assert build(problem_under(merton(intensity=1) | {"spot": 101})).table is build(base).table
    assert build(problem_under(merton(intensity=1.1))).table is not build(base).table


def test_under_jumps_a_bump_s_tables_hedge_its_greek():
    options = {"greeks": ["vega"], "paths": 8192}
    hedged = price(merton(), CONTRACTS["up-and-out call"], technique=MARTINGALE, **options).greeks.vega
    assert hedged.std_error < 0.05 * abs(hedged.value)
    assert_agree(hedged, price(merton(), CONTRACTS["up-and-out call"], **options).greeks.vega)


def test_under_jumps_they_do_not_serve_next_to_the_barrier():
    with pytest.raises(quietpath.InvalidRequestError, match="martingale does not serve"):
        price(merton(), barrier("call", 100, 1, 99.99, "out"), technique=MARTINGALE)


def test_under_jumps_only_a_request_with_tables_takes_their_steps():
    request = {"model": merton(), "product": CONTRACTS["up-and-out call"]}
    options = {}, {"technique": MARTINGALE}, {"technique": "cv"}
    assert [resolve(PriceRequest.model_validate(request | each)).steps for each in options] == [1, 16, 1]
    assert resolve(PriceRequest.model_validate(request), Resolution(offer="martingale")).steps == 16


@pytest.mark.parametrize(
    ("contract", "options"),
    [
        (barrier("call", 100, 10, 200, "out", 2520), {}),
        (touch("no_touch", 12, lower=97, upper=103), {}),
    ],
    ids=["too large", "seldom paid"],
)
def test_tables_are_not_offered_where_they_cannot_help(contract, options):
    request = PriceRequest.model_validate({"model": heston(), "product": contract} | options)
    assert "martingale" not in [each.name for each in offers(resolve(request).timeline)]


@pytest.mark.parametrize("risk", [{"greeks": ["delta"]}, {"sensitivities": True}], ids=str)
def test_tables_are_still_offered_when_risks_are_asked_for(risk):
    contract = touch("no_touch", 1, lower=70, upper=130)
    request = PriceRequest.model_validate({"model": heston(), "product": contract} | risk)
    assert resolve(request).case.is_tabulated_barrier
    assert "martingale" in [each.name for each in offers(resolve(request).timeline)]


@pytest.mark.parametrize("monitoring", ["continuous", 4, {"from": 0.5}])
def test_a_corridor_that_cannot_pay_is_exactly_nothing(monitoring):
    contract = product("double_barrier", strike=125, lower=80, upper=120, knock="out", monitoring=monitoring)
    result = price(black_scholes(), contract, greeks=["delta"])
    assert (result.price.interval, result.greeks.delta.value, result.converged) == ([0, 0], 0, True)
    assert price(black_scholes(), contract | {"monitoring": [0.5]}).price.interval[0] > 0
