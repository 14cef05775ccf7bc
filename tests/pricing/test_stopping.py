import pytest

from quietpath import InvalidRequestError
from tests.support import ASIAN_MODEL, asian, black_scholes, numbers, price, product


def test_paths_are_counted_exactly():
    assert price(ASIAN_MODEL, asian(), paths=12_345).paths == 12_345


def test_tolerance_is_met_without_much_waste():
    result = price(ASIAN_MODEL, asian(), technique="plain", tolerance=0.02)
    assert result.converged
    assert 0.016 < result.price.std_error <= 0.02


def test_default_tolerance_is_a_thousandth_of_the_price():
    result = price(ASIAN_MODEL, asian(fixings=4), technique="plain")
    assert 0.0008 < result.price.std_error / result.price.value <= 0.001


def test_a_block_that_outlasts_max_seconds_and_its_grace_is_given_up(monkeypatch):
    monkeypatch.setattr("quietpath.engine.overtime.GRACE_SECONDS", 0.0)
    with pytest.raises(InvalidRequestError) as refusal:
        price(ASIAN_MODEL, asian(), technique="plain", max_seconds=1e-6)
    assert [error.field for error in refusal.value.errors] == ["max_seconds"]


def test_max_seconds_ends_with_the_estimate_so_far():
    result = price(ASIAN_MODEL, asian(), technique="plain", paths=10**11, max_seconds=0.002)
    assert not result.converged
    assert 0 < result.paths < 10**11
    assert "max_seconds" in result.warnings[0]


@pytest.mark.parametrize("stop", [{"paths": 10_000}, {"tolerance": 0.01}, {}])
@pytest.mark.parametrize("technique", ["plain", "cv"])
def test_a_run_in_which_no_path_paid_says_so(stop, technique):
    result = price(black_scholes(), asian(500, 4), technique=technique, **stop)
    assert (result.price.value, result.converged) == (0, False)
    assert result.price.std_error > 0
    assert "No path" in result.warnings[-1]


def test_a_digital_on_which_every_path_paid_keeps_an_error_bar():
    assert (
        price(black_scholes(), product("digital", strike=45), technique="plain", paths=1000).price.std_error
        > 1e-4
    )


def test_the_seed_decides_the_numbers():
    first, again, other = (price(ASIAN_MODEL, asian(), paths=5000, seed=seed) for seed in (0, 0, 1))
    assert numbers(first) == numbers(again)
    assert first.price != other.price
