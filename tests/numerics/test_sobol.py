import numpy as np
from scipy import special, stats

from quietpath.numerics.sobol import DIMENSIONS, SCRAMBLES, BrownianBridge, ScrambledSobol, direction_numbers


def test_direction_numbers_give_scipy_s_points():
    engine = stats.qmc.Sobol(DIMENSIONS, scramble=False, bits=32)
    points = engine.random(256)
    for bit in range(8):  # in Gray-code order, point 2^(bit + 1) - 1 is that direction number alone
        np.testing.assert_array_equal(direction_numbers()[:, bit] / 2**32, points[2 ** (bit + 1) - 1])
    np.testing.assert_array_equal(direction_numbers(), engine._sv)


def test_every_scramble_is_a_net():
    uniforms = special.ndtr(ScrambledSobol(3, 40).normals(0, 256 * SCRAMBLES)).reshape(40, 256, SCRAMBLES)
    assert (np.sort(np.floor(256 * uniforms), axis=1) == np.arange(256)[:, None]).all()
    squares = np.floor(16 * uniforms[0]) * 16 + np.floor(16 * uniforms[1])
    assert (np.sort(squares, axis=0) == np.arange(256)[:, None]).all()


def test_points_follow_the_seed_and_not_the_blocks():
    whole = ScrambledSobol(1, DIMENSIONS + 3).normals(0, 1000)
    np.testing.assert_array_equal(ScrambledSobol(1, DIMENSIONS + 3).normals(352, 100), whole[:, 352:452])
    assert not np.any(ScrambledSobol(2, 5).normals(0, 1000) == whole[:5])


def test_across_scrambles_a_point_is_independent_normals():
    firsts = np.hstack([ScrambledSobol(seed, 4).normals(5 * SCRAMBLES, SCRAMBLES) for seed in range(1000)])
    assert stats.kstest(firsts.ravel(), "norm").pvalue > 1e-4
    assert np.abs(np.corrcoef(firsts) - np.eye(4)).max() < 4 / np.sqrt(firsts.shape[1])


def test_the_bridge_is_a_rotation_whose_first_draw_sets_the_end():
    lengths = np.array([0.1, 0.02, 0.5, 0.3, 0.01, 0.07, 1.0])
    matrix = BrownianBridge(lengths).rotate(np.eye(7)[:, None].copy())[:, 0]
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(7), atol=1e-12)
    np.testing.assert_allclose(np.sqrt(lengths) @ matrix, np.eye(7)[0] * np.sqrt(lengths.sum()), atol=1e-12)
