"""Sensitivities to what was quoted, against differences of prices at moved quotes."""

import copy

import pytest

import quietpath
from tests.chains import HESTON, american_pricer, exact_quotes, heston_pricer, on_a_chain, skew, with_spreads
from tests.quotes.test_carry import FACTORS, FORWARDS
from tests.quotes.test_fx_smiles import STEEP, eurusd
from tests.smiles import SKEW, local_volatility
from tests.support import asian, assert_near, black_scholes, product

PUT = product("vanilla", "put", 95, 0.8)


def moved(request, name, amount):
    request = holder = copy.deepcopy(request)
    *path, last = (int(part) if part.isdigit() else part for part in name.split("."))
    for part in path:
        holder = holder[part]
    holder[last] += amount
    return request


def difference(request, name, bump):
    """A vanilla on a surface is priced on a grid, so such a difference has no noise."""
    up, down = (
        quietpath.price(moved(request, name, each) | {"cache": "off"}).price.value for each in (bump, -bump)
    )
    return (up - down) / (2 * bump)


def assert_are_differences(request, bumps, share=0.02):
    """Each may miss by a `share` of itself or of a usual one, since a refit is good to about a percent."""
    found = quietpath.price(request | {"sensitivities": True, "paths": 1 << 16}).sensitivities
    for name, (bump, usual) in bumps.items():
        expected = difference(request, name, bump)
        assert_near(found[name], expected, share * max(abs(expected), usual), widest=usual / 2)
    return found


def test_every_sensitivity_of_a_closed_form_is_its_difference():
    carry = {"forwards": FORWARDS, "funding_spread": {"times": [0.6, 3], "values": [0.01, 0.02]}}
    request = {
        "model": black_scholes(rate=FACTORS, dividends=[{"time": 0.2, "fraction": 0.01}], **carry),
        "product": PUT,
    }
    found = quietpath.price(request | {"sensitivities": True}).sensitivities
    assert set(found) == {
        *("model.spot", "model.volatility", "model.dividends.0.fraction"),
        *(f"model.rate.discount_factors.{pillar}" for pillar in range(4)),
        *(f"model.forwards.values.{pillar}" for pillar in range(3)),
        *(f"model.funding_spread.values.{pillar}" for pillar in range(2)),
    }
    assert found.pop("model.rate.discount_factors.0").value == 0  # which is today's, and cannot move
    for name, each in found.items():
        assert each.value == pytest.approx(difference(request, name, 1e-5), rel=1e-5, abs=1e-6), name


def test_a_shared_number_sums_over_its_assets():
    model = black_scholes([100, 90], dividend_yield=0.02, funding_spread=0.01, correlation=0.3)
    request = {"model": model, "product": product("basket", combine="geometric", weights=[0.5, 0.5])}
    found = quietpath.price(request | {"sensitivities": True}).sensitivities
    for name in (
        "model.dividend_yield",
        "model.funding_spread",
        "model.rate",
        "model.spot.1",
        "model.correlation",
    ):
        assert found[name].value == pytest.approx(difference(request, name, 1e-5), rel=1e-5), name


@pytest.mark.long
def test_fx_quotes():
    model = eurusd(STEEP | {"butterfly": "broker", "premium_adjusted": True})
    request = {"model": model, "product": product("vanilla", "put", 1.2)}
    bumps = {f"model.surface.{name}.1": (5e-4, 0.3) for name in ("atm", "rr25", "bf25", "rr10", "bf10")}
    found = assert_are_differences(request, bumps | {"model.spot": (2e-3, 0.2), "model.rate": (1e-3, 0.3)})
    assert not [name for name in found if "volatilities" in name]
    assert found["model.surface.atm.1"].std_error < 0.005  # though each node's alone is ten times that


def test_a_portfolio_s_sensitivities_to_quotes_are_its_positions_own():
    plain = black_scholes([100, 90], correlation=0.3)
    model = plain | {"funding_spread": 0.0}
    positions = [{"assets": [1], "product": asian(), "quantity": -2}, {"assets": [0], "product": PUT}]
    request = {"positions": positions, "sensitivities": True}
    theirs, ours = (quietpath.portfolio(request | {"model": each}).sensitivities for each in (plain, model))
    assert ours.keys() - theirs.keys() == {"model.funding_spread"}
    for name, each in theirs.items():
        assert ours[name].value == pytest.approx(each.value, abs=4 * each.std_error + 1e-9)
        assert ours[name].std_error == pytest.approx(each.std_error, rel=0.5, abs=1e-6)


def test_between_sparse_expiries_a_yield_s_pillars_are_the_differences_of_fresh_fits():
    chain = on_a_chain(exact_quotes(heston_pricer(HESTON), days=(91, 365), count=9))
    request = {"model": quietpath.calibrate({"model": chain}).model, "product": PUT}
    bumps = {f"model.dividend_yield.values.{pillar}": (1e-3, 1) for pillar in range(2)}
    assert_are_differences(request, bumps | {"model.spot": (0.1, 0.1)}, share=0.002)


@pytest.mark.long
def test_a_spot_takes_its_moneyness_along():
    surface = SKEW | {"strikes": None, "moneyness": [each / 100 for each in SKEW["strikes"]]}
    request = {"model": local_volatility(surface), "product": PUT}
    assert_are_differences(request, {"model.spot": (0.2, 0.3), "model.surface.volatilities.1.2": (1e-3, 10)})


@pytest.mark.long_unless(exercise="european")
@pytest.mark.parametrize("exercise", ["european", "american"])
def test_option_prices(exercise):
    pricer = heston_pricer(HESTON) if exercise == "european" else american_pricer(HESTON, skew)
    quotes = with_spreads(exact_quotes(pricer, days=(182, 365), count=7), 0)
    quotes = [each | {"price": (each["bid"] + each["ask"]) / 2, "bid": None, "ask": None} for each in quotes]
    put = 14 + 7  # for a year, just below the forward; its call is before it
    request = {
        "model": on_a_chain(quotes, exercise=exercise),
        "product": product("vanilla", "put", quotes[put]["strike"]),
    }
    bumps = {f"model.surface.quotes.{place}.price": (0.002, 1) for place in (put, put - 1, put + 1)}
    found = assert_are_differences(request, bumps | {"model.spot": (0.1, 0.4), "model.rate": (2e-4, 40)})
    assert found[f"model.surface.quotes.{put}.price"].value > 0.8  # so it is mostly hedged by itself


def test_a_bid_and_its_ask_share_their_middle_s_sensitivity_and_a_dropped_quote_has_none():
    quotes = with_spreads(exact_quotes(heston_pricer(HESTON), days=(365,), count=7), 0)
    quotes[1] |= {"bid": 0}
    found = quietpath.price(
        {"model": on_a_chain(quotes), "product": PUT, "sensitivities": True, "paths": 4096}
    ).sensitivities
    assert found["model.surface.quotes.7.bid"] == found["model.surface.quotes.7.ask"]
    assert found["model.surface.quotes.7.bid"].value > 0
    assert (found["model.surface.quotes.1.ask"].value, found["model.surface.quotes.1.ask"].std_error) == (
        0,
        0,
    )
