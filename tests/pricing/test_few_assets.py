"""Early exercise on two or three assets: the tensor spline, a payoff's ridge, and cross gammas."""

from unittest import mock

import numpy as np
import pytest

import quietpath
from quietpath import PriceRequest
from quietpath.exercise.bermudan_option import stopping_problem
from quietpath.exercise.policies.tensor_induction import TensorValueFunction
from quietpath.exercise.strategy import Strategy
from quietpath.models.model import Shift
from quietpath.numerics.philox import Stream
from quietpath.planning.choice import choose
from quietpath.planning.resolution import Resolution
from quietpath.planning.timeline import build_timeline
from quietpath.problem import resolve
from tests.support import (
    MAX_CALL,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    max_call_model,
    price,
    product,
)
from tests.sweep.scenario import true_values
from tests.sweep.two_assets import convolution, ridge_lattice

TWO = black_scholes([100, 95], volatility=[0.2, 0.3], dividend_yield=[0.08, 0.03], correlation=0.4)
THREE = black_scholes([100, 95, 104], volatility=[0.2, 0.3, 0.25], dividend_yield=0.06, correlation=0.3)
SPLINE = {"type": "cv", "basis": "spline"}
CURVE = {"times": [0.4, 1], "values": [0.21, 0.19]}


def basis_of(request):
    request = PriceRequest.model_validate(request)
    return choose(build_timeline(request)).technique.basis


def basket(option, combine, strike=100, **more):
    return bermudan("basket", option, strike, 1, 6, combine=combine, **more)


@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (TWO, basket("call", "min", 90, weights=[1, 1.1])),
        (TWO | {"correlation": -0.9}, basket("call", "max", 140)),
        (TWO | {"correlation": 1}, basket("put", "max")),
        (TWO | {"volatility": [0, 0.3]}, basket("put", "min")),
        (TWO | {"dividends": [{"time": 0.3, "fraction": 0.04}]}, basket("call", "sum", 5, weights=[1, -1])),
        (THREE | {"rate": {"times": [0.4, 1], "values": [0.01, 0.06]}}, basket("put", "sum")),
        (THREE | {"quanto": {"rate": 0.01, "fx_volatility": 0.1, "correlation": 0.5}}, basket("put", "max")),
    ],
    ids=["weights", "a wing", "one motion", "no volatility", "a dividend", "a curve", "a quanto"],
)
def test_the_martingale_has_a_mean_of_zero_in_any_bumped_market(model, contract):
    problem = resolve(PriceRequest.model_validate({"model": model, "product": contract}))
    spline = TensorValueFunction(stopping_problem(problem))
    draws = problem.draws(Stream.PILOT, np.arange(2048))
    for shift in Shift(), Shift(spot=0.03), Shift(volatility=0.05, asset=1), Shift(rate=0.05, time=0.05):
        strategy = Strategy(spline.bermudan, spline, spline).on(problem.shifted(shift))
        outcome = strategy.play(draws, 0)
        martingale = outcome.payoff - outcome.estimate
        assert abs(martingale.mean()) < 4 * martingale.std() / martingale.size**0.5
        assert shift != Shift() or outcome.estimate.var() < outcome.payoff.var() / 300


@pytest.mark.parametrize(("option", "combine", "strike"), [("call", "min", 90), ("put", "sum", 200)])
def test_two_assets_need_few_paths(option, combine, strike):
    request = {"model": TWO, "product": basket(option, combine, strike, weights=[1, 1])}
    result = quietpath.price(request | {"greeks": ["gamma"]})
    truth = true_values(request, convolution)
    assert result.converged and result.diagnostics["variance_reduction"] > 5000
    assert result.diagnostics["duality_gap"] < 2e-4 * result.price.value
    assert_near(result.price, *truth["price"])
    assert_near(result.greeks.gamma[1], *truth["gamma.1"])


def test_three_assets_agree_with_a_regression():
    contract = basket("call", "min", 90)
    spline = price(THREE, contract)
    regressed = price(THREE, contract, technique="cv", paths=8192)
    assert spline.converged and spline.diagnostics["variance_reduction"] > 400
    assert spline.diagnostics["duality_gap"] < 2e-3 * spline.price.value
    assert_agree(spline.price, regressed.price)


@pytest.mark.parametrize(
    "changes",
    [
        {"model": TWO | {"volatility": [CURVE, 0.3]}},
        {"model": TWO | {"dividends": [{"time": 0.3, "amount": 1}]}},
        {"model": TWO | {"volatility": 1.2}},
        {"model": max_call_model(4)},
        {"model": THREE, "product": bermudan("basket", "put", 100, 1, 500, combine="sum")},
    ],
    ids=["a volatility curve", "a cash dividend", "a wide law", "four assets", "many dates"],
)
def test_auto_takes_a_regression_where_the_spline_is_refused(changes):
    request = {"model": TWO, "product": basket("put", "max")}
    assert basis_of(request) == basis_of(request | {"technique": SPLINE}) == "spline"
    assert basis_of(request | changes) == "auto"
    with pytest.raises(quietpath.InvalidRequestError, match=r"technique\.basis"):
        basis_of(request | changes | {"technique": SPLINE})


@pytest.mark.parametrize(
    "options",
    [
        {"technique": "cv"},
        {"policy": "mesh"},
        {"paths": 10**8},
        {"model": THREE | {"volatility": 0.8}},
        {"model": THREE, "product": bermudan("basket", "call", 100, 1, 100, combine="sum")},
    ],
    ids=["cv", "a policy", "many paths", "three wide laws", "three on many dates"],
)
def test_it_runs_only_if_named_or_chosen(options):
    assert basis_of({"model": TWO, "product": basket("put", "max")} | options) == "auto"


def test_auto_changes_to_a_regression_if_more_knots_did_not_mend_the_policy():
    request = PriceRequest.model_validate({"model": THREE, "product": basket("call", "sum")})
    timelines = [build_timeline(request, Resolution(policy=doublings)) for doublings in range(3)]
    assert [choose(each).technique.basis for each in timelines] == ["spline", "spline", "auto"]


def test_a_regression_s_martingale_holds_where_the_assets_move_as_one():
    """Some of its hedges are then only rounding. Fitted, they put even its upper bound below the price."""
    model, contract = THREE | {"correlation": 1}, basket("put", "max", 110)
    assert_near(price(model, contract, technique="cv", paths=20_000).price, 13.4334)  # by convolution


def test_it_hedges_a_named_policy_too():
    named = {"policy": {"type": "longstaff_schwartz", "basis": "polynomial", "training_paths": 4096}}
    hedged, plain = (
        price(TWO, basket("put", "max"), technique=each, paths=8192, **named) for each in (SPLINE, "plain")
    )
    assert hedged.price.std_error < plain.price.std_error / 5
    assert_agree(hedged.price, plain.price)


def test_a_neighbour_at_another_spot_lends_its_values():
    price(max_call_model(3), MAX_CALL, technique=SPLINE)
    with mock.patch.object(TensorValueFunction, "_induce", side_effect=AssertionError):
        borrowed = price(max_call_model(3, 102), MAX_CALL, technique=SPLINE)
    assert borrowed.cache.status == "nearby"
    assert_agree(borrowed.price, price(max_call_model(3, 102), MAX_CALL, technique=SPLINE, cache="off").price)


def test_a_spline_s_anchor_reprices_a_flat_market_and_not_one_with_a_curve():
    contract, options = basket("call", "min", 90), {"relative_tolerance": 3e-4}
    anchor = price(THREE, contract, **options).cache.artifact
    moved = THREE | {"spot": [100.3, 95.2, 104.3]}
    repriced = price(moved, contract, **options)
    assert (repriced.cache.status, repriced.cache.artifact) == ("nearby", anchor)
    assert_agree(repriced.price, price(moved, contract, cache="off").price)
    with_a_curve = price(THREE | {"volatility": [CURVE, 0.3, 0.25]}, contract, relative_tolerance=5e-3)
    assert with_a_curve.cache.status == "miss"


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "options"),
    [
        (TWO | {"spot": [100, 100]}, {"relative_tolerance": 0.003}),
        (TWO, {}),
        (TWO, {"technique": "cv", "paths": 2048}),
    ],
    ids=["on the ridge", "beside it", "by regression"],
)
def test_an_american_max_put_is_extrapolated_in_the_root_of_its_dates(model, options):
    """An extrapolation of first order leaves it about 1% low, with a third of that for its bias."""
    request = {"model": model, "product": product("basket", "put", combine="max", exercise="american")}
    coarse, fine = (ridge_lattice(request, fineness) for fineness in (1, 2))
    assert_near(quietpath.price(request | options).price, fine + (fine - coarse) / 3, abs(fine - coarse))


@pytest.mark.long
@pytest.mark.parametrize("options", [{"technique": "plain"}, {"technique": "cv"}], ids=str)
def test_cross_gammas_from_swept_deltas(options):
    request = {"model": TWO, "product": basket("call", "max", weights=[1, 1])}
    truth = true_values(request, convolution)
    gammas = quietpath.price(
        request | options | {"greeks": ["cross_gamma"], "paths": 20_002}
    ).greeks.cross_gamma
    for name, estimate in {
        "gamma.0": gammas[0][0],
        "gamma.1": gammas[1][1],
        "cross_gamma.0.1": gammas[1][0],
    }.items():
        assert estimate.std_error < 0.1 * abs(estimate.value)
        assert_near(estimate, *truth[name])
