"""A request that an earlier release stored is priced on the terms which that release assumed."""

import math

import pytest

import quietpath
from quietpath.engine.local import run_locally
from quietpath.planning.migration import migrated_job
from quietpath.planning.portfolio import Portfolio
from quietpath.planning.positions import Trade
from tests.notes import script
from tests.support import black_scholes, price, product

STILL = black_scholes(80, rate=0, volatility=0)
BEYOND = product("barrier", "put", barrier=85, direction="down", knock="out", rebate=3)


def stored_price(contract, model=STILL, **options):
    stored = {"model": model, "product": contract, **options}
    return run_locally(Trade(quietpath.PriceRequest.model_validate(migrated_job(stored)))).price.value


def test_assets_with_no_correlation_are_independent():
    basket, model = product("basket", combine="max"), black_scholes([90, 100])
    independent = price(model | {"correlation": 0}, basket, paths=1024)
    assert stored_price(basket, model, paths=1024) == independent.price.value


@pytest.mark.parametrize(
    ("terms", "was_hit"),
    [
        ({"monitoring": 4}, True),
        ({"monitoring": "daily"}, True),
        ({"monitoring": [-0.5, 1]}, True),
        ({"monitoring": 4, "breached": False}, False),
        ({"monitoring": [0.5, 1]}, False),
        ({"monitoring": 1}, False),
    ],
)
def test_a_spot_beyond_a_barrier_is_a_hit_where_it_was_one(terms, was_hit):
    rising = black_scholes(80, rate=0, volatility=0, dividend_yield=-0.3)  # and so back inside by any date
    expected = 3 if was_hit else 120 - 80 * math.exp(0.3)
    assert stored_price(BEYOND | terms | {"strike": 120}, rising) == pytest.approx(expected)


def test_each_position_is_read_on_its_own_asset():
    positions = [{"product": BEYOND | {"monitoring": 4}, "assets": [asset]} for asset in (0, 1)]
    stored = {"model": black_scholes([90, 80], 0.05, 0), "positions": positions}
    result = run_locally(Portfolio(quietpath.PortfolioRequest.model_validate(migrated_job(stored))))
    assert result.price.value == pytest.approx(100 * math.exp(-0.05) - 90 + 3)


def test_a_script_s_past_events_pay_nothing():
    contract = script(([-0.1], "pay(S, at=0.1)"), ([-0.2, 0.5], "pay(7, at=1)"))
    assert stored_price(contract) == pytest.approx(7)


def test_dates_that_the_day_count_took_for_one_stay_so():
    contract = product("vanilla", "put", maturity="2027-03-06")
    assert stored_price(contract, valuation_date="2027-03-08", day_count="bus/252") == pytest.approx(20)
