import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quietpath.numerics.estimates import measure, record_independent
from quietpath.numerics.moments import Accumulator

ROWS = np.random.default_rng(0).normal(size=(3, 500)).cumsum(axis=0) + 1e6


def accumulator_of(rows):
    accumulator = Accumulator()
    accumulator.add("x", rows)
    return accumulator


@given(st.sets(st.integers(1, 499), max_size=6))
def test_any_split_merges_to_the_moments_of_the_whole(cuts):
    merged = Accumulator()
    for part in np.split(ROWS, sorted(cuts), axis=1):
        merged.merge(Accumulator.from_json(json.loads(json.dumps(accumulator_of(part).to_json()))))
    np.testing.assert_allclose(merged["x"].mean[0, 0], ROWS.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(merged["x"].comoment[0, 0] / 499, np.cov(ROWS), rtol=1e-8)


def controlled(*rows):
    accumulator = Accumulator()
    record_independent(accumulator, "x", np.array(rows))
    return measure(accumulator["x"])


def test_each_fold_uses_the_others_least_squares_and_collinear_controls_are_harmless():
    control, noise = np.random.default_rng(1).normal(size=(2, 2000))
    value, fold = 3 + 2 * control + 0.1 * noise, np.arange(2000) // 500
    slopes = np.array([np.polyfit(control[fold != k], value[fold != k], 1)[0] for k in range(4)])
    residual = value - slopes[fold] * control
    expected = [residual.mean(), residual.std(ddof=1) / 2000**0.5]
    for result in (
        controlled(value, control),
        controlled(value, control, 5 * control, np.zeros(2000), np.full(2000, 1e-3)),
    ):
        np.testing.assert_allclose([result.value, result.error], expected)
