"""The low outliers, and the block minima that they are compared with."""

import numpy as np
import pytest
from skimage.measure import block_reduce

from dsmbuild.filters.ground.outliers import MIN_COMPANION_PITS, low_outliers, without_specks
from dsmbuild.filters.morphology import block_minimum


@pytest.mark.parametrize("size", [1, 2, 4, 30])
def test_a_block_has_its_lowest_height_also_at_a_ragged_edge(size):
    random = np.random.default_rng(0)
    z = random.normal(5, 1, (17, 22)).astype(np.float32)
    z[random.random(z.shape) < 0.5] = np.nan
    expected = block_reduce(np.nan_to_num(z, nan=99), size, np.min, cval=99)
    np.testing.assert_array_equal(block_minimum(z, size), np.where(expected < 99, expected, np.nan))


def test_a_speck_is_emptied_and_all_else_stays():
    z = np.full((12, 12), 5, np.float32)
    z[0, 0] = np.nan
    expected = z.copy()
    z[6, 6] = 4
    expected[6, 6] = np.nan
    np.testing.assert_array_equal(without_specks(z), expected)
    assert z[6, 6] == 4


@pytest.mark.parametrize("companions", [0, MIN_COMPANION_PITS - 1, MIN_COMPANION_PITS])
def test_a_pit_in_a_rough_surface_is_an_outlier_unless_others_are_as_deep(companions):
    z = np.random.default_rng(0).uniform(10, 11.4, (40, 40)).astype(np.float32)
    pits = [(20, 20), (16, 16), (16, 20), (16, 24), (24, 16), (24, 24)]
    for row, col in pits[: companions + 1]:
        z[row, col] = 0
    assert low_outliers(z, 2.0)[20, 20] == (companions < MIN_COMPANION_PITS)
