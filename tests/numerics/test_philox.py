import numpy as np
import pytest
from scipy import stats

from quietpath.numerics.philox import normals, philox

ONES = 0xFFFFFFFF


@pytest.mark.parametrize(
    ("counter_and_key", "expected"),
    [  # The known answers published with Random123 (Salmon, Moraes, Dror and Shaw 2011).
        ((0,) * 6, (0x6627E8D5, 0xE169C58D, 0xBC57AC4C, 0x9B00DBD8)),
        ((ONES,) * 6, (0x408F276D, 0x41C83B0E, 0xA20BC7C6, 0x6D5451FD)),
        (
            (0x243F6A88, 0x85A308D3, 0x13198A2E, 0x03707344, 0xA4093822, 0x299F31D0),
            (0xD16CFE09, 0x94FDCCEB, 0x5001E420, 0x24126EA1),
        ),
    ],
)
def test_known_answers(counter_and_key, expected):
    assert philox(*counter_and_key) == expected


def test_a_draw_depends_only_on_its_coordinates():
    block = normals(7, 0, np.arange(1000), 9)
    chosen = np.array([999, 3, 500])
    np.testing.assert_array_equal(normals(7, 0, chosen, 5), block[:5, chosen])


def test_seeds_streams_paths_and_dimensions_are_independent_normals():
    paths = np.arange(250_000)
    rows = np.vstack(
        [
            normals(0, 0, paths, 6),
            normals(1 << 32, 0, paths, 2),
            normals(0, 1, paths, 2),
            normals(0, 0, paths + (1 << 32), 2),
        ]
    )
    assert stats.kstest(rows.ravel(), "norm").pvalue > 1e-4
    for moment in (rows, rows**2):
        assert np.abs(np.corrcoef(moment) - np.eye(len(rows))).max() < 4 / np.sqrt(paths.size)
    expected = rows.size * 2 * stats.norm.sf(4)
    assert abs(np.sum(np.abs(rows) > 4) - expected) < 4 * np.sqrt(expected)


def test_draws_are_box_muller_of_the_generator_s_bits():
    words = np.array([philox(path, 0, 0, 2, 9, 0) for path in range(20_000)], np.uint64).T
    bits = words[0] << 32 | words[1]
    radius = np.sqrt(-2 * np.log(((bits >> 24) + 0.5) / 2**40))
    angle = (((bits & 0x7FFFFF) + 0.5) / 2**23 - 0.5) * np.pi
    expected = radius * [np.where(bits & 0x800000, -1, 1) * np.cos(angle), np.sin(angle)]
    np.testing.assert_allclose(normals(9, 2, np.arange(20_000), 2), expected, rtol=0, atol=1e-9)
