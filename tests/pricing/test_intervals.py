"""Requests whose intervals once missed, each with an independent value; and what `bias` promises."""

import math
from decimal import Decimal

import pytest

import quietpath
from tests import formulas
from tests.pricing.test_bad_input import assert_refused
from tests.runs import pricing_of, take_a_slice
from tests.support import (
    MAX_CALL,
    asian,
    assert_near,
    bermudan,
    black_scholes,
    heston,
    max_call_model,
    merton,
    price,
    product,
)
from tests.sweep.fourier import lewis
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd
from tests.sweep.scenario import true_price, true_values
from tests.sweep.two_assets import convolution

DAY, HOUR = 1 / 365, 1 / (365 * 24)


def barrier(option, strike, maturity, level, knock, monitoring="continuous", spot=100, **more):
    terms = {"barrier": level, "direction": "up" if level > spot else "down", "knock": knock}
    return product("barrier", option, strike, maturity, monitoring=monitoring, **terms | more)


def american(option, strike, maturity):
    return product("vanilla", option, strike, maturity, exercise="american")


def curve(*points):
    return {"times": [time for time, _ in points], "values": [value for _, value in points]}


# A model, a product, their true values, and any other fields. Each value is good to its last digit or two.
KNOWN = {
    "rho of a short barrier": (
        black_scholes(100, 0.03, 0.15),
        barrier("call", 100, 0.1, 120, "out"),
        {"rho": 5.1197},
        {},
    ),
    "rho of a dated barrier": (
        black_scholes(100, 0.0471, 0.1392, dividend_yield=0.0449),
        barrier("put", 98.92, 17 * DAY, 104.53, "out", 4),
        {"rho": -1.66974},
        {"seed": 4},
    ),
    "theta of a barrier on a volatility curve": (
        black_scholes(volatility=curve((0.25, 0.4), (1, 0.25))),
        barrier("call", 100, 1, 90, "out"),
        {"theta": -3.9955},
        {},
    ),
    "a far knock-in": (
        black_scholes(100, 0.03, 0.15, dividend_yield=0.02),
        barrier("put", 100, 0.25, 70, "in"),
        {"delta": -3.96e-5, "vega": 0.009551},
        {},
    ),
    "a jump within the hour": (
        merton(0.15, rate=0.03),
        product("vanilla", maturity=HOUR),
        {"price": 0.0644872},
        {},
    ),
    "a Heston barrier": (
        heston(kappa=2, xi=0.6),
        barrier("call", 100, 1, 95, "out"),
        {"price": 4.7725},
        {"tolerance": 0.01},
    ),
    "Heston's Greeks": (
        heston(100, 0.0656, 0.098596, 1.28, 0.055, 0.48, -0.44, dividend_yield=0.0358),
        product("vanilla", "call", 152.78, 451 * DAY),
        {"price": 0.9377812, "vega": 8.272413, "rho": 8.993267},
        {"seed": 18},
    ),
    "an American across a step in the yield": (
        black_scholes(
            volatility=0.25,
            dividend_yield=curve((0.5 - DAY, 0), (0.5, 0.06091841496941715), (1, 0.030459207484708574)),
        ),
        american("call", 90, 1),
        {"price": 16.1931},
        {},
    ),
    "a long American at a high rate": (
        black_scholes(100, 0.0853, 0.0829, dividend_yield=0.0085),
        american("put", 100.45, 1139 * DAY),
        {"price": 1.758953},
        {"seed": 42},
    ),
    "an American at low volatility": (
        black_scholes(volatility=0.001, dividend_yield=0.02),
        american("put", 100, 180 * DAY),
        {"price": 0.0006131, "delta": -0.368, "gamma": 221},
        {"paths": 4096},
    ),
    "a barrier seen only at expiry": (
        black_scholes(65, 0.03, 0.25),
        barrier("put", 100, 1, 70, "in", [1]),
        {"price": 26.1848},
        {},
    ),
}


def estimate_of(result, name):
    return result.price if name == "price" else getattr(result.greeks, name)


def last_digit(number):
    return 10.0 ** Decimal(repr(number)).as_tuple().exponent


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=pytest.mark.long) if "low" in name else name for name in KNOWN]
)
def test_known_values(name):
    model, contract, truths, options = KNOWN[name]
    result = price(model, contract, greeks=sorted(truths.keys() - {"price"}), **options)
    assert result.converged
    for number, truth in truths.items():
        estimate = estimate_of(result, number)
        assert_near(estimate, truth, last_digit(truth))
        assert estimate.std_error + estimate.bias < 0.1 * abs(truth)
    assert not result.upper_bound or result.upper_bound.value >= result.price.value


SHORT_END = curve((DAY, 0.6), (1, 0.2))
AGAINST_ORACLES = {
    "theta with a knot tomorrow": (
        black_scholes(volatility=SHORT_END),
        barrier("call", 100, 1, 90, "out", 1),
    ),
    "a round trip": (black_scholes(), barrier("call", 105, 0.25, 82, "in", 12)),
    "a round trip that may jump": (merton(), barrier("call", 100, 0.25, 84, "in", 6)),
    "a barrier that lives for hours": (black_scholes(), barrier("put", 100, 3 * HOUR, 99.5, "out", 4)),
    "a rebate that a jump may bring": (merton(), barrier("call", 100, 1, 90, "out", rebate=8)),
}


@pytest.mark.long_unless(name="a round trip")
@pytest.mark.parametrize("name", AGAINST_ORACLES)
def test_every_greek_of_awkward_barriers(name):
    model, contract = AGAINST_ORACLES[name]
    request = {"model": model, "product": contract}
    result = quietpath.greeks(request | {"paths": 2**16})
    assert result.converged
    for number, (truth, error) in true_values(request, backward_induction).items():
        assert_near(estimate_of(result, number), truth, error, widest=5e-5)  # a round trip is worth 2e-6


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "contract", "greeks"),
    [
        (
            black_scholes(100, 0.0123, 0.2844, dividend_yield=0.0157),
            american("call", 52.58, 1.413),
            ["delta", "gamma", "vega"],
        ),
        (black_scholes(100, 0.085, curve((0.5, 0.1), (3, 0.125))), american("put", 102, 2.5), ["theta"]),
        (
            black_scholes(42.5, curve((0.42, 0.058), (0.7, 0.05)), 0.487),
            barrier("put", 47, 0.8, 119, "out"),
            ["delta"],
        ),
        (
            black_scholes(42.5, 0.03, 0.2, dividends=[{"time": 0.026, "amount": 2.4}]),
            american("call", 36.66, 0.255),
            ["delta", "rho"],
        ),
    ],
    ids=[
        "next to the boundary",
        "an American's theta on a curve",
        "a barrier that seldom matters",
        "exercised alike",
    ],
)
def test_greeks_that_few_paths_or_dates_would_miss(model, contract, greeks):
    request = {"model": model, "product": contract}
    result = quietpath.price(request | {"greeks": greeks, "tolerance": 0.01})
    truths = true_values(request, backward_induction)
    # Next to the boundary, the bias of gamma and of vega is rightly a few times their size.
    share = 5 if any("exercise boundary" in warning for warning in result.warnings) else None
    assert_near(result.price, *truths["price"])
    for name in greeks:
        assert_near(estimate_of(result, name), *truths[name], share=share)


def test_theta_with_jumps_is_sharp():
    request = {"model": merton(), "product": product("vanilla", "put", 90, 5 * DAY)}
    theta = quietpath.greeks(request).greeks.theta
    assert_near(theta, *true_values(request, lewis)["theta"])
    assert theta.std_error < 0.002 * abs(theta.value)


def test_a_regression_far_out_of_the_money_converges():
    model = black_scholes([100, 97.7], 0.064, [0.27, 0.23], correlation=0.4)
    terms = {"strike": 114.5, "maturity": 10 * DAY, "combine": "max"}
    result = price(model, bermudan("basket", "call", dates=2, **terms), max_seconds=20)
    european = price(model, product("basket", **terms), tolerance=1e-6).price  # a call is never exercised
    assert result.converged
    assert_near(result.price, european.value, 4 * european.std_error)


def test_a_regression_deep_in_the_money_gives_its_martingale_no_drift():
    model = black_scholes([1.1, 1.108], 0.006, [0.34, 0.31], dividend_yield=[0.055, 0.065], correlation=-0.48)
    contract = bermudan("basket", "put", 1.459, 0.2244, dates=2, combine="sum", weights=[0.5, 0.5])
    request = {"model": model, "product": contract}
    result, truths = quietpath.price(request | {"greeks": ["rho"]}), true_values(request, convolution)
    assert_near(result.price, *truths["price"])
    assert_near(result.greeks.rho, *truths["rho"])


def test_there_is_no_bias_and_no_warning_where_nothing_is_approximate():
    result = price(black_scholes(), asian(100, 12), greeks=["delta"])
    assert (result.price.bias, result.greeks.delta.bias, result.warnings) == (0, 0, [])


WILD = heston(xi=1.0, kappa=0.5, rho=-0.9)
WILD_CALL = {"model": WILD, "product": product("vanilla", "call", 110, 2)}


def test_named_steps_are_kept_and_their_bias_is_in_the_interval():
    result = quietpath.price(WILD_CALL | {"steps_per_year": 2, "tolerance": 0.001})
    truth, _ = true_price(WILD_CALL, lewis)
    assert result.diagnostics["time_steps"] == 4
    assert abs(result.price.value - truth) > 10 * result.price.std_error
    assert result.price.interval[0] < truth < result.price.interval[1]
    assert not result.converged
    assert "mostly from time steps" in result.warnings[-1]


@pytest.mark.long
@pytest.mark.parametrize("stop", [{"tolerance": 1e-3}, {"relative_tolerance": 5e-4}], ids=str)
def test_a_tolerance_bounds_the_error_and_the_bias(stop):
    result = quietpath.price(WILD_CALL | stop)
    allowed = stop.get("tolerance") or stop["relative_tolerance"] * result.price.value
    assert (result.converged, result.warnings) == (True, [])
    assert max(result.price.std_error, result.price.bias) <= allowed
    assert_near(result.price, *true_price(WILD_CALL, lewis))


@pytest.mark.long
def test_with_paths_the_steps_are_refined_until_the_bias_is_about_the_error():
    model, contract, truths, _ = KNOWN["a Heston barrier"]
    few, many = (price(model, contract, paths=paths) for paths in (2**10, 2**19))
    assert many.paths == 2**19
    assert many.diagnostics["time_steps"] > few.diagnostics["time_steps"]
    assert many.price.bias < 3 * many.price.std_error
    assert_near(many.price, truths["price"], 1e-4)


def test_a_policy_s_loss_widens_the_interval_upwards_only():
    estimate = price(max_call_model(3), MAX_CALL, paths=4096).price
    low, high = estimate.interval
    assert estimate.bias > 0
    assert (high - estimate.value) - (estimate.value - low) == pytest.approx(estimate.bias)


def test_a_relative_tolerance_is_a_share_and_does_not_go_with_paths():
    assert_refused(WILD_CALL | {"relative_tolerance": 5}, "relative_tolerance", "less than 1")
    assert_refused(WILD_CALL | {"relative_tolerance": 0.01, "paths": 100}, "relative_tolerance", "not both")


@pytest.mark.parametrize(
    "contract",
    [
        barrier("put", 87.76, 0.375, 94.74, "out", 12),
        barrier("call", 120, 1, 110, "out"),
        barrier("call", 100, 1, 90, "in", [-0.5], breached=False),
        barrier("call", 110, 1, 90, "in", 1),
        product("vanilla", "put", 0),
        asian(50, [-0.5, 1], "put", past_fixings=[110]),
        product("digital", cash=0),
    ],
    ids=lambda contract: contract["type"],
)
@pytest.mark.parametrize("model", [black_scholes(), heston()], ids=["lognormal", "heston"])
def test_a_contract_that_cannot_pay_is_exactly_zero_at_once(model, contract):
    result = price(model, contract, greeks=["delta"])
    assert (result.price.interval, result.greeks.delta.value, result.converged) == ([0, 0], 0, True)
    assert result.paths <= 256


def test_a_greek_that_no_path_moved_has_an_error_bar_and_a_warning():
    result = price(black_scholes(), asian(500, 4), technique="plain", paths=4096, greeks=["delta"])
    assert result.greeks.delta.std_error > 0
    assert "Too few paths moved delta" in result.warnings[-1]


def test_a_control_that_is_dropped_is_named():
    technique = {"type": "cv", "controls": ["european", "underlying"]}
    result = price(black_scholes(), asian(20, 4, "put"), technique=technique, paths=4096)
    assert "european" in result.diagnostics["dropped_controls"]


BEYOND = black_scholes(65, 0.03, 0.25)
VANILLA = formulas.vanilla(65, 100, 0.03, 0.25, sign=-1)


@pytest.mark.parametrize(
    ("monitoring", "breached", "is_hit"),
    [
        (1, None, False),
        ([0.5, 1], None, False),
        (4, None, False),
        ("monthly", None, False),
        ([-0.5, 1], False, False),
        ([-0.5, 0, 1], None, True),
        ("continuous", None, True),
        (4, False, False),
        ([0, 1], False, True),
        ([0.5, 1], True, True),
    ],
)
def test_when_a_spot_beyond_the_barrier_is_a_hit(monitoring, breached, is_hit):
    knock_in, knock_out = (
        price(BEYOND, barrier("put", 100, 1, 70, knock, monitoring, breached=breached))
        for knock in ("in", "out")
    )
    assert (knock_out.price.value == 0) == is_hit
    assert_near(knock_in.price, VANILLA - knock_out.price.value, 4 * knock_out.price.std_error)
    assert any("breached" in each for each in knock_in.warnings) == (is_hit and not breached)


def test_a_barrier_that_was_breached_stays_so_when_the_spot_is_back():
    knocked_in = price(black_scholes(), barrier("call", 100, 1, 80, "in", breached=True))
    assert_near(knocked_in.price, formulas.vanilla())
    assert price(black_scholes(), barrier("call", 100, 1, 80, "out", breached=True)).price.interval == [0, 0]


def test_with_no_volatility_an_american_is_exercised_at_the_best_time_between_its_dates():
    rate, dividend_yield = 0.1, 0.5
    best = math.log(dividend_yield / rate) / (dividend_yield - rate)
    strike, spot = 100 * math.exp(-rate * best), 100 * math.exp(-dividend_yield * best)
    model = black_scholes(rate=rate, volatility=0, dividend_yield=dividend_yield)
    result = price(model, american("put", 100, 10), greeks=["delta", "rho"])
    assert_near(result.price, strike - spot)
    assert_near(result.greeks.delta, -spot / 100)
    assert_near(result.greeks.rho, -best * strike)
    assert result.price.value == pytest.approx(strike - spot, rel=1e-6)


def test_a_relative_tolerance_gives_up_on_a_price_that_stays_zero():
    result = price(black_scholes(), product("vanilla", "put", 10), technique="plain", relative_tolerance=0.01)
    assert not result.converged
    assert not any("max_seconds" in warning for warning in result.warnings)


def test_a_run_that_is_cut_short_just_after_refining_gives_its_coarser_result():
    model, contract, truths, _ = KNOWN["a Heston barrier"]
    pricing = pricing_of({"model": model, "product": contract})
    run = pricing.start()
    [leg] = run.legs
    while not any(leg.spec.resolution):
        take_a_slice(pricing, run)
    run.out_of_time = True
    result = pricing.result(run)
    assert (leg.findings, result.converged) == (None, False)
    assert_near(result.price, truths["price"])


@pytest.mark.long
def test_a_regression_is_not_sure_of_exercise_today_when_the_boundary_is_near():
    model = heston(100, -0.0107, 0.157, 4.49, 0.256, 0.382, -0.264, dividend_yield=0)
    request = {"model": model, "product": american("call", 29.93, 1.177)}
    result = quietpath.price(request | {"paths": 4096})
    assert_near(result.price, *true_price(request, craig_sneyd))
