"""Early exercise in a second market, by a scenario or a repricing, against cold runs in both markets.

The first market is often one in which early exercise hardly pays, so that its policy says little of another.
"""

import random

import pytest

import quietpath
from tests.support import assert_agree, assert_near, bermudan, black_scholes, heston, price
from tests.sweep.nearby import anchoring_every_run

AT_ZERO = black_scholes([100] * 4, rate=0, correlation=0.3)
BASKET_PUT = bermudan("basket", "put", 105, 2, 8, combine="sum")


def change(model, contract, scenario, **options):
    book = {"model": model, "positions": [{"product": contract}], "scenarios": [scenario]}
    return quietpath.portfolio(book | options).scenarios[0].change


def test_a_basis_point_from_a_rate_of_zero_moves_a_bermudan_basket_by_its_rho():
    """At a rate of zero the put is worth its European, and so small a rate adds next to nothing to that."""
    european = price(AT_ZERO, BASKET_PUT | {"exercise": "european"}, greeks=["rho"], paths=65_536)
    found = change(AT_ZERO, BASKET_PUT, {"rate": 1e-4})
    assert_near(found, 1e-4 * european.greeks.rho.value, slack=0.001)
    assert found.bias < 0.003


def test_the_same_basket_is_repriced_at_its_cold_price():
    moved = AT_ZERO | {"rate": 1e-4}
    with anchoring_every_run():
        price(AT_ZERO, BASKET_PUT, relative_tolerance=0.005)
        repriced = price(moved, BASKET_PUT, relative_tolerance=0.005)
    assert_agree(repriced.price, price(moved, BASKET_PUT, cache="off", seed=1).price)
    assert repriced.converged and repriced.price.bias < 0.02


@pytest.mark.long
def test_a_scenario_in_which_early_exercise_begins_to_pay_under_heston():
    """Finite differences in the spot and the variance give a change of -0.431."""
    found = change(heston(rate=0, xi=0.6), bermudan(strike=105, dates=10), {"rate": 0.01})
    assert_near(found, -0.431, slack=0.001)
    assert found.bias < 0.01


def random_trade(desk):
    """Return a model with a rate that is about zero, and a contract with early exercise."""
    rate, option = desk.choice([0, 0, -0.004, 0.0005, 0.01]), desk.choice(["put", "put", "call"])
    terms = {"option": option, "strike": desk.uniform(90, 112), "maturity": desk.uniform(0.5, 2.5)}
    terms |= {"dates": desk.choice([4, 6, 9])}
    assets = desk.choice([0, 1, 2, 4, 4])
    if assets == 0:
        model, contract = heston(rate=rate, xi=desk.uniform(0.3, 0.7)), bermudan(**terms)
    elif assets == 1:
        model, contract = black_scholes(rate=rate), bermudan(**terms) | {"exercise": "american"}
    else:
        model = black_scholes([100] * assets, rate, desk.uniform(0.15, 0.35), correlation=desk.random() / 2)
        convex = "max" if option == "call" else "min"
        contract = bermudan("basket", combine=desk.choice(["sum", convex]), **terms)
    if desk.random() < 0.3:
        model["rate"] = {"times": [0.5, 3], "values": [rate - 0.003, rate + 0.003]}
    if desk.random() < 0.3:
        model["dividends"] = [{"time": 0.3, "amount": desk.choice([0.01, 2])}]
    return model, contract


def with_rate_moved(model, move):
    rate = model["rate"]
    if isinstance(rate, dict):
        return model | {"rate": rate | {"values": [each + move for each in rate["values"]]}}
    return model | {"rate": rate + move}


@pytest.mark.long
@pytest.mark.parametrize("number", range(10))
def test_random_pairs_of_markets_agree_with_cold_runs(number):
    desk = random.Random(number)
    model, contract = random_trade(desk)
    move = desk.choice([1e-4, 0.002, 0.01, -0.012])
    second = with_rate_moved(model, move)
    before, after = (price(each, contract, cache="off", seed=1).price for each in (model, second))
    cold_slack = 4 * (before.std_error + after.std_error) + before.bias + after.bias
    found = change(model, contract, {"rate": move})
    assert_near(found, after.value - before.value, cold_slack)
    assert found.bias < 2e-3 * after.value

    with_a_yield = second | {"dividend_yield": desk.choice([0, 0.01])}
    with anchoring_every_run():
        price(model, contract)
        repriced = price(with_a_yield, contract)
    assert_agree(repriced.price, price(with_a_yield, contract, cache="off", seed=1).price)
    assert repriced.converged
