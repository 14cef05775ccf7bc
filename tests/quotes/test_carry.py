"""Discount factors, forwards, a funding spread and moneyness, against Black's formula."""

import math

import pytest

import quietpath
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import SKEW, local_volatility
from tests.support import asian, assert_near, black_scholes, cir, heston, numbers, price, product
from tests.sweep.scenario import black

FACTORS = {"times": [0, 0.5, 1, 2], "discount_factors": [1, 0.985, 0.965, 0.92]}
FORWARDS = {"times": [0.5, 1, 2], "values": [101, 101.5, 104]}
CALL = product("vanilla", strike=105)


def black_call(discount, forward, variance=0.04):
    return discount * black(forward, 105, variance, 1)


def test_a_call_is_black_s_on_the_given_discount_factor_and_forward():
    result = price(black_scholes(rate=FACTORS, forwards=FORWARDS), CALL)
    assert result.price.value == pytest.approx(black_call(0.965, 101.5), rel=1e-12)


def test_forwards_hold_beside_dividends():
    dividends = [{"time": 0.3, "amount": 3}, {"time": 0.8, "fraction": 0.02, "amount": 1}]
    model = black_scholes(rate=FACTORS, forwards=FORWARDS, dividends=dividends, volatility=0.01)
    assert_near(price(model, product("vanilla", strike=50)).price, 0.965 * (101.5 - 50), 1e-9)


@pytest.mark.parametrize("spread", [0.01, {"times": [0.7, 3], "values": [0.01, 0.01]}])
@pytest.mark.parametrize("carry", [{"forwards": FORWARDS}, {"dividend_yield": -math.log(0.965 * 1.015)}])
def test_a_funding_spread_discounts_and_leaves_the_forward_alone(spread, carry):
    result = price(black_scholes(rate=FACTORS, funding_spread=spread, **carry), CALL)
    assert result.price.value == pytest.approx(black_call(0.965 * math.exp(-0.01), 101.5), rel=1e-12)


def test_a_funding_spread_leaves_a_quanto_s_forward_alone():
    model = black_scholes(quanto={"rate": 0.01, "fx_volatility": 0.1, "correlation": 0.3})
    funded, unfunded = (price(model | more, CALL).price.value for more in ({"funding_spread": 0.02}, {}))
    assert funded == pytest.approx(math.exp(-0.02) * unfunded, rel=1e-12)


def test_each_asset_has_its_forwards_or_its_yield():
    model = black_scholes([100, 100], forwards=[FORWARDS, None], dividend_yield=[None, 0.02], correlation=0.3)
    yields = [0.05 - math.log(1.015), 0.02]
    contract = product("basket", combine="geometric", weights=[0.5, 0.5])
    expected = price(black_scholes([100, 100], dividend_yield=yields, correlation=0.3), contract)
    assert price(model, contract).price.value == pytest.approx(expected.price.value, rel=1e-12)


def test_moneyness_is_a_share_of_the_spot():
    shares = {
        "times": SKEW["times"],
        "moneyness": [0.5, 0.75, 1, 1.25],
        "volatilities": [[0.3, 0.27, 0.25, 0.24]] * 2,
    }
    strikes = {"strikes": [50, 75, 100, 125], "moneyness": None}
    by_share, by_strike = (price(local_volatility(shares | each), asian(100, 4)) for each in ({}, strikes))
    assert numbers(by_share) == numbers(by_strike)


def test_a_typed_request_keeps_its_quoted_forms():
    request = {"model": heston(forwards=FORWARDS, funding_spread=0.01), "product": CALL, "paths": 256}
    typed = quietpath.PriceRequest.model_validate(request)
    assert numbers(quietpath.price(typed.as_json())) == numbers(quietpath.price(typed))
    assert numbers(quietpath.price(request)) == numbers(quietpath.price(typed))


def test_a_forward_that_is_far_from_the_spot_gets_a_warning_by_its_own_name():
    [warning] = price(black_scholes(forwards={"times": [0.1, 1], "values": [90, 101]}), CALL).warnings
    assert warning.startswith("model.forwards implies a yield of 110% a year")


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (black_scholes(rate=FACTORS | {"values": [0.01] * 4}), "model.rate.discount_factors", "not both"),
        (black_scholes(rate={"times": [1], "discount_factors": [97]}), "model.rate.discount_factors.0", "10"),
        (
            black_scholes(rate={"times": [0, 1], "discount_factors": [0.9, 0.8]}),
            "model.rate.discount_factors.0",
            "today",
        ),
        (black_scholes(rate={"times": [1]}), "model.rate.values", "required"),
        (black_scholes(volatility=FACTORS), "model.volatility.discount_factors", "for a rate"),
        (black_scholes(forwards=FORWARDS, dividend_yield=0.01), "model.forwards", "not both"),
        (black_scholes([100, 90], forwards=FORWARDS, correlation=0), "model.forwards", "a list"),
        (black_scholes(forwards={"times": [-1, 1], "values": [99, 101]}), "model.forwards.times.0", "today"),
        (
            black_scholes(forwards={"times": [0.01], "values": [0.0057]}),
            "model.forwards.values.0",
            "past all",
        ),
        (cir(funding_spread=0.01), "model.funding_spread", "not a curve"),
        (local_volatility(SKEW | {"moneyness": [1] * 6}), "model.surface.strikes", "not both"),
        (
            local_volatility(SKEW | {"moneyness": SKEW["strikes"], "strikes": None}),
            "model.surface.moneyness",
            "0.8",
        ),
        (local_volatility(SKEW | {"kind": "smile"}), "model.surface.kind", "prices, delta"),
    ],
)
def test_a_bad_form_is_refused_by_name(model, field, words):
    assert_refused({"model": model, "product": CALL}, field, words)
