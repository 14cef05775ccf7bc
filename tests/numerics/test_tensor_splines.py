import numpy as np
import pytest
from scipy.interpolate import RegularGridInterpolator

from quietpath.numerics import tensor_splines


def random_spline(axes):
    random = np.random.default_rng(axes)
    knots = np.sort(random.uniform(-1, 1, (axes, 5)))
    values, points = random.normal(size=[5] * axes), random.uniform(-1.5, 1.5, (axes, 7))
    return values, knots, points, RegularGridInterpolator(knots, values, bounds_error=False, fill_value=None)


@pytest.mark.parametrize("axes", [2, 3])
def test_it_is_linear_along_each_axis_and_beyond_its_knots(axes):
    values, knots, points, scipys = random_spline(axes)
    [found] = tensor_splines.evaluate(values[None], knots[None], points[None])
    np.testing.assert_allclose(found, scipys(points.T), rtol=1e-9)
    with_no_noise = tensor_splines.expectation(values, knots, points, np.zeros(axes))
    np.testing.assert_allclose(with_no_noise, found, rtol=1e-9)


def test_its_expectation_is_that_of_a_quadrature():
    values, knots, means, scipys = random_spline(2)
    deviations, (nodes, weights) = np.array([0.3, 0.8]), np.polynomial.legendre.leggauss(40)

    def rule(mean, deviation, own_knots):
        """Gauss's, between the corners."""
        edges = np.sort([*own_knots, mean - 12 * deviation, mean + 12 * deviation])
        halves = np.diff(edges)[:, None] / 2
        y = (edges[:-1, None] + halves * (1 + nodes)).ravel()
        density = np.exp(-(((y - mean) / deviation) ** 2) / 2) / (deviation * (2 * np.pi) ** 0.5)
        return y, (halves * weights).ravel() * density

    for mean, found in zip(
        means.T, tensor_splines.expectation(values, knots, means, deviations), strict=True
    ):
        (x, dx), (y, dy) = map(rule, mean, deviations, knots)
        assert found == pytest.approx(dx @ scipys((x[:, None], y)) @ dy, rel=1e-9)


def test_its_fit_keeps_a_curve_s_area():
    knots = np.array([-2, -1.5, 0.1, 0.4, 2])
    fitted = tensor_splines.fitting_points(knots) ** 2 @ tensor_splines.least_squares_fit(knots)
    assert np.trapezoid(fitted, knots) == pytest.approx(16 / 3)
