"""Heston, Merton and CIR against published and independent values."""

import functools
import math

import numpy as np
import pytest
import QuantLib as ql

import quietpath
from quietpath import PriceRequest
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from tests import formulas, quantlib
from tests.support import (
    HESTON_CALL,
    LOOKBACK,
    LOOKBACKS,
    assert_agree,
    assert_near,
    bates,
    bermudan,
    cir,
    heston,
    merton,
    price,
    product,
)

CASE_I = heston(rate=0, kappa=0.5, xi=1, rho=-0.9)  # Andersen (2008); far from the Feller condition
LEWIS = heston(rate=0.01, dividend_yield=0.02, kappa=4, theta=0.25, xi=1, rho=-0.5)


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "strike", "maturity", "truth"),
    [
        (heston(rho=0), 100, 1, 8.820692),
        (heston(), 100, 1, HESTON_CALL),
        (LEWIS, 100, 1, 16.070155),
        (CASE_I, 70, 10, 35.849770),
        (CASE_I, 100, 10, 13.084670),
        (CASE_I, 140, 10, 0.295774),
    ],
)
def test_heston_calls_with_default_steps(model, strike, maturity, truth):
    result = price(
        model, product("vanilla", "call", strike, maturity), technique="cmc", sampler="sobol", paths=1 << 16
    )
    assert_near(result.price, truth, 1e-6)
    assert result.price.bias < 0.001 * truth


@pytest.mark.parametrize("technique", ["plain", "cv", "is", "cmc"])
@pytest.mark.parametrize(
    "edge", [{"rho": 1}, {"rho": -1}, {"xi": 0, "v0": 0.09}, {"v0": 0}, {"kappa": 0}, {"kappa": 200}], ids=str
)
def test_heston_at_the_edges(technique, edge):
    model = heston(**edge)
    truth = formulas.heston_call(model | {"xi": max(model["xi"], 1e-4)})
    assert_near(
        price(model, product("vanilla"), technique=technique, paths=30_000).price, truth, 0.001 * truth
    )


@pytest.mark.parametrize(
    "model", [CASE_I, heston(xi=2, rho=0.8), cir(rate_volatility=0.9)], ids=["case I", "wild", "cir"]
)
def test_on_a_coarse_grid_the_factor_stays_positive_and_the_controls_centred(model):
    request = PriceRequest.model_validate(
        {"model": model, "product": product("vanilla"), "steps_per_year": 2}
    )
    problem = resolve(request)
    law = problem.model.simulate(problem.draws(Stream.PRICING, np.arange(400_000))).law
    assert law.factors.min() >= 0
    controls = problem.model.factor_controls(law)
    assert np.all(np.abs(controls.mean(axis=1)) < 4 * controls.std(axis=1) / np.sqrt(400_000))


@pytest.mark.parametrize(
    "model", [CASE_I, merton(), cir(rate_volatility=0.9)], ids=["heston", "merton", "cir"]
)
def test_the_discounted_spot_is_a_martingale_on_any_grid(model):
    assert_near(
        price(
            model,
            product("vanilla", strike=0, maturity=3),
            technique="plain",
            steps_per_year=1,
            paths=400_000,
        ).price,
        100,
    )


@pytest.mark.parametrize("technique", ["plain", "cv", "is", "cmc"])
def test_merton_calls(technique):
    crashes = merton(0.15, 0.1, -0.9, 0.45)
    result = price(crashes, product("vanilla", maturity=0.25), technique=technique, paths=200_000)
    assert_near(result.price, formulas.merton_call(crashes, maturity=0.25))
    busy = merton(0.1, 30, 0.01, 0.03)
    assert_near(
        price(busy, product("vanilla"), technique=technique, paths=100_000).price, formulas.merton_call(busy)
    )


@pytest.mark.parametrize("volatility", LOOKBACKS)
def test_cir_lookback(volatility):
    assert_near(
        price(cir(volatility), LOOKBACK, technique="cv", sampler="sobol", paths=1 << 16).price,
        LOOKBACKS[volatility],
        0.0004,
    )


def cir_bond(rate, sigma, maturity, speed=0.5, mean=0.1):
    root = math.hypot(speed, sigma * 2**0.5)
    divisor = (root + speed) * math.expm1(root * maturity) + 2 * root
    level = (2 * root * math.exp((root + speed) * maturity / 2) / divisor) ** (2 * speed * mean / sigma**2)
    return level * math.exp(-rate * 2 * math.expm1(root * maturity) / divisor)


def test_a_digital_that_always_pays_is_the_cir_bond():
    sigma, maturity = 0.4, 5
    bond = cir_bond(0.03, sigma, maturity)
    result = price(
        cir(rate=0.03, rate_volatility=sigma),
        product("digital", strike=0, maturity=maturity),
        technique="cmc",
        paths=50_000,
    )
    assert_near(result.price, bond, 0.0005 * bond)


@pytest.mark.parametrize(("days", "years_left"), [(146, 0.6), (400, 0)], ids=["fixed", "paid"])
def test_a_late_payment_under_cir_is_discounted_only_over_what_a_scenario_leaves(days, years_left):
    """It is fixed at 0.2 years and made at 1, and the scenario's days pass the first or both."""
    script = {"type": "script", "events": [{"times": [0.2], "code": "pay(1, at=1)"}]}
    request = {"model": cir(), "positions": [{"product": script}], "scenarios": [{"days": days}]}
    [scenario] = quietpath.portfolio(request | {"paths": 4096}).scenarios
    assert_near(scenario.change, cir_bond(0.1, 0.1, years_left) - cir_bond(0.1, 0.1, 1))
    assert scenario.change.std_error + scenario.change.bias < 1e-3


def test_merton_bermudan_put():
    cv, tilted = (
        price(merton(), bermudan(strike=100, dates=12), technique=name, paths=10_000) for name in ("cv", "is")
    )
    assert_near(cv.price, 7.2955, 5e-5)
    assert_near(tilted.price, 7.2955)
    assert cv.diagnostics["variance_reduction"] >= 500
    assert cv.diagnostics["duality_gap"] < 0.001


def test_heston_american_put():
    model = heston(10, 0.1, 0.0625, 5, 0.16, 0.9, 0.1)  # Ikonen and Toivanen
    result = price(
        model, product("vanilla", "put", 10, 0.25, exercise="american"), technique="cv", paths=4096
    )
    assert result.price.value == pytest.approx(0.52004, abs=0.002)
    assert result.diagnostics["variance_reduction"] >= 30


@pytest.mark.long
@pytest.mark.parametrize(
    "model", [heston(), cir(rate_volatility=0.3), merton()], ids=["heston", "cir", "merton"]
)
def test_early_exercise_techniques_agree_and_are_cached(model):
    contract = bermudan(strike=100, dates=4)
    cv = price(model, contract, technique="cv", paths=20_000)
    for technique in (
        "plain",
        "is",
        {"type": "cv", "basis": "gaussian"},
        {"type": "is", "basis": "gaussian"},
    ):
        other = price(model, contract, technique=technique, paths=50_000)
        slack = 0.005 * cv.price.value * isinstance(technique, dict)
        assert_agree(other.price, cv.price, slack, share=0.15)  # a tilt can be that noisy under Heston
        assert (
            technique == "plain" or other.upper_bound.value > cv.price.value - 4 * other.upper_bound.std_error
        )
    assert price(model | {"spot": 101}, contract, technique="cv").cache.status == "nearby"


# Puts by spot, from the Fourier engine of QuantLib.
@pytest.mark.parametrize(("spot", "truth"), [(90, 11.302932), (100, 6.589911), (110, 4.191461)])
def test_bates_puts(spot, truth):
    assert_near(price(bates(spot), product("vanilla", "put", 100, 0.5)).price, truth, 1e-6, share=0.002)


def test_bates_with_no_jumps_is_heston():
    model = heston() | {"type": "bates", "jump_intensity": 0, "jump_mean": -0.1, "jump_volatility": 0.1}
    assert_near(price(model, product("vanilla")).price, HESTON_CALL, 1e-6, share=0.002)


@pytest.mark.long
def test_an_american_put_under_bates():
    """QuantLib's grid gives the premium for early exercise, in which most of its own error cancels."""
    model, days = bates(), 182
    jumps = [model[name] for name in ("jump_intensity", "jump_mean", "jump_volatility")]
    terms = [model[name] for name in ("v0", "kappa", "theta", "xi", "rho")]
    market = quantlib.flat(model["rate"]), quantlib.flat(0.0), quantlib.quote(model["spot"])
    theirs = ql.BatesModel(ql.BatesProcess(*market, *terms, *jumps))
    engine = ql.FdBatesVanillaEngine(theirs, 50, 200, 30)
    put = functools.partial(ql.VanillaOption, quantlib.payoff("put", 100))
    american, european = (
        quantlib.value(put(exercise), engine)
        for exercise in (ql.AmericanExercise(quantlib.TODAY, quantlib.TODAY + days), quantlib.european(days))
    )
    result = price(model, product("vanilla", "put", 100, days / 365, exercise="american"), paths=1 << 14)
    exact = quantlib.value(put(quantlib.european(days)), ql.BatesEngine(theirs))
    assert_near(result.price, exact + american - european, 0.01)


@pytest.mark.parametrize("make", [heston, bates])
def test_draws_keep_their_law_and_their_path_on_another_grid(make):
    model = make() | ({"jump_intensity": 6} if make is bates else {})
    request = {"model": model, "product": product("vanilla"), "technique": "plain", "steps_per_year": 16}
    coarse = resolve(PriceRequest.model_validate(request))
    fine, rng, paths = coarse.with_steps(2).model, np.random.default_rng(0), 20_000
    draws, noise = rng.normal(size=(2, coarse.steps, coarse.layout.size, paths))

    halved = coarse.model.halved_draws(fine, draws, noise)
    joined = coarse.model.joined_draws(fine, rng.normal(size=halved.shape))
    for made in (halved, joined):
        by_row = np.vstack([*made[:2]])
        assert np.abs(by_row.mean(axis=1)).max() < 4 / paths**0.5
        assert np.cov(by_row) == pytest.approx(np.eye(len(by_row)), abs=6 / paths**0.5)
    ends = coarse.model.simulate(draws).log_spot[-1, 0], fine.simulate(halved).log_spot[-1, 0]
    assert np.corrcoef(*ends)[0, 1] > 0.99


def test_a_spot_that_stands_still_has_a_sensitivity_to_jumps_that_it_does_not_expect():
    """For a small intensity, the put is worth that many jumps' probability of bringing it into the money."""
    put = product("vanilla", "put", 95)
    found = price(merton(volatility=0, intensity=0), put, sensitivities=True).sensitivities
    slope = price(merton(volatility=0, intensity=1e-4), put).price.value / 1e-4
    assert_near(found["model.jump_intensity"], slope)
