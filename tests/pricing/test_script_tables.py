import numpy as np
import pytest

import quietpath
from quietpath import InvalidRequestError, PriceRequest
from quietpath.problem import resolve
from tests.scripts.generator import random_script
from tests.scripts.support import event, script
from tests.smiles import local_volatility
from tests.support import assert_agree, assert_near, black_scholes, heston, parse, price
from tests.sweep.families import FAMILIES

TABLE = {"technique": {"type": "cv", "basis": "table"}, "sampler": "sobol"}
PHOENIX = {
    "type": "autocallable",
    "maturity": 1.5,
    "observations": 6,
    "coupon": 0.02,
    "coupon_barrier": 0.85,
    "memory": True,
    "autocall": 1.02,
    "protection": 0.75,
    "protection_monitoring": 18,
    "notional": 100,
}
MODELS = {
    "black_scholes": black_scholes(),
    "cash dividends": black_scholes(dividends=[{"time": 0.4, "amount": 2}, {"time": 0.5, "amount": 1}]),
    "local_volatility": local_volatility(),
    "heston": heston(),
}


def transitions(request):
    return resolve(PriceRequest.model_validate(request)).scripted.contract.transitions


def test_the_states_are_those_that_can_be_reached():
    count = event(["if S < 90:", "    misses = misses + 1", "if misses == 2:", "    stop()"], 0.25, 0.5, 0.75)
    found = transitions(script(count, "pay(misses)", variables={"misses": 0}))
    assert [sorted(each[-1]) for each in found.states] == [[0], [0, 1], [0, 1], [0, 1], [0, 1]]
    np.testing.assert_allclose(found.levels[1, :2, 0], np.log(90))


@pytest.mark.long_unless(name="black_scholes")
@pytest.mark.parametrize("name", MODELS)
def test_a_note_s_tables_agree_with_its_regression_and_leave_far_less(name):
    steps = {"steps_per_year": 48} if name in ("local_volatility", "heston") else {}
    tabulated = price(MODELS[name], PHOENIX, paths=4096, **TABLE, **steps)
    regressed = price(MODELS[name], PHOENIX, paths=1 << 15, technique="cv", seed=1, **steps)
    assert_agree(tabulated.price, regressed.price)
    assert tabulated.diagnostics["variance_reduction"] > 3 * regressed.diagnostics["variance_reduction"]
    assert sum(each.value for each in tabulated.cash_flows) == pytest.approx(tabulated.price.value)


@pytest.mark.long
@pytest.mark.parametrize("number", range(12))
def test_random_notes_and_their_greeks_match_a_recursion(number):
    family = FAMILIES["note"]
    request = family.request("note", 40, number)
    if "issuer_call" in request["product"]:
        with pytest.raises(InvalidRequestError, match="table does not serve"):
            quietpath.price(request | TABLE)
        return
    result, truth = quietpath.price(request | TABLE | {"greeks": ["delta", "vega"]}), family.truth(request)
    size = request["product"]["notional"]
    assert_near(result.price, *truth["price"], share=1e-4)
    assert_near(result.greeks.delta, *truth["delta"], widest=0.05 * size / request["model"]["spot"])
    assert_near(result.greeks.vega, *truth["vega"], widest=0.02 * size)


@pytest.mark.long
def test_random_scripts_that_have_tables_agree_with_plain_paths():
    served = 0
    for seed in range(900):
        request = random_script(seed)
        try:
            parse(request | TABLE, PriceRequest)
        except InvalidRequestError:
            continue
        served += 1
        plain = quietpath.price(request | {"technique": "plain", "paths": 1 << 16, "seed": 1})
        assert_agree(quietpath.price(request | TABLE | {"paths": 1 << 14}).price, plain.price, widest=0.002)
    assert served >= 20


@pytest.mark.long
def test_auto_takes_the_tables_for_a_tight_tolerance():
    result = price(heston(), PHOENIX, tolerance=0.005)
    assert (result.technique.get("basis"), result.converged) == ("table", True)


def test_events_today_and_late_payments_are_followed():
    events = [
        event(["if S > 95:", "    rate = 2"], 0),
        event(["if S > 105:", "    pay(rate, at=1.5)"], 0.5, 1),
    ]
    request = script(*events, variables={"rate": 1}, rate=0.1) | {"paths": 2048}
    tabulated = quietpath.price(request | TABLE)
    assert_agree(tabulated.price, quietpath.price(request | {"technique": "cmc", "sampler": "sobol"}).price)
    assert tabulated.diagnostics["variance_reduction"] > 1000


@pytest.mark.parametrize(
    ("request_", "reason"),
    [
        (script(event("a = a + S", 0.5), "pay(a)", variables={"a": 0}), "does not serve"),
        (script("pay(min(S) > 100)", assets=2), "does not serve"),
        (script("pay(abs(S - 100) < 0.02)"), "does not serve"),
        (
            script({"times": 100, "code": "n = n + (S > 100)"}, "pay(n**2)", variables={"n": 0}, maturity=1),
            "64 states",
        ),
    ],
    ids=["a running sum", "two assets", "a jump at no threshold", "a long count"],
)
def test_what_has_no_small_state_is_refused_at_once(request_, reason):
    with pytest.raises(InvalidRequestError, match=f"^technique.basis: .*{reason}"):
        parse(request_ | TABLE, PriceRequest)


@pytest.mark.long_unless(spot=85.001, technique="cmc")
@pytest.mark.parametrize("technique", ["cmc", "auto", TABLE["technique"]], ids=str)
@pytest.mark.parametrize("spot", [85, 85.001, 85.05])
def test_greeks_beside_a_trigger_that_is_observed_today(spot, technique):
    """On this side of the trigger it pays two coupons today, and is then a note with none missed."""
    running = PHOENIX | {"initial": 100, "breached": False, "protection_monitoring": [0.5, 1, 1.5]}
    today = running | {"missed_coupons": 1, "observations": [-0.25, 0, 0.5, 1, 1.5]}
    after = running | {"observations": [0.5, 1, 1.5]}
    found = price(black_scholes(spot), today, technique=technique, greeks=["delta", "gamma"])
    expected = price(black_scholes(spot), after, greeks=["delta", "gamma"], paths=1 << 14, **TABLE)
    assert found.converged
    assert_agree(found.greeks.delta, expected.greeks.delta, share=0.1)
    assert_agree(found.greeks.gamma, expected.greeks.gamma, share=0.3)
