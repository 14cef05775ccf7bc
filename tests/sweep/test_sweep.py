"""A seeded part of the random sweep. `scripts/benchmark sweep` runs the whole of it."""

import functools

import pytest

from tests.sweep.families import FAMILIES
from tests.sweep.trials import coverage, scatter, standard_error, trial, verdicts

SEED = 2026
# A desk's structured trades have many dates, and oracles of up to a second. They get the fewest requests.
STRUCTURED = {
    "accumulator",
    "heston, calibrated barrier",
    "heston, cliquet",
    "local, callable note",
    "local, cliquet",
    "local, double no-touch",
    "local, knock-in note",
    "local, note",
    "local, worst-of note",
    "snowball",
    "tarf",
}
# Families whose requests can take many seconds get fewer of them, and a number of paths.
COSTLY = STRUCTURED | {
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
# An oracle is solved four times for each input, so most of the costly families are left out.
WITH_SENSITIVITIES = sorted((FAMILIES.keys() - COSTLY) | {"barrier, window", "note"})


def judged(family, numbers, mode, **options):
    return [
        verdict for number in numbers for verdict in verdicts(trial(family, SEED, number, mode, **options))
    ]


@functools.cache
def prices_and_greeks(family):
    if family not in COSTLY:
        return judged(family, range(4, 18), "greeks", paths=2**14)
    if family in STRUCTURED:
        return judged(family, [0], "default", paths=2**13) + judged(family, [1], "greeks", paths=2**11)
    return judged(family, range(4), "default", paths=2**14) + judged(family, [6, 7], "greeks", paths=2**11)


def requests_of(found):
    """The numbers of one request share its paths, so it is the requests that are independent."""
    return {(verdict.family, verdict.number) for verdict in found}


def assert_no_gross_miss(found):
    assert len(requests_of(each for each in found if each.miss > 2)) <= 1  # one in a thousand may be
    assert [verdict for verdict in found if verdict.miss > 4] == []


def assert_covers(found):
    assert coverage(found) >= 0.95 - 4 * standard_error(len(requests_of(found)))


def assert_errors_have_their_true_size(found):
    """Errors of half or twice their size fail, since the limits lie midway to those in the logarithm.

    An exact value, or one whose bias or oracle decides its miss, says nothing of its error and is left out.
    The scatter of 120 independent distances is itself good to 7%, so each limit is some four of those away.
    """
    sampled = [verdict for verdict in found if verdict.distance is not None]
    assert len(sampled) > max(len(found) / 3, 100)
    assert 2**-0.5 < scatter(sampled) < 2**0.5
    assert max(verdict.reach for verdict in sampled) < 3  # Student's 2.14, and a bias of at most a half


@pytest.mark.parametrize("family", sorted(FAMILIES.keys() - COSTLY))
def test_a_few_prices_of_each_quick_family(family):
    assert_no_gross_miss(judged(family, range(4), "default"))


@pytest.mark.long
@pytest.mark.parametrize("family", sorted(FAMILIES))
def test_no_price_or_greek_misses_grossly(family):
    assert_no_gross_miss(prices_and_greeks(family))


@pytest.mark.long
@pytest.mark.parametrize("kind", ["price", "delta", "gamma", "vega", "rho", "theta"])
def test_error_bars_pooled_over_the_families(kind):
    found = [each for family in sorted(FAMILIES) for each in prices_and_greeks(family) if each.kind == kind]
    assert_covers(found)
    assert_errors_have_their_true_size(found)


@pytest.mark.long
def test_sensitivities_pooled_over_the_families():
    found = [
        each for name in WITH_SENSITIVITIES for each in judged(name, range(5), "sensitivities", paths=2**12)
    ]
    sensitivities = [verdict for verdict in found if verdict.kind == "sensitivities"]
    assert len(requests_of(sensitivities)) == 5 * len(WITH_SENSITIVITIES)
    assert sum(verdict.blunt for verdict in found) < 0.2 * len(found)
    assert_no_gross_miss(found)
    assert_covers(found)
    assert_errors_have_their_true_size(sensitivities)
