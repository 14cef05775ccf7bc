"""A note that is integrated over its whole path, against its own script and its own differences."""

import numpy as np
import pytest

from tests.notes import NOTE, NOTE_MODEL
from tests.pricing.test_bad_input import assert_refused
from tests.support import assert_agree, black_scholes, price

WHOLE_PATH = {"type": "cmc", "condition_on": "whole_path"}
SURVIVAL = {"type": "cmc", "condition_on": "survival"}


def random_note(seed):
    random = np.random.default_rng(seed)
    assets, count, maturity = random.integers(1, 5), random.integers(1, 9), random.uniform(0.5, 4)
    spots, shift = random.uniform(20, 200, assets), random.choice([0, 0.25])
    volatilities = random.uniform(0.1, 0.5, assets) if random.random() < 0.7 else np.full(assets, 0.3)
    model = black_scholes(
        spots.tolist(), random.uniform(-0.01, 0.08), volatilities.tolist(), dividend_yield=0.02
    )
    if assets > 1:
        model["correlation"] = random.uniform(-0.25, 0.9)
    times = np.sort(random.uniform(0.3 * maturity / count, maturity, count))
    times[-1] = random.choice([times[-1], maturity])
    levels = [
        level if random.random() < 0.7 else None for level in (random.uniform(0.85, 1.15, count) + shift)
    ]
    note = {
        "type": "autocallable",
        "maturity": maturity,
        "observations": [-0.4, -0.2, *times.tolist()],
        "autocall": [1.0, 1.0, *levels],
        "combine": "max" if shift else "min",
        "initial": (spots * random.uniform(0.9, 1.1, assets)).tolist(),
        "notional": 100,
        "protection": random.uniform(0.5, 1.1),
        "breached": bool(random.random() < 0.2),
        "payment": maturity + random.choice([0, 0.5]),
    }
    if random.random() < 0.8:
        note |= {"coupon": 0.05, "coupon_barrier": random.choice([0, 0.8, 1.0]) + shift}
        note |= {"memory": True, "missed_coupons": int(random.integers(3))} if random.random() < 0.7 else {}
        if note.get("memory") and not note["coupon_barrier"]:
            note["missed_coupons"] = 0
    if random.random() < 0.5 or note["breached"]:
        note["protection_monitoring"] = [
            -0.1,
            *np.sort(random.uniform(0.3, 1, random.integers(3)) * maturity),
        ]
    return model, note


@pytest.mark.parametrize("seed", range(24))
def test_a_random_note_pays_what_its_script_does(seed):
    ours, scripts = (price(*random_note(seed), technique=each, paths=2**13) for each in (WHOLE_PATH, "plain"))
    assert_agree(ours.price, scripts.price)
    for flow, other in zip(ours.cash_flows or (), scripts.cash_flows or (), strict=True):
        allowed = 4 * np.hypot(flow.std_error, other.std_error) + 100 / scripts.paths  # a path that it missed
        assert flow.time == other.time and abs(flow.value - other.value) <= allowed


@pytest.mark.parametrize("seed", range(8))
def test_its_sweep_is_the_slope_of_its_price_on_the_same_paths(seed):
    model, note = random_note(seed)

    def run(model, **options):
        return price(model, note, technique=WHOLE_PATH, paths=256, cache="off", **options)

    def slope(field, step=1e-7):
        """As all its numbers grow in proportion, which leaves the direction that is integrated as it is."""
        up, down = (run(model | {field: (np.array(model[field]) * (1 + h)).tolist()}) for h in (step, -step))
        return (up.price.value - down.price.value) / (2 * step)

    swept = run(model, sensitivities=True).sensitivities
    for field in ("spot", "volatility", "rate"):
        slopes = [each.value for name, each in swept.items() if name.startswith(f"model.{field}")]
        assert np.dot(slopes, np.atleast_1d(model[field])) == pytest.approx(slope(field), rel=1e-4, abs=1e-6)


def test_its_sensitivities_agree_with_survival_s_and_have_no_bias():
    ours, survival = (
        price(
            NOTE_MODEL, NOTE, technique=each, sampler="sobol", paths=2**15, sensitivities=True
        ).sensitivities
        for each in (WHOLE_PATH, SURVIVAL)
    )
    for name, estimate in ours.items():
        assert estimate.bias == 0
        assert_agree(estimate, survival[name])


@pytest.mark.parametrize(
    "terms",
    [
        {"combine": "sum"},
        {"protection_monitoring": "continuous"},
        {"observations": [0, 1, 2], "initial": 105},
        {"observations": [0.01, 1, 2]},
        {"protection": 1.0, "protection_monitoring": [1e-4, 1.5]},
    ],
)
def test_it_is_refused_where_one_normal_does_not_smooth_every_trigger(terms):
    request = {"model": NOTE_MODEL, "product": NOTE | terms, "technique": WHOLE_PATH}
    assert_refused(request, "technique" if "continuous" in terms.values() else "technique.condition_on", "")


def test_a_spot_that_stands_still_on_a_trigger_is_left_to_the_script():
    """The first asset is always at its call level, so the second alone decides each call."""
    model = black_scholes([100, 100], 0.0, [0.0, 0.3], correlation=0.2)
    assert_agree(price(model, NOTE).price, price(black_scholes(100, 0.0, 0.3), NOTE, seed=1).price)


@pytest.mark.parametrize("observations", [["9D", "10D", "6M"], [0.25, 0.25 + 1e-10, 0.4]])
def test_two_observations_that_fall_together_both_count(observations):
    """The ninth and the tenth day from then are a Saturday and a Sunday."""
    note = NOTE | {"maturity": "6M", "observations": observations, "initial": 105}
    ours, plain = (
        price(black_scholes(), note, valuation_date="2026-12-24", technique=each)
        for each in ("auto", "plain")
    )
    assert_agree(ours.price, plain.price)
