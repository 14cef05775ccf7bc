"""A seeded part of `scripts/benchmark reuse coverage`."""

import pytest

from tests.sweep.families import FAMILIES
from tests.sweep.nearby import is_repriced, repricing_trial, scenario_trial
from tests.sweep.test_sweep import COSTLY, SEED, assert_covers, assert_no_gross_miss
from tests.sweep.trials import verdicts

QUICK = sorted(FAMILIES.keys() - COSTLY - {"heston, basket"})


def assert_intervals_hold(outcomes):
    found = [verdict for each in outcomes for verdict in verdicts(each)]
    assert_no_gross_miss(found)
    assert_covers(found)


@pytest.mark.long
def test_repriced_prices_and_greeks():
    outcomes = [repricing_trial(family, SEED, number, number == 0) for family in QUICK for number in range(3)]
    repriced = list(filter(is_repriced, outcomes))
    assert len(repriced) > len(outcomes) / 3  # closed forms and the like need no anchor
    assert_intervals_hold(repriced)


@pytest.mark.long
def test_changes_under_small_and_large_scenarios():
    sizes = enumerate((0.1, 2.0))
    outcomes = [
        scenario_trial(family, SEED, number, size, paths=2048) for number, size in sizes for family in QUICK
    ]
    outcomes = list(filter(None, outcomes))
    assert len(outcomes) > len(QUICK)
    assert_intervals_hold(outcomes)
