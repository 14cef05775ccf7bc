import math

import numpy as np
import pytest

from quietpath import PriceRequest
from quietpath.artifacts.memory import MemoryStore
from quietpath.artifacts.session import Artifacts
from quietpath.engine.pricing import Pricing
from quietpath.planning.positions import Trade
from quietpath.techniques.sdmc.database import halvings
from tests import formulas
from tests.support import (
    ASIAN_MODEL,
    ASIAN_PRICES,
    LOOKBACK,
    LOOKBACKS,
    asian,
    assert_near,
    black_scholes,
    cir,
    numbers,
    price,
    product,
)
from tests.sweep.trials import standard_error

# Variance ratios within a database with 10 strata, at a volatility of 0.4; computed independently.
RATIOS = {"crude": 1, "ucv": 5.6, "dbc": 500, "strat": 62, "strat_cv": 1100, "auto": 2100}


def sdmc(**options):
    return {"type": "sdmc", **options}


def test_the_widest_rise_is_halved_first():
    assert halvings(np.arange(1024.0), 3).tolist() == [512, 256, 768]
    assert halvings(np.linspace(0, 1, 1024) ** 8, 3).tolist() == [512, 768, 896]


def test_every_estimator_on_a_database_from_another_volatility():
    base = price(cir(), LOOKBACK, technique=sdmc(database_size=100_000), paths=100)
    for estimator, ratio in RATIOS.items():
        strata = {"strata": 10} if "strat" in estimator or estimator == "auto" else {}
        result = price(
            cir(0.4),
            LOOKBACK,
            technique=sdmc(estimator=estimator, database_size=100_000, **strata),
            paths=20_000,
        )
        errors = result.diagnostics["sampling_error"], result.diagnostics["database_error"]
        assert (result.cache.status, result.cache.artifact) == ("nearby", base.cache.artifact)
        assert result.diagnostics["variance_reduction"] >= 0.7 * ratio
        assert math.hypot(*errors) == pytest.approx(result.price.std_error)
        if estimator == "auto":  # which is anchored
            assert result.diagnostics["anchor_error"] <= errors[1] < 0.044 / 2
        else:
            assert errors[1] == pytest.approx(0.044, rel=0.1)
        assert_near(result.price, LOOKBACKS[0.4])


def test_the_database_is_made_large_enough_for_the_tolerance():
    for tolerance, status in ((0.05, "miss"), (0.01, "miss"), (0.03, "nearby")):
        result = price(
            black_scholes(), product("vanilla"), technique=sdmc(estimator="strat_cv"), tolerance=tolerance
        )
        assert (result.converged, result.cache.status) == (True, status)
        assert result.price.std_error <= tolerance
        assert_near(result.price, formulas.vanilla())


@pytest.mark.parametrize(("estimator", "volatility"), [("strat_cv", 0.2), ("auto", 0.24)])
def test_a_database_too_small_for_the_tolerance_says_so(estimator, volatility):
    technique = sdmc(database_size=10_000, estimator=estimator)
    price(black_scholes(), product("vanilla"), technique=technique, paths=100)
    result = price(
        black_scholes(volatility=volatility), product("vanilla"), technique=technique, tolerance=1e-4
    )
    assert not result.converged
    assert "needs a database_size" in result.warnings[0]


def test_an_anchored_database_s_error_shrinks_with_the_move():
    """The anchor is Black's formula, which has no error."""
    errors = []
    for volatility in (0.2, 0.2004, 0.204, 0.24):
        result = price(black_scholes(volatility=volatility), product("vanilla"), technique="sdmc", paths=4096)
        assert_near(result.price, formulas.vanilla(volatility=volatility))
        errors.append(result.diagnostics["database_error"])
    assert errors[0] < 1e-9
    assert [errors[2] / errors[1], errors[3] / errors[2]] == pytest.approx([10, 10], rel=0.3)


def test_a_reply_tells_of_the_database_and_the_metrics_of_its_anchor_too():
    fields = {"model": ASIAN_MODEL, "product": asian(100, 4), "technique": "sdmc", "tolerance": 0.05}
    artifacts = Artifacts(MemoryStore(1 << 26), "nearby", lambda: None)
    pricing = Pricing(Trade(PriceRequest.model_validate(fields)), artifacts)
    first = pricing.simulate(pricing.start().plan, 0, late=bool)
    assert first.lookups == [("database", "miss"), ("nominal_price", "miss")]
    assert artifacts.store.get(first.outcomes[0].opening.cache.artifact).kind == "database"


def test_the_anchor_is_sharpened_when_a_request_needs_more_and_then_serves_others():
    def run(volatility, tolerance):
        return price(black_scholes(50, 0.05, volatility), asian(), technique="sdmc", tolerance=tolerance)

    base, sharp, blunt = run(0.447, 0.01), run(math.sqrt(0.2), 0.0001), run(0.45, 0.02)
    assert [(each.cache.status, each.cache.artifact) for each in (sharp, blunt)] == [
        ("nearby", base.cache.artifact)
    ] * 2
    assert sharp.diagnostics["anchor_error"] < 0.0001 < base.diagnostics["anchor_error"]
    assert_near(sharp.price, ASIAN_PRICES[52][50], slack=0.00002)


@pytest.mark.long
@pytest.mark.parametrize(
    ("contract", "truth"),
    [
        (asian(), ASIAN_PRICES[52][50]),
        (product("digital", strike=55), formulas.vanilla(50, 55, volatility=math.sqrt(0.2), digital=True)),
    ],
    ids=["asian", "digital"],
)
def test_an_anchored_database_covers(contract, truth):
    held = []
    for seed in range(100):
        options = {"technique": sdmc(database_size=1 << 14), "paths": 2048, "seed": seed}
        price(black_scholes(50.2, 0.05, 0.437), contract, **options)
        result = price(ASIAN_MODEL, contract, **options)
        assert result.cache.status == "nearby"
        held.append(result.price.interval[0] <= truth <= result.price.interval[1])
    assert np.mean(held) >= 0.95 - 4 * standard_error(len(held))


def test_a_tolerance_that_the_anchor_cannot_reach_in_time_says_so():
    result = price(cir(), LOOKBACK, technique=sdmc(database_size=4096), tolerance=1e-5, max_seconds=0.5)
    assert not result.converged
    assert "max_seconds" in " ".join(result.warnings)
    assert_near(result.price, LOOKBACKS[0.3], slack=0.0001)


@pytest.mark.parametrize("kind", ["vanilla", "digital"])
@pytest.mark.parametrize(
    "change",
    [{"spot": 106}, {"strike": 122}, {"volatility": 0.25}, {"rate": 0.07}, {"maturity": 1.2}],
    ids=str,
)
def test_an_out_of_the_money_order_carries_over(kind, change):
    def run(spot=100, strike=130, volatility=0.2, rate=0.05, maturity=1):
        model, contract = black_scholes(spot, rate, volatility), product(kind, "call", strike, maturity)
        return price(model, contract, technique=sdmc(database_size=300_000), paths=4096)

    run()
    result = run(**change)
    assert result.cache.status == "nearby"
    assert_near(result.price, formulas.vanilla(**{"strike": 130} | change, digital=kind == "digital"))


def test_when_the_order_is_lost_a_new_database_is_built():
    def run(volatilities):
        model = black_scholes([100, 100], volatility=volatilities, correlation=0)
        return price(model, product("basket", combine="sum"), technique="sdmc", paths=1000).cache.status

    assert [run([0.02, 0.12]), run([0.025, 0.125]), run([0.12, 0.02])] == ["miss", "nearby", "miss"]


def test_the_numbers_do_not_depend_on_the_cache():
    runs = [
        price(cir(), LOOKBACK, technique="sdmc", paths=20_000, cache=mode)
        for mode in ("exact", "exact", "off")
    ]
    assert numbers(runs[0]) == numbers(runs[1]) == numbers(runs[2])


def test_a_database_that_is_sorted_in_parts_gives_the_same_numbers(monkeypatch):
    options = {"technique": sdmc(database_size=20_000), "paths": 2048, "cache": "off"}
    whole = price(cir(), LOOKBACK, **options)
    monkeypatch.setattr("quietpath.techniques.sdmc.database._MOST_SORTED_AT_ONCE", 3000)
    assert price(cir(), LOOKBACK, **options).price == whole.price
