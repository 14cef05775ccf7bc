"""The sweep's own grids and integrals agree with QuantLib's engines, closed forms and one another."""

from itertools import pairwise

import numpy as np
import pytest
import QuantLib as ql
from scipy.integrate import quad
from scipy.stats import norm

from tests import quantlib
from tests.quantlib import TODAY
from tests.support import black_scholes, heston, product
from tests.sweep import script_values
from tests.sweep.cliquets import cliquet
from tests.sweep.corridors import corridor, note
from tests.sweep.fourier import _transform, lewis
from tests.sweep.grid import backward_induction
from tests.sweep.heston_grid import craig_sneyd, finer_craig_sneyd
from tests.sweep.local_grid import local_induction
from tests.sweep.recursion import reflection
from tests.sweep.scenario import Bump, Market, black, gauss_legendre, true_price, true_values
from tests.sweep.smile_notes import smile_note
from tests.sweep.smile_touch import double_no_touch
from tests.sweep.two_assets import quadrature

KNOCK_OUT = product("barrier", barrier=90, direction="down", knock="out", monitoring="continuous", rebate=2)
AMERICAN = product("vanilla", "put", exercise="american")
HESTON = heston(dividend_yield=0.01)
CALIBRATED = heston(kappa=1.0, theta=0.05, xi=0.9, dividend_yield=0.01)  # whose Feller ratio is 0.12
SKEW = {
    "kind": "local",
    "times": [0, 1],
    "strikes": [60, 100, 140],
    "volatilities": [[0.35, 0.2, 0.16], [0.3, 0.22, 0.18]],
}
NOTE = {"type": "autocallable", "maturity": 1, "observations": 4, "initial": 102, "notional": 1}
NOTE |= {"coupon": 0.02, "coupon_barrier": 0.9, "protection": 0.8}
CLIQUET = {"type": "cliquet", "maturity": 1, "resets": 4, "notional": 1}
CLIQUET |= {"local_floor": -0.02, "local_cap": 0.04}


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


def flat(volatility):
    return SKEW | {"volatilities": [[volatility] * 3] * 2}


def local(surface, spot=100, **more):
    return {"type": "local_volatility", "spot": spot, "rate": 0.05, "surface": surface, **more}


def case(model, contract, oracle):
    return {"model": model, "product": contract}, oracle


def assert_same_price(first, second):
    """Two cases agree within the errors that their oracles state, and those are small."""
    (value, error), (other, other_error) = true_price(*first), true_price(*second)
    assert abs(value - other) <= error + other_error < 1e-3 * abs(other)


def assert_same_greeks(first, second):
    found, others = true_values(*first), true_values(*second)
    for name, (value, error) in found.items():
        other, other_error = others[name]
        assert abs(value - other) <= error + other_error < 1e-2 * abs(other), name


def assert_has_price(priced, truth):
    value, error = true_price(*priced)
    assert abs(value - truth) <= error < 1e-3 * abs(truth)


@pytest.mark.long
@pytest.mark.parametrize(
    "terms",
    [
        {"autocall": 1.0, "memory": True},
        {"autocall": [None, 1.0, 0.95, 0.9], "protection_monitoring": 2},
        {"issuer_call": 4, "memory": True, "protection_monitoring": 4},
    ],
    ids=["memory", "stepping down", "callable"],
)
def test_a_note_on_a_flat_smile_is_that_under_black_scholes(terms):
    contract = NOTE | terms
    assert_same_greeks(case(local(flat(0.2)), contract, smile_note), case(black_scholes(), contract, note))


@pytest.mark.long
def test_a_note_with_no_coupon_is_a_bond_less_a_knock_in_put():
    contract = NOTE | {"coupon": 0, "notional": 102, "protection_monitoring": 52}
    put = product("barrier", "put", 102, barrier=0.8 * 102, direction="down", knock="in", monitoring=52)
    value, error = true_price(*case(local(SKEW), contract, smile_note))
    knock_in, other_error = true_price(*case(local(SKEW), put, local_induction))
    assert abs(102 * np.exp(-0.05) - value - knock_in) <= error + other_error < 1e-3 * knock_in


@pytest.mark.long
def test_an_unprotected_worst_of_note_is_a_bond_less_a_put_on_the_worst():
    market = {"spot": [100, 95], "correlation": 0.7, "dividend_yield": [0.0, 0.03]}
    contract = NOTE | {"coupon": 0, "initial": [102, 102], "notional": 102, "protection": 1}
    put = product("basket", "put", 102, combine="min", weights=[1.0, 1.0])

    def bond_less_put(request, fineness):
        option = quadrature(request, fineness)
        return lambda bump: 102 * np.exp(-(0.05 + bump.rate) * (1 - bump.elapsed)) - option(bump)

    assert_same_greeks(
        case(local([flat(0.2), flat(0.3)], **market), contract, smile_note),
        case(black_scholes(volatility=[0.2, 0.3], **market), put, bond_less_put),
    )


@pytest.mark.long
def test_an_asset_that_is_never_the_worst_changes_no_note():
    contract = NOTE | {"autocall": 1.0, "memory": True, "protection_monitoring": 12}
    pair = local([flat(0.2), SKEW], spot=[500, 100], correlation=0.6)
    assert_same_price(
        case(pair, contract | {"initial": [102, 102]}, smile_note), case(local(SKEW), contract, smile_note)
    )


@pytest.mark.long
def test_a_double_no_touch_on_a_flat_smile_is_the_method_of_images():
    contract = {"type": "touch", "kind": "no_touch", "maturity": 1, "lower": 80, "upper": 135, "cash": 1}
    on_the_smile = case(local(flat(0.2)), contract, double_no_touch)
    assert_same_greeks(on_the_smile, case(black_scholes(), contract, corridor))


@pytest.mark.long
def test_a_barrier_where_the_variance_reaches_zero_has_put_call_symmetry():
    """With no carry and no correlation, a down-and-out call is a call less puts."""
    model = CALIBRATED | {"rho": 0.0, "dividend_yield": CALIBRATED["rate"]}
    call, put = ours(model, product("vanilla"), lewis), ours(model, product("vanilla", "put", 81), lewis)
    assert_has_price(case(model, KNOCK_OUT | {"rebate": 0}, finer_craig_sneyd), call - put * 100 / 90)


def forward_call_spreads(model):
    """Return the value of CLIQUET, which has no global bound, by Lewis's integral for each period."""
    u, du = gauss_legendre(np.append(0, np.geomspace(0.1, 5000, 200)))
    z, market, total = 0.5 + 1j * u, Market(model | {"spot": 1.0}, Bump()), 0.0
    for start, end in pairwise(np.linspace(0, 1, 5)):
        phi = _transform(z, market, np.array([0, start, end]), [1e-100, 1]) * np.exp(model["rate"] * end)
        spread = (phi * (1.04 ** (1 - z) - 0.98 ** (1 - z)) / (z * (1 - z))).real @ du / np.pi
        total += spread - 0.02
    return total * np.exp(-model["rate"])


@pytest.mark.long
def test_a_cliquet_with_no_global_floor_is_a_sum_of_forward_call_spreads():
    assert_has_price(case(CALIBRATED, CLIQUET, cliquet), forward_call_spreads(CALIBRATED))
    assert_has_price(case(local(flat(0.2)), CLIQUET, cliquet), forward_call_spreads(black_scholes()))


@pytest.mark.long
def test_a_global_floor_on_two_independent_returns_is_an_integral_of_black_formulas():
    growth, variance = np.exp(0.05 / 2), 0.2**2 / 2

    def given_the_first(normal):
        first = 0.99 * growth * np.exp(variance**0.5 * normal - variance / 2) - 1
        so_far = 0.01 + np.clip(first, -0.02, 0.04)
        floor = max(-0.02, -so_far)  # of the second return, which the global floor of zero may raise
        spread = black(growth, 1 + floor, variance, 1) - black(growth, 1.04, variance, 1)
        return (so_far + floor + spread) * norm.pdf(normal)

    corners = (np.log(np.array([0.98, 1.01, 1.04]) / (0.99 * growth)) + variance / 2) / variance**0.5
    truth = np.exp(-0.05) * quad(given_the_first, -9, 9, points=corners)[0]
    contract = CLIQUET | {"resets": 2, "global_floor": 0, "accrued": 0.01, "last_fixing": 100 / 0.99}
    assert_has_price(case(local(flat(0.2)), contract, cliquet), truth)


def script(counts, **variables):
    """Return what an oracle reads of a script, which is not its code."""
    return {"maturity": 1, "events": [{"times": count} for count in counts], "variables": variables}


def test_a_snowball_with_no_coupon_is_an_autocallable():
    levels = {"initial": 100, "knock_in": 80, "knock_out": 103, "locked_until": 0.1}
    snowball = script([12, 12, [1]], **levels, coupon=0, notional=1)
    calls = {"observations": 12, "protection_monitoring": 12, "autocall": [None] + [1.03] * 11}
    autocallable = NOTE | calls | {"initial": 100, "coupon": 0}
    value = ours(black_scholes(), snowball, script_values.snowball)
    assert value == pytest.approx(ours(black_scholes(), autocallable, note), rel=1e-9)


def test_an_accumulator_that_delivers_at_once_is_a_strip_of_knock_outs():
    """Each fixing is a call less two puts, which that fixing or an earlier one may knock out."""

    def knock_outs(request, fineness):
        total = 0.0
        for quarter in (1, 2, 3, 4):
            terms = {"barrier": 108, "direction": "up", "knock": "out", "monitoring": quarter}
            for size, option in ((1, "call"), (-2, "put")):
                contract = product("barrier", option, 92, quarter / 4, **terms)
                total += size * corridor(request | {"product": contract}, fineness)(Bump())
        return lambda bump: total

    contract = script([4, 4], strike=92, knock_out=108, quantity=1, gearing=2)
    value = ours(black_scholes(), contract, script_values.accumulator)
    assert value == pytest.approx(ours(black_scholes(), contract, knock_outs), rel=1e-9)


@pytest.mark.parametrize(("pays_rest", "pays_excess"), [(0, 0), (1, 0), (1, 1)])
def test_a_tarf_of_two_fixings_is_an_integral_of_black_formulas(pays_rest, pays_excess):
    strike, target, growth, variance = 92, 20, np.exp(0.05 / 2), 0.2**2 / 2

    def next_fixing(spot, rest):
        """Return the discounted payment of one fixing, when `rest` is left of the target."""
        forward, trigger = spot * growth, strike + rest
        beyond = norm.cdf((np.log(forward / trigger) - variance / 2) / variance**0.5)
        geared = black(forward, strike, variance, 1) - 2 * black(forward, strike, variance, -1)
        withheld = (1 - pays_rest) * rest * beyond + (1 - pays_excess) * black(forward, trigger, variance, 1)
        return (geared - withheld) / growth

    def given_the_first(normal):
        spot = 100 * growth * np.exp(variance**0.5 * normal - variance / 2)
        return next_fixing(spot, target - max(spot - strike, 0)) * norm.pdf(normal) / growth

    levels = np.array([strike, strike + target])
    at_strike, at_target = (np.log(levels / (100 * growth)) + variance / 2) / variance**0.5
    truth = next_fixing(100, target) + quad(given_the_first, -9, at_target, points=[at_strike])[0]
    ending = {"pays_rest": pays_rest, "pays_excess": pays_excess}
    contract = script([2], strike=strike, target=target, leverage=2, notional=1, **ending)
    assert_has_price(case(black_scholes(), contract, script_values.tarf), truth)
