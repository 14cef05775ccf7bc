"""FX smiles by delta, against Clark's worked example and QuantLib's strikes."""

import math

import pytest
import QuantLib as ql

import quietpath
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import local_volatility
from tests.support import price, product
from tests.sweep.scenario import black

# Clark (2011), Foreign Exchange Option Pricing, chapter 3: EURUSD on 15 December 2008.
CLARK = {"times": [1], "atm": [0.1825], "rr25": [-0.006], "bf25": [0.0095], "butterfly": "broker"}
SPOT_DELTA = {"kind": "delta", "delta": "spot", "premium_adjusted": False}
SPOT, USD, EUR = 1.3465, 0.0294, 0.0346
STEEP = {
    "times": [0.1, 1, 5],
    "atm": [0.2, 0.16, 0.14],
    "rr25": [-0.05, -0.06, -0.07],
    "bf25": [0.004, 0.002, 0.003],
    "rr10": [-0.095, -0.115, None],
    "bf10": [0.02, 0.025, None],
}


def eurusd(surface):
    return local_volatility(SPOT_DELTA | surface, SPOT, USD, dividend_yield=EUR)


def test_clark_s_strangle_has_its_price():
    model = eurusd(CLARK)
    _, at_the_money, _ = quietpath.calibrate({"model": model}).quotes
    assert (at_the_money.strike, at_the_money.market) == (pytest.approx(1.3620, abs=5e-5), 0.1825)
    legs = [product("vanilla", "put", 1.2050), product("vanilla", "call", 1.5449)]
    assert sum(price(model, each).price.value for each in legs) == pytest.approx(0.07863, abs=3e-5)


def calculator(option, delta, is_adjusted, years, volatility):
    kinds = ql.DeltaVolQuote
    kind = {"spot": (kinds.Spot, kinds.PaSpot), "forward": (kinds.Fwd, kinds.PaFwd)}[delta][is_adjusted]
    discounts = math.exp(-USD * years), math.exp(-EUR * years)
    return ql.BlackDeltaCalculator(option, kind, SPOT, *discounts, volatility * years**0.5)


CONVENTIONS = pytest.mark.parametrize(
    ("delta", "is_adjusted"), [(delta, each) for delta in ("spot", "forward") for each in (False, True)]
)


@CONVENTIONS
def test_strikes_are_quantlib_s(delta, is_adjusted):
    conventions = {"delta": delta, "premium_adjusted": is_adjusted, "butterfly": "smile"}
    quotes = quietpath.calibrate({"model": eurusd(STEEP | conventions)}).quotes
    deltas = [-0.1, -0.25, 0, 0.25, 0.1] * 2 + [-0.25, 0, 0.25]
    for quote, own in zip(quotes, deltas, strict=True):
        row, size = STEEP["times"].index(quote.time), round(100 * abs(own))
        wing = STEEP[f"bf{size}"][row] + own / abs(own) * STEEP[f"rr{size}"][row] / 2 if own else 0
        assert quote.market == pytest.approx(STEEP["atm"][row] + wing, abs=1e-14)
        theirs = calculator(
            ql.Option.Put if own < 0 else ql.Option.Call, delta, is_adjusted, quote.time, quote.market
        )
        strike = theirs.strikeFromDelta(own) if own else theirs.atmStrike(ql.DeltaVolQuote.AtmDeltaNeutral)
        assert quote.strike == pytest.approx(strike, rel=1e-8)


@pytest.mark.long_unless(delta="spot", is_adjusted=True)
@CONVENTIONS
def test_a_steep_smile_reprices_the_broker_s_strangles(delta, is_adjusted):
    """With so large a risk reversal, ATM plus the butterfly would miss them by over half a point."""
    model = eurusd(STEEP | {"delta": delta, "premium_adjusted": is_adjusted, "butterfly": "broker"})
    forward = SPOT * math.exp(USD - EUR)
    for size, name in ((0.25, "bf25"), (0.1, "bf10")):
        volatility, market, ours = STEEP["atm"][1] + STEEP[name][1], [0.0, 0.0], 0.0
        for option, kind, sign in (("put", ql.Option.Put, -1), ("call", ql.Option.Call, 1)):
            strike = calculator(kind, delta, is_adjusted, 1, volatility).strikeFromDelta(sign * size)
            ours += price(model, product("vanilla", option, strike)).price.value
            for side, miss in enumerate((-5e-4, 5e-4)):
                market[side] += math.exp(-USD) * black(forward, strike, (volatility + miss) ** 2, sign)
        assert market[0] < ours < market[1]


def test_the_delta_may_change_with_the_time():
    def strikes(delta):
        model = eurusd(STEEP | {"delta": delta, "butterfly": "smile"})
        return [each.strike for each in quietpath.calibrate({"model": model}).quotes]

    assert strikes(["spot", "spot", "forward"]) == strikes("spot")[:10] + strikes("forward")[10:]


@pytest.mark.parametrize(
    ("changes", "field", "words"),
    [
        ({"delta": None}, "delta", "required"),
        ({"premium_adjusted": None}, "premium_adjusted", "required"),
        ({"butterfly": None}, "butterfly", "required"),
        ({"atm": [18.25]}, "atm.0", "write 0.1825"),
        ({"rr25": [-0.6]}, "bf25.0", "1% is written 0.01"),
        ({"rr10": [-0.01]}, "bf10", "required beside rr10"),
        ({"bf25": [0.01, 0.01]}, "bf25", "2 entries for 1 times"),
        ({"times": [45]}, "bf25.0", "spot delta"),
        (
            {"times": [30], "atm": [0.5], "delta": "forward", "premium_adjusted": True},
            "bf25.0",
            "no call has",
        ),
    ],
)
def test_a_bad_smile_is_refused_by_name(changes, field, words):
    assert_refused(
        {"model": eurusd(CLARK | changes), "product": product("vanilla")}, f"model.surface.{field}", words
    )
