import numpy as np
import pytest
from scipy import special

from quietpath.numerics import functions
from quietpath.numerics.black import black
from quietpath.numerics.jit import numba
from tests import formulas

PROBABILITIES = np.r_[np.geomspace(1e-300, 0.49, 50_000), 1 - np.geomspace(2e-16, 0.49, 5000)]


def over(function, points):
    return numba.njit(lambda xs: np.array([function(x) for x in xs]))(np.asarray(points, float))


@pytest.mark.parametrize(
    ("function", "reference", "points", "stated"),
    [
        (functions.exp, np.exp, np.linspace(-708, 709, 200_001), 5e-16),
        (
            functions.log,
            np.log,
            np.r_[np.geomspace(1e-300, 1e300, 20_000), np.linspace(0.5, 2, 50_000)],
            5e-16,
        ),
        (functions.quick_log, np.log, np.geomspace(1e-13, 3, 50_000), 1e-10),
        (functions.norm_cdf, special.ndtr, np.linspace(-8, 8, 100_000), 3e-14),
        (functions.norm_cdf, special.ndtr, np.linspace(-37, 37, 100_000), 3e-13),
        (functions.norm_ppf, special.ndtri, PROBABILITIES, 5e-11),
        (functions.norm_ppf, special.ndtri, np.linspace(0.001, 0.999, 10_000), 1e-14),
    ],
)
def test_stated_accuracy(function, reference, points, stated):
    np.testing.assert_allclose(over(function, points), reference(points), rtol=stated, atol=0)


def test_limits_and_nan():
    np.testing.assert_equal(over(functions.exp, [-np.inf, -800, 0, np.nan]), [0, 0, 1, np.nan])
    np.testing.assert_equal(over(functions.log, [1, np.nan]), [0, np.nan])
    np.testing.assert_equal(over(functions.norm_cdf, [-1e200, 1e200, np.nan]), [0, 1, np.nan])


@pytest.mark.parametrize("sign", [1.0, -1.0])
@pytest.mark.parametrize("deviation", [0.01, 0.3, 4.0])
def test_black_formula_into_the_tails(sign, deviation):
    strikes = np.exp(np.linspace(-7, 7, 101) * deviation)
    expected = formulas.lognormal_option(-(deviation**2) / 2, deviation**2, strikes, sign)
    np.testing.assert_allclose(black(1.0, strikes, deviation, sign), expected, rtol=1e-9)


def test_black_formula_with_no_variance_or_a_negative_strike():
    assert black(np.array([1.0, 1.5, 0.5]), 1.0, 0.0, 1.0).tolist() == [0, 0.5, 0]
    assert black(1.0, -2.0, 0.3, 1.0).tolist() == [3]
    assert black(1.0, -2.0, 0.3, -1.0).tolist() == [0]
