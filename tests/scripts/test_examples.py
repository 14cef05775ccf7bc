"""The example scripts, against NumPy implementations that share nothing with the pricer."""

import functools
import json
import math
from pathlib import Path

import numpy as np
import pytest

import quietpath
from tests.scripts.support import techniques_for
from tests.support import assert_near

EXAMPLES = Path(__file__).parents[2] / "openapi" / "examples"
PATHS = 200_000


def example(name):
    return json.loads((EXAMPLES / f"script-{name}.json").read_text())


def under(technique, name, paths):
    request = example(name)
    request.pop("tolerance", None)
    return quietpath.price(request | {"technique": technique, "paths": paths})


def growth(normals, carry, volatility, step):
    return np.exp((carry - volatility**2 / 2) * step + volatility * math.sqrt(step) * normals)


def tarf(random):
    spots = 1.1 * growth(random.standard_normal((12, PATHS)), 0.015, 0.08, 1 / 12).cumprod(axis=0)
    gained = np.minimum(np.maximum(spots - 1.08, 0).cumsum(axis=0), 0.15)
    gains = np.diff(gained, axis=0, prepend=0)
    losses = 2 * np.maximum(1.08 - spots, 0) * (gained < 0.15)
    return 1e6 * np.exp(-0.04 * (np.arange(1, 13) / 12 + 2 / 365)) @ (gains - losses)


def accumulator(random):
    spots = 100 * growth(random.standard_normal((26, PATHS)), 0.02, 0.25, 1 / 52).cumprod(axis=0)
    is_alive = np.maximum.accumulate(spots, axis=0) < 105
    bought = np.where(spots < 92, 200, 100) * is_alive
    worth = (spots - 92) * np.exp(-0.03 * np.arange(1, 27) / 52)[:, None]
    knock_out, paths = is_alive.sum(axis=0), np.arange(PATHS)
    first = bought[:13].sum(axis=0) * worth[np.minimum(knock_out, 12), paths]
    return first + bought[13:].sum(axis=0) * worth[np.minimum(knock_out, 25), paths]


def range_accrual(random):
    levels, value = np.ones((2, PATHS)), np.full(PATHS, 100 * math.exp(-0.03))
    for week in range(52):
        first, other = random.standard_normal((2, PATHS))
        levels[0] *= growth(first, 0.015, 0.18, 1 / 52)
        levels[1] *= growth(0.7 * first + math.sqrt(0.51) * other, 0, 0.22, 1 / 52)
        value += (abs(levels - 1) <= 0.15).all(axis=0) * 2 / 13 * math.exp(-0.03 * (week // 13 + 1) / 4)
    return value


def variance_swap(random):
    drift, squares = 0.03 - 0.16**2 / 2 - 0.5 * math.expm1(-0.1 + 0.1**2 / 2), np.zeros(PATHS)
    for _ in range(63):
        jumps = random.poisson(0.5 / 252, PATHS)
        deviation = np.sqrt(0.16**2 / 252 + 0.1**2 * jumps)
        squares += (drift / 252 - 0.1 * jumps + deviation * random.standard_normal(PATHS)) ** 2
    volatility = np.minimum(100 * np.sqrt(squares / 0.25), 45)
    return math.exp(-0.03 * 0.25) * 1e5 / 36 * (volatility**2 - 18**2)


PAYOFFS = {
    "tarf": tarf,
    "accumulator": accumulator,
    "range-accrual": range_accrual,
    "variance-swap": variance_swap,
}


@functools.cache
def reference(name):
    values = PAYOFFS[name](np.random.default_rng(1))
    return values.mean(), values.std() / math.sqrt(PATHS)


@functools.cache
def bermudan_asian(points):
    """Backward induction on a grid of the spot and the average: quadrature in one, linear in the other."""
    logs = np.linspace(-1.5, 1.5, points)
    spots, averages = 100 * np.exp(logs), 100 * np.exp(1.5 * np.sinh(2 * logs) / math.sinh(3))
    moves = logs - logs[:, None] - (0.05 - 0.25**2 / 2) / 12
    weights = np.exp(-(moves**2) / (2 * 0.25**2 / 12))
    weights *= math.exp(-0.05 / 12) / weights.sum(axis=1, keepdims=True)
    values = np.tile(np.maximum(averages - 100, 0), (points, 1))
    for fixings in range(11, -1, -1):
        following = (fixings * averages + spots[:, None]) / (fixings + 1)
        values = weights @ [np.interp(at, averages, row) for at, row in zip(following, values, strict=True)]
        if fixings >= 3:
            values = np.maximum(values, averages - 100)
    return values[points // 2, 0]


def assert_matches(estimate, name):
    truth, error = reference(name)
    assert abs(estimate.value - truth) <= 4 * math.hypot(estimate.std_error, error) + estimate.bias


def cases(*names):
    return [(name, each) for name in names for each in ["auto", *techniques_for(example(name))]]


@pytest.mark.long_unless(technique="auto")
@pytest.mark.parametrize(("name", "technique"), cases(*PAYOFFS))
def test_an_example_matches_numpy(name, technique):
    assert_matches(under(technique, name, 1 << 15).price, name)


@pytest.mark.long
@pytest.mark.parametrize(("name", "technique"), cases("bermudan-asian"))
def test_the_bermudan_asian_brackets_a_grid(name, technique):
    truth, grid_error = bermudan_asian(601), abs(bermudan_asian(601) - bermudan_asian(301))
    assert grid_error < 0.003
    result = under(technique, name, 1 << 14)
    assert result.price.value <= truth + 4 * result.price.std_error + grid_error
    assert_near(result.price, truth, slack=grid_error)
    if bound := result.upper_bound:
        assert truth - grid_error <= bound.value + 4 * bound.std_error
        assert bound.value - 4 * bound.std_error <= 1.05 * truth
    assert bound or technique not in ("auto", "cv")


@pytest.mark.long
@pytest.mark.parametrize("name", PAYOFFS)
def test_an_example_converges_as_it_is_written(name):
    result = quietpath.price(example(name))
    assert result.converged
    assert_matches(result.price, name)
