"""Fitting Heston, Merton and Bates: known parameters come back, and the fit is as close as QuantLib's."""

import random

import pytest

import quietpath
from quietpath.api.calibration import PARAMETERS
from tests.chains import (
    HESTON,
    exact_quotes,
    heston_pricer,
    on_a_chain,
    quantlib_s_heston_error,
    skewed_smile,
    with_spreads,
)
from tests.smiles import SKEW, heston_smile, local_volatility
from tests.support import assert_near, bates, heston, merton, price, product

EXPIRIES = [0.05, 0.25, 1, 3]


def calibrate(model, **fields):
    return quietpath.calibrate({"model": model | fields})


def parameters_of(model):
    return {name: model[name] for name in PARAMETERS[model["type"]]}


@pytest.mark.parametrize("model", [HESTON, merton(), bates()], ids=lambda each: each["type"])
def test_a_model_s_own_smile_gives_back_its_parameters(model):
    found = calibrate(heston_smile(model, EXPIRIES), type=model["type"])
    assert found.rms_error < 1e-5 and not found.warnings
    assert parameters_of(found.model) == pytest.approx(parameters_of(model), rel=0.005)


@pytest.mark.long
@pytest.mark.parametrize("seed", range(12))
def test_a_random_heston_is_found_from_no_start(seed):
    chance = random.Random(seed)
    variances = {name: chance.uniform(0.08, 0.6) ** 2 for name in ("v0", "theta")}
    model = heston(
        kappa=chance.uniform(0.2, 12),
        xi=chance.uniform(0.1, 2.5),
        rho=chance.uniform(-0.95, 0.6),
        **variances,
    )
    assert calibrate(heston_smile(model, EXPIRIES), type="heston").rms_error < 1e-4


def test_a_heston_fit_is_as_close_as_quantlib_s():
    smile = skewed_smile(count=5)
    assert 0.001 < calibrate(smile, type="heston").rms_error < 1.0001 * quantlib_s_heston_error(smile)


def test_given_parameters_are_held():
    smile = heston_smile(HESTON, EXPIRIES)
    held, all_held = (
        calibrate(smile, type="heston", kappa=5),
        calibrate(smile, type="heston", **parameters_of(HESTON)),
    )
    assert held.model["kappa"] == 5 and held.rms_error > 1e-3
    assert parameters_of(all_held.model) == parameters_of(HESTON) and all_held.rms_error < 1e-5


def test_a_chain_with_a_stale_quote_gives_a_heston_model_with_its_forwards():
    quotes = with_spreads(exact_quotes(heston_pricer(HESTON)), 0)
    quotes[133] |= {side: 1.3 * quotes[133][side] for side in ("bid", "ask")}
    found = calibrate(on_a_chain(quotes), type="heston")
    assert "stale" in found.quotes[133].dropped
    assert parameters_of(found.model) == pytest.approx(parameters_of(HESTON), rel=0.05)
    assert_near(price(found.model, product("vanilla")).price, heston_pricer(HESTON)("call", 100, 365), 0.02)


def test_the_fitted_model_gives_the_fitted_volatilities_beside_cash_dividends():
    found = calibrate(local_volatility(dividends=[{"time": 0.5, "amount": 6}]), type="heston")
    quote = found.quotes[8]
    result = price(found.model, product("vanilla", "put", quote.strike, quote.time))
    assert_near(result.implied_volatility, quote.fitted, 2e-5)
    assert "as fractions" in found.warnings[-1]


def test_each_of_several_assets_is_fitted():
    other = HESTON | {"rho": -0.2}
    smiles = [heston_smile(each, EXPIRIES)["surface"] for each in (HESTON, other)]
    model = local_volatility(smiles, [100, 100], dividend_yield=0.02, correlation=0.5)
    found = calibrate(model, type="heston", kappa=[2, None])
    assert found.model["rho"] == pytest.approx([-0.65, -0.2], abs=0.001)
    assert {each.asset for each in found.quotes} == {0, 1} and len(found.forwards) == 2


def test_the_fit_is_the_one_that_prices_use():
    found, result = calibrate(local_volatility()), price(local_volatility(), product("vanilla"))
    assert result.cache.status == "hit"
    assert (
        max(abs(each.fitted - each.market) for each in found.quotes)
        == result.diagnostics["calibration_error"]
    )


@pytest.mark.parametrize(
    ("fields", "field"),
    [
        ({"type": "black_scholes"}, "model.type"),
        ({"type": "merton", "kappa": 1}, "model.kappa"),
        ({"type": "heston", "rho": -70}, "model.rho"),
        ({"type": "heston", "quanto": {"rate": 0, "fx_volatility": 0.1, "correlation": 0}}, "model.quanto"),
        ({"type": "bates", "spot": [100, 100], "surface": [SKEW] * 2, "correlation": 0}, "model.spot"),
        ({"surface": SKEW | {"kind": "local"}}, "model.surface.kind"),
        ({"spot": [100, 100], "surface": [SKEW] * 2}, "model.correlation"),
    ],
)
def test_a_bad_calibration_is_refused_by_name(fields, field):
    with pytest.raises(quietpath.InvalidRequestError) as refusal:
        calibrate(local_volatility(), **fields)
    assert refusal.value.errors[0].field == field


def test_a_fit_that_runs_out_of_time_says_so():
    with pytest.raises(quietpath.InvalidRequestError, match="max_seconds"):
        quietpath.calibrate({"model": local_volatility(type="bates"), "max_seconds": 1e-4})
