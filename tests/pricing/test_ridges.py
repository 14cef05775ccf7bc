"""American max-puts and min-calls whose spots are level or nearly so, where exercise today is in question."""

import pytest

import quietpath
from tests.support import black_scholes, price, product


def rainbow(option, strike, maturity):
    combine = "max" if option == "put" else "min"
    return product("basket", option, strike, maturity, combine=combine, exercise="american")


THREE = black_scholes([40.0] * 3, 0.05, [0.2, 0.3, 0.5], correlation=0)


@pytest.mark.parametrize(
    ("model", "contract", "payoff"),
    [
        (THREE, rainbow("put", 45, 1 / 3), 5),
        (black_scholes([100] * 2, 0.06, [0.15, 0.25], correlation=0.3), rainbow("put", 130, 1), 30),
        (black_scholes([100] * 2, 0.02, 0.2, dividend_yield=0.08, correlation=0), rainbow("call", 75, 1), 25),
    ],
)
def test_level_spots_deep_in_the_money_are_exercised_today(model, contract, payoff):
    result = price(model, contract)
    assert (result.price.interval, result.converged) == ([payoff, payoff], True)


def test_a_scenario_between_two_such_markets_is_the_change_in_the_payoff():
    book = {"model": THREE, "positions": [{"product": rainbow("put", 45, 1 / 3)}], "paths": 1024}
    [scenario] = quietpath.portfolio(book | {"scenarios": [{"spot": -0.01}]}).scenarios
    assert scenario.change.value == pytest.approx(0.4, abs=1e-9)
    assert scenario.change.bias == 0


@pytest.mark.parametrize(
    ("spots", "strike", "truth"), [([40, 39.7], 44, 4.181), ([40, 39], 44, 4.365), ([40, 39], 47, 7.117)]
)
def test_beside_the_ridge_the_interval_holds_on_the_first_few_dates(spots, strike, truth):
    """The true values are from 384 dates, where the bias is under 0.005. So loose a run stops at 24 or 48."""
    model = black_scholes(spots, 0.05, [0.3, 0.4], correlation=0.2)
    result = price(model, rainbow("put", strike, 0.5), tolerance=0.5)
    assert result.diagnostics["exercise_dates"] < 50
    assert result.price.interval[0] < truth < result.price.interval[1]


@pytest.mark.parametrize(("volatility", "strike", "truth"), [(0.3, 50, 10.0226), ([0.2, 0.25], 48, 8.0235)])
def test_an_option_that_only_few_dates_exercise_beside_the_ridge_is_not_its_payoff(volatility, strike, truth):
    """The true values are from explicit differences on a grid that holds the ridge."""
    model = black_scholes([39.602, 40], 0.05, volatility, correlation=0)
    low, high = price(model, rainbow("put", strike, 0.5), tolerance=0.5).price.interval
    assert low < truth < high


def test_the_interval_of_a_scenario_that_leaves_the_ridge_holds():
    """The true changes are from the same grid. Exercised today, the position needs only the fewest dates."""
    model, truths = black_scholes([40, 40], 0.05, [0.2, 0.3], correlation=0), {-0.08: 0.5538, -0.1: 0.6077}
    book = {"model": model, "positions": [{"product": rainbow("put", 45, 120 / 365)}]}
    result = quietpath.portfolio(book | {"scenarios": [{"spot": [move, 0]} for move in truths]})
    for scenario, truth in zip(result.scenarios, truths.values(), strict=True):
        assert scenario.change.interval[0] < truth < scenario.change.interval[1]
