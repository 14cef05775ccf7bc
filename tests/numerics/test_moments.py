import json

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from quietpath.numerics.estimates import measure
from quietpath.numerics.moments import Tally

ROWS = np.random.default_rng(0).normal(size=(3, 500)).cumsum(axis=0) + 1e6


def tally_of(rows):
    tally = Tally()
    tally.add("x", rows)
    return tally


@given(st.sets(st.integers(1, 499), max_size=6))
def test_any_split_merges_to_the_moments_of_the_whole(cuts):
    merged = Tally()
    for part in np.split(ROWS, sorted(cuts), axis=1):
        merged.merge(Tally.from_json(json.loads(json.dumps(tally_of(part).to_json()))))
    np.testing.assert_allclose(merged["x"].mean[0, 0], ROWS.mean(axis=1), rtol=1e-14)
    np.testing.assert_allclose(merged["x"].comoment[0, 0] / 499, np.cov(ROWS), rtol=1e-8)


def test_controls_match_ordinary_least_squares_and_collinear_ones_are_harmless():
    control, noise = np.random.default_rng(1).normal(size=(2, 2000))
    value = 3 + 2 * control + 0.1 * noise
    (slope, intercept), covariance = np.polyfit(control, value, 1, cov=True)
    alone = measure(tally_of(np.array([value, control]))["x"])
    np.testing.assert_allclose(
        [alone.value, alone.error, *alone.beta], [intercept, covariance[1, 1] ** 0.5, slope]
    )
    crowded = measure(
        tally_of(np.array([value, control, 5 * control, np.zeros(2000), np.full(2000, 1e-3)]))["x"]
    )
    np.testing.assert_allclose([crowded.value, crowded.error], [alone.value, alone.error])
