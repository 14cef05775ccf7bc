import datetime

import numpy as np
import pytest

import quietpath
from quietpath.artifacts.memory import MemoryStore
from quietpath.changes.folding import folded
from quietpath.engine import local
from quietpath.engine.totals import Total
from quietpath.estimators.bias import Source
from quietpath.numerics.philox import Stream
from quietpath.problem import resolve
from quietpath.techniques.steering import distances_at_base, steered
from tests.books import position
from tests.notes import NOTE, NOTE_MODEL, NOTE_PRICE, NOTE_PRICE_ERROR
from tests.runs import finished, pricing_of, take_a_slice
from tests.smiles import SKEW, local_volatility
from tests.support import (
    AMERICAN_PUT,
    MAX_CALL,
    MAX_CALLS,
    asian,
    assert_agree,
    assert_near,
    black_scholes,
    heston,
    max_call_model,
    merton,
    numbers,
    price,
    product,
    put_model,
)
from tests.sweep.fourier import lewis
from tests.sweep.nearby import anchoring_every_run
from tests.sweep.scenario import true_price

COSTLY = {"tolerance": 0.003}  # for the Heston Asian
DAILY = product("barrier", barrier=125, direction="up", knock="out", monitoring=126, maturity=0.5)


@pytest.fixture
def eager():
    with anchoring_every_run():
        yield


def assert_repriced(result, base):
    assert (result.cache.status, result.cache.artifact) == ("nearby", base.cache.artifact)
    errors = result.diagnostics["anchor_error"], result.diagnostics["change_error"]
    assert np.hypot(*errors) == pytest.approx(result.price.std_error)
    assert result.converged


def test_a_costly_run_leaves_an_anchor_and_keeps_the_bits_of_the_cache_off():
    first, off = (price(heston(), asian(100), cache=mode, **COSTLY) for mode in ("nearby", "off"))
    assert (first.cache.status, numbers(first)) == ("miss", numbers(off))
    moved = heston(100.5, v0=0.203**2), asian(100)
    tick, cold = price(*moved, **COSTLY), price(*moved, cache="off", seed=1, **COSTLY)
    assert_repriced(tick, first)
    assert tick.price.std_error <= COSTLY["tolerance"] and tick.paths <= cold.paths / 4
    assert_agree(tick.price, cold.price)
    assert tick.model_dump(exclude_none=True).keys() == cold.model_dump(exclude_none=True).keys()
    assert tick.diagnostics.keys() >= cold.diagnostics.keys()


@pytest.mark.parametrize("options", [COSTLY, COSTLY | {"cache": "exact"}, {"paths": 1 << 16}], ids=str)
def test_an_exact_repeat_does_no_simulation(options):
    first = price(heston(), asian(100), **options)
    again = price(heston(), asian(100), reference="again", max_seconds=30, **options)
    assert (again.cache.status, again.seconds.simulate, numbers(again)) == ("hit", 0, numbers(first))


def test_a_quick_run_keeps_nothing():
    assert [price(black_scholes(), asian(100)).cache.status for _ in range(2)] == ["off", "off"]


@pytest.mark.parametrize(
    "other",
    [{"cache": "exact"}, {"seed": 1}, {"technique": "cmc"}, {"tolerance": 0.00003}, {"greeks": ["delta"]}],
    ids=str,
)
def test_what_is_never_repriced(eager, other):
    contract, options = asian(100, 4), {"tolerance": 0.0003}
    price(black_scholes(), contract, **options)
    assert "change_error" in price(black_scholes(100.2), contract, **options).diagnostics
    assert "change_error" not in price(black_scholes(100.1), contract, **options | other).diagnostics


def test_a_chain_of_neighbours_has_one_anchor_until_it_is_out_of_reach(eager):
    base = price(black_scholes(), asian(100))
    ticks = [price(black_scholes(spot), asian(100)) for spot in (101, 102, 103, 108, 108.5)]
    for tick in ticks[:3]:
        assert_repriced(tick, base)
    assert len({tick.diagnostics["anchor_error"] for tick in ticks[:3]}) == 1
    assert ticks[3].cache.status == "miss"
    assert_repriced(ticks[4], ticks[3])
    assert price(black_scholes(102), asian(100)).cache.status == "hit"


def test_a_change_that_would_not_pay_runs_cold():
    price(heston(), asian(100), **COSTLY)
    far = heston(102, v0=0.215**2, xi=0.69, rho=-0.52, kappa=2.4), asian(100)
    result = price(*far, **COSTLY)
    assert (result.cache.status, numbers(result)) == ("miss", numbers(price(*far, cache="off", **COSTLY)))


def test_any_loose_tolerance_is_met(eager):
    price(black_scholes(), asian(100))
    assert price(black_scholes(100.5), asian(100), tolerance=1e200).converged


def test_a_damaged_cache_only_costs_time(eager):
    price(black_scholes(), asian(100))
    local.STORE._entries.clear()
    assert price(black_scholes(100.5), asian(100)).cache.status == "miss"


@pytest.mark.parametrize(
    "contract", [asian(100, "daily"), DAILY | {"monitoring": "daily"}, NOTE | {"initial": 100}]
)
def test_a_day_later(eager, contract):
    def on(day, **options):
        terms = contract | {"maturity": "2027-07-06"}
        if terms["type"] == "asian":
            terms["past_fixings"] = [100] * (day - 4)
        today = datetime.date(2027, 1, day).isoformat()
        return price(black_scholes(100.3), terms, valuation_date=today, relative_tolerance=0.004, **options)

    base, later = on(5), on(6)
    assert_repriced(later, base)
    assert_agree(later.price, on(6, cache="off", seed=1).price)


def test_a_note_keeps_its_cash_flows(eager):
    note = NOTE | {"initial": 100}
    base = price(NOTE_MODEL | {"spot": [100.4, 99.7, 100.2], "rate": 0.031}, note)
    tick, cold = price(NOTE_MODEL, note), price(NOTE_MODEL, note, cache="off", seed=1, paths=1 << 15)
    assert_repriced(tick, base)
    assert_near(tick.price, NOTE_PRICE, slack=NOTE_PRICE_ERROR)
    assert sum(each.value for each in tick.cash_flows) == pytest.approx(tick.price.value)
    for mine, other in zip(tick.cash_flows, cold.cash_flows, strict=True):
        assert abs(mine.value - other.value) <= 4 * np.hypot(mine.std_error, other.std_error)
        assert mine.stop_probability == pytest.approx(other.stop_probability, abs=0.01)


def test_a_max_call_keeps_its_bound_and_its_greeks():
    options = {"tolerance": 0.02, "greeks": ["delta"]}
    with anchoring_every_run():
        base, tick = (
            price(max_call_model(2, *market), MAX_CALL, **options) for market in ((101, 0.205), (100, 0.2))
        )
    assert_repriced(tick, base)
    low, high = MAX_CALLS[2, 100]
    assert_near(tick.price, (low + high) / 2, slack=(high - low) / 2)
    assert low < tick.upper_bound.value < 1.01 * high
    assert_agree(
        tick.greeks.delta[0],
        price(max_call_model(2), MAX_CALL, cache="off", seed=1, **options).greeks.delta[0],
    )


def test_an_american_is_repriced_unless_it_may_be_exercised_today(eager):
    put = product("vanilla", "put", 40, exercise="american")
    base, tick = price(put_model(36.2, 0.203), put), price(put_model(), put)
    assert_repriced(tick, base)
    assert_near(tick.price, AMERICAN_PUT, slack=1e-5)
    price(put_model(33.6), put)
    deep = price(put_model(32.5), put)
    assert "change_error" not in deep.diagnostics
    assert deep.price.value == pytest.approx(7.5, abs=1e-3)


def test_sensitivities_on_a_surface(eager):
    grid, options = SKEW | {"kind": "local"}, {"sensitivities": True, "tolerance": 0.03}
    base = price(local_volatility(grid, 100.5), asian(100, 6), **options)
    tick, cold = (
        price(local_volatility(grid), asian(100, 6), **options, **more) for more in ({}, {"seed": 1})
    )
    assert_repriced(tick, base)
    for name, each in cold.sensitivities.items():
        assert_agree(tick.sensitivities[name], each, widest=0.2 * ("surface" in name))  # some are near zero


def test_sensitivities_to_quotes_are_not_taken_from_the_same_plain_model(eager):
    options = {"sensitivities": True, "tolerance": 0.01}
    plain = price(heston(), asian(100, 6), **options)
    quoted = price(heston(funding_spread=0), asian(100, 6), **options)
    assert quoted.sensitivities.keys() - plain.sensitivities.keys() == {"model.funding_spread"}
    assert_agree(quoted.sensitivities["model.v0"], plain.sensitivities["model.v0"])


def test_a_borrowed_artifact_is_reported_though_its_surface_was_fitted_again():
    contract, options = asian(110, 4), {"technique": "is", "paths": 1024}
    first, second = (price(local_volatility(SKEW, spot), contract, **options) for spot in (100, 100.5))
    assert (first.cache.status, second.cache.status) == ("miss", "nearby")


def test_sensitivities_are_not_repriced_into_other_places(eager):
    """A slice beyond maturity moves no price, but it moves the later inputs along."""
    near = {"kind": "local", "times": [0.5, 1.5], "strikes": [80, 120], "volatilities": [[0.25, 0.2]] * 2}
    far = near | {"times": [0.5, 1.5, 3], "volatilities": [[0.25, 0.2]] * 3}
    options = {"sensitivities": True, "tolerance": 0.03}
    price(local_volatility(near), asian(100, 6), **options)
    tick = price(local_volatility(far, 100.1), asian(100, 6), **options)
    assert numbers(tick) == numbers(
        price(local_volatility(far, 100.1), asian(100, 6), cache="off", **options)
    )


def test_a_change_measures_the_bias_of_its_own_steps(eager):
    """With hardly any volatility of variance, the anchor has next to no bias that it could pass on."""
    call = product("vanilla", strike=110)
    base, tick = (price(heston(xi=xi), call, steps_per_year=2, tolerance=0.02) for xi in (0.001, 0.04))
    assert_repriced(tick, base)
    assert tick.price.bias > 10 * base.price.bias
    assert_near(tick.price, *true_price({"model": heston(xi=0.04), "product": call}, lewis))


BOOK = [
    position(asian(95, 12), 3, [0]),
    position(asian(105, 12), -2, [0]),
    position(product("lookback", monitoring=20), 1, [1]),
    position(product("vanilla"), 1, [1]),
]


def market_at(spots):
    return black_scholes(spots, 0.03, [0.2, 0.3], correlation=0.4)


def book_at(spots, **options):
    return quietpath.portfolio({"model": market_at(spots), "positions": BOOK} | options)


def test_a_portfolio_is_repriced_after_a_tick(eager):
    options = {"greeks": ["delta"], "scenarios": [{"spot": 0.05}], "tolerance": 0.002}
    base, off = (book_at([100, 100], cache=mode, **options) for mode in ("nearby", "off"))
    assert (base.cache.status, numbers(base)) == ("miss", numbers(off))
    tick, cold = book_at([100.4, 99.7], **options), book_at([100.4, 99.7], cache="off", seed=1, **options)
    assert (tick.cache.status, tick.converged) == ("nearby", True) and tick.paths <= cold.paths / 4
    assert tick.diagnostics["anchor_error"] < tick.price.std_error <= 0.002
    pairs = [(tick.price, cold.price), (tick.scenarios[0].change, cold.scenarios[0].change)]
    pairs += zip(tick.greeks.delta, cold.greeks.delta, strict=True)
    for mine, other in zip(tick.positions, cold.positions, strict=True):
        assert mine.technique == other.technique
        pairs += [(mine.price, other.price), (mine.greeks.delta, other.greeks.delta)]
    for mine, other in pairs:
        assert_agree(mine, other)
    assert book_at([100.4, 99.7], **options).cache.status == "hit"


def test_only_the_groups_that_have_changed_run_cold(eager):
    book_at([100, 100], tolerance=0.001)
    traded = [position(asian(95, 12), 4, [0]), *BOOK[1:]]
    run, result = finished({"model": market_at([100.2, 100.1]), "positions": traded, "tolerance": 0.001})
    assert [leg.spec.holdings for leg in run.legs if leg.spec.anchor] == [(2,)]
    assert (result.cache.status, result.converged) == ("nearby", True)


AFTER_A_TICK = {"model": heston(102, v0=0.215**2), "product": asian(100)} | COSTLY


@pytest.fixture
def half_repriced(eager, monkeypatch):
    monkeypatch.setattr("quietpath.engine.legs.repricing._FIRST_PATHS", 256)
    price(heston(), asian(100), **COSTLY)
    pricing = pricing_of(AFTER_A_TICK)
    run = pricing.start()
    take_a_slice(pricing, run)
    assert run.legs[0].spec.anchor and not run.ended
    return run


def test_a_leg_whose_anchor_is_lost_midway_runs_cold(half_repriced):
    run, without_the_cache = half_repriced, pricing_of(AFTER_A_TICK, MemoryStore(0))
    while not run.ended:
        take_a_slice(without_the_cache, run)
    assert numbers(without_the_cache.result(run)) == numbers(quietpath.price(AFTER_A_TICK | {"cache": "off"}))


def test_a_run_that_loses_its_anchor_as_the_time_runs_out_gives_what_it_had(half_repriced):
    run, without_the_cache = half_repriced, pricing_of(AFTER_A_TICK, MemoryStore(0))
    shown = without_the_cache.progress(run).price
    lost = without_the_cache.simulate(run.plan, next(without_the_cache.issue(run)), late=lambda: True)
    without_the_cache.absorb(run, lost, out_of_time=True)
    result = without_the_cache.result(run)
    assert (result.price.value, result.converged) == (shown.value, False)


def test_an_anchor_keeps_its_policy_s_loss_on_its_own_side(eager):
    """A long position's truth lies above its estimate, and a short one's below."""
    model = black_scholes([100] * 8, 0.05, 0.2, dividend_yield=0.1, correlation=0)
    long, short = position(MAX_CALL, 1, [0, 1, 2, 3]), position(MAX_CALL, -3, [4, 5, 6, 7])
    _, both = finished({"model": model, "positions": [long, short], "tolerance": 0.1})
    run, _ = finished({"model": model | {"spot": [100.02] * 8}, "positions": [long], "tolerance": 0.1})
    stored = Total.of([run.legs[0].findings.anchor.findings.total["price"]]).biases[Source.POLICY]
    assert stored.below == 0 and stored.above == pytest.approx(both.positions[0].price.bias, rel=0.5)


def problem_of(model, contract):
    return resolve(quietpath.PriceRequest.model_validate({"model": model, "product": contract}))


@pytest.mark.parametrize(
    ("model", "move"),
    [
        (black_scholes(dividends=[{"time": 0.2, "amount": 1}]), {"volatility": 0.203}),
        (local_volatility(SKEW | {"kind": "local"}), {"rate": 0.031}),
        (merton(), {"volatility": 0.203}),
    ],
    ids=lambda each: each.get("type", ""),
)
def test_steering_keeps_the_mean_and_takes_out_most_of_the_variance(model, move):
    base, moved = problem_of(model, DAILY), problem_of(model | move | {"spot": 100.5}, DAILY)
    draws = base.draws(Stream.PILOT, np.arange(1 << 14))
    shifted, weights = steered(moved, draws, distances_at_base(base, draws))
    at_base, unsteered, payoffs = (
        each.product.payoff(each.model.simulate(z))
        for each, z in ((base, draws), (moved, draws), (moved, shifted))
    )
    for zero_mean in (weights - 1, weights * payoffs - unsteered):
        assert abs(zero_mean.mean()) < 4 * zero_mean.std() / zero_mean.size**0.5
    assert np.var(weights * payoffs - at_base) < np.var(unsteered - at_base) / 8


def test_folded_draws_are_still_independent_normals():
    longer, shorter = (problem_of(black_scholes(), asian(100, count)) for count in (66, 64))
    rotation = folded(np.eye(66)[:, None], longer.model.lengths, shorter)[:, 0]
    np.testing.assert_allclose(rotation @ rotation.T, np.eye(64), atol=1e-12)
    assert rotation.sum(axis=0)[:6] == pytest.approx((4 / 6) ** 0.5)
