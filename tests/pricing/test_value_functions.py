"""The martingales that backward induction makes: of a barrier's spline, and of a grid under Heston."""

import numpy as np
import pytest

import quietpath
from quietpath.numerics import splines
from quietpath.numerics.black import black
from tests import formulas
from tests.pricing.test_intervals import american, barrier
from tests.support import assert_agree, assert_near, bermudan, black_scholes, heston, merton, price
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd
from tests.sweep.scenario import true_price, true_values

MARTINGALE = {"type": "cv", "controls": ["martingale"]}
MODEL = black_scholes(dividend_yield=0.02)
DROPS = [{"time": 0.25, "amount": 3}, {"time": 0.6, "fraction": 0.02}]


@pytest.mark.parametrize("deviation", [1e-100, 0.004, 0.05, 1.5])
def test_skipping_far_knots_leaves_a_spline_s_expectation_as_it_is(deviation):
    random = np.random.default_rng(1)
    prices, knots = np.exp(0.3 * random.normal(size=301)), np.exp(np.linspace(-0.6, 0.6, 41))
    coefficients, law, found = (
        random.normal(size=43),
        np.array([[0.9], [1.01], [deviation], [0.05]]),
        0 * prices,
    )
    splines.add_expectation(prices, knots, coefficients, law, found)
    forwards = 1.01 * (prices - 0.05)
    puts = sum(
        size * black(forwards, knot, deviation, -1.0)
        for size, knot in zip(coefficients[1:40], knots[1:40], strict=True)
    )
    np.testing.assert_allclose(
        found, 0.9 * (coefficients[-2] + coefficients[-1] * forwards + puts), atol=1e-12
    )


@pytest.mark.long_unless(level=125)
@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize(
    ("option", "strike", "level"), [("call", 100, 125), ("put", 105, 80), ("call", 90, 90)]
)
def test_a_daily_barrier_needs_few_paths(option, strike, level, knock):
    contract = barrier(option, strike, 1, level, knock, 250, rebate=0.5)
    result = price(MODEL, contract)
    assert (result.technique, result.converged) == (MARTINGALE, True)
    assert result.diagnostics["variance_reduction"] > 5000
    # Its cells are 0.02% wide.
    assert_near(result.price, formulas.discrete_barrier(MODEL, contract), slack=2e-4)


@pytest.mark.parametrize("knock", ["in", "out"])
@pytest.mark.parametrize("model", [black_scholes(dividends=DROPS), merton()], ids=["dividends", "jumps"])
def test_a_barrier_s_spline_follows_dividends_jumps_and_dates_that_stop_short(model, knock):
    request = {"model": model, "product": barrier("put", 100, 1, 85, knock, [0.1, 0.25, 0.5, 0.7])}
    result, truth = (
        quietpath.price(request | {"greeks": ["delta", "vega"], "paths": 2048}),
        true_values(request, backward_induction),
    )
    assert result.technique == MARTINGALE
    for name, estimate in (
        ("price", result.price),
        ("delta", result.greeks.delta),
        ("vega", result.greeks.vega),
    ):
        assert_near(estimate, *truth[name], widest=0.005)  # the knock-out's delta is near zero


def test_it_runs_only_if_named_or_chosen_and_may_have_other_controls_and_sensitivities():
    contract = barrier("call", 100, 1, 125, "out", 12)
    assert "martingale" not in price(MODEL, contract, technique="cv", paths=512).technique["controls"]
    both = {"type": "cv", "controls": ["european", "martingale"]}
    result = price(MODEL, contract, technique=both, sensitivities=True)
    assert len(result.diagnostics["beta"]) == 1
    assert_agree(result.sensitivities["model.spot"], price(MODEL, contract, greeks=["delta"]).greeks.delta)


def test_auto_keeps_to_survival_where_almost_no_path_pays():
    result = price(black_scholes(volatility=0.6), barrier("call", 100, 1, 101, "out", 52))
    assert (result.technique["type"], result.converged) == ("cmc", True)


def test_a_far_american_sends_its_paths_to_the_strike():
    request = {"model": black_scholes(), "product": american("put", 50, 1)}
    result = quietpath.price(request)
    assert (result.converged, result.paths) == (True, 512)
    assert_near(result.price, *true_price(request, backward_induction), share=0.1)


@pytest.mark.long
@pytest.mark.parametrize(
    ("strike", "maturity"),
    [(70, 1), (97, 5 / 365)],
    ids=["a wing", "days from expiry"],
)
def test_a_heston_american_converges_on_few_paths(strike, maturity):
    request = {"model": heston(dividend_yield=0), "product": american("put", strike, maturity)}
    result = quietpath.price(request)
    assert result.converged and result.diagnostics["variance_reduction"] > 2000
    assert result.diagnostics["duality_gap"] < 1e-3 * result.price.value
    assert_near(result.price, *true_price(request, craig_sneyd))


@pytest.mark.long_unless(option="put")
@pytest.mark.parametrize("option", ["call", "put"])
def test_the_grid_agrees_with_a_regression_across_dividends(option):
    model, contract = heston(dividends=DROPS), bermudan(option=option, strike=100, dates=20)
    options = {"steps_per_year": 16, "paths": 8192}
    on_a_grid = price(model, contract, **options)
    regressed = price(model, contract, policy="longstaff_schwartz", **options)
    assert regressed.price.value < on_a_grid.price.value + 4 * regressed.price.std_error
    assert on_a_grid.price.value < regressed.upper_bound.value + 4 * regressed.upper_bound.std_error


@pytest.mark.long
def test_a_min_call_s_martingale_leaves_a_gap_under_one_percent():
    model = black_scholes([100] * 3, dividend_yield=0.1, correlation=0.3)
    result = price(model, bermudan("basket", "call", 100, 3, 9, combine="min"), paths=16_384)
    assert 0 < result.diagnostics["duality_gap"] < 0.01 * result.price.value
    assert result.diagnostics["variance_reduction"] > 40
    assert_agree(
        result.price,
        price(
            model, bermudan("basket", "call", 100, 3, 9, combine="min"), technique="plain", paths=2**17
        ).price,
    )


def test_a_bump_that_changes_the_probability_of_a_jump_keeps_the_martingale_s_mean():
    request = {"model": merton(intensity=1), "product": barrier("call", 100, 1, 90, "in", 12)}
    theta, (truth, error) = (
        quietpath.price(request | {"greeks": ["theta"]}).greeks.theta,
        true_values(request, backward_induction)["theta"],
    )
    assert theta.std_error < 0.03 * abs(truth)
    assert_near(theta, truth, error)


def test_a_barrier_that_no_path_can_reach_leaves_a_vanilla():
    result = price(black_scholes(), barrier("call", 100, 1, 1e6, "out", 12))
    assert result.converged and result.paths < 5000
    assert_near(result.price, formulas.vanilla())


def test_a_max_put_is_still_hedged_where_one_asset_is_far_behind():
    model = black_scholes(
        [100, 100], correlation=0.3, dividend_yield=0.08, dividends=[{"time": 0.4, "amount": [70, 2]}]
    )
    result = price(model, bermudan("basket", "put", 105, 1, 4, combine="max"), paths=8192)
    assert result.diagnostics["variance_reduction"] > 100
