"""Dated, half-lived trades on curves, against QuantLib: within 4 standard errors and 0.05%."""

import itertools
import math

import pytest
import QuantLib as ql

import quietpath
from tests import formulas, quantlib
from tests.pricing.test_bad_input import assert_refused
from tests.quantlib import ACT_365, TODAY
from tests.support import asian, assert_near, bermudan, black_scholes, heston, merton, numbers, price, product

DATED = {"valuation_date": TODAY.ISO()}
techniques = pytest.mark.parametrize("technique", ["auto", "plain", "cv", "is", "cmc"])


def day(offset):
    return (TODAY + offset).ISO()


def assert_matches(result, truth):
    """A worthless contract has the error of one path that might have paid."""
    assert_near(result.price, truth, 0.0005 * truth + 1e-12, widest=0.001 * (truth < 1e-6))


@techniques
@pytest.mark.parametrize(
    ("day_count", "counter"),
    [("act/365f", ACT_365), ("act/360", ql.Actual360()), ("30/360", ql.Thirty360(ql.Thirty360.BondBasis))],
)
def test_a_dated_vanilla_on_curves(technique, day_count, counter):
    pillars = [TODAY + days for days in (86, 208, 800)]
    rates, yields, volatilities = [0.02, 0.035, 0.05], [0.03, 0.01, 0.015], [0.35, 0.27, 0.22]

    def discounts(values):
        factors = [
            math.exp(-v * counter.yearFraction(TODAY, d)) for d, v in zip(pillars, values, strict=True)
        ]
        return ql.YieldTermStructureHandle(ql.DiscountCurve([TODAY, *pillars], [1, *factors], counter))

    surface = ql.BlackVolTermStructureHandle(ql.BlackVarianceCurve(TODAY, pillars, volatilities, counter))
    market = ql.BlackScholesMertonProcess(quantlib.quote(100), discounts(yields), discounts(rates), surface)
    truth = quantlib.value(
        ql.VanillaOption(quantlib.payoff("call", 104), quantlib.european(452)),
        ql.AnalyticEuropeanEngine(market),
    )
    rate, dividend_yield, volatility = (
        {"times": [d.ISO() for d in pillars], "values": v} for v in (rates, yields, volatilities)
    )
    model, contract = (
        black_scholes(100, rate, volatility, dividend_yield=dividend_yield),
        product("vanilla", "call", 104, day(452)),
    )
    assert_matches(
        price(model, contract, technique=technique, paths=100_000, day_count=day_count, **DATED), truth
    )


def with_dividends(option, exercise, dividends, days=365):
    """The request, and its value by finite differences."""
    schedule = ql.DividendVector([TODAY + offset for offset in dividends], list(dividends.values()))
    engine = ql.FdBlackScholesVanillaEngine(quantlib.process(volatility=0.25), schedule, 1460, 800)
    right = ql.AmericanExercise(TODAY, TODAY + days) if exercise == "american" else quantlib.european(days)
    model = black_scholes(
        volatility=0.25, dividends=[{"time": day(at), "amount": a} for at, a in dividends.items()]
    )
    request = {
        "model": model,
        "product": product("vanilla", option, 100, day(days), exercise=exercise),
        **DATED,
    }
    return request, quantlib.value(ql.VanillaOption(quantlib.payoff(option, 100), right), engine)


@pytest.mark.parametrize("exercise", ["european", pytest.param("american", marks=pytest.mark.long)])
@pytest.mark.parametrize(
    ("option", "dividends"),
    [("call", {90: 2, 270: 3}), ("put", {90: 2, 270: 3}), ("call", {364: 12}), ("put", {30: 8})],
    ids=str,
)
def test_cash_dividends(option, exercise, dividends):
    request, truth = with_dividends(option, exercise, dividends)
    further = ["cmc"] if exercise == "european" else ["nested_cmc"] * (len(dividends) > 1)  # a mesh is dear
    for technique in ("auto", "plain", "cv", "is", *further):
        assert_matches(quietpath.price(request | {"technique": technique, "paths": 16_384}), truth)


def test_a_dividend_larger_than_the_spot_floors_it_at_zero():
    model = black_scholes(dividends=[{"time": 0.5, "amount": 5000}])
    assert_near(price(model, product("vanilla", "put")).price, 100 * math.exp(-0.05), 1e-9)


def test_a_closed_form_that_dividends_would_spoil_is_refused_and_a_stray_dividend_is_named():
    model = black_scholes(dividends=[{"time": 0.5, "amount": 1}, {"time": 2, "amount": 1}])
    request = {
        "model": model,
        "product": asian(100),
        "technique": {"type": "cmc", "condition_on": "geometric"},
    }
    assert_refused(request, "technique.condition_on", "with cash dividends; use last_step")
    assert "after maturity" in price(model, asian(100)).warnings[0]


@techniques
@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize("average", ["arithmetic", "geometric"])
@pytest.mark.parametrize("past", [[96, 104, 99], [190, 210, 205]])  # the second is already above the strike
def test_seasoned_asians(technique, option, average, past):
    ahead, market = [20, 110, 200, 290], quantlib.process()
    if average == "geometric":
        kind, so_far, engine = (
            ql.Average.Geometric,
            math.prod(past),
            ql.AnalyticDiscreteGeometricAveragePriceAsianEngine(market),
        )
    else:
        kind, so_far, engine = ql.Average.Arithmetic, sum(past), ql.ChoiAsianEngine(market)
    strike = 100 if past[0] < 100 else 80
    terms = [TODAY + offset for offset in ahead], quantlib.payoff(option, strike), quantlib.european(290)
    if average == "arithmetic" and so_far > 7 * strike:  # sure to end in the money: a forward, or nothing
        mean = (so_far + sum(100 * math.exp(0.05 * offset / 365) for offset in ahead)) / 7
        truth = math.exp(-0.05 * 290 / 365) * (mean - strike) * (option == "call")
    else:
        truth = quantlib.value(ql.DiscreteAveragingAsianOption(kind, so_far, len(past), *terms), engine)
    fixings = [day(offset) for offset in (-250, -160, -70, *ahead)]
    contract = asian(strike, fixings, option, maturity=day(290), past_fixings=past, average=average)
    assert_matches(price(black_scholes(), contract, technique=technique, paths=50_000, **DATED), truth)


def test_a_fixing_today_takes_the_spot_unless_its_price_is_given():
    def run(past):
        return price(black_scholes(), asian(100, [-0.5, 0, 1], past_fixings=past))

    assert_near(run([110]).price, formulas.vanilla(strike=90) / 3, 1e-9)
    assert_near(run([110, 85]).price, formulas.vanilla(strike=105) / 3, 1e-9)


@techniques
def test_all_fixings_past_and_payment_later_than_the_last_fixing(technique):
    settled = price(black_scholes(), asian(100, [-0.5, -0.1], past_fixings=[110, 120]), technique=technique)
    assert (settled.price.value, settled.price.std_error) == (pytest.approx(15 * math.exp(-0.05)), 0)
    delayed = price(black_scholes(), asian(100, [0.5]), technique=technique, paths=100_000)
    assert_near(delayed.price, formulas.vanilla(maturity=0.5) * math.exp(-0.025), 1e-9)


def barrier(option, direction, knock, monitoring="continuous", level=None):
    level = level or (105 if direction == "up" else 95)
    return product(
        "barrier",
        option,
        100,
        0.5,
        barrier=level,
        direction=direction,
        knock=knock,
        monitoring=monitoring,
        rebate=3,
    )


HAUG = black_scholes(100, 0.08, 0.25, dividend_yield=0.04)
KINDS = list(itertools.product(["call", "put"], ["up", "down"], ["in", "out"]))


@pytest.mark.parametrize(("option", "direction", "knock"), KINDS)
def test_continuous_barriers(option, direction, knock):
    contract, kind = barrier(option, direction, knock), getattr(ql.Barrier, direction.title() + knock.title())
    instrument = ql.BarrierOption(
        kind, contract["barrier"], 3, quantlib.payoff(option, 100), quantlib.european(180)
    )
    truth = quantlib.value(
        instrument, ql.AnalyticBarrierEngine(quantlib.process(100, 0.08, 0.25, 0.04, ql.Actual360()))
    )
    for technique in ("auto", "plain", "cv", "is", "cmc"):
        assert_near(price(HAUG, contract, technique=technique, paths=200_000).price, truth)


@pytest.mark.parametrize(("option", "direction", "knock"), KINDS)
def test_discrete_barriers_against_a_grid(option, direction, knock):
    contract = barrier(option, direction, knock, monitoring=5)
    truth = formulas.discrete_barrier(HAUG, contract)
    for technique in ("plain", "cmc"):
        assert_near(
            price(HAUG, contract, technique=technique, sampler="sobol", paths=65_536).price, truth, 1e-4
        )


def test_survival_keeps_a_barrier_s_greeks_stable():
    contract = barrier("call", "up", "out", monitoring=5, level=120)
    found = quietpath.greeks(
        {"model": HAUG, "product": contract, "technique": "cmc", "sampler": "sobol", "paths": 65_536}
    ).greeks
    down, here, up = (
        formulas.discrete_barrier(HAUG | {"spot": spot}, contract) for spot in (99.75, 100, 100.25)
    )
    assert_near(found.delta, (up - down) / 0.5, 2e-5)
    assert_near(found.gamma, (up - 2 * here + down) / 0.25**2, 2e-6)
    assert found.gamma.std_error < 0.02 * abs(found.gamma.value)


@techniques
def test_a_barrier_already_breached(technique):
    knocked_out, knocked_in = (
        price(HAUG, barrier("call", "down", knock, level=101), technique=technique, paths=50_000)
        for knock in ("out", "in")
    )
    assert (knocked_out.price.interval, "knocked out" in knocked_out.warnings[0]) == ([3, 3], True)
    assert_near(knocked_in.price, formulas.vanilla(100, 100, 0.08, 0.25, 0.5, 0.04))


@pytest.mark.parametrize("volatility", [0.3, 0.01])
@pytest.mark.parametrize("option", ["call", "put"])
@pytest.mark.parametrize("strike", [100, "floating"])
@pytest.mark.parametrize("seasoned", [0, 4])
def test_continuous_lookbacks(volatility, option, strike, seasoned):
    extreme = 100 + seasoned * (1 if (option == "call") == (strike == 100) else -1)
    market, expiry = quantlib.process(100, 0.05, volatility, 0.04), quantlib.european(365)
    if strike == 100:
        instrument = ql.ContinuousFixedLookbackOption(extreme, quantlib.payoff(option, 100), expiry)
        engine = ql.AnalyticContinuousFixedLookbackEngine(market)
    else:
        instrument = ql.ContinuousFloatingLookbackOption(
            extreme, ql.FloatingTypePayoff(quantlib.payoff(option, 1).optionType()), expiry
        )
        engine = ql.AnalyticContinuousFloatingLookbackEngine(market)
    contract = product("lookback", option, strike, monitoring="continuous", running_extreme=extreme)
    for technique in ("auto", "plain"):
        result = price(
            black_scholes(volatility=volatility, dividend_yield=0.04),
            contract,
            technique=technique,
            paths=100_000,
        )
        assert_matches(result, quantlib.value(instrument, engine))


def test_lapsed_exercise_dates_and_expiry_today():
    seasoned = price(black_scholes(), bermudan(strike=100, dates=[-0.5, -0.1, 0.5, 1]))
    assert_near(seasoned.price, formulas.twice_exercisable_put())
    assert "2 of the exercise dates have passed" in seasoned.warnings[0]
    for exercise in ("european", "american"):
        assert price(
            black_scholes(90), product("vanilla", "put", 100, day(0), exercise=exercise), **DATED
        ).price.interval == [10, 10]


def curve(*values):
    return {"times": [0.5, 1], "values": list(values)}


@pytest.mark.parametrize(
    ("model", "contract", "field", "advice"),
    [
        (black_scholes(), product("vanilla", maturity="2027-04-03"), "product.maturity", "valuation_date"),
        (black_scholes(), product("vanilla", maturity="03/04/2027"), "product.maturity", "YYYY-MM-DD"),
        (black_scholes(), product("vanilla", maturity="2027-02-30"), "product.maturity", "day"),
        (
            black_scholes(volatility=curve(0.3, 0.2)),
            asian(),
            "model.volatility.values.1",
            "total variance falls",
        ),
        (black_scholes(rate=curve(0.03)), asian(), "model.rate.values", "1 entries for 2 times"),
        (
            black_scholes(),
            asian(100, [-0.2, -0.1, 1], past_fixings=[99]),
            "product.past_fixings",
            "2 of the fixings",
        ),
        (
            black_scholes(),
            product("lookback", monitoring=[-0.1, 1]),
            "product.running_extreme",
            "in the past",
        ),
    ],
)
def test_refusals_name_the_cause(model, contract, field, advice):
    assert_refused({"model": model, "product": contract}, field, advice)


@pytest.mark.parametrize(("field", "value"), [("volatility", 20), ("rate", 5), ("dividend_yield", 2)])
def test_a_percentage_gets_a_warning(field, value):
    [warning] = price(black_scholes(**{field: value}), product("vanilla")).warnings
    assert f"model.{field}" in warning
    assert f"typed in percent, write {value / 100}" in warning


def test_a_volatility_typed_for_a_variance_gets_advice_that_leads_to_that_volatility():
    [warning] = price(heston(v0=20), product("vanilla", maturity=0.01), paths=256).warnings
    assert warning.endswith("For a volatility of 20%, write 0.04.")


@pytest.mark.parametrize(
    "contract",
    [
        {"type": "script", "events": [{"times": [1], "code": "pay(1)"}]},
        {"type": "touch", "kind": "one_touch", "upper": 120, "maturity": 1, "breached": True},
    ],
)
def test_a_known_payment_earns_its_interest_and_does_not_feel_jumps(contract):
    result = price(merton(), contract, greeks=["theta"], sensitivities=True)
    assert result.greeks.theta.value == pytest.approx(0.05 * result.price.value)
    assert result.sensitivities["model.jump_intensity"].value == 0


@pytest.mark.parametrize(
    "contract",
    [
        asian(100),
        asian("floating"),
        bermudan(strike=100, dates=4),
        product("lookback", strike=190, monitoring=8),
    ],
    ids=str,
)
def test_auto_s_choice_can_be_sent_back(contract):
    chosen = price(black_scholes(), contract)
    assert numbers(
        price(black_scholes(), contract, technique=chosen.technique, sampler=chosen.sampler)
    ) == numbers(chosen)


def test_on_the_first_fixing_day_a_given_price_replaces_the_spot():
    assert_near(
        price(black_scholes(), asian(100, [0, 1], past_fixings=[90])).price,
        formulas.vanilla(strike=110) / 2,
        1e-9,
    )
    request = {"model": black_scholes(), "product": asian(100, [0, 1], past_fixings=[90, 95])}
    assert_refused(request, "product.past_fixings", "0 of the fixings")


@pytest.mark.long_unless(spot=81)
@pytest.mark.parametrize("spot", [78, 81, 81.5, 82, 84])
def test_an_american_put_next_to_its_exercise_boundary(spot):
    option = ql.VanillaOption(quantlib.payoff("put", 100), ql.AmericanExercise(TODAY, TODAY + 365))
    truth = quantlib.value(option, ql.QdFpAmericanEngine(quantlib.process(spot)))
    result = price(
        black_scholes(spot), product("vanilla", "put", exercise="american"), paths=4096, greeks=["delta"]
    )
    assert_near(result.price, truth, 1e-5)
    assert any("exercise boundary" in warning for warning in result.warnings) == (81 <= spot <= 81.5)
