"""The adjoints of ordinary code on taped arrays, against bumps of the same code. Nothing is sampled."""

import numpy as np
import pytest

from quietpath.compiler.recurrence import Picked, Recurrence
from quietpath.compiler.taped import Formula, fold, leaf, pull_back, scan, value_of
from quietpath.graph.values import exp, maximum

PATHS, BUMP = 40, 1e-6
MATRIX = np.array([[1.0, 2.0], [-0.5, 0.3]])


@Formula
def _softened(x, y, power):
    return exp(x * y) + maximum(x, 0.5) * power


@Recurrence
def _compounded(wealth, total, x, y):
    return {"wealth": wealth * x + y, "total": total + wealth}


@Recurrence
def _summed(total, x):
    return {"total": total + exp(x)}


# Each takes an array [3, 2, path], and one [2, 1] that all paths share.
CODE = {
    "arithmetic": lambda x, y: -(1 - x[0] * y + x[1] / (2 + np.square(x[2])) + 1 / y),
    "functions": lambda x, y: np.log(np.sqrt(x) + np.exp(y)) + np.maximum(x, 1.0) - np.minimum(y, x),
    "sums and matrices": lambda x, y: (MATRIX @ x).sum(axis=0) * (MATRIX[0] @ x[1]) + y.sum(axis=-2),
    "views": lambda x, y: x.reshape(6, -1)[1::2] * x[:, 0] * y[None, 1],
    "repeated rows": lambda x, y: x[np.array([2, 0, 2])] * y,
    "a formula": lambda x, y: _softened(x=x, y=y, power=2.0) + _softened(x=x[0, 0], y=y[1], power=y[0]),
    "a fold": lambda x, y: fold(_compounded, {"wealth": 1.0, "total": 0.0}, x=x[:, 0], y=y[:1]),
    "a running sum": lambda x, y: y * fold(_summed, {"total": 0.0}, x=Picked(x[:, 1], np.array([1, 1, 2]))),
    "a scan": lambda x, y: scan(_compounded, {"wealth": 1.0, "total": 0.0}, x=x[1], y=y),
}


@pytest.mark.parametrize("name", CODE)
def test_the_adjoint_is_the_slope_on_each_path(name):
    code, random = CODE[name], np.random.default_rng(0)
    inputs = random.uniform(0.2, 2, (3, 2, PATHS)), random.uniform(0.2, 2, (2, 1))
    adjoints = np.zeros((3, 2, PATHS)), np.zeros((2, PATHS))
    result = code(*map(leaf, inputs, adjoints))
    np.testing.assert_array_equal(value_of(result), code(*inputs))

    seeds = random.normal(size=result.shape)
    pull_back(result, seeds)
    moves = [random.normal(size=each.shape) for each in inputs]
    up, down = (
        code(*(x + size * move for x, move in zip(inputs, moves, strict=True))) for size in (BUMP, -BUMP)
    )
    by_bumps = (seeds * (up - down) / (2 * BUMP)).reshape(-1, PATHS).sum(axis=0)
    swept = sum(
        (bar * move).reshape(-1, PATHS).sum(axis=0) for bar, move in zip(adjoints, moves, strict=True)
    )
    np.testing.assert_allclose(swept, by_bumps, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(
    "code",
    [
        lambda x: x > 1,
        np.floor,
        lambda x: np.array([x, x]),
        lambda x: x.__imul__(2),
        lambda x: np.where(x, 1, 0),
    ],
)
def test_what_would_lose_a_derivative_is_an_error(code):
    with pytest.raises(TypeError):
        code(leaf(np.ones((2, PATHS)), np.zeros((2, PATHS))))
