"""The regression of a martingale's increment, in single precision where it has many columns."""

import numpy as np
import pytest

from quietpath.exercise.policies.hedge_regression import fit_hedge


@pytest.mark.parametrize("unit", [1e-40, 1.0, 1e40])
@pytest.mark.parametrize("count", [3, 12], ids=["double", "single"])
def test_it_finds_the_coefficients_in_any_units(count, unit):
    random = np.random.default_rng(count)
    loadings, increments, features = random.normal(size=(3, count, 4096))
    a, b = random.normal(size=(count, count)), random.normal(size=count)
    target = np.einsum("il,ip,lp->p", a, increments, loadings) + b @ features
    found = fit_hedge([features], [(loadings, unit * increments)], [unit * target], 0.0, lambda: None)
    np.testing.assert_allclose(found[0], a, atol=2e-3)  # the ridge shrinks them a little
    np.testing.assert_allclose(found[1] / unit, b, atol=2e-3)


def test_a_row_whose_square_underflows_is_left_out():
    loadings, increments, features = np.random.default_rng(0).normal(size=(3, 12, 4096))
    features[0] *= 1e-200
    _, b = fit_hedge([features], [(loadings, increments)], [features[1]], 0.0, lambda: None)
    np.testing.assert_allclose(b, np.eye(12)[1], atol=2e-3)
