"""A fitted surface across an event, beyond its last expiry, and as today moves, against Black's formula."""

import math

import numpy as np
import pytest

import quietpath
from tests.smiles import SKEW, local_volatility, quotes_of, ssvi_smile
from tests.support import assert_agree, assert_near, black_scholes, price, product

DAY = 1 / 365


def vanilla(strike, maturity, **terms):
    return product("vanilla", "call" if strike > 100 else "put", strike, maturity, **terms)


def with_earnings(days, event, jump):
    """Return a skewed surface at 30%, with a move of standard deviation `jump` on the day `event`."""
    times, distances = np.array(days) * DAY, np.linspace(-3, 2.5, 12)
    at_the_money = np.sqrt(0.3**2 + (np.array(days) >= event) * jump**2 / times)
    smile = 1 + 0.1 * (np.hypot(distances, 1) - 1 - distances)
    strikes = 100 * np.exp(np.outer(at_the_money * np.sqrt(times), distances))
    rows = np.outer(at_the_money, smile)
    surface = {"times": times.tolist(), "strikes": strikes.tolist(), "volatilities": rows.tolist()}
    return local_volatility(surface, rate=0)


@pytest.mark.parametrize(
    ("days", "event", "jump"), [([3, 9, 10], 10, 0.09), ([1, 2, 3, 30], 2, 0.06), ([7, 28, 29, 90], 29, 0.12)]
)
def test_quotes_just_after_an_event_come_back_within_the_calibration_error(days, event, jump):
    model = with_earnings(days, event, jump)
    after_the_event = [quote for quote in quotes_of(model) if quote[0] == event * DAY]
    for expiry, strike, quote in after_the_event[1::3]:
        result = price(model, vanilla(strike, expiry), technique="cv", paths=4096)
        assert_near(result.implied_volatility, quote, result.diagnostics["calibration_error"])
        assert result.implied_volatility.value == pytest.approx(quote, rel=0.005)
    assert result.diagnostics["calibration_error"] < 0.0005


def test_an_american_on_steep_wings_is_worth_its_european_where_exercise_never_pays():
    """Local volatility is many times higher in one wing than in the other, and the steps are many."""
    surface = {
        "kind": "local",
        "times": [0.1],
        "strikes": [40, 70, 100, 115, 130],
        "volatilities": [[8, 1.5, 0.5, 0.5, 0.02]],
    }
    model, put = local_volatility(surface, rate=0), vanilla(97, 0.07)
    american = price(model, put | {"exercise": "american"}, steps_per_year=6000)
    assert_agree(american.price, price(model, put, steps_per_year=6000).price)
    assert american.converged


@pytest.mark.long_unless(maturity=2.5)
@pytest.mark.parametrize("maturity", [1.01, 2.5, 12])
def test_beyond_the_last_expiry_volatility_is_flat_at_fixed_standardised_moneyness(maturity):
    model = local_volatility(rate=0.03)
    for strike, quote in list(zip(SKEW["strikes"], SKEW["volatilities"][-1], strict=True))[1::2]:
        log_moneyness = (math.log(strike / 100) - 0.03) * math.sqrt(maturity)
        result = price(model, vanilla(100 * math.exp(0.03 * maturity + log_moneyness), maturity))
        assert result.implied_volatility.value == pytest.approx(quote, abs=0.001)
        [warning] = result.warnings
        assert warning.startswith("model.surface is extrapolated")
    assert price(model, vanilla(100, 1)).warnings == []


def test_the_vega_of_an_extrapolated_price_lies_on_the_last_expiry():
    result = price(local_volatility(), vanilla(100, 3), sensitivities=True, greeks=["vega"])
    last = [each for name, each in result.sensitivities.items() if ".volatilities.1." in name]
    error = sum(each.std_error for each in last) + result.greeks.vega.std_error
    assert abs(sum(each.value for each in last) - result.greeks.vega.value) < 4 * error + 0.5


MARKETS = {
    "plain": {"rate": 0},
    "carry": {"rate": {"times": [0.3, 2], "values": [0.01, 0.05]}, "dividend_yield": 0.02},
    "dividends": {"dividends": [{"time": 0.125, "amount": 2}, {"time": 0.6, "fraction": 0.01}]},
}


def change_over(days, model, contract):
    book = {"model": model, "positions": [{"product": contract}], "scenarios": [{"days": days}]}
    return quietpath.portfolio(book).scenarios[0].change


@pytest.mark.long_unless(market="carry", strike=100)
@pytest.mark.parametrize("market", ["plain", "carry"])
@pytest.mark.parametrize(("strike", "row", "column"), [(90, 0, 2), (100, 1, 3), (110, 1, 4)])
def test_a_quoted_option_decays_as_it_would_at_its_own_volatility(market, strike, row, column):
    contract, quote = vanilla(strike, SKEW["times"][row]), SKEW["volatilities"][row][column]
    model, flat = local_volatility(**MARKETS[market]), black_scholes(volatility=quote, **MARKETS[market])
    ours, black_s = (price(each, contract, greeks=["theta"]).greeks.theta for each in (model, flat))
    assert ours.value == pytest.approx(black_s.value, rel=0.003)
    ours, black_s = (change_over(20, each, contract) for each in (model, flat))
    assert ours.value == pytest.approx(black_s.value, rel=0.003)


def later(model, years):
    """Return the model as it is written that much later, with the same quotes and without expired ones."""
    surface = model["surface"]
    live = [row for row, time in enumerate(surface["times"]) if time > years]
    surface = surface | {
        "times": [surface["times"][row] - years for row in live],
        "volatilities": [surface["volatilities"][row] for row in live],
    }
    dividends = [each | {"time": each["time"] - years} for each in model.get("dividends", [])]
    return model | {"surface": surface, "dividends": dividends}


@pytest.mark.long
@pytest.mark.parametrize("maturity", [0.7, 3])
def test_theta_and_days_agree_with_pricing_on_a_later_day(maturity):
    model = ssvi_smile(0.2, -0.6, 1, (1 / 12, 0.25, 1, 2)) | MARKETS["dividends"]

    def value_after(days):
        return price(later(model, days * DAY), vanilla(92, maturity - days * DAY)).price.value

    theta = price(model, vanilla(92, maturity), greeks=["theta"]).greeks.theta
    assert theta.value == pytest.approx((value_after(3) - value_after(-3)) / (6 * DAY), rel=0.005)
    past_an_expiry = change_over(40, model, vanilla(92, maturity))
    assert past_an_expiry.value == pytest.approx(value_after(40) - value_after(0), rel=0.005)


def test_days_that_leave_no_quote_are_refused_unless_the_contract_has_ended():
    with pytest.raises(quietpath.InvalidRequestError, match=r"scenarios: .* no quote left"):
        change_over(366, local_volatility(), vanilla(100, 2))
    today = price(local_volatility(), vanilla(110, 1)).price
    assert_near(change_over(366, local_volatility(), vanilla(110, 1)), -today.value, 0.001)
