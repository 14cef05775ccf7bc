"""The five techniques on scripted contracts, and scripts that restate the built-in products."""

import numpy as np
import pytest

import quietpath
from tests.notes import NOTE, NOTE_DELTAS, NOTE_MODEL, NOTE_PRICE, NOTE_PRICE_ERROR, SCRIPTED_NOTE, script
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import local_volatility
from tests.support import (
    PUTS,
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    cir,
    heston,
    merton,
    numbers,
    price,
    product,
    put_model,
)
from tests.sweep.scenario import black

DIVIDENDS = [{"time": 0.5, "amount": 2}, {"time": 0.7, "amount": 1, "fraction": 0.01}]
RESTATED = {
    "vanilla": (product("vanilla"), script((1, "pay(max(S - 100, 0))"))),
    "asian": (asian(100, 6), script((6, "total += S"), (1, "pay(max(total / 6 - 100, 0))"), total=0)),
    "barrier": (
        product("barrier", barrier=130, direction="up", knock="out", monitoring=6, rebate=2),
        script((6, "if S >= 130:\n    pay(2)\n    stop()"), (1, "pay(max(S - 100, 0))")),
    ),
    "bermudan": (bermudan(strike=105, dates=4), script((4, "holder_may_stop(max(105 - S, 0))"))),
}
SCRIPTED_PUT = script((10, "holder_may_stop(max(40 - S, 0))"))
FORWARD = 100 * np.exp(0.05)


def variance(runs):
    return np.mean([run.price.std_error**2 * run.paths for run in runs])


@pytest.mark.long
@pytest.mark.parametrize("contract", [NOTE, SCRIPTED_NOTE], ids=["typed", "script"])
def test_the_note_s_price_and_variance_ratios(contract):
    def runs(technique, paths, seeds=1):
        found = [price(NOTE_MODEL, contract, technique=technique, paths=paths, seed=s) for s in range(seeds)]
        for run in found:
            assert_near(run.price, NOTE_PRICE, 4 * NOTE_PRICE_ERROR)
            assert sum(flow.value for flow in run.cash_flows) == pytest.approx(run.price.value, abs=1e-12)
        return found

    plain = variance(runs("plain", 2**16))
    assert plain / variance(runs("cv", 2**15)) >= 20
    assert plain / variance(runs("auto", 2**17, seeds=6)) >= 35
    assert min(plain / variance(runs(technique, 2**15)) for technique in ("is", "cmc", "sdmc")) > 1


def test_the_note_s_deltas():
    deltas = price(NOTE_MODEL, NOTE, greeks=["delta"], paths=2**15).greeks.delta
    for delta, truth, rounding in zip(deltas, NOTE_DELTAS, (0.0005, 0.005, 0.005), strict=True):
        assert_near(delta, truth / 100, rounding / 100)


@pytest.mark.long_unless(name="barrier")
@pytest.mark.parametrize("name", RESTATED)
@pytest.mark.parametrize(
    "model",
    [black_scholes(dividends=DIVIDENDS), heston(), merton(), cir(), local_volatility()],
    ids=lambda model: model["type"],
)
def test_a_script_agrees_with_the_product_that_it_restates(model, name):
    typed, scripted = RESTATED[name]
    grid = {} if model["type"] in ("black_scholes", "merton") else {"steps_per_year": 24}
    expected = price(model, typed, paths=2**14, seed=1, **grid).price
    for technique in ("auto", "nested_cmc") if name == "bermudan" else ("auto", "cv", "cmc", "is"):
        assert_agree(price(model, scripted, technique=technique, paths=2**12, **grid).price, expected)
    if name != "bermudan":
        same_paths = [price(model, each, technique="plain", paths=1000, **grid) for each in (typed, scripted)]
        if model["type"] != "local_volatility":  # whose steps into a threshold are normal ones
            assert same_paths[0].price.value == pytest.approx(same_paths[1].price.value, rel=1e-11)


@pytest.mark.long
def test_a_nearby_request_borrows_the_martingale_and_stays_unbiased():
    def run(model, **options):
        return price(model, NOTE | {"initial": 100}, technique="cv", paths=2**14, **options)

    moved = NOTE_MODEL | {"spot": [101, 99, 102], "volatility": [0.21, 0.26, 0.29]}
    trained, borrowed = run(moved), run(NOTE_MODEL)
    assert [each.cache.status for each in (trained, borrowed, run(moved))] == ["miss", "nearby", "hit"]
    assert_near(borrowed.price, NOTE_PRICE)
    assert borrowed.diagnostics["variance_reduction"] > 20
    assert numbers(run(moved, cache="off")) == numbers(trained)


def test_a_drift_finds_rare_gains_and_rare_losses():
    contract = script((1, "pay(5 + max(S - 220, 0) - 3 * max(48 - S, 0))"))
    truth = np.exp(-0.05) * (5 + black(FORWARD, 220, 0.04, 1) - 3 * black(FORWARD, 48, 0.04, -1))
    result = price(black_scholes(), contract, technique="is", paths=2**14)
    assert_near(result.price, truth)
    assert result.diagnostics["variance_reduction"] > 100


def test_conditioning_is_exact_for_a_last_payment_that_is_straight_between_its_thresholds():
    contract = script((1, "pay(3 if S > 120 else max(S - 90, 0))"))
    probability = (black(FORWARD, 120 - 1e-4, 0.04, 1) - black(FORWARD, 120 + 1e-4, 0.04, 1)) / 2e-4
    truth = np.exp(-0.05) * (black(FORWARD, 90, 0.04, 1) - black(FORWARD, 120, 0.04, 1) - 27 * probability)
    for name in "survival", "whole_path":
        found = price(black_scholes(), contract, technique={"type": "cmc", "condition_on": name}, paths=100)
        assert found.price.value == pytest.approx(truth)


def test_survival_is_refused_where_the_thresholds_do_not_decide_the_stop():
    contract = script((4, "if abs(log(S / 100)) > 0.2:\n    stop()\nif S > 90:\n    pay(1)"))
    assert_refused({"model": black_scholes(), "product": contract, "technique": "cmc"}, "technique", "cv")
    singular = NOTE_MODEL | {"correlation": 1}
    assert_refused({"model": singular, "product": NOTE, "technique": "cmc"}, "technique", "cv")
    assert_agree(price(singular, NOTE, technique="cv").price, price(singular, NOTE, seed=1).price)


@pytest.mark.parametrize(("combine", "option"), [("max", "call"), ("min", "put"), ("min", "call")])
def test_the_common_direction_serves_the_best_and_the_worst_of_a_basket(combine, option):
    contract = product("basket", option, combine=combine, weights=[1, 0.9, 1.1])
    result = price(NOTE_MODEL, contract, technique="cmc", paths=2**14)
    assert_agree(result.price, price(NOTE_MODEL, contract, seed=1).price)
    assert (result.technique["condition_on"], result.diagnostics["variance_reduction"] > 2) == (
        "common_direction",
        True,
    )


def test_the_default_tolerance_suits_a_contract_worth_nothing_and_one_on_a_large_spot():
    swap = price(black_scholes(), script((1, f"pay(S - {FORWARD})")), technique="plain")
    assert swap.converged and swap.paths < 4e6 and swap.price.std_error < 0.02
    assert_near(swap.price, 0, widest=0.02)
    note = price(NOTE_MODEL | {"spot": [40_000] * 3}, NOTE)
    assert note.converged and note.price.std_error < 0.001


@pytest.mark.long_unless(bound="martingale")
@pytest.mark.parametrize("bound", ["martingale", "nested"])
def test_an_issuer_s_right_is_a_holder_s_on_the_opposite_flows(bound):
    sold = script((10, "issuer_may_stop(-max(40 - S, 0))"))
    holder, issuer = (
        price(put_model(), each, upper_bound=bound, greeks=["delta"], paths=2048)
        for each in (SCRIPTED_PUT, sold)
    )
    assert_near(holder.price, PUTS[36, 10])
    assert holder.upper_bound.interval[1] >= PUTS[36, 10] >= holder.price.interval[0]
    assert (issuer.upper_bound, holder.lower_bound) == (None, None)
    assert issuer.price.interval == [-end for end in reversed(holder.price.interval)]
    assert issuer.lower_bound.value == -holder.upper_bound.value
    assert issuer.greeks.delta.value == -holder.greeks.delta.value > 0


@pytest.mark.parametrize("scheme", ["quasi_control", "multilevel"])
def test_nested_differences_climb_to_the_default_policy(scheme):
    result = price(put_model(), SCRIPTED_PUT, technique={"type": "nested_cmc", "scheme": scheme})
    assert_near(result.price, PUTS[36, 10])
    assert len(result.diagnostics["levels"]) == (1 if scheme == "quasi_control" else 2)


@pytest.mark.long
def test_an_issuer_with_the_wrong_model_leaves_value_to_the_holder():
    note = NOTE | {"autocall": None, "issuer_call": 6, "observations": 6, "coupon": 0.05, "initial": 100}
    wrong = {"type": "longstaff_schwartz", "model": black_scholes(volatility=0.6)}
    request = {"model": black_scholes(), "product": note, "paths": 8192}
    difference = quietpath.compare(request | {"policies": [wrong, "longstaff_schwartz"]}).difference
    assert difference.value > 4 * difference.std_error


def test_a_right_is_used_today_where_that_is_best_and_lapses_where_it_is_not_offered():
    today = price(black_scholes(), script(([0], "holder_may_stop(120)"), (1, "pay(S)")))
    assert (today.price.value, today.price.std_error) == (120, 0)
    assert [(flow.value, flow.stop_probability) for flow in today.cash_flows] == [(120, 1), (0, 0)]
    offered = script(([0.5], "if S > 100:\n    holder_may_stop(1000)"), (1, "pay(0 * S)"))
    digital = price(black_scholes(), product("digital", maturity=0.5, cash=1000)).price
    assert_agree(price(black_scholes(), offered).price, digital)


def test_with_nothing_random_the_best_date_is_found_exactly():
    contract = script((4, "pay(1)\nissuer_may_stop(2.5 - 2 * t * (t < 0.6))"))
    result = price(black_scholes(rate=0), contract)
    assert (result.price.value, result.price.std_error, result.lower_bound.value) == (3, 0, 3)
    assert [flow.stop_probability for flow in result.cash_flows] == [1, 0, 0, 0]


@pytest.mark.long
@pytest.mark.parametrize("strike", [60, 50])
def test_a_right_that_is_seldom_used_is_trained_where_it_is(strike):
    model = black_scholes(100, 0.03, 0.25)
    expected = price(model, bermudan(strike=strike, dates=12)).price
    assert_agree(price(model, script((12, f"holder_may_stop({strike} - S)")), paths=2**16).price, expected)


def test_a_far_threshold_is_seen_by_the_martingale_s_paths_and_in_the_cash_flows():
    model = black_scholes(100, 0.03, 0.25)
    contract = script(([0.5], "pay(1000 if S < 48 else 0)"), (1, "pay(1)"))
    rare = price(model, product("digital", "put", 48, 0.5, cash=1000)).price.value
    assert_near(price(model, contract, technique="cv", paths=2**15).price, rare + np.exp(-0.03))
    assert [flow.value for flow in price(model, contract).cash_flows] == pytest.approx(
        [rare, np.exp(-0.03)], rel=0.02
    )


def test_yesterday_is_past_even_where_the_day_count_makes_it_today():
    events = [{"times": ["2027-03-30", "2027-06-30"], "code": "pay(1)"}]
    contract = {"type": "script", "events": events}
    assert (
        price(black_scholes(rate=0), contract, valuation_date="2027-03-31", day_count="30/360").price.value
        == 1
    )
