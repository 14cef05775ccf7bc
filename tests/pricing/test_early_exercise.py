import math

import pytest

from tests import formulas
from tests.pricing.test_bad_input import assert_refused
from tests.support import (
    AMERICAN_PUT,
    MAX_CALL,
    MAX_CALLS,
    PUTS,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    max_call_model,
    price,
    product,
    put_model,
)


@pytest.mark.parametrize(("spot", "dates"), PUTS)
def test_puts_with_the_default_martingale(spot, dates):
    result = price(put_model(spot), bermudan(dates=dates), technique="cv", paths=4096)
    assert_near(result.price, PUTS[spot, dates], 5e-6)
    assert result.diagnostics["variance_reduction"] >= 10_000
    assert 0 <= result.upper_bound.value - result.price.value <= 0.001


@pytest.mark.parametrize(("spot", "papers_ratio"), [(36, 5.4), (40, 6.5), (50, 16.5)])
def test_puts_with_the_default_tilt(spot, papers_ratio):
    result = price(put_model(spot), bermudan(dates=10), technique="is", paths=30_000)
    assert_near(result.price, PUTS[spot, 10])
    assert result.diagnostics["variance_reduction"] >= 3 * papers_ratio
    assert result.upper_bound.method == "multiplicative"
    assert result.upper_bound.value > PUTS[spot, 10]


@pytest.mark.long_unless(assets=1)
@pytest.mark.parametrize(
    ("technique", "basis", "assets", "ratio", "upper"),
    [
        ("cv", "gaussian", 1, 174.4, 4.502),
        ("is", "gaussian", 1, 5.4, 4.945),
        ("cv", "hermite", 3, 25.6, 19.754),
        ("is", "monomial", 3, 5.9, 21.430),
    ],
)
def test_juneja_and_kalra_s_bases_give_their_results(technique, basis, assets, ratio, upper):
    case = (put_model(), bermudan(dates=10)) if assets == 1 else (max_call_model(3), MAX_CALL)
    truth = PUTS[36, 10] if assets == 1 else 18.69
    result = price(*case, technique={"type": technique, "basis": basis}, paths=50_000)
    assert_near(result.price, truth, 0.002 * truth)  # their policies are weaker
    assert result.diagnostics["variance_reduction"] >= 0.8 * ratio
    assert truth < result.upper_bound.value <= 1.05 * upper


@pytest.mark.parametrize("basis", ["auto", "polynomial", "gaussian"])
@pytest.mark.parametrize("rule", ["longstaff_schwartz", "tsitsiklis_van_roy"])
def test_named_policies_are_lower_bounds_close_to_the_truth(rule, basis):
    policy = {"type": rule, "basis": basis, "training_paths": 30_000}
    controlled = price(put_model(), bermudan(dates=10), technique="cv", policy=policy, paths=20_000).price
    assert 0.985 * PUTS[36, 10] < controlled.value < PUTS[36, 10] + 4 * controlled.std_error
    assert_agree(
        price(put_model(), bermudan(dates=10), technique="plain", policy=policy, paths=50_000).price,
        controlled,
    )


def test_american_put():
    result = price(put_model(), product("vanilla", "put", 40, exercise="American"), tolerance=0.0002)
    assert result.price.value == pytest.approx(AMERICAN_PUT, abs=0.001)
    assert result.diagnostics["extrapolation"] > 0
    assert result.upper_bound.contract.startswith("american, extrapolated from a bermudan with")
    assert result.upper_bound.value >= result.price.value
    assert result.warnings == []


def test_exercise_today_counts_only_where_the_contract_allows_it():
    deep = put_model(25)
    for contract in (product("vanilla", "put", 40, exercise="american"), bermudan(dates=[0, 0.5, 1])):
        exact = {"value": 15, "std_error": 0, "bias": 0, "interval": [15, 15]}
        assert price(deep, contract).price.model_dump() == exact
    assert price(deep, bermudan(dates=[0.5, 1])).price.value < 14


@pytest.mark.long_unless(assets=2)
@pytest.mark.parametrize(("assets", "least_ratio"), [(2, 80), (3, 80), (5, 45)])
def test_max_calls(assets, least_ratio):
    result = price(max_call_model(assets), MAX_CALL, technique="cv", paths=30_000)
    low, high = MAX_CALLS[assets, 100]
    assert_near(result.price, (low + high) / 2, (high - low) / 2)
    assert result.diagnostics["variance_reduction"] >= least_ratio
    assert 0 < result.diagnostics["duality_gap"] <= 0.012 * low
    nested = price(max_call_model(assets), MAX_CALL, technique="cv", paths=2048, upper_bound="nested")
    assert 0 <= nested.diagnostics["duality_gap"] <= 0.0025 * low


def test_the_nested_bound_covers_what_a_poor_policy_loses():
    poor = {"type": "longstaff_schwartz", "model": put_model(volatility=0.35)}
    result = price(
        put_model(), bermudan(dates=10), technique="cv", policy=poor, upper_bound="nested", paths=50_000
    )
    assert result.price.value < PUTS[36, 10] - 0.1
    assert result.upper_bound.value > PUTS[36, 10] - 4 * result.upper_bound.std_error


UNEVEN = [0.1, 0.15, 0.5, 0.9, 1.0]
MIXED = black_scholes(
    [90, 100, 115],
    0.06,
    [0.15, 0.3, 0.4],
    dividend_yield=[0, 0.1, 0.2],
    correlation=[[1, 0.5, -0.3], [0.5, 1, 0.2], [-0.3, 0.2, 1]],
)


def test_a_correlated_geometric_basket_matches_its_one_asset_equivalent():
    volatilities, correlation = MIXED["volatility"], MIXED["correlation"]
    variance = (
        sum(volatilities[i] * volatilities[j] * correlation[i][j] for i in range(3) for j in range(3)) / 9
    )
    carry = 0.1 + sum(v**2 for v in volatilities) / 6 - variance / 2
    single = black_scholes(math.prod(MIXED["spot"]) ** (1 / 3), 0.06, variance**0.5, dividend_yield=carry)
    expected = price(single, bermudan(option="call", strike=100, dates=UNEVEN)).price
    contract = bermudan("basket", "call", 100, dates=UNEVEN, combine="geometric")
    assert_agree(price(MIXED, contract).price, expected)
    assert_agree(price(MIXED, contract, policy="longstaff_schwartz").price, expected, 0.0005 * expected.value)


@pytest.mark.long
@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize(
    "terms",
    [
        {"combine": "max"},
        {"combine": "min", "weights": [1.2, 1, 1]},
        {"combine": "sum"},
        {"combine": "sum", "weights": [1, 1, -0.8]},
    ],
    ids=str,
)
def test_every_basket_on_unequal_assets_and_uneven_dates(option, terms):
    contract = bermudan("basket", option, 100, dates=UNEVEN, **terms)
    plain, cv, tilted = (
        price(MIXED, contract, technique=name, paths=30_000) for name in ("plain", "cv", "is")
    )
    european = price(MIXED, product("basket", option, 100, **terms), paths=100_000).price
    assert_agree(cv.price, plain.price)
    assert_agree(cv.price, tilted.price)
    assert cv.price.value > european.value - 4 * math.hypot(european.std_error, cv.price.std_error)
    all_must_pay = (terms["combine"], option) in (("max", "put"), ("min", "call"))  # pairs hedge these poorly
    assert cv.diagnostics["variance_reduction"] > (8 if all_must_pay else 40)
    assert tilted.diagnostics["variance_reduction"] > 2
    if all_must_pay:
        nested = price(MIXED, contract, technique="cv", paths=4096, upper_bound="nested")
        assert nested.diagnostics["duality_gap"] < 0.0025 * cv.price.value
    # Their basis has no option on all the assets at once, which is why the manual advises the nested bound.
    assert cv.diagnostics["duality_gap"] < (0.035 if all_must_pay else 0.02) * cv.price.value


@pytest.mark.parametrize(
    "policy", [None, "tsitsiklis_van_roy", {"type": "longstaff_schwartz", "basis": "polynomial"}], ids=str
)
@pytest.mark.parametrize(("option", "rate"), [("call", 0.05), ("call", 0.0), ("put", -0.02)])
def test_where_waiting_always_pays_the_price_is_european(policy, option, rate):
    result = price(black_scholes(rate=rate), bermudan(option=option, strike=100, dates=8), policy=policy)
    assert_near(result.price, formulas.vanilla(rate=rate, sign=1 if option == "call" else -1))


def test_a_call_gains_from_early_exercise_at_negative_rates():
    result = price(black_scholes(rate=-0.04), product("vanilla", exercise="american"))
    assert result.price.value > formulas.vanilla(rate=-0.04) + 0.1


@pytest.mark.parametrize("technique", ["cv", "is", {"type": "cv", "basis": "gaussian"}], ids=str)
def test_prices_scale_with_the_currency(technique):
    def per_unit(spot):
        contract = bermudan(strike=spot * 40 / 36, dates=5)
        return (
            price(put_model(spot), contract, technique=technique, paths=4096, cache="off").price.value / spot
        )

    assert [per_unit(0.01), per_unit(100_000)] == pytest.approx([per_unit(36)] * 2, rel=1e-6)


def test_with_no_volatility_the_best_date_is_taken():
    result = price(put_model(volatility=0), bermudan(dates=4))
    assert (result.price.value, result.price.std_error) == (pytest.approx(40 * math.exp(-0.015) - 36), 0)


@pytest.mark.parametrize(
    ("contract", "options", "field", "advice"),
    [
        (product("vanilla"), {"policy": "longstaff_schwartz"}, "policy", "leave this out"),
        (product("vanilla"), {"upper_bound": "nested"}, "upper_bound", "none"),
        (bermudan(), {"technique": "plain", "upper_bound": "martingale"}, "upper_bound", "nested"),
        (bermudan(), {"technique": {"type": "cv", "basis": "hermite"}}, "technique.basis", "gaussian"),
        (bermudan(), {"technique": {"type": "is", "drift": 0.1}}, "technique.drift", "basis"),
        (
            bermudan(),
            {"policy": {"type": "longstaff_schwartz", "basis": "andersen_broadie"}},
            "policy.basis",
            "auto",
        ),
    ],
)
def test_options_that_cannot_apply_are_refused(contract, options, field, advice):
    assert_refused({"model": put_model(), "product": contract, **options}, field, advice)
