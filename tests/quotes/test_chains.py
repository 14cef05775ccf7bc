"""Surfaces from option prices: their forwards and volatilities come back, and their bad quotes are named."""

import functools
import math
import random

import numpy as np
import pytest
import QuantLib as ql
from hypothesis import given, settings
from hypothesis import strategies as st

import quietpath
from quietpath.quotes.implied_terms import implied_spot_and_rate
from tests import quantlib
from tests.chains import (
    DAYS,
    HESTON,
    american_pricer,
    exact_quotes,
    forward_of,
    heston_pricer,
    on_a_chain,
    skew,
    with_spreads,
)
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import heston_volatility
from tests.support import assert_near, price, product


@functools.cache
def heston_quotes():
    return exact_quotes(heston_pricer(HESTON))


@functools.cache
def american_quotes():
    return exact_quotes(american_pricer(HESTON, skew))


def calibrate(model):
    return quietpath.calibrate({"model": model})


def assert_has_the_forwards(found, within):
    true_forwards = [forward_of(HESTON, years) for years in found.forwards.times]
    assert found.forwards.values == pytest.approx(true_forwards, rel=within)


def test_exact_prices_give_back_their_forwards_and_volatilities():
    found = calibrate(on_a_chain(heston_quotes()))
    assert_has_the_forwards(found, 1e-9)
    for quote in found.quotes[::7]:
        assert quote.market == pytest.approx(heston_volatility(HESTON, quote.strike, quote.time), abs=1e-6)
    assert found.rms_error < 2e-4 and not any(each.dropped for each in found.quotes)


@pytest.mark.long_unless(seed=0)
@pytest.mark.parametrize("seed", range(6))
def test_a_chain_with_spreads_and_stale_quotes_gives_back_its_model(seed):
    chance, quotes = random.Random(seed), with_spreads(heston_quotes(), seed)
    yesterday = with_spreads(exact_quotes(heston_pricer(HESTON | {"v0": 0.07, "theta": 0.09})), seed)
    stale = chance.sample([place for place, each in enumerate(quotes) if 0.2 < each["bid"] < 8], 7)
    found = calibrate(
        on_a_chain([yesterday[place] if place in stale else each for place, each in enumerate(quotes)])
    )

    assert_has_the_forwards(found, 5e-4)
    assert all(found.quotes[place].dropped for place in stale)
    kept = [each for each in found.quotes if not each.dropped]
    assert len(kept) > 0.8 * len(quotes)
    for quote in (each for each in kept if each.spread < 0.01):  # a wider one's middle is 0.002 off
        assert quote.fitted == pytest.approx(heston_volatility(HESTON, quote.strike, quote.time), abs=0.002)


@pytest.mark.parametrize("fault", ["forward", "volatilities", "a lone pair"])
def test_a_stale_expiry_gives_no_forward(fault):
    others = [each for each in with_spreads(heston_quotes(), 1) if each["expiry"] != 182 / 365]
    then = {"spot": 99.5, "v0": 0.01, "theta": 0.01, "xi": 0.1} if fault == "volatilities" else {"spot": 94}
    stale = with_spreads(exact_quotes(heston_pricer(HESTON | then), days=[182]), 1)
    stale = stale[16:18] if fault == "a lone pair" else stale
    found = calibrate(on_a_chain(others + stale))
    assert all(each.dropped for each in found.quotes[len(others) :])
    assert found.model == calibrate(on_a_chain(others)).model


def test_american_prices_give_back_their_forwards_and_volatilities():
    found = calibrate(on_a_chain(american_quotes(), exercise="american"))
    assert_has_the_forwards(found, 2e-4)
    kept = [each for each in found.quotes if not each.dropped]
    assert len(kept) == len(found.quotes)
    assert [each.market for each in kept] == pytest.approx(
        [skew(each.strike, 365 * each.time) for each in kept], abs=3e-4
    )


def test_american_calls_before_a_cash_dividend_give_back_their_volatility():
    """QuantLib's grid is of the same escrowed model, in which the right to exercise is worth up to 1.5."""
    dividends = ql.DividendVector([quantlib.TODAY + 150], [4.0])
    engine = ql.FdBlackScholesVanillaEngine(
        quantlib.process(100, 0.03, 0.25), dividends, 200, 400, 0, ql.FdmSchemeDesc.Douglas(), False, -1e300,
        ql.FdBlackScholesVanillaEngine.Escrowed,
    )  # fmt: skip
    exercise = ql.AmericanExercise(quantlib.TODAY, quantlib.TODAY + 182)
    prices = {
        strike: quantlib.value(ql.VanillaOption(quantlib.payoff("call", strike), exercise), engine)
        for strike in (100, 105, 115)
    }
    quotes = [
        {"expiry": 182 / 365, "strike": strike, "option": "call", "price": each}
        for strike, each in prices.items()
    ]
    carry = {"dividend_yield": 0, "dividends": [{"time": 150 / 365, "amount": 4}]}
    found = calibrate(on_a_chain(quotes, {"spot": 100, "rate": 0.03}, "american", **carry))
    assert [each.market for each in found.quotes] == pytest.approx([0.25] * 3, abs=5e-4)


def test_a_quoted_option_is_priced_at_its_quote():
    quote = next(each for each in heston_quotes() if each["expiry"] == 1 and each["strike"] > 85)
    contract = product("vanilla", quote["option"], quote["strike"], 1)
    assert_near(price(on_a_chain(heston_quotes()), contract).price, quote["price"], 0.005)


def test_calls_alone_need_a_yield_and_then_serve_both_wings():
    calls = [each for each in heston_quotes() if each["option"] == "call"]
    assert_refused(
        {"model": on_a_chain(calls), "product": product("vanilla")},
        "model.surface.quotes",
        "give dividend_yield",
    )
    found = calibrate(on_a_chain(calls, dividend_yield=0.02))
    assert found.rms_error < 2e-4 and not any(each.dropped for each in found.quotes)


def test_each_bad_quote_is_dropped_and_named_by_its_expiry_and_strike():
    quotes, place = with_spreads(heston_quotes(), 0), 4 * 30 + 13
    faults = {
        "crossed": quotes[place] | {"bid": quotes[place]["ask"] + 0.5},
        "no bid": quotes[place] | {"bid": 0},
        "no ask": quotes[place] | {"ask": None},
        "no volatility": quotes[place] | {"bid": 500, "ask": 501},
        "stale": quotes[place] | {"bid": 2 * quotes[place]["bid"], "ask": 2 * quotes[place]["ask"]},
    }
    for words, bad in faults.items():
        model = on_a_chain([*quotes[:place], bad, *quotes[place + 1 :]])
        found = calibrate(model)
        assert words in found.quotes[place].dropped
        assert_has_the_forwards(found, 5e-4)
        told = " ".join(price(model, product("vanilla"), paths=64).warnings)
        assert f"at {bad['strike']:g} for 1 years (model.surface.quotes.{place})" in told


def test_order_repeats_and_expired_quotes_change_nothing():
    quotes = with_spreads(heston_quotes(), 1)
    more = [*quotes, quotes[40] | {"ask": 99}, quotes[40] | {"expiry": 0}]
    random.Random(0).shuffle(more)
    assert calibrate(on_a_chain(more)).model == calibrate(on_a_chain(quotes)).model


def test_the_fitted_model_prices_as_its_chain_does():
    model, contract = on_a_chain(with_spreads(heston_quotes(), 2)), product("digital", maturity=0.7)
    assert price(calibrate(model).model, contract).price == price(model, contract).price


@pytest.mark.parametrize(
    ("change", "field", "words"),
    [
        (lambda quote: quote | {"price": -1}, "model.surface.quotes.0.price", "0"),
        (lambda quote: quote | {"bid": 1}, "model.surface.quotes.0.price", "not both"),
        (lambda quote: quote | {"price": 0}, "model.surface.quotes", "no usable quote"),
        (lambda quote: quote | {"expiry": "2027-03-19"}, "model.surface.quotes.0.expiry", "valuation_date"),
        (
            lambda quote: quote | {"strike": 10 * quote["strike"], "price": 10 * quote["price"]},
            "model.surface.quotes",
            "spot",
        ),
    ],
)
def test_a_chain_that_is_wrong_as_a_whole_is_refused(change, field, words):
    assert_refused(
        {"model": on_a_chain(list(map(change, heston_quotes()))), "product": product("vanilla")}, field, words
    )


@pytest.mark.parametrize("change", [{"price": 100}, {"swap": True}])
def test_prices_for_a_hundred_shares_and_swapped_options_are_refused(change):
    def changed(quote):
        other = {"call": "put", "put": "call"}[quote["option"]]
        return quote | ({"option": other} if "swap" in change else {"price": 100 * quote["price"]})

    with pytest.raises(quietpath.InvalidRequestError, match=r"model\.surface"):
        calibrate(on_a_chain(list(map(changed, heston_quotes()))))


@pytest.mark.long_unless(exercise="european")
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_a_chain_implies_its_spot_and_its_rate(exercise):
    quotes = heston_quotes() if exercise == "european" else american_quotes()
    request = quietpath.CalibrateRequest.model_validate(
        {"model": on_a_chain(with_spreads(quotes, 0), exercise=exercise)}
    )
    spot, rate = implied_spot_and_rate(request.model.surface, request.read_calendar(), None, None)
    assert spot == pytest.approx(100 * math.exp(-0.02 * DAYS[0] / 365), rel=5e-4)
    assert rate == pytest.approx(HESTON["rate"], abs=0.002)


@st.composite
def noisy_chains(draw):
    chance = random.Random(draw(st.integers(0, 2**32)))
    noise, kept = draw(st.sampled_from([0, 0.01, 0.1, 1])), draw(st.sampled_from([0.02, 0.2, 1]))
    exercise, quotes = draw(st.sampled_from(["european", "american"])), []
    for quote in with_spreads(heston_quotes(), chance.random()):
        if chance.random() < kept or not quotes:
            factor = chance.lognormvariate(0, noise) if chance.random() < 0.3 else 1
            bid, ask = (quote[side] * factor * chance.choice([1] * 20 + [0, 3]) for side in ("bid", "ask"))
            quotes.append(quote | {"bid": bid, "ask": ask})
    carry = draw(st.sampled_from([{}, {"dividend_yield": 0.1}, {"dividends": [{"time": 0.2, "amount": 3}]}]))
    return on_a_chain(quotes, exercise=exercise, **carry) | {
        "type": draw(st.sampled_from(["local_volatility", "heston"]))
    }


@pytest.mark.long
@settings(max_examples=40)
@given(noisy_chains())
def test_any_noisy_chain_is_refused_by_name_or_gives_finite_numbers(model):
    try:
        found = calibrate(model)
    except quietpath.InvalidRequestError as refusal:
        assert refusal.errors[0].field.startswith("model.surface")
        return
    assert len(found.quotes) == len(model["surface"]["quotes"])
    kept = [(each.market, each.fitted) for each in found.quotes if not each.dropped]
    assert np.isfinite([found.rms_error, *found.forwards.values, *np.ravel(kept)]).all()
    assert 0 <= price(found.model, product("vanilla", "put"), paths=64, technique="plain").price.value < 100
