"""Moving one input gives the market that reading the moved model would, without the cost of reading it."""

from dataclasses import asdict

import numpy as np
import pytest

import quietpath
from quietpath.api.models.inputs import market_inputs
from quietpath.api.models.market_data import read_market
from quietpath.market.curves import TermStructure
from quietpath.planning.moves import shocked_case
from quietpath.planning.timeline import build_timeline
from tests.support import black_scholes, heston, product


def curve(level, times=(0, 0.5, 2)):
    return {"times": list(times), "values": [level + time / 100 for time in times]}


DIVIDENDS = [
    {"time": -0.1, "amount": 3},
    {"time": 0.3, "amount": [1, 2], "fraction": 0.01},
    {"time": 4, "amount": 1},
]
BASKET = product("basket", combine="max")
REQUESTS = {
    "each asset's own": {
        "model": black_scholes([90, 110], curve(0.03), [curve(0.2), 0.3], dividend_yield=[0.01, curve(0.02)])
        | {"correlation": [[1, 0.3], [0.3, 1]], "dividends": DIVIDENDS},
        "product": BASKET,
    },
    "shared": {
        "model": black_scholes([90, 110], 0.03, curve(0.2), dividend_yield=curve(0.01), correlation=0.3)
        | {"quanto": {"rate": [curve(0.01), 0.02], "fx_volatility": 0.1, "correlation": 0.2}},
        "product": BASKET,
    },
    "heston": {"model": heston(rate=curve(0.03)), "product": product("vanilla")},
}


@pytest.mark.parametrize("name", REQUESTS)
def test_a_moved_market_is_that_of_the_moved_model(name):
    request = quietpath.PriceRequest.model_validate(REQUESTS[name])
    case = build_timeline(request).case
    for each in market_inputs(case.model):
        moved = shocked_case(case, each, 2**-10)
        read = read_market(moved.model, request.read_calendar(), case.maturity, "model")
        np.testing.assert_equal(asdict(moved.market), asdict(read), each.name)


def test_the_curves_that_sensitivities_read_grow_only_as_the_inputs_do(monkeypatch):
    def readings_an_input(assets):
        readings.clear()
        model = black_scholes([100] * assets, volatility=[curve(0.2, (0.5, 1, 2))] * assets, correlation=0.3)
        result = quietpath.price({"model": model, "product": BASKET, "sensitivities": True, "paths": 256})
        return len(readings) / len(result.sensitivities)

    def counted(*arguments, **options):
        readings.append(None)
        return integral(*arguments, **options)

    readings, integral = [], TermStructure.integral
    monkeypatch.setattr(TermStructure, "integral", counted)
    assert readings_an_input(32) < 1.5 * readings_an_input(4)
