"""Sensitivities and cross gammas, against closed forms, integrals and grids."""

import numpy as np
import pytest
from scipy.stats import norm

from tests import formulas
from tests.smiles import local_volatility
from tests.support import (
    asian,
    assert_near,
    bermudan,
    black_scholes,
    heston,
    merton,
    price,
    product,
    put_model,
)
from tests.sweep.fourier import lewis
from tests.sweep.grid import backward_induction
from tests.sweep.inputs import inputs_of, moved, true_sensitivities
from tests.sweep.local_grid import local_induction
from tests.sweep.scenario import accumulated, black

CALL, PUT = product("vanilla"), product("vanilla", "put")
RATES = {"times": [0.3, 0.6, 1.5, 3], "values": [0.02, 0.035, 0.05, 0.055]}
YIELDS = {"times": [0.4, 0.9], "values": [0.03, 0.015]}
VOLATILITIES = {"times": [0.2, 0.7, 1.2], "values": [0.3, 0.25, 0.24]}
CURVES = black_scholes(rate=RATES, volatility=VOLATILITIES, dividend_yield=YIELDS)
GRID = {
    "kind": "local",
    "times": [0.2, 1],
    "strikes": [80, 100, 115, 135],
    "volatilities": [[0.3, 0.22, 0.19, 0.2], [0.27, 0.23, 0.21, 0.19]],
}
QUOTES = {
    "times": [0.5, 1],
    "strikes": [80, 90, 100, 110, 120],
    "volatilities": [[0.29, 0.262, 0.24, 0.225, 0.217], [0.28, 0.26, 0.244, 0.232, 0.224]],
}
THREE = black_scholes(
    [100, 90, 110],
    volatility=[0.2, 0.3, 0.25],
    dividend_yield=[0.0, 0.02, 0.04],
    correlation=[[1, 0.5, -0.2], [0.5, 1, 0.3], [-0.2, 0.3, 1]],
)
GEOMETRIC = product("basket", combine="geometric", weights=[0.5, 0.3, 0.2])
EXCHANGE = product("basket", strike=0, combine="sum", weights=[1, -1])
_DIFFERENCING = 1e-6  # the relative error of a formula's central difference


def sensitivities(model, contract, **options):
    return price(model, contract, sensitivities=True, **options).sensitivities


def slopes(formula, model, step=1e-5):
    """{name: (value, error)} in every input of the model, of which the formula is a function."""
    found = {
        name: (formula(moved(model, name, step)) - formula(moved(model, name, -step))) / (2 * step)
        for name in inputs_of(model)
    }
    return {name: (slope, _DIFFERENCING * (abs(slope) + 0.01)) for name, slope in found.items()}


def by_oracle(oracle, model, contract, prefixes="model"):
    names = [name for name in inputs_of(model) if name.startswith(prefixes)]
    return true_sensitivities({"model": model, "product": contract}, oracle, names)


def assert_all_near(found, truths, sharp):
    """And, so that wide error bars cannot pass, each field's are within `sharp` of its largest value."""
    for name, truth in truths.items():
        field = name.rstrip(".0123456789")
        largest = max(abs(value) for other, (value, _) in truths.items() if other.startswith(field))
        try:
            assert_near(found[name], *truth, widest=sharp * largest)
            assert found[name].std_error + found[name].bias <= sharp * largest
        except AssertionError as failure:
            raise AssertionError(f"{name} is {found[name]}, against {truth}") from failure


HESTONS = {
    "within Feller's condition": (heston(v0=0.06, kappa=3, theta=0.05, xi=0.3, rho=-0.5), 110, 1),
    "well past it": (heston(v0=0.04, kappa=0.5, theta=0.04, xi=1, rho=-0.9), 100, 1),
    "short, with a rising smile": (heston(v0=0.02, kappa=2, theta=0.09, xi=0.7, rho=0.4), 104, 0.25),
}


@pytest.mark.long_unless(case="well past it")
@pytest.mark.parametrize(
    ("case", "technique"),
    [*((case, technique) for case in HESTONS for technique in ("plain", "cmc")), ("well past it", "cv")],
)
def test_heston_against_fourier_prices(case, technique):
    model, strike, maturity = HESTONS[case]
    model, contract = model | {"dividend_yield": 0.01}, product("vanilla", "call", strike, maturity)
    found = sensitivities(model, contract, technique=technique, paths=2**16, steps_per_year=24 / maturity)
    assert found.keys() == inputs_of(model).keys()
    assert_all_near(found, by_oracle(lewis, model, contract), sharp=0.25)


@pytest.mark.parametrize("technique", ["plain", "cv", "is", "cmc"])
@pytest.mark.parametrize("intensity", [0.3, 5])
def test_merton_against_the_series(intensity, technique):
    model = merton(intensity=intensity)
    found = sensitivities(model, CALL, technique=technique, paths=2**17)
    assert_all_near(found, slopes(formulas.merton_call, model), sharp=0.1)


def geometric_asian(model, times, strike=100):
    carry = accumulated(model["rate"], times) - accumulated(model["dividend_yield"], times)
    variances = accumulated(model["volatility"], times, power=2)
    mean = np.log(model["spot"]) + np.mean(carry - variances / 2)
    option = formulas.lognormal_option(mean, np.minimum.outer(variances, variances).mean(), strike, 1)
    return np.exp(-accumulated(model["rate"], times[-1])) * option


@pytest.mark.parametrize("technique", ["auto", "plain", "cv", "is", "cmc", "sdmc"])
@pytest.mark.parametrize("times", [[1.0], [0.1, 0.25, 0.5, 0.8, 1.0]], ids=["vanilla", "asian"])
def test_curve_pillars_against_closed_forms(times, technique):
    contract = asian(100, times, average="geometric") if len(times) > 1 else CALL
    found = sensitivities(CURVES, contract, technique=technique, paths=2**16)
    assert found.keys() == inputs_of(CURVES).keys()
    assert_all_near(found, slopes(lambda model: geometric_asian(model, np.array(times)), CURVES), sharp=0.03)
    assert found["model.rate.values.3"].value == 0  # it is past the first pillar after maturity


@pytest.mark.parametrize("technique", ["auto", "plain", "cv"])
@pytest.mark.parametrize("kind", ["vanilla", "digital"])
def test_a_quanto_with_proportional_dividends(kind, technique):
    def formula(model):
        quanto, kept = model["quanto"], np.prod([1 - each["fraction"] for each in model["dividends"]])
        drift = quanto["rate"] - quanto["correlation"] * quanto["fx_volatility"] * model["volatility"]
        terms = {"rate": model["rate"], "volatility": model["volatility"], "digital": kind == "digital"}
        yielded = model["dividend_yield"] + model["rate"] - drift
        return formulas.vanilla(kept * model["spot"], 95, dividend_yield=yielded, sign=-1, **terms)

    model = black_scholes(
        dividend_yield=0.01,
        quanto={"rate": 0.02, "fx_volatility": 0.15, "correlation": -0.6},
        dividends=[{"time": 0.3, "fraction": 0.02}, {"time": 1, "fraction": 0.04}],
    )
    found = sensitivities(model, product(kind, "put", 95), technique=technique, paths=2**17)
    assert_all_near(found, slopes(formula, model), sharp=0.1)


@pytest.mark.parametrize("technique", ["auto", "plain", "cv"])
def test_cash_dividends_against_a_grid(technique):
    dividends = [{"time": 0.2, "amount": 3}, {"time": 0.7, "amount": 2}]
    model = black_scholes(dividend_yield=0.01, dividends=dividends)
    found = sensitivities(model, CALL, technique=technique, paths=2**16)
    assert_all_near(found, by_oracle(backward_induction, model, CALL), sharp=0.02)


def test_a_dividend_after_maturity_is_not_felt():
    found = sensitivities(black_scholes(dividends=[{"time": 1.5, "amount": 3}]), CALL, paths=1024)
    assert found["model.dividends.0.amount"].value == 0
    assert found["model.dividends.0.amount"].std_error < 1e-9  # an exact price's rounding


def exchange_variance(model):
    first, second = model["volatility"]
    return first**2 + second**2 - 2 * model["correlation"] * first * second


def margrabe(model):
    return black(
        *np.multiply(model["spot"], np.exp(-np.array(model["dividend_yield"]))), exchange_variance(model), 1
    )


def two_assets(correlation):
    return black_scholes([100, 95], 0.05, [0.2, 0.3], dividend_yield=[0.01, 0.03], correlation=correlation)


@pytest.mark.parametrize("technique", ["auto", "plain", "cv", "is"])
@pytest.mark.parametrize("correlation", [-0.6, 0, 0.95])
def test_an_exchange_option_against_margrabe(correlation, technique):
    model = two_assets(correlation)
    result = price(
        model, EXCHANGE, technique=technique, paths=2**16, sensitivities=True, greeks=["cross_gamma"]
    )
    truths = slopes(margrabe, model)
    assert result.sensitivities.keys() == truths.keys()
    assert_near(result.sensitivities["model.rate"], *truths.pop("model.rate"), widest=0.3)  # it is zero
    assert_all_near(result.sensitivities, truths, sharp=0.1)

    spots, deviation = np.array(model["spot"]), exchange_variance(model) ** 0.5
    first, second = spots * np.exp(-np.array(model["dividend_yield"]))
    bend = first * norm.pdf(np.log(first / second) / deviation + deviation / 2) / deviation
    assert_matrix_near(result.greeks.cross_gamma, bend * np.outer([1, -1] / spots, [1, -1] / spots))


def test_a_perfect_correlation_has_a_slope_from_below():
    found = sensitivities(two_assets(1), EXCHANGE, paths=2**16)
    assert_all_near(
        found, {"model.correlation": slopes(margrabe, two_assets(1))["model.correlation"]}, sharp=0.1
    )


def assert_matrix_near(found, truths):
    assert_all_near(
        {f"{i}.{j}": found[i][j] for i, j in np.ndindex(truths.shape)},
        {f"{i}.{j}": (truth, _DIFFERENCING * abs(truth)) for (i, j), truth in np.ndenumerate(truths)},
        sharp=0.1,
    )


def geometric_law(model):
    """The mean and variance of the log of `GEOMETRIC`'s underlying."""
    weights, volatilities = np.array(GEOMETRIC["weights"]), np.array(model["volatility"])
    means = np.log(model["spot"]) + model["rate"] - np.array(model["dividend_yield"]) - volatilities**2 / 2
    return weights @ means, (weights * volatilities) @ model["correlation"] @ (weights * volatilities)


@pytest.mark.parametrize("technique", ["auto", "plain", "cv", "is"])
def test_a_correlation_moves_with_its_mirror_image(technique):
    def formula(model):
        return np.exp(-model["rate"]) * formulas.lognormal_option(*geometric_law(model), 100, 1)

    found = sensitivities(THREE, GEOMETRIC, technique=technique, paths=2**16)
    assert found.keys() == inputs_of(THREE).keys()
    assert_all_near(found, slopes(formula, THREE), sharp=0.05)


@pytest.mark.parametrize("technique", ["auto", "plain", "cv", "is"])
def test_cross_gammas_of_a_geometric_basket(technique):
    mean, variance = geometric_law(THREE)
    d1, held = (mean + variance - np.log(100)) / variance**0.5, np.exp(mean + variance / 2 - 0.05)
    slope, bend = held * norm.cdf(d1), held * norm.pdf(d1) / variance**0.5  # of the call, in its forward
    loads = np.divide(GEOMETRIC["weights"], THREE["spot"])
    truths = (slope + bend) * np.outer(loads, loads) - slope * np.diag(loads / THREE["spot"])

    found = price(THREE, GEOMETRIC, technique=technique, paths=2**16, greeks=["gamma", "cross_gamma"]).greeks
    assert_matrix_near(found.cross_gamma, truths)
    assert found.cross_gamma == [list(column) for column in zip(*found.cross_gamma, strict=True)]
    assert [row[asset] for asset, row in enumerate(found.cross_gamma)] == found.gamma


def test_one_asset_s_cross_gamma_is_its_gamma():
    found = price(black_scholes(), CALL, greeks=["cross_gamma"], paths=4096).greeks
    [[gamma]] = found.cross_gamma
    assert_near(gamma, formulas.vanilla_greeks()["gamma"], 1e-7)
    assert gamma.std_error + gamma.bias < 0.01 * gamma.value
    assert found.gamma is None


@pytest.mark.long
@pytest.mark.parametrize("monitoring", ["continuous", 4])
def test_a_barrier_s_vega_buckets_against_finite_differences(monitoring):
    model = local_volatility(GRID, dividend_yield=0.01)
    contract = product("barrier", barrier=130, direction="up", knock="out", monitoring=monitoring)
    truths = by_oracle(local_induction, model, contract, "model.surface")
    for technique in ("auto", "plain"):
        found = sensitivities(model, contract, technique=technique, paths=2**15, steps_per_year=48)
        assert found.keys() == inputs_of(model).keys()
        assert_all_near(found, truths, sharp=0.15)


def test_local_volatilities_that_no_path_reads_are_not_felt():
    found = sensitivities(local_volatility(GRID), PUT | {"maturity": 0.15}, paths=1024)
    assert all(found[f"model.surface.volatilities.1.{column}"].interval == [0, 0] for column in range(4))
    assert found["model.surface.volatilities.0.1"].interval[0] > 0


@pytest.mark.parametrize("technique", ["auto", "plain", "cv"])
def test_a_bermudan_put_against_a_grid(technique):
    rates, volatilities = (
        {"times": [0.4, 1], "values": [0.05, 0.06]},
        {"times": [0.5, 1], "values": [0.25, 0.22]},
    )
    model = black_scholes(
        38, rates, volatilities, dividend_yield=0.01, dividends=[{"time": 0.6, "amount": 0.4}]
    )
    found = sensitivities(model, bermudan(dates=4), technique=technique, paths=2**15)
    assert_all_near(found, by_oracle(backward_induction, model, bermudan(dates=4)), sharp=0.05)


def test_an_american_put_against_a_grid():
    model, contract = put_model(dividend_yield=0.01), product("vanilla", "put", 40, exercise="american")
    assert_all_near(
        sensitivities(model, contract), by_oracle(backward_induction, model, contract), sharp=0.02
    )


def assert_sums_to(found, prefix, greek):
    """The buckets share their paths with the Greek, so only a bias should part them by much."""
    buckets = [each for name, each in found.items() if name.startswith(prefix)]
    assert len(buckets) > 1
    total = sum(each.value for each in buckets)
    assert_near(greek, total, sum(each.bias for each in buckets))
    assert greek.std_error + greek.bias < 0.05 * abs(greek.value)
    assert total == pytest.approx(greek.value, rel=0.02)


@pytest.mark.parametrize(
    ("model", "contract", "volatilities"),
    [
        (CURVES, asian(100, 12), "model.volatility"),
        (CURVES, bermudan(strike=100, dates=4), "model.volatility"),
        (local_volatility(GRID, rate=RATES), asian(100, 4), "model.surface"),
        (local_volatility(QUOTES, rate=RATES), asian(100, 4), "model.surface"),
    ],
    ids=["curves", "bermudan", "local", "implied"],
)
def test_buckets_sum_to_the_parallel_greek(model, contract, volatilities):
    result = price(model, contract, sensitivities=True, greeks=["delta", "vega", "rho"], paths=2**13)
    assert_sums_to(result.sensitivities, "model.rate", result.greeks.rho)
    assert_sums_to(result.sensitivities, volatilities, result.greeks.vega)
    spot = result.sensitivities["model.spot"]
    assert_all_near({"delta": result.greeks.delta}, {"delta": (spot.value, spot.bias)}, sharp=0.05)


def test_a_quoted_vanilla_feels_its_own_quote_as_black_s_formula_does():
    """The fit is a little smoother than its quotes, so the neighbours take a share of the vega."""
    found = sensitivities(local_volatility(QUOTES, dividend_yield=0.01), CALL, paths=2**13)
    model = black_scholes(rate=0.03, volatility=0.244, dividend_yield=0.01)
    truths = slopes(lambda model: geometric_asian(model, np.ones(1)), model)
    for name in ("model.spot", "model.rate", "model.dividend_yield"):
        assert_all_near(found, {name: (truths[name][0], 0.005 * abs(truths[name][0]))}, sharp=0.02)
    rows = [[found[f"model.surface.volatilities.{i}.{j}"].value for j in range(5)] for i in range(2)]
    vega, _ = truths["model.volatility"]
    assert np.sum(rows, axis=1) == pytest.approx([0, vega], abs=0.02 * vega)
    assert np.argmax(rows[1]) == 2


@pytest.mark.long
def test_an_implied_surface_s_buckets_against_fitting_again():
    model = local_volatility(QUOTES, dividend_yield=0.01)
    contract = product("barrier", "put", barrier=80, direction="down", knock="out", monitoring=4)
    found = sensitivities(model, contract, paths=2**16, steps_per_year=96)
    quotes = (f"model.surface.volatilities.{quote}" for quote in ("0.1", "1.1", "1.2"))
    assert_all_near(found, by_oracle(local_induction, model, contract, ("model.spot", *quotes)), sharp=0.15)


def test_a_missing_quote_is_no_input_and_a_remote_one_is_not_felt():
    surface = {
        "times": [0.1, 1],
        "strikes": [50, 90, 100, 110],
        "volatilities": [[0.3, 0.26, 0.24, 0.23], [0.3, None, 0.24, 0.23]],
    }
    model = local_volatility(surface, dividend_yield=0.0)
    found = sensitivities(model, PUT, paths=1024)
    assert found.keys() == inputs_of(model).keys()
    assert found["model.surface.volatilities.0.0"].interval == [0, 0]
