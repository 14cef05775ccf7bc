"""The choices that the race of `benchmarks/auto.py` has shown to matter. Nothing here is simulated."""

import pytest

from quietpath import PriceRequest
from quietpath.planning.auto import fastest
from quietpath.problem import resolve
from tests.support import black_scholes, heston, merton, product

SURFACE = {"kind": "local", "times": [0, 1], "strikes": [80, 120], "volatilities": [[0.25, 0.18]] * 2}
LOCAL = {"type": "local_volatility", "spot": 100, "rate": 0.03, "surface": SURFACE}
TWO_HESTONS = heston(spot=[100, 100], correlation=0)


def knock_out_call(level, monitoring):
    direction = "up" if level > 100 else "down"
    return product("barrier", barrier=level, direction=direction, knock="out", monitoring=monitoring)


CHOICES = {
    "Heston, down-and-out call": (heston(), knock_out_call(85, "continuous"), {}, "cv"),
    "Heston, a barrier that is seldom hit": (heston(), knock_out_call(60, "continuous"), {}, "cmc"),
    "Heston, up-and-out call": (heston(), knock_out_call(125, "continuous"), {}, "cv"),
    "Heston, one that seldom pays": (heston(), knock_out_call(101, "continuous"), {}, "is"),
    "a knock-in that must come back, on few dates": (
        black_scholes(),
        product("barrier", "put", barrier=132, direction="up", knock="in", monitoring=4),
        {},
        "is",
    ),
    "Merton, continuous": (merton(), knock_out_call(125, "continuous"), {}, "cv"),
    "Merton, continuous, a Greek": (merton(), knock_out_call(125, "continuous"), {"greeks": ["rho"]}, "cmc"),
    "Merton, continuous, seldom paid": (merton(), knock_out_call(102, "continuous"), {}, "cmc"),
    "Merton, one date": (merton(), knock_out_call(125, 1), {}, "cmc"),
    "local barrier": (LOCAL, knock_out_call(125, 12), {}, "cv"),
    "local barrier that seldom pays": (LOCAL, knock_out_call(101, "continuous"), {}, "plain"),
    "local digital": (LOCAL, product("digital"), {}, "plain"),
    "local digital, out of the money": (LOCAL, product("digital", strike=125), {}, "is"),
    "local digital, with a Greek": (LOCAL, product("digital"), {"greeks": ["delta"]}, "cmc"),
    "Heston, geometric basket": (TWO_HESTONS, product("basket", "put", combine="geometric"), {}, "cv"),
}


@pytest.mark.parametrize(("model", "contract", "options", "expected"), CHOICES.values(), ids=CHOICES)
def test_auto_s_choice(model, contract, options, expected):
    request = PriceRequest.model_validate({"model": model, "product": contract} | options)
    technique, sampler = fastest(resolve(request).case)
    assert (technique.type, sampler) == (expected, "sobol")


def test_a_geometric_basket_at_the_money_is_not_taken_for_remote():
    """Its weights are powers."""
    request = {"model": TWO_HESTONS, "product": product("basket", combine="geometric")}
    case = resolve(PriceRequest.model_validate(request)).case
    assert case.product.standardised_moneyness(case.outlook) == pytest.approx(
        -TWO_HESTONS["rate"] / (0.2 / 2**0.5), rel=0.1
    )
