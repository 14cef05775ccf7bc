"""The sweep's own grids and integrals agree with QuantLib's engines, where it has one."""

import pytest
import QuantLib as ql

from tests import quantlib
from tests.quantlib import TODAY
from tests.support import black_scholes, heston, product
from tests.sweep.fourier import lewis
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd
from tests.sweep.recursion import reflection
from tests.sweep.scenario import true_price

KNOCK_OUT = product("barrier", barrier=90, direction="down", knock="out", monitoring="continuous", rebate=2)
AMERICAN = product("vanilla", "put", exercise="american")
HESTON = heston(dividend_yield=0.01)


def ours(model, contract, oracle):
    return true_price({"model": model, "product": contract}, oracle)[0]


def knock_out():
    return ql.BarrierOption(ql.Barrier.DownOut, 90, 2, quantlib.payoff("call", 100), quantlib.european(365))


def american():
    return ql.VanillaOption(quantlib.payoff("put", 100), ql.AmericanExercise(TODAY, TODAY + 365))


def test_under_black_scholes():
    process, model = quantlib.process(100), black_scholes()
    barrier = quantlib.value(knock_out(), ql.AnalyticBarrierEngine(process))
    assert ours(model, KNOCK_OUT, backward_induction) == pytest.approx(barrier, rel=1e-6)
    put = quantlib.value(american(), ql.QdFpAmericanEngine(process))
    value, error = true_price({"model": model, "product": AMERICAN}, backward_induction)
    assert value == pytest.approx(put, abs=error)

    payoff = ql.FloatingTypePayoff(ql.Option.Call)
    option = ql.ContinuousFloatingLookbackOption(100, payoff, quantlib.european(365))
    lookback = quantlib.value(option, ql.AnalyticContinuousFloatingLookbackEngine(process))
    contract = product("lookback", strike="floating", monitoring="continuous")
    assert ours(model, contract, reflection) == pytest.approx(lookback, rel=1e-9)


@pytest.mark.long
def test_under_heston():
    model = ql.HestonModel(quantlib.heston_process(HESTON))
    option = ql.VanillaOption(quantlib.payoff("call", 100), quantlib.european(365))
    call = quantlib.value(option, ql.AnalyticHestonEngine(model))
    assert ours(HESTON, product("vanilla"), lewis) == pytest.approx(call, rel=1e-8)
    assert ours(HESTON, product("vanilla"), craig_sneyd) == pytest.approx(call, rel=1e-4)
    put = quantlib.value(american(), ql.FdHestonVanillaEngine(model, 200, 300, 80))
    assert ours(HESTON, AMERICAN, craig_sneyd) == pytest.approx(put, rel=1e-3)
    barrier = quantlib.value(knock_out(), ql.FdHestonBarrierEngine(model, 100, 300, 80))
    assert ours(HESTON, KNOCK_OUT, craig_sneyd) == pytest.approx(barrier, rel=1e-3)
