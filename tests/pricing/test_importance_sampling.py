import numpy as np
import pytest

from quietpath import PriceRequest
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from quietpath.techniques.importance.robbins_monro import variance_slopes
from tests import formulas
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    asian,
    assert_agree,
    assert_near,
    black_scholes,
    max_call_model,
    path_variance,
    price,
    product,
)

# Undiscounted variances with 100 fixings, computed independently: the best drift, then D2, D3 and D4.
VARIANCES = {30: (0.25, 53, 0.43, 0.54), 50: (0.5, 26, 0.32, 0.17), 75: (0.8, 1.3, 0.27, 0.038)}


@pytest.mark.long_unless(strike=50)
@pytest.mark.parametrize("strike", VARIANCES)
def test_estimators_d2_d3_and_d4(strike):
    best, *variances = VARIANCES[strike]
    for control, variance in zip(("none", "unweighted", "weighted"), variances, strict=True):
        technique = {"type": "is", "drift": 0.06 if control == "unweighted" else best, "control": control}
        result = price(ASIAN_MODEL, asian(strike, 100), technique=technique, paths=300_000)
        assert_near(result.price, ASIAN_PRICES[100][strike], 5e-5)
        assert path_variance(result, 0.05) == pytest.approx(variance, rel=0.15)


@pytest.mark.parametrize("unit", [1, 1000])
@pytest.mark.parametrize("strike", VARIANCES)
def test_d5_finds_the_best_drift_in_any_currency(strike, unit):
    model = ASIAN_MODEL | {"spot": 50 * unit}
    result = price(
        model, asian(strike * unit, 100), technique={"type": "is", "drift": "adaptive"}, paths=100_000
    )
    assert_near(result.price, unit * ASIAN_PRICES[100][strike], 5e-5 * unit)
    assert path_variance(result, 0.05) <= 1.5 * VARIANCES[strike][3] * unit**2


@pytest.mark.parametrize("option", ["call", "put"])
def test_f2_and_f4_match_finite_differences(option):
    problem = resolve(PriceRequest.model_validate({"model": ASIAN_MODEL, "product": asian(option=option)}))
    draws = problem.draws(Stream.PRICING, np.arange(5000))
    below, here, above = (
        variance_slopes(problem, 0.3 + step, draws, alpha=1.05) for step in (-1e-7, 0, 1e-7)
    )
    np.testing.assert_allclose(here.f2, (above.square_2 - below.square_2) / 2e-7, rtol=1e-4, atol=1e-8)
    np.testing.assert_allclose(here.f4, (above.square_4 - below.square_4) / 2e-7, rtol=1e-4, atol=1e-8)


@pytest.mark.parametrize("drift", ["auto", "adaptive"])
def test_puts_drift_downwards(drift):
    result = price(
        ASIAN_MODEL, asian(35, option="put"), technique={"type": "is", "drift": drift}, paths=50_000
    )
    assert result.diagnostics["drift"] < -0.2
    assert_agree(
        result.price, price(ASIAN_MODEL, asian(35, option="put"), technique="cv", paths=200_000).price
    )


@pytest.mark.parametrize(
    ("kind", "option", "strike"), [("vanilla", "call", 320), ("vanilla", "put", 25), ("digital", "call", 400)]
)
def test_a_price_under_a_hundred_millionth_of_the_spot_to_one_percent(kind, option, strike):
    truth = formulas.vanilla(strike=strike, sign=1 if option == "call" else -1, digital=kind == "digital")
    result = price(black_scholes(), product(kind, option, strike), technique="is", paths=100_000)
    assert truth < 1e-6
    assert result.price.std_error < 0.01 * truth
    assert_near(result.price, truth)
    assert (result.converged, result.warnings) == (True, [])


def test_a_far_max_call_gets_a_mode_for_each_asset():
    result = price(
        max_call_model(4), product("basket", strike=260, combine="max"), technique="is", paths=50_000
    )
    single = formulas.vanilla(strike=260, dividend_yield=0.1)  # two assets hardly ever pay together
    assert result.diagnostics["modes"] == 4
    assert result.price.std_error < 0.012 * result.price.value
    assert_near(result.price, 4 * single)


def test_degenerate_weights_are_reported():
    result = price(black_scholes(), product("vanilla"), technique={"type": "is", "drift": 1.8}, paths=20_000)
    assert "effective sample size" in result.warnings[0]
    assert not result.converged


def test_tuned_drifts_are_cached():
    runs = [
        price(ASIAN_MODEL | {"spot": spot}, asian(70), technique="is", paths=2000)
        for spot in (50, 50, 50.5, 80)
    ]
    assert [run.cache.status for run in runs] == ["miss", "hit", "nearby", "miss"]
