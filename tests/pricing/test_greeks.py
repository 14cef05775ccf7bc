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


def assert_greeks(found, truths, relative=1e-6, share=None):
    for name, truth in truths.items():
        assert_near(getattr(found, name), truth, relative * abs(truth), share=share)


@pytest.mark.parametrize("technique", ["plain", "cv", "is", "cmc", "sdmc"])
@pytest.mark.parametrize("kind", ["vanilla", "digital"])
def test_vanilla_and_digital(kind, technique):
    found = greeks(
        black_scholes(dividend_yield=0.03), product(kind, "put", 105), technique=technique, paths=200_000
    )
    truths = formulas.vanilla_greeks(strike=105, sign=-1, dividend_yield=0.03, digital=kind == "digital")
    assert_greeks(found, truths, share=0.2 if kind == "digital" else None)
    if technique == "plain":
        methods = ("adjoint", "likelihood_ratio") if kind == "vanilla" else ("conditional", "conditional")
        assert (found.delta.method, found.gamma.method) == methods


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


@pytest.mark.long_unless(technique="cmc")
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


@pytest.mark.long_unless(technique="cv")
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


@pytest.mark.parametrize(("kind", "sign"), [("digital", 1), ("vanilla", -1)])
def test_a_dividend_at_expiry_only_moves_the_strike(kind, sign):
    model = black_scholes(dividends=[{"time": 1, "amount": 5}])
    found = greeks(model, product(kind, "call" if sign > 0 else "put"), technique="cmc", paths=256)
    assert_greeks(
        found, formulas.vanilla_greeks(strike=105, sign=sign, digital=kind == "digital"), relative=1e-4
    )


def test_gamma_of_an_american_call_on_the_eve_of_its_dividend():
    def value(spot, volatility, rate, elapsed):
        z, eve = np.linspace(-9, 9, 400_001), 1 / 365
        cum = spot * np.exp((rate - volatility**2 / 2) * eve + volatility * eve**0.5 * z)
        best = np.maximum(cum - 100, formulas.vanilla(cum - 8, 100, rate, volatility, 1 - eve))
        return np.exp(-rate * eve) * np.trapezoid(best * np.exp(-(z**2) / 2), z) / (2 * np.pi) ** 0.5

    model = black_scholes(124, volatility=0.25, dividends=[{"time": 1 / 365, "amount": 8}])
    found = greeks(model, product("vanilla", exercise="american"), greeks=["gamma"], paths=4096)
    truth = formulas.greeks_of(value, spot=124, volatility=0.25, rate=0.05)["gamma"]
    assert_near(found.gamma, truth, 0.005 * truth)


@pytest.mark.parametrize(
    "contract",
    [bermudan(option="call", strike=100, dates=4), asian(100, [0.5, 1])],
    ids=["bermudan", "asian"],
)
def test_vega_on_a_curve_with_no_forward_variance(contract):
    def model(shift=0.0):
        return black_scholes(rate=0, volatility={"times": [0.25, 1], "values": [0.4 + shift, 0.2 + shift]})

    low, high = (price(model(shift), contract, paths=32_768).price.value for shift in (0, 0.004))
    assert_near(greeks(model(), contract, greeks=["vega"], paths=32_768).vega, (high - low) / 0.004, 0.3)


def test_gamma_of_a_basket_whose_assets_cancel():
    def value(spot):
        z = np.linspace(-9, 9, 400_001)
        mean = (spot * np.exp(0.03 + 0.2 * z) + 100 * np.exp(0.03 - 0.2 * z)) / 2
        return (
            np.exp(-0.05)
            * np.trapezoid(np.maximum(mean - 110, 0) * np.exp(-(z**2) / 2), z)
            / (2 * np.pi) ** 0.5
        )

    contract = product("basket", strike=110, combine="sum")
    found = greeks(black_scholes([100, 100], correlation=-1), contract, greeks=["gamma"], paths=131_072)
    assert_near(found.gamma[0], (value(100.1) - 2 * value(100) + value(99.9)) / 0.01, 1e-5, share=0.4)


def test_gamma_of_a_script_that_is_a_hair_from_a_kink_today():
    events = [
        {"times": [0], "code": "a = max(S[0], 100.005)"},
        {"times": [1], "code": "pay(max(S[0] - a, 0))"},
    ]
    contract = {"type": "script", "maturity": 1, "variables": {"a": 0}, "events": events}
    found = greeks(black_scholes(), contract, greeks=["gamma"], seed=3)
    assert_near(found.gamma, formulas.vanilla_greeks(strike=100.005, sign=1)["gamma"], 1e-7)


@pytest.mark.parametrize("technique", ["plain", "sdmc"])
def test_a_lookback_that_is_a_hair_from_its_running_extreme_has_the_greeks_of_its_own_side(technique):
    def at(extreme):
        contract = product("lookback", strike=90, monitoring=12, running_extreme=extreme)
        return greeks(black_scholes(), contract, technique=technique, greeks=["delta", "gamma"], paths=20_000)

    near, further = at(100.0001), at(100.02)
    assert_agree(near.delta, further.delta)
    assert_agree(near.gamma, further.gamma)


def test_a_greek_that_is_alike_on_every_path_allows_for_the_paths_that_were_not_drawn():
    found = greeks(
        black_scholes(), product("vanilla", strike=45), technique="plain", greeks=["rho"], paths=2048
    )
    low, high = found.rho.interval
    assert low < formulas.vanilla_greeks(strike=45, sign=1)["rho"] < high


def test_a_singular_correlation_is_swept():
    twins = black_scholes([100, 100], correlation=1)
    found = greeks(
        twins,
        product("basket", combine="sum", weights=[0.5, 0.5]),
        technique="plain",
        greeks=["delta"],
        paths=20_000,
    )
    assert found.delta[0].method == "adjoint"
    assert_near(found.delta[0], formulas.vanilla_greeks(strike=100, sign=1)["delta"] / 2)


LOOSE = {"model": black_scholes(), "technique": "plain", "tolerance": 0.5}


def test_by_default_greeks_are_sharp_enough_to_hedge_with():
    result = quietpath.greeks(LOOSE | {"product": product("vanilla", strike=150), "tolerance": 0.02})
    assert result.converged
    assert result.paths > 50_000  # where the price needs 15,000
    assert result.greeks.vega.std_error <= 0.02 * result.greeks.vega.value
    assert result.greeks.delta.std_error <= 0.02 * result.greeks.delta.value
    assert result.greeks.gamma.std_error <= 0.1 * result.greeks.gamma.value


def test_a_greek_near_zero_need_only_be_small_on_a_standard_move():
    straddle = {"type": "script", "maturity": 1, "events": [{"times": [1], "code": "pay(abs(S - 107.25))"}]}
    result = quietpath.price(LOOSE | {"product": straddle, "greeks": ["delta"]})
    delta = result.greeks.delta
    assert result.converged
    assert 0.02 * abs(delta.value) < delta.std_error <= 0.01 * 0.5 / (0.01 * 100)


def test_with_sensitivities_alone_delta_and_vega_set_the_paths():
    result = quietpath.price(LOOSE | {"product": product("vanilla", strike=150), "sensitivities": True})
    vega = result.sensitivities["model.volatility"]
    assert result.greeks is None
    assert vega.std_error <= max(0.02 * vega.value, 0.5)
    assert result.paths > quietpath.price(LOOSE | {"product": product("vanilla", strike=150)}).paths
