"""What `auto` opens with, and what its pilot runs then choose."""

import pytest

import quietpath
from quietpath import PriceRequest
from quietpath.planning.auto import chosen_offer, offers
from quietpath.problem import resolve
from tests.books import position
from tests.notes import NOTE, NOTE_MODEL
from tests.runs import finished, pricing_of, take_a_slice
from tests.support import asian, assert_agree, black_scholes, heston, merton, numbers, price, product
from tests.sweep.nearby import anchoring_every_run

SURFACE = {"kind": "local", "times": [0, 1], "strikes": [80, 120], "volatilities": [[0.25, 0.18]] * 2}
LOCAL = {"type": "local_volatility", "spot": 100, "rate": 0.03, "surface": SURFACE}
TWO_HESTONS = heston(spot=[100, 100], correlation=0)


def knock_out_call(level, monitoring):
    direction = "up" if level > 100 else "down"
    return product("barrier", barrier=level, direction=direction, knock="out", monitoring=monitoring)


UP_AND_OUT = knock_out_call(125, "continuous")
OPENINGS = {
    "a vanilla": (black_scholes(), product("vanilla"), "closed form"),
    "an Asian": (heston(), asian(100), "geometric"),
    "a note": (NOTE_MODEL, NOTE, "whole_path"),
    "a dated barrier": (black_scholes(), knock_out_call(125, 12), "martingale"),
    "one whose spline is dear": (merton(), knock_out_call(125, 26), "survival"),
    "a barrier on few steps": (heston(), UP_AND_OUT, "survival"),
    "a barrier on many": (LOCAL, UP_AND_OUT, "plain"),
    "a remote payoff": (LOCAL, product("digital", strike=220), "is"),
    "one that jumps reach": (merton(), UP_AND_OUT | {"strike": 250, "barrier": 400}, "survival"),
    "a control with the same kink": (TWO_HESTONS, product("basket", "put", combine="geometric"), "cv"),
    "a lookback": (black_scholes(), product("lookback", monitoring=50), "plain"),
}


@pytest.mark.parametrize(("model", "contract", "expected"), OPENINGS.values(), ids=OPENINGS)
def test_the_opening_offer(model, contract, expected):
    timeline = resolve(PriceRequest.model_validate({"model": model, "product": contract})).timeline
    assert chosen_offer(timeline).name == expected


@pytest.mark.parametrize(("model", "contract", "_"), OPENINGS.values(), ids=OPENINGS)
def test_every_offer_can_be_taken_up(model, contract, _):
    first = price(model, contract, paths=4096).price
    for offer in offers(resolve(PriceRequest.model_validate({"model": model, "product": contract})).timeline):
        named = {"technique": offer.technique.model_dump(exclude_none=True), "sampler": offer.sampler}
        assert_agree(price(model, contract, paths=4096, seed=1, **named).price, first, widest=1.0)


def offer_of(request):
    run, result = finished(request)
    assert result.converged
    return [leg.spec.resolution.offer for leg in run.legs], result


@pytest.mark.parametrize("model", [heston(), LOCAL], ids=lambda each: each["type"])
@pytest.mark.parametrize("greeks", [{}, {"greek_tolerance": {"delta": 0.1}}], ids=["price", "a loose Greek"])
def test_a_long_run_goes_on_with_the_offer_that_its_pilot_run_favours(model, greeks):
    request = {"model": model, "product": UP_AND_OUT, "tolerance": 0.004} | greeks
    chosen, result = offer_of(request)
    assert (chosen, result.technique["controls"]) == (["martingale"], ["martingale"])
    named = quietpath.price(request | {"technique": result.technique, "sampler": result.sampler})
    assert_agree(result.price, named.price)


@pytest.mark.parametrize(
    "options", [{"tolerance": 0.05}, {"paths": 1 << 15}, {"tolerance": 0.004, "max_seconds": 0.1}], ids=str
)
def test_tables_are_not_tried_where_they_could_not_be_repaid(options):
    pricing = pricing_of({"model": heston(), "product": UP_AND_OUT} | options)
    run = pricing.start()
    while not run.ended and run.issued < 4:
        take_a_slice(pricing, run)
    assert "martingale" not in run.legs[0].tried


def test_an_offer_that_loses_leaves_the_run_as_it_was():
    request = {"model": heston(), "product": asian(100, 12), "tolerance": 0.0004}
    run, result = finished(request)
    assert "cv" in run.legs[0].tried and result.technique["type"] == "cmc"
    assert numbers(result) == numbers(quietpath.price(request | {"technique": "cmc", "sampler": "sobol"}))


def test_a_portfolio_gives_tables_only_to_a_position_that_needs_them_and_has_its_own_paths():
    shared = [position(knock_out_call(level, "continuous") | {"maturity": 0.25}, 0.1) for level in (115, 120)]
    book = [position(UP_AND_OUT), position(UP_AND_OUT | {"maturity": 0.5}, 0.01), *shared]
    chosen, _ = offer_of({"model": heston(), "positions": book, "tolerance": 0.005})
    assert [each == "martingale" for each in chosen] == [True, False, False]


def test_an_anchor_remembers_the_offer_that_won():
    with anchoring_every_run():
        base, tick = (
            price(LOCAL | {"spot": spot}, knock_out_call(125, 52), tolerance=0.0015) for spot in (100, 100.02)
        )
    assert (tick.cache.status, tick.technique) == ("nearby", base.technique)
    assert base.technique["controls"] == ["martingale"]


def test_a_geometric_basket_at_the_money_is_not_taken_for_remote():
    """Its weights are powers."""
    request = {"model": TWO_HESTONS, "product": product("basket", combine="geometric")}
    case = resolve(PriceRequest.model_validate(request)).case
    assert case.product.standardised_moneyness(case.outlook) == pytest.approx(
        -TWO_HESTONS["rate"] / (0.2 / 2**0.5), rel=0.1
    )


def test_a_remote_script_is_not_left_to_a_regression_on_paths_that_never_pay():
    """It must fall three standard deviations in its window, and then come back."""
    contract = product("barrier", strike=101, maturity=0.025, barrier=95, direction="down", knock="in")
    request = {"model": black_scholes(volatility=0.11), "product": contract | {"monitoring": {"from": 0.008}}}
    results = [quietpath.price(request | {"seed": seed}) for seed in range(4)]
    assert {each.technique["type"] for each in results} == {"is"}
