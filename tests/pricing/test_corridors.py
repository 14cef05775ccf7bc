"""Double barriers, touches, windows, forward starts and deferred payments, against independent values."""

import math

import numpy as np
import pytest
import QuantLib as ql

from quietpath.api.errors import InvalidRequestError
from tests import quantlib
from tests.quantlib import TODAY
from tests.support import assert_agree, assert_near, black_scholes, cir, heston, merton, price, product
from tests.sweep.corridors import corridor, forward_start
from tests.sweep.fourier import _transform
from tests.sweep.scenario import Bump, Market, black, gauss_legendre, true_values

MODEL, PROCESS = black_scholes(dividend_yield=0.02), quantlib.process(dividend_yield=0.02)
SURFACE = {
    "kind": "local",
    "times": [0, 1],
    "strikes": [70, 100, 130],
    "volatilities": [[0.3, 0.2, 0.17]] * 2,
}
MODELS = {
    "black_scholes": MODEL,
    "dividends": black_scholes(dividends=[{"time": 0.4, "amount": 3}]),
    "heston": heston(),
    "merton": merton(),
    "cir": cir(),
    "local": {"type": "local_volatility", "spot": 100, "rate": 0.05, "surface": SURFACE},
}


def run(model, contract, paths=2**14, **options):
    return price(model, contract, paths=paths, seed=1, **options)


def truth(model, contract, oracle=corridor):
    return oracle({"model": model, "product": contract}, 2)(Bump())


def assert_prices(model, contract, value):
    assert_near(run(model, contract).price, value, slack=1e-7)


def assert_all_match(model, contract, value):
    """Which also checks the sweep's oracle."""
    assert truth(model, contract) == pytest.approx(value, abs=1e-7)
    assert_prices(model, contract, value)


def double(knock="out", option="call", lower=80, upper=130, monitoring="continuous", **more):
    terms = {"lower": lower, "upper": upper, "knock": knock, "monitoring": monitoring}
    return product("double_barrier", option, **terms, **more)


def single(monitoring, knock="out", option="call", barrier=90, direction="down", **more):
    terms = {"barrier": barrier, "direction": direction, "knock": knock, "monitoring": monitoring}
    return product("barrier", option, **terms, **more)


def touch(kind="one_touch", **more):
    return {"type": "touch", "maturity": 1, "kind": kind, "cash": 10, **more}


def starting(option="call", start=0.4, **more):
    return {"type": "forward_start", "option": option, "start": start, "maturity": 1, **more}


def vanilla(spot=100, strike=100, sign=1):
    """Under MODEL, for a year."""
    return math.exp(-0.05) * black(spot * math.exp(0.03), strike, 0.04, sign)


@pytest.mark.parametrize(("lower", "upper"), [(92, 109), (80, 130), (50, 200)])
@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize("knock", ["in", "out"])
def test_a_double_barrier_matches_quantlib(knock, option, lower, upper):
    kind = ql.DoubleBarrier.KnockIn if knock == "in" else ql.DoubleBarrier.KnockOut
    theirs = ql.DoubleBarrierOption(
        kind, lower, upper, 0, quantlib.payoff(option, 100), quantlib.european(365)
    )
    value = quantlib.value(theirs, ql.AnalyticDoubleBarrierEngine(PROCESS, 20))
    assert_all_match(MODEL, double(knock, option, lower, upper), value)


@pytest.mark.parametrize("rate", [0.05, 0.4])
@pytest.mark.parametrize("pay", ["at_hit", "at_maturity"])
@pytest.mark.parametrize(("side", "level"), [("lower", 88), ("upper", 101), ("upper", 125)])
def test_a_one_touch_matches_quantlib(side, level, pay, rate):
    payoff = ql.CashOrNothingPayoff(ql.Option.Call if side == "upper" else ql.Option.Put, level, 10)
    theirs = ql.VanillaOption(payoff, ql.AmericanExercise(TODAY, TODAY + 365, pay == "at_maturity"))
    value = quantlib.value(theirs, ql.AnalyticDigitalAmericanEngine(quantlib.process(rate=rate)))
    assert_all_match(black_scholes(rate=rate), touch(pay=pay, **{side: level}), value)


@pytest.mark.parametrize(("lower", "upper"), [(90, 112), (70, 140)])
@pytest.mark.parametrize("kind", ["one_touch", "no_touch"])
def test_a_touch_on_two_sides_matches_quantlib(kind, lower, upper):
    knock = ql.DoubleBarrier.KnockIn if kind == "one_touch" else ql.DoubleBarrier.KnockOut
    payoff = ql.CashOrNothingPayoff(ql.Option.Call, 0, 10)
    theirs = ql.DoubleBarrierOption(knock, lower, upper, 0, payoff, quantlib.european(365))
    value = quantlib.value(theirs, ql.AnalyticDoubleBarrierBinaryEngine(PROCESS))
    if kind == "one_touch":  # QuantLib takes the no-touch from the undiscounted cash
        theirs = ql.DoubleBarrierOption(ql.DoubleBarrier.KnockOut, lower, upper, 0, payoff, theirs.exercise())
        value = 10 * math.exp(-0.05) - quantlib.value(theirs, ql.AnalyticDoubleBarrierBinaryEngine(PROCESS))
    assert_all_match(MODEL, touch(kind, lower=lower, upper=upper), value)


@pytest.mark.parametrize("rate", [-0.02, 0.05, 0.4])
@pytest.mark.parametrize(("lower", "upper"), [(97, 104), (75, 140)])
def test_a_touch_on_two_sides_is_discounted_from_the_first_hit(lower, upper, rate):
    model, contract = black_scholes(rate=rate), touch(pay="at_hit", lower=lower, upper=upper, maturity=3)
    assert_prices(model, contract, truth(model, contract))


@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (ql.Barrier.DownOut, {}),
        (ql.Barrier.DownIn, {"knock": "in"}),
        (ql.Barrier.UpOut, {"barrier": 115, "direction": "up"}),
    ],
)
def test_a_window_that_ends_early_matches_quantlib(kind, terms):
    contract, exercise = single({"to": 146 / 365}, **terms), quantlib.european(365)
    theirs = ql.PartialTimeBarrierOption(
        kind,
        ql.PartialBarrier.Start,
        contract["barrier"],
        0,
        TODAY + 146,
        quantlib.payoff("call", 100),
        exercise,
    )
    value = quantlib.value(theirs, ql.AnalyticPartialTimeBarrierOptionEngine(PROCESS))
    assert truth(MODEL, contract) == pytest.approx(value, abs=1e-4)  # its bivariate normal has six digits
    assert_near(run(MODEL, contract).price, value, slack=1e-4)


BY_QUADRATURE = {
    "late window": single({"from": 0.4}),
    "inner window, in": single({"from": 0.3, "to": 0.7}, "in", "put", rebate=2),
    "inner window, out": single({"from": 0.3, "to": 0.7}, barrier=115, direction="up", rebate=2),
    "spot beyond a later window": single({"from": 0.5}, barrier=105, rebate=1),
    "short window": single({"from": 0.5, "to": 0.51}),
    "double, window": double(monitoring={"from": 0.25, "to": 0.75}, rebate=3),
    "double, rebate at the hit": double(rebate=3),
    "double, rebate if never in": double("in", "put", rebate=3),
    "double, strike outside": double(strike=70),
    "double, dated": double(monitoring=12, rebate=3),
    "double, dated, in": double("in", "put", monitoring=[0.2, 0.5, 0.8], rebate=3),
    "double, spot beyond later dates": double(lower=102, monitoring=[0.5, 1]),
    "touch, dated": touch(lower=85, upper=120, pay="at_hit", monitoring=12),
    "touch, dated, at maturity": touch(upper=120, monitoring=[0.3, 0.6]),
    "no touch, one side": touch("no_touch", lower=85),
    "no touch, window": touch("no_touch", lower=85, upper=120, monitoring={"from": 0.5}),
}


@pytest.mark.parametrize("name", BY_QUADRATURE)
def test_windows_dates_and_rebates_match_quadrature(name):
    assert_prices(MODEL, BY_QUADRATURE[name], truth(MODEL, BY_QUADRATURE[name]))


@pytest.mark.parametrize("name", ["inner window, out", "double, rebate at the hit", "touch, dated"])
def test_the_greeks_match_quadrature(name):
    values = true_values({"model": MODEL, "product": BY_QUADRATURE[name]}, corridor)
    greeks = run(MODEL, BY_QUADRATURE[name], greeks=sorted(values.keys() - {"price"})).greeks
    for greek, estimate in greeks:
        assert_near(estimate, *values[greek], widest=0.005)


@pytest.mark.parametrize(("option", "moneyness"), [("call", 1.1), ("put", 0.95)])
@pytest.mark.parametrize("model", [MODEL, heston(xi=0.3, v0=0.06)], ids=["black_scholes", "heston"])
def test_a_forward_start_matches_quantlib(model, option, moneyness):
    theirs = ql.ForwardVanillaOption(
        moneyness, TODAY + 146, quantlib.payoff(option, 0), quantlib.european(365)
    )
    engine, error = ql.ForwardEuropeanEngine(PROCESS), 1e-8
    if model["type"] == "heston":
        engine, error = ql.AnalyticHestonForwardEuropeanEngine(quantlib.heston_process(model)), 1e-3
    value, contract = quantlib.value(theirs, engine), starting(option, moneyness=moneyness)
    assert truth(model, contract, forward_start) == pytest.approx(value, abs=error)
    assert_near(run(model, contract).price, value, slack=error)


RUNNING = {
    "breached, in": (double("in", breached=True, rebate=3), vanilla()),
    "breached, out": (double(breached=True, rebate=3), 0),
    "beyond, in": (double("in", lower=101), vanilla()),
    "beyond, out": (double(upper=99, rebate=3), 3),
    "on the barrier, out": (double(upper=100, rebate=3, breached=False), 3),
    "beyond, dated": (double(upper=99, rebate=3, monitoring=[0, 0.5, 1]), 3),
    "touched": (touch(upper=120, breached=True), 10 * math.exp(-0.05)),
    "touched and paid": (touch(upper=120, pay="at_hit", breached=True), 0),
    "touching": (touch(upper=99, pay="at_hit"), 10),
    "no touch, touched": (touch("no_touch", upper=120, breached=True), 0),
    "past window, out": (single({"from": -0.5, "to": -0.1}, barrier=105, breached=False), vanilla()),
    "past window, never in": (single({"to": -0.1}, "in", rebate=2, breached=False), 2 * math.exp(-0.05)),
    "past window, in": (single({"from": -0.5, "to": -0.1}, "in", breached=True), vanilla()),
    "beyond in an open window": (single({"from": -0.5, "to": 0.5}, barrier=105, rebate=2, breached=False), 2),
    "started": (starting(start=-0.2, start_fixing=90, moneyness=1.05), vanilla(strike=94.5)),
    "starting today": (starting("put", start=0, moneyness=1.05), vanilla(strike=105, sign=-1)),
}


@pytest.mark.parametrize("name", RUNNING)
def test_a_running_trade_is_worth_what_is_left_of_it(name):
    assert_prices(MODEL, *RUNNING[name])


@pytest.mark.parametrize(
    ("whole", "left"), [({"from": -0.3, "to": 0.5}, {"to": 0.5}), ([-0.5, -0.1, 0.4, 1], [0.4, 1])]
)
def test_past_monitoring_with_no_hit_is_skipped(whole, left):
    result = run(MODEL, double(monitoring=whole, breached=False))
    assert_near(result.price, truth(MODEL, double(monitoring=left)))


def test_a_window_of_no_length_is_one_date():
    assert_prices(MODEL, single({"from": 0.5, "to": 0.5}), truth(MODEL, single([0.5])))


def test_a_spot_beyond_a_dated_barrier_is_no_hit_until_it_is_watched():
    contract = double(lower=101, monitoring=4)
    assert_prices(MODEL, contract, truth(MODEL, contract))


@pytest.mark.parametrize("monitoring", ["continuous", 4, {"from": 0.3, "to": 0.7}], ids=str)
@pytest.mark.parametrize("name", MODELS)
def test_a_knock_in_and_a_knock_out_make_a_vanilla(name, monitoring):
    whole = price(MODELS[name], product("vanilla", "put"), paths=2**13, seed=1).price
    parts = [
        price(MODELS[name], double(knock, "put", monitoring=monitoring), paths=2**13, seed=seed).price
        for seed, knock in enumerate(["in", "out"], 2)
    ]
    total = {
        "value": sum(part.value for part in parts),
        "std_error": math.hypot(*(part.std_error for part in parts)),
        "bias": sum(part.bias for part in parts),
    }
    assert_agree(whole, whole.model_copy(update=total))


EUROPEAN = {
    "vanilla": product("vanilla"),
    "digital": product("digital", cash=10),
    "asian": product("asian", fixings=4),
    "lookback": product("lookback", monitoring=4),
    "basket": product("basket", combine="max"),
    "barrier": single("continuous"),
    "barrier, in with a rebate": single(4, "in", rebate=2),
    "window": single({"from": 0.5}),
    "double_barrier": double("in", rebate=2),
    "touch": touch(upper=115),
    "forward_start": starting(),
    "cliquet": {"type": "cliquet", "maturity": 1, "resets": 4, "local_floor": 0},
    "autocallable": {
        "type": "autocallable",
        "maturity": 1,
        "observations": 1,
        "coupon": 0.1,
        "protection": 0.9,
    },
}


@pytest.mark.parametrize("name", EUROPEAN)
def test_a_later_payment_discounts_the_price_and_adds_to_rho(name):
    model = black_scholes([100, 95], correlation=0.3) if name == "basket" else MODEL
    prompt, late = (run(model, EUROPEAN[name] | more, 2**12, greeks=["rho"]) for more in ({}, {"payment": 3}))
    discount, rho = math.exp(-0.05 * 2), prompt.greeks.rho

    def discounted(value, error, bias):
        terms = {"value": value, "std_error": error, "bias": bias}
        return rho.model_copy(update={key: discount * each for key, each in terms.items()})

    value, error, bias = prompt.price.value, prompt.price.std_error, prompt.price.bias
    assert_agree(late.price, discounted(value, error, bias))
    assert_agree(
        late.greeks.rho, discounted(rho.value - 2 * value, rho.std_error + 2 * error, rho.bias + 2 * bias)
    )


def deferred_under_cir(model, bump):
    """A call and a digital call struck at 100 that expire in a year and pay in four, by Lewis's integral."""

    def transform(z):
        return _transform(np.asarray(z, complex), Market(model, bump), np.array([0, 1, 4]), [1, 0])

    u, du = gauss_legendre(np.linspace(0, 60, 241))
    z = 0.5 + 1j * u
    phi = transform(z) * 100.0**-z
    call = transform(1.0).real - 100 * (phi / (z * (1 - z))).real @ du / np.pi
    return np.array([call, (phi / z).real @ du / np.pi])


@pytest.mark.parametrize(
    ("contract", "amounts"),
    [
        (product("vanilla"), [1, 0]),
        (product("digital", cash=10), [0, 10]),
        (product("asian", fixings=1), [1, 0]),
        (single(1), [1, 0]),
        (starting(start=-0.1, start_fixing=100), [1, 0]),
        (touch(upper=100, monitoring=[1]), [0, 10]),
        (EUROPEAN["cliquet"] | {"resets": 1, "notional": 100}, [1, 0]),
    ],
    ids=lambda each: each["type"] if isinstance(each, dict) else "",
)
def test_a_later_payment_is_discounted_at_the_random_rate(contract, amounts):
    model = cir(0.15, rate=0.04, rate_speed=0.3, rate_volatility=0.24)
    down, here, up = (deferred_under_cir(model, Bump(rate=move)) @ amounts for move in (-1e-5, 0, 1e-5))
    result = run(model, contract | {"payment": 4}, greeks=["rho"])
    assert_near(result.price, here, slack=1e-7)
    assert_near(result.greeks.rho, (up - down) / 2e-5, slack=1e-5)


@pytest.mark.parametrize(
    ("contract", "amount"),
    [
        (product("vanilla", strike=90), 10),
        (product("digital", strike=90, cash=7), 7),
        (single("continuous", strike=90), 10),
        (double(strike=90), 10),
        (touch("no_touch", upper=120), 10),
    ],
    ids=lambda each: each["type"] if isinstance(each, dict) else "",
)
def test_an_expired_trade_that_has_yet_to_pay_is_a_bond(contract, amount):
    result, value = (
        run(MODEL, contract | {"maturity": 0, "payment": 0.5}, greeks=["rho"]),
        amount / math.e**0.025,
    )
    assert_near(result.price, value)
    assert_near(result.greeks.rho, -0.5 * value, slack=1e-6)


@pytest.mark.parametrize(
    "contract", [single("continuous"), single(4), single(1), double(), double(monitoring=4)]
)
def test_the_rebate_of_a_knock_out_is_not_deferred(contract):
    option, with_rebate = truth(MODEL, contract), truth(MODEL, contract | {"rebate": 20})
    assert_prices(
        MODEL, contract | {"rebate": 20, "payment": 5}, with_rebate + option * math.expm1(-0.05 * 4)
    )


@pytest.mark.parametrize(
    ("contract", "field"),
    [
        (double(lower=130, upper=80), "upper"),
        (double(lower=-1), "lower"),
        (double(monitoring=[0.5, 2]), "monitoring.1"),
        (double(exercise="american"), "exercise"),
        (touch(), "lower"),
        (touch("no_touch", upper=120, pay="at_hit"), "pay"),
        (touch(upper=120, pay="at_hit", payment=2), "payment"),
        (single({"from": 0.7, "to": 0.3}), "monitoring.from"),
        (single({"from": 1.5}), "monitoring.from"),
        (single({"to": 1.5}), "monitoring.to"),
        (single({"until": 0.5}), "monitoring.until"),
        (starting(start=1), "start"),
        (starting(start=-0.1), "start_fixing"),
        (starting(start_fixing=100), "start_fixing"),
        (starting(moneyness=105), "moneyness"),
        (product("vanilla", payment=0.5), "payment"),
        (double(payment=0.5), "payment"),
        (product("vanilla", exercise="american", payment=2), "payment"),
    ],
)
def test_a_refusal_names_its_field(contract, field):
    with pytest.raises(InvalidRequestError) as refusal:
        run(MODEL, contract)
    assert [error.field for error in refusal.value.errors] == [f"product.{field}"]


def test_a_knock_in_that_is_all_but_worthless_converges_with_a_window_too():
    contract = single({"from": 0.05}, "in", "put", 190, "up", maturity=0.145)
    assert price(black_scholes(volatility=0.49), contract, seed=1, max_seconds=2).converged
