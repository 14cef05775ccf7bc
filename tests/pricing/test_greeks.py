import numpy as np
import pytest

import quietpath
from tests import formulas
from tests.support import (
    LOOKBACK,
    LOOKBACKS,
    MAX_CALL,
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    cir,
    heston,
    max_call_model,
    price,
    product,
    put_model,
)

NAMES = ("delta", "gamma", "vega", "rho", "theta")
TIMES = np.array([0.25, 0.5, 0.8, 1.0])


def greeks(model, contract, **options):
    return quietpath.greeks({"model": model, "product": contract, **options}).greeks


def assert_greeks(found, truths, relative=1e-6):
    for name, truth in truths.items():
        assert_near(getattr(found, name), truth, relative * abs(truth))


@pytest.mark.parametrize("technique", ["plain", "cv", "is", "cmc", "sdmc"])
@pytest.mark.parametrize("kind", ["vanilla", "digital"])
def test_vanilla_and_digital(kind, technique):
    found = greeks(
        black_scholes(dividend_yield=0.03), product(kind, "put", 105), technique=technique, paths=200_000
    )
    assert_greeks(
        found, formulas.vanilla_greeks(strike=105, sign=-1, dividend_yield=0.03, digital=kind == "digital")
    )
    if technique == "plain":
        assert (found.delta.method, found.gamma.method) == (
            "pathwise" if kind == "vanilla" else "likelihood_ratio",
            "likelihood_ratio",
        )


@pytest.mark.parametrize(
    "technique",
    [
        "plain",
        "cv",
        {"type": "cv", "controls": ["european", "underlying"]},
        {"type": "is", "control": "weighted"},
        {"type": "is", "control": "unweighted", "drift": 0.1},
        {"type": "cmc", "condition_on": "last_step", "controls": ["european"]},
    ],
    ids=str,
)
def test_geometric_asian(technique):
    def value(spot, volatility, rate, elapsed):
        return formulas.geometric_asian(spot, 98, rate, volatility, TIMES - elapsed)

    found = greeks(
        black_scholes(), asian(98, TIMES.tolist(), average="geometric"), technique=technique, paths=200_000
    )
    assert_greeks(found, formulas.greeks_of(value, spot=100, volatility=0.2, rate=0.05))


@pytest.mark.parametrize("technique", ["plain", "cv", "cmc"])
def test_heston(technique):
    def value(spot, volatility, rate, elapsed):
        return formulas.heston_call(heston(spot, rate, volatility**2), maturity=1 - elapsed)

    found = greeks(
        heston(), product("vanilla"), technique=technique, sampler="sobol", paths=1 << 15, steps_per_year=48
    )
    assert_greeks(found, formulas.greeks_of(value, spot=100, volatility=0.2, rate=0.03), relative=0.002)


def test_the_lookback_of_zhao_borogovac_and_vakili():
    found = greeks(cir(), LOOKBACK, technique="cv", sampler="sobol", paths=1 << 15, greeks=["delta", "vega"])
    assert_greeks(found, {"delta": LOOKBACKS[0.3] / 100, "vega": 32.84}, relative=3e-4)


@pytest.mark.parametrize("technique", ["cv", "is", "cmc", "sdmc"])
def test_the_named_technique_reduces_the_greeks_variance_too(technique):
    plain, reduced = (
        greeks(black_scholes(), asian(110, 12), technique=t, paths=50_000) for t in ("plain", technique)
    )
    for name in NAMES:
        assert_agree(getattr(reduced, name), getattr(plain, name))
        # Gamma and theta come from the first step, of which the payoff's order says little.
        most = 1 if technique == "sdmc" and name in ("gamma", "theta") else 0.7
        assert getattr(reduced, name).std_error < most * getattr(plain, name).std_error


@pytest.mark.parametrize("technique", ["plain", "cv", "cmc"])
def test_each_asset_of_a_basket_gets_its_own(technique):
    def model(spots=(100, 90), volatilities=(0.2, 0.35)):
        return black_scholes(list(spots), volatility=list(volatilities), correlation=0.3)

    def value(**changes):
        return price(model(**changes), contract, technique="cmc", sampler="sobol", paths=4096).price.value

    contract = product("basket", strike=95, combine="sum", weights=[0.7, 0.3])
    found = greeks(model(), contract, technique=technique, paths=200_000)
    for asset, step in enumerate(np.eye(2)):
        down, up = (value(spots=[100, 90] + sign * 0.1 * step) for sign in (-1, 1))
        vega = (
            value(volatilities=[0.2, 0.35] + 1e-3 * step) - value(volatilities=[0.2, 0.35] - 1e-3 * step)
        ) / 2e-3
        for name, truth in {
            "delta": (up - down) / 0.2,
            "gamma": (up - 2 * value() + down) / 0.01,
            "vega": vega,
        }.items():
            assert_near(getattr(found, name)[asset], truth, 3e-4 * truth)


def test_bermudan_put():
    found = greeks(put_model(), bermudan(), greeks=["delta", "gamma", "vega", "rho"], technique="cv")
    for name, truth, share in (
        ("delta", -0.6959, 0.01),
        ("gamma", 0.0867, 0.03),
        ("vega", 10.955, 0.01),
        ("rho", -10.49, 0.01),
    ):
        assert getattr(found, name).value == pytest.approx(truth, rel=share)


@pytest.mark.parametrize("technique", ["plain", "cv", "is"])
def test_early_exercise_greeks_against_quadrature(technique):
    def value(spot, volatility, rate, elapsed):
        return formulas.twice_exercisable_put(spot, 110, rate, volatility, elapsed=elapsed)

    found = greeks(black_scholes(), bermudan(strike=110, dates=2), technique=technique, paths=200_000)
    assert_greeks(found, formulas.greeks_of(value, spot=100, volatility=0.2, rate=0.05), relative=1e-3)


def test_a_max_call_s_assets_are_alike():
    found = greeks(max_call_model(2), MAX_CALL, greeks=["delta", "vega"], technique="cv")
    assert_agree(*found.delta)
    assert_agree(*found.vega)


def test_an_option_exercised_or_expiring_today_has_its_payoff_s_greeks():
    for contract in (
        product("vanilla", "put", 40, exercise="american"),
        product("vanilla", "put", 40, maturity=0),
    ):
        found = greeks(put_model(25), contract, paths=256)
        assert [getattr(found, name).value for name in NAMES] == pytest.approx([-1, 0, 0, 0, 0], abs=1e-6)
