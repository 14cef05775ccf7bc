"""Contracts that are all but sure to pay nothing."""

import math

import pytest

import quietpath
from tests import formulas
from tests.support import bermudan, black_scholes, price, product

RISING, FALLING = black_scholes(rate=0.3, volatility=0.004), black_scholes(100, 0, 0.004, dividend_yield=0.3)
CALM, WILD = black_scholes(rate=0, volatility=0.004), black_scholes(volatility=0.7)
NO_TOUCH = {"type": "touch", "kind": "no_touch", "upper": 103, "cash": 40, "maturity": 1}


def barrier(knock, direction, level, strike=100, monitoring="continuous"):
    terms = {"knock": knock, "direction": direction, "barrier": level, "monitoring": monitoring}
    return product("barrier", strike=strike, **terms)


def script(code):
    return {"type": "script", "events": [{"times": [1], "code": code}]}


WORTHLESS = {
    "a no-touch": (RISING, NO_TOUCH),
    "a dated no-touch": (RISING, NO_TOUCH | {"monitoring": 4}),
    "a one-touch": (RISING, NO_TOUCH | {"kind": "one_touch", "upper": None, "lower": 90}),
    "a narrow corridor": (WILD, NO_TOUCH | {"lower": 99, "upper": 101}),
    "a knock-out": (FALLING, barrier("out", "down", 97, strike=50)),
    "a knock-out with a window": (FALLING, barrier("out", "down", 97, 50, {"from": 0.2})),
    "a knock-in": (RISING, barrier("in", "down", 90, monitoring=6)),
    "a double knock-in": (CALM, product("double_barrier", knock="in", lower=50, upper=200, monitoring=2)),
    "a lookback": (CALM, product("lookback", strike=160, monitoring=4)),
    "a Bermudan": (RISING, bermudan(strike=80, dates=4)),
    "a script": (RISING, script("if S < 100:\n    pay(40)")),
}


@pytest.mark.parametrize("name", WORTHLESS)
def test_a_worthless_contract_converges_to_zero(name):
    result = price(*WORTHLESS[name])
    low, high = result.price.interval
    assert (result.converged, result.warnings) == (True, [])
    assert low <= 0 < high < 2.5e-4


def test_a_sure_knock_out_converges_with_plain_paths_and_in_a_portfolio():
    assert price(RISING, NO_TOUCH, technique="plain").converged
    positions = [{"product": NO_TOUCH}, {"product": product("vanilla")}]
    assert quietpath.portfolio({"model": RISING, "positions": positions}).converged


def test_the_interval_of_a_run_that_missed_a_rare_payment_holds_it():
    """Two paths are expected to pay, so one run in seven sees none. They would be deep in the money."""
    model, paths = black_scholes(rate=0, volatility=0.01), 1000
    contract = barrier("out", "down", 102.915, strike=50, monitoring=1) | {"breached": False}
    law = math.log(100) - 0.01**2 / 2, 0.01**2
    call, digital = (formulas.lognormal_option(*law, 102.915, 1, digital) for digital in (False, True))
    truth = call + (102.915 - 50) * digital
    assert digital * paths == pytest.approx(2, abs=0.1)
    runs = [price(model, contract, technique="plain", paths=paths, seed=seed) for seed in range(40)]
    unpaid = [run for run in runs if run.price.value == 0]
    assert unpaid
    assert all(run.converged and truth < run.price.interval[1] for run in unpaid)


@pytest.mark.parametrize(
    ("contract", "technique"),
    [
        (script("if S > 1e9:\n    pay(1)"), "auto"),
        (barrier("in", "up", 130), {"type": "is", "drift": -1.5}),
    ],
    ids=["a payment of unknown size", "a drift away from the money"],
)
def test_no_paying_path_is_still_a_guess_where_nothing_bounds_what_was_missed(contract, technique):
    result = price(black_scholes(), contract, technique=technique, paths=2048)
    assert not result.converged
    assert "No path" in result.warnings[-1]
