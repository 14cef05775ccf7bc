"""Bucketed vega, against Black's formula, a tree, a finite-difference grid, and the quotes' sensitivities."""

import itertools

import numpy as np
import pytest
from scipy.stats import norm

import quietpath
from tests.books import position
from tests.smiles import SKEW, local_volatility
from tests.support import (
    MAX_CALL,
    asian,
    assert_agree,
    assert_near,
    bermudan,
    black_scholes,
    heston,
    max_call_model,
    merton,
    price,
    product,
)
from tests.sweep.local_grid import price_alone
from tests.sweep.nearby import anchoring_every_run
from tests.sweep.scenario import black

NODES = {"times": [0.5, 1], "moneyness": [0.8, 1, 1.15]}
IN_TIME = {"times": [0.25, 0.5, 2, 3]}
FINE_STEPS = 192  # a year. One quote makes a narrow ripple in the local volatility, which long steps blur
GRID = SKEW | {"kind": "local"}
PUT = product("vanilla", "put", 90)
CONTINUOUS = product("barrier", barrier=85, direction="down", knock="out", monitoring="continuous")
SCRIPTED_PUT = {
    "type": "script",
    "maturity": 1,
    "events": [{"times": 8, "code": ["holder_may_stop(max(100 - S, 0))"]}],
}


def tent(nodes, node, points):
    return np.interp(points, nodes, np.eye(len(nodes))[node])


def tents_on(surface, spot=100):
    """By time and moneyness, each bucket's tent at the surface's quotes."""
    moneyness = np.divide(surface["strikes"], spot)
    for i, j in itertools.product(range(len(NODES["times"])), range(len(NODES["moneyness"]))):
        yield (
            i,
            j,
            np.outer(tent(NODES["times"], i, surface["times"]), tent(NODES["moneyness"], j, moneyness)),
        )


def flat(buckets):
    return [each for by_time in buckets for each in by_time]


def total(buckets):
    return sum(each.value for each in flat(buckets))


def black_vega(strike, maturity, volatility, rate):
    d1 = (np.log(100 / strike) + (rate + volatility**2 / 2) * maturity) / (volatility * maturity**0.5)
    return 100 * norm.pdf(d1) * maturity**0.5


def slope(value, step=1e-3):
    return (value(step) - value(-step)) / (2 * step)


def test_a_vanilla_s_vega_is_shared_by_the_nodes_beside_its_expiry():
    result = price(black_scholes(), product("vanilla", maturity=1.5), vega_buckets={"times": ["6M", "1Y", 3]})
    [[[early], [before], [after]]] = result.vega_buckets
    vega = black_vega(100, 1.5, 0.2, 0.05)
    assert (early.value, early.std_error, result.greeks) == (0, 0, None)
    assert [before.value, after.value] == pytest.approx([0.75 * vega, 0.25 * vega], rel=1e-6)


def test_dates_are_read_by_the_request_s_calendar():
    nodes = {"times": ["2027-07-05", "2029-01-03"]}  # 182 and 730 days away
    dated = price(black_scholes(), PUT, valuation_date="2027-01-04", vega_buckets=nodes)
    share = (365 - 182) / (730 - 182)
    assert dated.vega_buckets[0][1][0].value == pytest.approx(share * black_vega(90, 1, 0.2, 0.05), rel=1e-6)


def test_a_curve_s_buckets_are_its_pillars_under_the_tents():
    curve = {"times": [0.4, 0.8, 2.5], "values": [0.2, 0.22, 0.25]}
    result = price(black_scholes(volatility=curve), PUT, vega_buckets=IN_TIME, sensitivities=True)
    pillars = [result.sensitivities[f"model.volatility.values.{place}"].value for place in range(3)]
    for node, bucket in enumerate(flat(result.vega_buckets[0])):
        assert bucket.value == pytest.approx(tent(IN_TIME["times"], node, curve["times"]) @ pillars, abs=1e-5)


def test_a_quoted_vanilla_has_black_s_vega_under_the_tents_at_its_quote():
    result = price(local_volatility(), PUT, vega_buckets=NODES, greeks=["vega"], paths=16384)
    [buckets], vega = result.vega_buckets, black_vega(90, 1, 0.265, 0.03)
    for i, j, at_quotes in tents_on(SKEW):
        assert buckets[i][j].method == "adjoint"
        assert_near(buckets[i][j], at_quotes[1, 2] * vega, widest=0.03 * vega)
    assert total(buckets) == pytest.approx(result.greeks.vega.value, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "contract", "nodes", "field"),
    [
        (black_scholes(), PUT, {"times": []}, "vega_buckets.times"),
        (black_scholes(), PUT, {"times": [2, 1]}, "vega_buckets.times.1"),
        (black_scholes(), PUT, {"times": [1, "1Y"]}, "vega_buckets.times.1"),
        (black_scholes(), PUT, {"times": [2, "1Y"]}, "vega_buckets.times.1"),
        (black_scholes(), PUT, {"times": [-1, 1]}, "vega_buckets.times.0"),
        (black_scholes(), PUT, {"times": ["2028-01-01"]}, "vega_buckets.times.0"),
        (black_scholes(), PUT, {"times": list(range(51))}, "vega_buckets.times"),
        (local_volatility(), PUT, {"times": [1], "moneyness": []}, "vega_buckets.moneyness"),
        (local_volatility(), PUT, {"times": [1], "moneyness": [1, 1]}, "vega_buckets.moneyness.1"),
        (local_volatility(), PUT, {"times": [1], "moneyness": [0, 1]}, "vega_buckets.moneyness.0"),
        (local_volatility(), PUT, {"times": [1], "moneyness": [80, 100]}, "vega_buckets.moneyness.1"),
        (black_scholes(), PUT, NODES, "vega_buckets.moneyness"),
        (heston(), PUT, IN_TIME, "vega_buckets"),
        (black_scholes(), CONTINUOUS, IN_TIME, "vega_buckets.times"),
        (black_scholes(volatility=0), PUT, IN_TIME, "vega_buckets.times"),
        (
            local_volatility([SKEW, SKEW], [100, 100], correlation=0),
            MAX_CALL,
            {"times": list(range(50)), "moneyness": [each / 20 for each in range(1, 51)]},
            "vega_buckets",
        ),
    ],
)
def test_what_is_refused(model, contract, nodes, field):
    with pytest.raises(quietpath.InvalidRequestError) as refusal:
        price(model, contract, vega_buckets=nodes)
    assert [each.field for each in refusal.value.errors] == [field]


def test_a_portfolio_places_each_position_s_buckets_among_its_assets():
    model = black_scholes([100, 100, 100], volatility=[0.2, 0.3, 0.4], correlation=0.3)
    positions = [position(PUT, 2, [2]), position(product("vanilla", maturity=2), -3, [0])]
    result = quietpath.portfolio({"model": model, "positions": positions, "vega_buckets": {"times": [1, 3]}})
    put, call = black_vega(90, 1, 0.4, 0.05), black_vega(100, 2, 0.2, 0.05)
    values = [[each.value for each in flat(asset)] for asset in result.vega_buckets]
    assert np.array(values) == pytest.approx(np.array([[-1.5 * call] * 2, [0, 0], [2 * put, 0]]), rel=1e-6)
    [own] = result.positions[0].vega_buckets
    assert [each.value for each in flat(own)] == pytest.approx([put, 0], rel=1e-6)


@pytest.mark.long
@pytest.mark.parametrize("technique", ["auto", "plain", "is", "sdmc"])
def test_a_geometric_asian_on_a_flat_volatility(technique):
    dates = np.arange(1, 13) / 12

    def value(node, rise):
        variances = (0.2 + rise * tent(IN_TIME["times"], node, dates)) ** 2 * dates
        variance = variances[np.minimum.outer(range(12), range(12))].mean()
        forward = 100 * np.exp(np.mean(0.05 * dates - variances / 2) + variance / 2)
        return np.exp(-0.05) * black(forward, 100, variance, 1)

    contract = asian(100, 12, average="geometric")
    result = price(black_scholes(), contract, vega_buckets=IN_TIME, technique=technique, paths=1 << 18)
    for node, bucket in enumerate(flat(result.vega_buckets[0])):
        assert_near(bucket, slope(lambda rise, node=node: value(node, rise), 1e-5), 1e-6)


@pytest.mark.long
def test_an_american_put_on_a_flat_volatility():
    def on_a_tree(node, rise, steps=4000, spacing=0.0062):
        """A trinomial tree, whose probabilities carry each step's variance."""
        times, spots = np.linspace(0, 1, steps + 1), 100 * np.exp(spacing * np.arange(-300, 301))
        value = payoff = np.maximum(100 - spots, 0)
        for variance in np.diff((0.2 + rise * tent(IN_TIME["times"], node, times)) ** 2 * times)[::-1]:
            mean = (0.05 / steps - variance / 2) / spacing
            moves, held = variance / spacing**2 + mean**2, value.copy()
            held[1:-1] += moves / 2 * np.diff(value, 2) + mean / 2 * (value[2:] - value[:-2])
            value = np.maximum(np.exp(-0.05 / steps) * held, payoff)
        return value[300]

    result = price(black_scholes(), product("vanilla", "put", exercise="american"), vega_buckets=IN_TIME)
    for node, bucket in enumerate(flat(result.vega_buckets[0])):
        assert_near(bucket, slope(lambda rise, node=node: on_a_tree(node, rise)), 0.01)


@pytest.mark.long
@pytest.mark.parametrize(
    ("contract", "truth", "technique", "method"),
    [
        (PUT, PUT, "auto", "adjoint"),
        (PUT, PUT, "sdmc", "bump"),
        (CONTINUOUS, CONTINUOUS, "auto", "adjoint"),
        (bermudan(strike=100, dates=8), bermudan(strike=100, dates=8), "auto", "adjoint"),
        (SCRIPTED_PUT, bermudan(strike=100, dates=8), "auto", "adjoint"),
    ],
)
def test_a_local_grid_against_finite_differences(contract, truth, technique, method):
    def value(rises):
        surface = GRID | {"volatilities": (GRID["volatilities"] + rises).tolist()}
        return price_alone({"model": local_volatility(surface), "product": truth})["price"][0]

    options = {"vega_buckets": NODES, "greeks": ["vega"], "technique": technique, "paths": 1 << 16}
    result = price(local_volatility(GRID), contract, **options)
    [buckets] = result.vega_buckets
    for i, j, at_nodes in tents_on(GRID):
        assert buckets[i][j].method == method
        assert_near(buckets[i][j], slope(lambda rise, at=at_nodes: value(rise * at)), 0.005, widest=0.4)
    assert total(buckets) == pytest.approx(result.greeks.vega.value, rel=1e-3)


@pytest.mark.long
def test_each_asset_s_buckets_are_its_own_quotes_under_its_own_tents():
    model = local_volatility([SKEW, GRID], [100, 92], correlation=0.4)
    contract = product("basket", combine="max")
    result = price(model, contract, vega_buckets=NODES, sensitivities=True, paths=16384)
    for asset, spot in enumerate(model["spot"]):
        name = f"model.surface.{asset}.volatilities"
        quotes = [
            [result.sensitivities[f"{name}.{row}.{column}"].value for column in range(6)] for row in (0, 1)
        ]
        for i, j, at_quotes in tents_on(SKEW, spot):
            assert result.vega_buckets[asset][i][j].value == pytest.approx(np.sum(at_quotes * quotes))


@pytest.mark.long
@pytest.mark.parametrize(
    ("model", "contract"),
    [
        (merton(), asian(100, 12)),
        (max_call_model(2), MAX_CALL),
        (max_call_model(2, correlation=-1), MAX_CALL),
    ],
)
def test_buckets_in_time_add_up_to_vega(model, contract):
    result = price(model, contract, vega_buckets=IN_TIME, greeks=["vega"], paths=16384)
    vegas = result.greeks.vega if isinstance(result.greeks.vega, list) else [result.greeks.vega]
    for vega, buckets in zip(vegas, result.vega_buckets, strict=True):
        noise = 4 * np.hypot.reduce([each.std_error for each in flat(buckets)])  # of bumps of other widths
        assert total(buckets) == pytest.approx(vega.value, abs=1e-5 if vega.method == "adjoint" else noise)


@pytest.mark.long
def test_the_errors_are_the_scatter_over_seeds():
    runs = [
        price(local_volatility(), asian(100, 4), vega_buckets=NODES, technique="plain", paths=4096, seed=seed)
        for seed in range(100)
    ]
    values, errors = (
        np.array([[getattr(each, part) for each in flat(run.vega_buckets[0])] for run in runs])
        for part in ("value", "std_error")
    )
    # A hundred seeds measure a deviation to 7%.
    assert values.std(axis=0, ddof=1) / np.sqrt(np.mean(errors**2, axis=0)) == pytest.approx(1, abs=0.25)


@pytest.mark.long
@pytest.mark.parametrize(
    "contract", [asian(100, 4), bermudan(strike=100, dates=4)], ids=["asian", "bermudan"]
)
def test_a_tick_is_repriced_only_from_an_anchor_with_the_same_nodes(contract):
    options = {"vega_buckets": NODES, "tolerance": 0.004, "steps_per_year": FINE_STEPS}
    ticked = local_volatility(spot=100.4)
    with anchoring_every_run():
        price(local_volatility(), contract, **options)
        tick = price(ticked, contract, **options)
        other = price(ticked, contract, **options | {"vega_buckets": NODES | {"times": [0.25, 0.5]}})
    assert "change_error" in tick.diagnostics and "change_error" not in other.diagnostics
    cold = price(ticked, contract, cache="off", seed=1, **options)
    for repriced, own in zip(flat(tick.vega_buckets[0]), flat(cold.vega_buckets[0]), strict=True):
        assert_agree(repriced, own, widest=1.5)


@pytest.mark.long
def test_a_portfolio_on_surfaces_is_the_sum_of_its_positions():
    model = local_volatility([GRID, SKEW], [92, 100], correlation=0.4)
    positions = [position(PUT, 2, [1]), position(PUT | {"strike": 110}, -1, [1])]
    options = {"vega_buckets": NODES, "paths": 32768, "steps_per_year": FINE_STEPS}
    result = quietpath.portfolio({"model": model, "positions": positions, **options})
    assert not any(each.value or each.std_error for each in flat(result.vega_buckets[0]))
    low, high = black_vega(90, 1, 0.265, 0.03), black_vega(110, 1, 0.238, 0.03)
    for i, j, at_quotes in tents_on(SKEW):
        assert_near(
            result.vega_buckets[1][i][j], 2 * at_quotes[1, 2] * low - at_quotes[1, 4] * high, widest=1.5
        )
        assert_near(result.positions[1].vega_buckets[0][i][j], at_quotes[1, 4] * high, widest=1.5)


@pytest.mark.long
def test_too_many_buckets_to_bump_are_refused():
    nodes = {"times": list(range(1, 21)), "moneyness": [each / 10 for each in range(1, 21)]}
    with pytest.raises(quietpath.InvalidRequestError, match=r"vega_buckets: .* 400 buckets"):
        price(local_volatility(), PUT, vega_buckets=nodes, technique="sdmc", paths=1024)
