"""Every European-style product against an independent value."""

import math

import numpy as np
import pytest

from tests import formulas
from tests.support import asian, assert_near, black_scholes, price, product

techniques = pytest.mark.parametrize(
    "how",
    [{"technique": "plain"}, {"technique": "cv"}, {"technique": "plain", "sampler": "antithetic"}, {}],
    ids=str,
)
signs = pytest.mark.parametrize(("option", "sign"), [("call", 1), ("put", -1)])


@techniques
@signs
@pytest.mark.parametrize("kind", ["vanilla", "digital"])
def test_vanilla_and_digital(how, option, sign, kind):
    result = price(black_scholes(dividend_yield=0.02), product(kind, option, 105, 2), paths=200_000, **how)
    truth = formulas.vanilla(
        strike=105, maturity=2, dividend_yield=0.02, sign=sign, digital=kind == "digital"
    )
    assert_near(result.price, truth)


@techniques
@signs
def test_geometric_asian_on_uneven_fixings(how, option, sign):
    times = [0.1, 0.15, 0.6, 1.0]
    result = price(black_scholes(), asian(98, times, option, average="geometric"), paths=200_000, **how)
    assert_near(result.price, formulas.geometric_asian(100, 98, 0.05, 0.2, times, sign))


@techniques
@signs
def test_floating_asian_on_two_fixings_is_half_a_forward_start_option(how, option, sign):
    result = price(black_scholes(), asian("floating", [0.4, 1], option), paths=200_000, **how)
    assert_near(result.price, formulas.vanilla(maturity=0.6, sign=sign) / 2)


@techniques
@signs
@pytest.mark.parametrize("strike", [100, "floating"])
def test_discrete_lookbacks(how, option, sign, strike):
    result = price(black_scholes(), product("lookback", option, strike, monitoring=12), paths=200_000, **how)
    side, discount = -sign if strike == "floating" else sign, math.exp(-0.05)
    extreme = discount * formulas.expected_extreme(100, 0.05, 0.2, 1, 12, side)
    assert_near(result.price, side * (extreme - (100 if strike == "floating" else 100 * discount)))


PAIR = black_scholes([100, 90], volatility=[0.2, 0.35], correlation=-0.4)
EXCHANGE = formulas.vanilla(100, 90, 0, math.sqrt(0.2**2 + 0.35**2 + 2 * 0.4 * 0.2 * 0.35))


@techniques
@pytest.mark.parametrize(
    ("terms", "truth"),
    [
        ({"combine": "sum", "weights": [1, -1]}, EXCHANGE),
        ({"combine": "max"}, 90 + EXCHANGE),
        ({"combine": "min"}, 100 - EXCHANGE),
    ],
)
def test_two_assets_against_margrabe(how, terms, truth):
    assert_near(price(PAIR, product("basket", strike=0, **terms), paths=200_000, **how).price, truth)


@techniques
@signs
def test_sum_basket_against_quadrature(how, option, sign):
    result = price(PAIR, product("basket", option, 95, combine="sum"), paths=200_000, **how)
    assert_near(result.price, formulas.two_asset_sum(sign=sign), 1e-7)


@pytest.mark.parametrize(("assets", "correlation"), [(100, 0.3), (5, 1.0), (3, -0.5)])
def test_geometric_basket_with_many_assets_or_a_singular_correlation(assets, correlation):
    volatilities = np.linspace(0.1, 0.4, assets)
    model = black_scholes([100] * assets, volatility=volatilities.tolist(), correlation=correlation)
    covariance = np.outer(volatilities, volatilities) * np.where(np.eye(assets), 1, correlation)
    mean = math.log(100) + 0.05 - np.mean(volatilities**2) / 2
    truth = math.exp(-0.05) * formulas.lognormal_option(mean, covariance.mean(), 100, 1)
    assert_near(
        price(model, product("basket", combine="geometric"), technique="plain", paths=100_000).price, truth
    )


@techniques
def test_zero_volatility_and_zero_maturity_are_exact(how):
    still = price(black_scholes(volatility=0), product("vanilla", strike=90), **how)
    assert still.price.value == pytest.approx(100 - 90 * math.exp(-0.05), rel=1e-12)
    expiring = price(black_scholes(110), asian(100, maturity=0), **how)
    worthless = price(black_scholes(volatility=0), product("vanilla", "put", 90), **how)
    assert (expiring.price.value, worthless.price.value) == (10, 0)
    for result in (still, expiring, worthless):
        assert (result.price.std_error, result.converged, result.warnings) == (0, True, [])
