import pytest

import quietpath
from tests.pricing.test_bad_input import assert_refused
from tests.pricing.test_early_exercise import MIXED, UNEVEN
from tests.support import (
    MAX_CALL,
    MAX_CALLS,
    PUTS,
    assert_agree,
    assert_near,
    bermudan,
    cir,
    heston,
    max_call_model,
    merton,
    misjudged_volatility,
    price,
    product,
    put_model,
)


@pytest.mark.long_unless(error=0.02)
@pytest.mark.parametrize(
    ("error", "difference", "disagreement", "gain"), [(0.005, 0.011, 0.022, 20), (0.02, 0.066, 0.081, 8)]
)
def test_table_1_of_dickmann_and_schweizer(error, difference, disagreement, gain):
    result = quietpath.compare(misjudged_volatility(error) | {"paths": 100_000})
    assert result.price is None
    assert result.difference.value == pytest.approx(difference, rel=0.25)
    assert result.diagnostics["disagreement"] == pytest.approx(disagreement, rel=0.15)
    assert result.diagnostics["gain"] >= gain


@pytest.mark.long
def test_the_estimate_does_not_depend_on_r_and_its_variance_is_v1_plus_v2_over_r():
    request = misjudged_volatility(0.03, 20_000) | {"paths": 100_000}
    best = quietpath.compare(request)
    v1, v2 = best.diagnostics["v1"], best.diagnostics["v2"]
    for replications in (1, 4, 32):
        result = quietpath.compare(request | {"replications": replications})
        assert_agree(result.difference, best.difference, share=0.2)
        assert result.difference.std_error**2 * result.paths == pytest.approx(
            v1 + v2 / replications, rel=0.15
        )


def test_identical_policies_differ_by_exactly_zero():
    request = misjudged_volatility(0, 5000)
    result = quietpath.compare(request | {"policies": [request["policies"][0]] * 2})
    assert (result.difference.interval, result.converged, result.diagnostics["replications"]) == (
        [0, 0],
        True,
        1,
    )


@pytest.mark.long
@pytest.mark.parametrize("model", [heston(), merton(), cir()], ids=lambda model: model["type"])
def test_a_comparison_is_the_difference_of_two_prices_under_any_model(model):
    contract, right = (
        bermudan(strike=100, dates=4),
        {"type": "longstaff_schwartz", "training_paths": 8000, "model": model},
    )
    wrong = right | {"model": put_model(100, 0.45)}
    compared = quietpath.compare(
        {"model": model, "product": contract, "policies": [right, wrong], "paths": 30_000}
    )
    first, second = (
        price(model, contract, technique="cv", policy=each, paths=100_000).price for each in (right, wrong)
    )
    assert compared.difference.value > 0.02
    assert_near(compared.difference, first.value - second.value, 4 * (first.std_error + second.std_error))


@pytest.mark.long
@pytest.mark.parametrize(("assets", "sizes", "least"), [(3, 2500, 11.25), (5, [100, 1000, 4000], 16.5)])
def test_max_calls(assets, sizes, least):
    result = price(
        max_call_model(assets, 90),
        MAX_CALL,
        technique={"type": "nested_cmc", "mesh_paths": sizes},
        tolerance=0.02,
    )
    allowance = 4 * result.price.std_error
    assert least - allowance <= result.price.value <= MAX_CALLS[assets, 90][1] + allowance
    assert result.converged
    assert result.price.value == pytest.approx(
        result.diagnostics["cheap_price"] + sum(level["difference"] for level in result.diagnostics["levels"])
    )


@pytest.mark.long
def test_a_ladder_prices_its_top_mesh_s_policy():
    case, mesh = (max_call_model(3, correlation=0), MAX_CALL), {"type": "mesh", "training_paths": 100}
    direct = price(*case, technique="cv", policy=mesh, paths=60_000).price
    assert direct.value < MAX_CALLS[3, 100][0] - 0.05  # so that the terms have something to correct
    for sizes in (100, [20, 100]):
        result = price(*case, technique={"type": "nested_cmc", "mesh_paths": sizes}, paths=20_000)
        assert_agree(result.price, direct)
        assert bool(result.warnings) == (sizes == 100)


@pytest.mark.parametrize("scheme", ["quasi_control", "multilevel"])
def test_default_sizes_price_a_put_with_greeks(scheme):
    result = price(
        put_model(),
        bermudan(dates=10),
        technique={"type": "nested_cmc", "scheme": scheme},
        tolerance=0.001,
        greeks=["delta"],
    )
    assert_near(result.price, PUTS[36, 10], 0.001)
    assert_agree(
        result.greeks.delta, price(put_model(), bermudan(dates=10), greeks=["delta"], seed=1).greeks.delta
    )


@pytest.mark.long_unless(terms={"combine": "max"})
@pytest.mark.parametrize(
    ("model", "terms"),
    [
        (MIXED, {"combine": "max"}),
        (MIXED, {"combine": "min"}),
        (MIXED, {"combine": "sum"}),
        (MIXED | {"correlation": 1}, {"combine": "geometric"}),
    ],
    ids=str,
)
def test_a_mesh_on_correlated_assets_is_close_to_the_best_policy(model, terms):
    contract = bermudan("basket", "put" if terms["combine"] == "min" else "call", 100, dates=UNEVEN, **terms)
    runs = [
        price(model, contract, technique="cv", policy=policy, paths=10_000)
        for policy in ("mesh", "mesh", None)
    ]
    assert [run.cache.status for run in runs[:2]] == ["miss", "hit"]
    assert_agree(runs[0].price, runs[2].price, 0.003 * runs[2].price.value)


def test_refusals():
    request = misjudged_volatility(0.01)
    assert_refused(
        request | {"product": product("basket", combine="max")}, "product", "bermudan", quietpath.compare
    )
    assert_refused(request | {"technique": "cv"}, "technique", "not a known field", quietpath.compare)
    assert_refused(
        {"model": heston(), "product": bermudan(), "policy": "mesh"}, "policy", "longstaff_schwartz"
    )
