"""Autocallables and cliquets, against quadrature and plain NumPy."""

import math

import numpy as np
import pytest

import quietpath
from quietpath import PriceRequest
from quietpath.api.errors import InvalidRequestError
from quietpath.exercise.scripted_stopping import ScriptedStopping
from quietpath.problem import resolve
from tests.support import assert_agree, assert_near, black_scholes, price
from tests.sweep.corridors import corridor, note
from tests.sweep.scenario import Bump, dates_of, true_values

RATE, PATHS = 0.04, 200_000
ONE = black_scholes(100, RATE, 0.25, dividend_yield=0.02)
TWO = black_scholes([100, 40], RATE, [0.25, 0.3], dividend_yield=[0.02, 0.0], correlation=0.0)
THREE = black_scholes(
    [100, 40, 250], RATE, [0.25, 0.3, 0.2], dividend_yield=[0.02, 0.0, 0.03], correlation=0.5
)
NOTE = {
    "type": "autocallable",
    "maturity": 2,
    "observations": 4,
    "autocall": 1.0,
    "coupon": 0.04,
    "coupon_barrier": 0.85,
    "memory": True,
    "protection": 0.75,
}
CALLABLE = NOTE | {"autocall": None, "issuer_call": 4, "initial": 100}
CLIQUET = {"type": "cliquet", "maturity": 2, "resets": 4, "notional": 100}


def run(model, contract, paths=2**15, **options):
    return price(model, contract, paths=paths, seed=1, **options)


def by_quadrature(model, contract, oracle=note):
    return true_values({"model": model, "product": contract}, oracle)


def simulated(model, times):
    """Spots by time, path and asset."""
    spot, volatility, yields = (
        np.atleast_1d(model[name]) for name in ("spot", "volatility", "dividend_yield")
    )
    correlation = np.where(np.eye(spot.size), 1, model.get("correlation", 0))
    normals = np.random.default_rng(7).standard_normal((len(times), PATHS, spot.size))
    lengths = np.diff(times, prepend=0)[:, None, None]
    moves = volatility * lengths**0.5 * (normals @ np.linalg.cholesky(correlation).T)
    return spot * np.exp(np.cumsum((RATE - yields - volatility**2 / 2) * lengths + moves, axis=0))


def note_by_numpy(model, terms):
    """Dates; and by date and path, the present value that is paid and whether the note is called.

    Continuous protection is for the worst of independent assets."""
    schedule, monitoring = (
        dates_of(terms["observations"], terms["maturity"]),
        terms.get("protection_monitoring", 1),
    )
    levels = np.broadcast_to(np.array(terms["autocall"], float), schedule.shape)[schedule > 0]
    times, initial = schedule[schedule > 0], np.array(terms.get("initial", model["spot"]))
    shares = simulated(model, times) / initial
    performances = {"min": np.min, "max": np.max, "sum": np.mean}[terms.get("combine", "min")](shares, axis=2)
    safe = np.full(PATHS, float(not terms.get("breached")))
    if monitoring == "continuous":
        today = np.broadcast_to(model["spot"] / initial, shares[:1].shape)
        heights = np.maximum(np.log(np.concatenate([today, shares]) / terms["protection"]), 0)
        variances = np.diff(times, prepend=0)[:, None, None] * np.square(model["volatility"])
        safe *= (-np.expm1(-2 * heights[:-1] * heights[1:] / variances)).prod(axis=(0, 2))
    else:
        watched = np.isin(times, dates_of(monitoring, terms["maturity"]))
        safe *= (performances[watched] >= terms["protection"]).all(axis=0)
    alive, missed, paid, called = np.ones(PATHS, bool), terms.get("missed_coupons", 0), [], []
    for performance, level in zip(performances, levels, strict=True):
        earns = performance >= terms["coupon_barrier"]
        called.append(alive & (performance >= level))
        paid.append(alive * earns * terms["coupon"] * (1 + missed * terms["memory"]) + called[-1])
        alive, missed = alive & ~called[-1], np.where(earns, 0, missed + 1)
    paid[-1] += alive * (safe + (1 - safe) * np.minimum(performances[-1], 1))
    return times, terms.get("notional", 1) * np.exp(-RATE * times)[:, None] * paid, np.array(called)


def assert_matches(value, std_error, samples, bias=0.0):
    allowed = 4 * math.hypot(std_error, samples.std() / samples.size**0.5) + bias + 1e-11
    assert value == pytest.approx(samples.mean(), abs=allowed)


def assert_price_matches(result, samples):
    assert_matches(result.price.value, result.price.std_error, samples, result.price.bias)


@pytest.mark.long_unless(terms={})
@pytest.mark.parametrize("method", ["martingale", "nested"])
@pytest.mark.parametrize(
    "terms",
    [
        {},
        {"memory": False, "protection_monitoring": 4, "coupon": 0.06},
        {"autocall": 1.15, "issuer_call": [0.5, 1]},
    ],
    ids=["memory", "dated protection", "autocall too"],
)
def test_a_note_that_the_issuer_may_call_is_inside_its_bounds(terms, method):
    value, error = by_quadrature(ONE, CALLABLE | terms)["price"]
    result = run(ONE, CALLABLE | terms, 2**13, upper_bound=method)
    low, high = result.lower_bound, result.price
    assert result.upper_bound is None
    assert low.method == method
    assert low.value - 4 * low.std_error - error <= value <= high.value + 4 * high.std_error + error
    assert_near(high, value, error)
    assert low.value + 4 * low.std_error > 0.99 * value


def test_auto_trains_a_callable_note_as_far_as_its_tolerance_needs():
    def training_paths(**options):
        request = PriceRequest.model_validate({"model": ONE, "product": CALLABLE} | options)
        return ScriptedStopping(resolve(request)).training_paths

    usual = training_paths(technique="cv")
    assert training_paths() <= usual / 4
    assert training_paths(tolerance=1e-5) == training_paths(greeks=["delta"]) == usual
    assert_agree(price(ONE, CALLABLE).price, price(ONE, CALLABLE, technique="cv").price)


def test_the_issuer_calls_a_dear_note_at_once_and_pays_that_coupon():
    result = run(ONE, CALLABLE | {"coupon": 0.5, "coupon_barrier": 0}, 2**12)
    first = result.cash_flows[0]
    assert_near(result.price, 1.5 * math.exp(-RATE / 2), slack=1e-9)
    assert (first.time, first.stop_probability) == pytest.approx((0.5, 1))
    assert sum(flow.value for flow in result.cash_flows) == pytest.approx(result.price.value)


RUNNING = {"observations": [-0.6, -0.1, 0.4, 0.9, 1.4], "maturity": 1.4, "initial": [110, 45, 240]}
NOTES = {
    "one asset": (ONE, {}),
    "worst": (THREE, {"notional": 1000}),
    "best": (THREE, {"combine": "max", "autocall": 1.2, "coupon_barrier": 1.0, "protection": 0.95}),
    "average": (THREE, {"combine": "sum", "memory": False}),
    "step-down": (THREE, {"autocall": [None, 0.95, None, 0.8]}),
    "dated protection": (THREE, {"protection_monitoring": [0.5, 1.5]}),
    "owing": (THREE, RUNNING | {"missed_coupons": 2, "autocall": [None, 1.1, 1.0, 0.9, 0.8]}),
    "breached": (THREE, RUNNING | {"missed_coupons": 1, "breached": True, "protection_monitoring": [-0.1]}),
    "continuous, one asset": (ONE, {"protection_monitoring": "continuous"}),
    "continuous, two assets": (TWO, {"protection_monitoring": "continuous"}),
    "continuous, below it today": (TWO, {"protection_monitoring": "continuous", "initial": [100, 55]}),
}


@pytest.mark.long_unless(technique="auto")
@pytest.mark.parametrize("technique", ["auto", "plain"])
@pytest.mark.parametrize("name", NOTES)
def test_a_note_and_its_cash_flows_match_numpy(name, technique):
    model, terms = NOTES[name]
    times, paid, called = note_by_numpy(model, NOTE | terms)
    result = run(model, NOTE | terms, technique=technique)
    assert_price_matches(result, paid.sum(axis=0))
    assert [flow.time for flow in result.cash_flows] == pytest.approx(times)
    assert sum(flow.value for flow in result.cash_flows) == pytest.approx(result.price.value)
    for flow, amounts, calls in zip(result.cash_flows, paid, called, strict=True):
        assert_matches(flow.value, flow.std_error, amounts, result.price.bias)
        assert_matches(flow.stop_probability, calls.std() / result.paths**0.5, calls)


@pytest.mark.parametrize("name", ["one asset", "dated protection", "owing"])
def test_the_quadrature_matches_numpy(name):
    terms = NOTE | NOTES[name][1] | {"initial": 105, "observations": 4, "maturity": 2, "autocall": 1.0}
    assert_matches(*by_quadrature(ONE, terms)["price"], note_by_numpy(ONE, terms)[1].sum(axis=0))


def test_continuous_protection_on_twins_is_a_put_that_knocks_in():
    proxies = black_scholes([100, 100], RATE, 0.25, dividend_yield=0.02, correlation=1)
    put = {"type": "barrier", "option": "put", "strike": 100, "maturity": 2, "monitoring": "continuous"}
    value, _ = by_quadrature(ONE, put | {"barrier": 75, "direction": "down", "knock": "in"}, corridor)[
        "price"
    ]
    contract = {name: NOTE[name] for name in ("type", "maturity", "observations", "protection")}
    for combine in ("min", "max", "sum"):
        result = run(proxies, contract | {"protection_monitoring": "continuous", "combine": combine})
        assert_near(result.price, math.exp(-2 * RATE) - value / 100)


def test_a_later_payment_defers_only_what_a_note_pays_at_maturity():
    _, paid, _ = note_by_numpy(ONE, NOTE)
    result = run(ONE, NOTE | {"payment": 5})
    assert_price_matches(result, paid[:-1].sum(axis=0) + paid[-1] * math.exp(-3 * RATE))
    assert result.cash_flows[-1].time == 5


@pytest.mark.long_unless(terms=NOTE)
@pytest.mark.parametrize(
    "terms", [NOTE, NOTE | {"autocall": None, "issuer_call": 4}], ids=["autocall", "issuer"]
)
def test_the_greeks_of_a_fresh_note_keep_its_initial_level_put(terms):
    values = by_quadrature(ONE, terms | {"initial": 100})
    greeks = run(ONE, terms, greeks=sorted(values.keys() - {"price"})).greeks
    assert greeks.delta.interval[0] > 0
    for name, estimate in greeks:
        assert_near(estimate, *values[name])


def test_the_deltas_of_a_fresh_note_on_twins_add_up_to_that_on_one():
    proxies = black_scholes([100, 100], RATE, 0.25, dividend_yield=0.02, correlation=1)
    request = {"model": ONE, "product": NOTE | {"initial": 100}}
    delta = (note(request, 1)(Bump(spot=1e-4)) - note(request, 1)(Bump(spot=-1e-4))) / 2e-2
    for estimate in run(proxies, NOTE | {"combine": "sum"}, greeks=["delta"]).greeks.delta:
        assert_near(estimate, delta / 2, slack=1e-8)


BOUNDED = {"local_floor": -0.05, "local_cap": 0.08, "global_floor": 0, "global_cap": 0.2}
CLIQUETS = {
    "unbounded": {},
    "local": {"local_floor": 0, "local_cap": 0.1},
    "global": {"global_floor": -0.1, "global_cap": 0.3},
    "both": BOUNDED,
    "last reset before maturity": BOUNDED | {"resets": [0.3, 1.1]},
    "in its first period": BOUNDED | {"last_fixing": 93},
    "running": BOUNDED | {"resets": [-0.7, -0.2, 0.3, 0.8, 2], "last_fixing": 108, "accrued": 0.06},
    "resetting today": BOUNDED | {"resets": [-0.5, 0, 1, 2], "last_fixing": 96, "accrued": -0.02},
    "every reset past": BOUNDED | {"resets": [-0.7, -0.2], "accrued": 0.11},
}


def test_a_martingale_hedges_both_kinks_of_every_reset_of_a_cliquet():
    """With one kink, or every second reset, the variance ratio is under ten."""
    terms = CLIQUET | {"resets": 36, "local_floor": -0.02, "local_cap": 0.02, "global_floor": 0}
    request = {"model": ONE, "product": terms, "sampler": "pseudo", "paths": 8192}
    hedged, plain = (quietpath.price(request | {"technique": each}).price for each in ("cv", "plain"))
    assert hedged.std_error < plain.std_error / 5
    assert abs(hedged.value - plain.value) < 4 * plain.std_error


@pytest.mark.parametrize("name", CLIQUETS)
def test_a_cliquet_matches_numpy(name):
    terms = CLIQUET | CLIQUETS[name]
    resets = dates_of(terms["resets"], 2)
    fixings = np.vstack(
        [np.full(PATHS, terms.get("last_fixing", 100)), *simulated(ONE, resets[resets >= 0])[..., 0]]
    )

    def bounded(values, scope):
        return np.clip(values, terms.get(f"{scope}_floor", -np.inf), terms.get(f"{scope}_cap", np.inf))

    total = terms.get("accrued", 0) + bounded(fixings[1:] / fixings[:-1] - 1, "local").sum(axis=0)
    assert_price_matches(run(ONE, terms), 100 * math.exp(-2 * RATE) * bounded(total, "global"))


@pytest.mark.parametrize(
    ("contract", "field"),
    [
        (NOTE | {"autocall": [1, 1]}, "autocall"),
        (NOTE | {"protection": 60}, "protection"),
        (NOTE | {"initial": [100, 100]}, "initial"),
        (NOTE | {"observations": [-0.5, 1, 2]}, "initial"),
        (NOTE | {"issuer_call": [1, 3]}, "issuer_call.1"),
        (NOTE | {"memory": False, "missed_coupons": 1, "initial": 100}, "missed_coupons"),
        (CLIQUET | {"local_floor": 0.1, "local_cap": 0}, "local_cap"),
        (CLIQUET | {"resets": [-0.5, 1], "accrued": 0}, "last_fixing"),
        (CLIQUET | {"resets": [-0.5, 1], "last_fixing": 100}, "accrued"),
    ],
)
def test_a_refusal_names_its_field(contract, field):
    with pytest.raises(InvalidRequestError) as refusal:
        run(ONE, contract)
    assert [error.field for error in refusal.value.errors] == [f"product.{field}"]
