"""Fitting a local volatility to implied quotes, and what is said of quotes that cannot be fitted."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import quietpath
from quietpath.market.arbitrage import arbitrages
from quietpath.problem import resolve
from tests.pricing.test_bad_input import assert_refused
from tests.smiles import SKEW, heston_smile, heston_volatility, local_volatility, quotes_of, ssvi_smile
from tests.support import asian, assert_agree, assert_near, black_scholes, heston, numbers, price, product
from tests.sweep.scenario import black

SIMULATED = {"technique": {"type": "cmc", "controls": ["underlying", "black_scholes"]}, "sampler": "sobol"}
CURVE = {"times": [0.3, 2], "values": [0.01, 0.05]}
DIVIDENDS = [{"time": 0.1, "amount": 2}, {"time": 0.25, "fraction": 0.02}, {"time": 0.7, "amount": 3}]


def vanilla(strike, expiry):
    return product("vanilla", "call" if strike > 100 else "put", strike, expiry)


def with_quote(row, column, volatility):
    rows = [list(each) for each in SKEW["volatilities"]]
    rows[row][column] = volatility
    return local_volatility(SKEW | {"volatilities": rows})


@pytest.mark.long_unless(contract=asian(100, 12))
@pytest.mark.parametrize("kind", ["implied", "local"])
@pytest.mark.parametrize("contract", [vanilla(110, 3), asian(100, 12), product("digital", maturity=0.1)])
def test_a_flat_surface_is_black_scholes(kind, contract):
    surface = SKEW | {"kind": kind, "volatilities": [[0.2] * 6] * 2}
    market = {"rate": CURVE, "dividend_yield": 0.01}
    sharp = {"greek_tolerance": {"gamma": 0.0004}}  # for its error and its bias, which are bounded below
    ours = quietpath.greeks({"model": local_volatility(surface, **market), "product": contract} | sharp)
    exact = quietpath.greeks({"model": black_scholes(**market), "product": contract})
    assert_agree(ours.price, exact.price)
    for (_, greek), (_, expected) in zip(ours.greeks, exact.greeks, strict=True):
        assert_agree(greek, expected, widest=0.001)  # the digital's gamma is near zero
    assert ours.diagnostics.get("calibration_error", 0) < 1e-12
    is_extrapolated = kind == "implied" and contract["maturity"] > SKEW["times"][-1]
    assert ["is extrapolated" in warning for warning in ours.warnings] == [True] * is_extrapolated


@pytest.mark.long
@pytest.mark.parametrize(
    "model",
    [
        heston(theta=0.06, dividend_yield=0.01),
        heston(v0=0.09, kappa=3, xi=0.8, rho=-0.5),
        heston(xi=0.3, rho=0.2),
    ],
)
def test_heston_s_vanillas_come_back_between_its_quotes(model):
    smile = heston_smile(model)
    for expiry in (0.17, 0.37, 0.62, 1.25, 1.75):
        for strike in (82.5, 92.5, 102.5, 112.5):
            found = price(smile, vanilla(strike, expiry), technique="cv", sampler="sobol").implied_volatility
            assert found.value == pytest.approx(heston_volatility(model, strike, expiry), abs=0.001)


@pytest.mark.long_unless(market={})
@pytest.mark.parametrize(
    "market",
    [{}, {"rate": CURVE, "dividend_yield": CURVE | {"values": [0.06, 0.02]}, "dividends": DIVIDENDS}],
    ids=["plain", "curves and dividends"],
)
def test_simulated_options_give_back_their_quotes(market):
    model = local_volatility(**market)
    for expiry, strike, quote in quotes_of(model):
        result = price(model, vanilla(strike, expiry), paths=2**14, steps_per_year=200, **SIMULATED)
        assert_near(result.implied_volatility, quote, result.diagnostics["calibration_error"])
    assert result.diagnostics["calibration_error"] < 0.0005


def test_under_a_bump_the_quotes_stay_put_by_strike():
    ours = quietpath.greeks({"model": local_volatility(), "product": vanilla(90, 1)}).greeks
    black_s = quietpath.greeks({"model": black_scholes(100, 0.03, 0.265), "product": vanilla(90, 1)}).greeks
    for name in ("delta", "gamma", "vega", "rho"):
        assert getattr(ours, name).value == pytest.approx(getattr(black_s, name).value, rel=0.005)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(4))
def test_a_steep_skew_is_fitted_far_into_its_call_wing(seed):
    model = ssvi_smile(*np.random.default_rng(seed).uniform([0.1, -0.85, 0.95], [0.3, -0.55, 1.3]))
    result = price(model, vanilla(100, 0.25), greeks=["gamma", "vega"], paths=4096)
    assert (result.warnings, result.diagnostics["calibration_error"] < 0.0015) == ([], True)
    quote = model["surface"]["volatilities"][2][20]
    black_s = price(black_scholes(100, 0.03, quote), vanilla(100, 0.25), greeks=["gamma", "vega"]).greeks
    assert result.greeks.gamma.value == pytest.approx(black_s.gamma.value, rel=0.005)
    assert result.greeks.vega.value == pytest.approx(black_s.vega.value, rel=0.005)


def test_a_jump_in_variance_at_an_event_is_followed():
    times, strikes = np.array([10, 17, 18, 30, 90]) / 365, [90, 95, 100, 105, 110]
    at_the_money = np.sqrt(0.04 + (times > 17.5 / 365) * 0.06**2 / times)
    rows = np.outer(at_the_money, [1.08, 1.03, 1, 0.98, 0.97]).tolist()
    model = local_volatility({"times": times.tolist(), "strikes": strikes, "volatilities": rows})
    assert price(model, vanilla(100, 0.1)).diagnostics["calibration_error"] < 0.001


def test_a_book_on_one_surface_fits_once_whatever_its_currency():
    first = price(local_volatility(), vanilla(100, 1))
    other = price(local_volatility(), asian(95, 4), technique="plain", paths=1000, seed=3)
    doubled = local_volatility(SKEW | {"strikes": [2 * strike for strike in SKEW["strikes"]]}, spot=200)
    assert [each.cache.status for each in (first, other, price(doubled, vanilla(210, 0.6)))] == [
        "miss",
        "hit",
        "hit",
    ]
    assert numbers(price(local_volatility(), vanilla(100, 1), cache="off")) == numbers(first)


def test_a_small_arbitrage_is_repaired_and_named():
    result = price(with_quote(1, 3, 0.285), vanilla(100, 1))
    [warning] = [each for each in result.warnings if "arbitrage" in each]
    assert all(f"model.surface.volatilities.1.{column}" in warning for column in (2, 3, 4))
    assert "largest change is" in warning
    assert 0.25 < result.implied_volatility.value < 0.285
    assert result.diagnostics["calibration_error"] >= 0.285 - result.implied_volatility.value - 1e-4


def changed(**fields):
    return local_volatility(SKEW | fields)


@pytest.mark.parametrize(
    ("model", "field", "words"),
    [
        (changed(volatilities=[[0] * 6] * 2), "model.surface.volatilities.0.0", "null"),
        (changed(volatilities=[[25] * 6] * 2), "model.surface.volatilities", "write 0.25"),
        (changed(volatilities=[[25] * 6] * 2, kind="local"), "model.surface.volatilities", "write 0.25"),
        (changed(volatilities=[[None] * 6] * 2), "model.surface.volatilities", "all null"),
        (changed(volatilities=[[0.2] * 6]), "model.surface.volatilities", "1 rows for 2 times"),
        (changed(volatilities=[[0.2] * 6, [0.2] * 5]), "model.surface.volatilities.1", "6 strikes"),
        (changed(strikes=[0.7, 0.8, 0.9, 1, 1.1, 1.2]), "model.surface.strikes", "its currency"),
        (changed(strikes=[70, 80, 100, 90, 110, 120]), "model.surface.strikes.3", "must increase"),
        (changed(strikes=[[70, 80], 90]), "model.surface.strikes", "a list for each time"),
        (changed(times=[0, 1]), "model.surface.times.0", "has passed"),
        (local_volatility(dividends=[{"time": 0.5, "amount": 150}]), "model.dividends", "whole spot"),
        (local_volatility(spot=[100, 100]), "model.surface", "one for each"),
    ],
)
def test_a_bad_surface_is_refused_by_name(model, field, words):
    assert_refused({"model": model, "product": vanilla(100, 1)}, field, words)


@pytest.mark.parametrize(
    ("row", "column", "volatility", "words"),
    [
        (1, 3, 0.5, "strike arbitrage"),
        (0, 2, 27, "percent"),
        (0, 1, 0.03, "at the money"),
        (0, 2, 0, "empty"),
    ],
)
def test_one_bad_quote_is_dropped_and_named(row, column, volatility, words):
    result, without = (price(with_quote(row, column, each), vanilla(100, 1)) for each in (volatility, None))
    [warning] = result.warnings
    expiry, strike = SKEW["times"][row], SKEW["strikes"][column]
    assert f"at {strike} for {expiry} years (model.surface.volatilities.{row}.{column})" in warning
    assert words in warning and result.price == without.price


def test_a_quote_that_only_the_fit_shows_to_be_stale_has_no_sensitivity():
    strikes = list(range(70, 131, 2))

    def priced(at_90):
        row = [at_90 if each == 90 else 0.22 - 0.001 * (each - 100) for each in strikes]
        surface = {"times": [1], "strikes": strikes, "volatilities": [row], "spreads": [[0.002] * len(row)]}
        return price(local_volatility(surface), vanilla(90, 1), sensitivities=True, paths=2048)

    results = priced(0.242), priced(None)
    assert "(model.surface.volatilities.0.10) is stale" in results[0].warnings[0]
    assert results[0].sensitivities.pop("model.surface.volatilities.0.10").value == 0
    for name, each in results[1].sensitivities.items():
        assert results[0].sensitivities[name].value == pytest.approx(each.value, rel=1e-6)


def test_a_gross_calendar_arbitrage_is_refused():
    with pytest.raises(quietpath.InvalidRequestError, match=r"volatilities\.\d\.\d: .* calendar arbitrage"):
        price(changed(volatilities=[[0.4] * 6, [0.12] * 6]), vanilla(100, 1))


def test_quotes_too_far_to_matter_are_counted():
    result = price(changed(times=[0.01, 1]), vanilla(100, 1))
    assert result.diagnostics["quotes_too_far_to_fit"] == 3


def is_free_of_arbitrage(expiry_of, strikes, calls):
    """By linear programming: whether convex curves on the union of strikes pass through the quotes."""
    grid = np.unique(np.append(strikes, [0, 100]))
    size, count = grid.size, expiry_of.max() + 1
    slopes = np.diff(np.eye(size), axis=0) / np.diff(grid)[:, None]
    one = np.vstack([-np.diff(slopes, axis=0), slopes[-1:]])
    rows = np.vstack([np.kron(np.eye(count), one), np.kron(-np.diff(np.eye(count), axis=0), np.eye(size))])
    bounds = np.tile([0.0, 1.0], (count * size, 1))
    bounds[::size] = 1
    bounds[expiry_of * size + np.searchsorted(grid, strikes)] = calls[:, None]
    return optimize.linprog(np.zeros(count * size), rows, np.zeros(len(rows)), bounds=bounds).success


def test_arbitrage_is_found_exactly_where_linear_programming_finds_it():
    random, verdicts = np.random.default_rng(5), []
    for _ in range(60):
        expiry_of, strikes = np.repeat([0, 1, 2], 4), np.sort(random.uniform(0.7, 1.3, (3, 4))).ravel()
        deviations = np.array([0.2, 0.22, 0.3])[expiry_of] * random.lognormal(0, 0.05, 12)
        verdicts.append(not any(arbitrages(expiry_of, strikes, deviations, deviations)))
        assert verdicts[-1] == is_free_of_arbitrage(expiry_of, strikes, black(1, strikes, deviations**2, 1))
    assert 5 < sum(verdicts) < 55


@st.composite
def noisy_surfaces(draw):
    random = np.random.default_rng(draw(st.integers(0, 2**32)))
    level, noise = draw(st.floats(0.03, 1.5)), draw(st.sampled_from([0, 0.003, 0.02, 0.06]))
    times = np.unique(np.exp(random.uniform(np.log(0.002), np.log(6), draw(st.integers(1, 8)))))
    strikes, rows = [], []
    for time in times:
        distances = np.unique(random.uniform(-5, 4, random.integers(1, 14)))
        smile = level * (1 - 0.1 * np.tanh(distances / 2) + 0.01 * distances**2)
        quotes = np.round(smile * random.lognormal(0, noise, smile.size), 4)
        strikes.append((100 * np.exp(distances * min(level * time**0.5, 1))).tolist())
        rows.append([None if random.random() < 0.2 else quote for quote in quotes.tolist()])
    surface = {"times": times.tolist(), "strikes": strikes, "volatilities": rows}
    return local_volatility(surface, dividends=draw(st.sampled_from([[], DIVIDENDS])))


@pytest.mark.long
@settings(max_examples=20)
@given(noisy_surfaces())
def test_any_noisy_ragged_surface_is_refused_by_name_or_has_a_positive_variance(model):
    request = {
        "model": model,
        "product": vanilla(100, 1),
        "paths": 256,
        "steps_per_year": 50,
        "greeks": ["delta"],
    }
    try:
        result = quietpath.price(request | {"technique": "plain"})
    except quietpath.InvalidRequestError as refusal:
        assert refusal.errors[0].field.startswith("model.surface")
        return
    simulated = resolve(quietpath.PriceRequest(**request)).model
    surface, tables = simulated.fits[0].surface(0, 0, 0), simulated.spots[0].steps.tables
    assert min(np.min(surface.values), surface.levels.min()) > 0
    assert np.isfinite(tables).all() and tables[:, :, 0].min() >= 0
    assert 0 <= result.price.value < 100 and np.isfinite(result.greeks.delta.value)
