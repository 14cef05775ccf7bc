"""A seeded part of the random sweep. `scripts/benchmark sweep` runs the whole of it."""

import pytest

from tests.sweep.families import FAMILIES
from tests.sweep.trials import coverage, standard_error, trial, verdicts

SEED = 2026
# Families whose requests can take many seconds get fewer of them, and a number of paths.
COSTLY = {
    "american",
    "barrier, window",
    "basket, bermudan",
    "heston, barrier",
    "heston, early",
    "merton, barrier",
    "merton, early",
    "merton, dividends",
    "dividends and quantos",
    "local, terminal",
    "local, barrier",
    "local, early",
    "local, fitted",
    "note",
}


def judged(family, numbers, mode, **options):
    return [
        verdict for number in numbers for verdict in verdicts(trial(family, SEED, number, mode, **options))
    ]


def assert_covers(found, requests):
    """The numbers of one request share its paths, so it is the requests that are independent."""
    assert coverage(found) >= 0.95 - 4 * standard_error(requests)
    far = {(verdict.family, verdict.number) for verdict in found if verdict.miss > 2}
    assert len(far) <= 1  # one in a thousand may be
    assert [verdict for verdict in found if verdict.miss > 4] == []


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - COSTLY))
def test_a_few_prices_of_each_quick_family(family):
    assert_covers(judged(family, range(4), "default"), 4)


@pytest.mark.long
@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - COSTLY))
def test_prices_and_greeks(family):
    assert_covers(judged(family, range(4, 18), "greeks", paths=2**14), 14)


@pytest.mark.long
@pytest.mark.parametrize("family", sorted(COSTLY))
def test_prices_and_greeks_of_the_costly_families(family):
    found = judged(family, range(4), "default", paths=2**14) + judged(family, [6, 7], "greeks", paths=2**11)
    assert_covers(found, 6)


@pytest.mark.long
def test_sensitivities():
    """The families are pooled, since an oracle is solved four times for each input."""
    families = sorted((FAMILIES.keys() - COSTLY) | {"barrier, window", "note"})
    found = [each for family in families for each in judged(family, range(2), "sensitivities", paths=2**12)]
    requests = {(verdict.family, verdict.number) for verdict in found if verdict.kind == "sensitivities"}
    assert len(requests) == 2 * len(families)
    assert sum(verdict.blunt for verdict in found) < 0.2 * len(found)
    assert_covers(found, len(requests))
