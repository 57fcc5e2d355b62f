import numpy as np
import pytest
from scipy import ndimage

from dsmbuild.filters.gaps import MIN_SPECKLE_NEIGHBOURS, fill_gaps
from dsmbuild.filters.smooth import adaptive_smooth, smoothing_limit


def test_one_pass_is_the_papers_formula():
    z = np.random.default_rng(0).normal(5, 0.3, (12, 15))
    d = np.maximum(ndimage.maximum_filter(z, 3) - z, z - ndimage.minimum_filter(z, 3))
    weights = np.exp(-(d**2) / (2 * 0.5**2))
    window = np.ones((3, 3))
    total = ndimage.convolve(weights * z, window, mode="constant")
    norm = ndimage.convolve(weights, window, mode="constant")
    np.testing.assert_allclose(adaptive_smooth(z, k=0.5, iterations=1), total / norm, atol=1e-4)


def test_noise_goes_and_a_tall_step_stays():
    clean = np.where(np.arange(30) < 15, 0.0, 150.0) * np.ones((30, 1))
    noisy = clean + np.random.default_rng(0).normal(0, 0.1, clean.shape)
    smoothed = adaptive_smooth(noisy, iterations=4)
    assert np.std(smoothed - clean) < 0.04


def test_empty_cells_stay_empty_and_spoil_no_neighbour():
    z = np.full((7, 7), 4.0)
    z[2:4, 3] = np.nan
    np.testing.assert_allclose(adaptive_smooth(z), z)


def test_speckle_on_a_slope_is_filled_with_the_slope():
    z = np.arange(7.0) * np.ones((7, 1))
    z[3, 3] = np.nan
    assert fill_gaps(z)[3, 3] == 3


def test_shadow_at_the_foot_of_a_wall_is_filled_with_the_low_side():
    z = np.array([[9, 9, np.nan, 3, 3]] * 5)
    assert (fill_gaps(z)[:, 2] == 3).all()


def test_limit_keeps_a_chimney():
    z = np.zeros((9, 9))
    z[4, 4] = 2
    assert adaptive_smooth(z)[4, 4] < 1
    assert adaptive_smooth(z, limit=0.1)[4, 4] == pytest.approx(1.9)


@pytest.mark.parametrize("noise", [0.02, 0.2])
def test_noise_is_measured_through_slopes_steps_and_gaps(noise):
    random = np.random.default_rng(0)
    _, col = np.indices((60, 60))
    z = 0.4 * col + 5 * (col > 30) + random.normal(0, noise, col.shape)
    z[random.random(col.shape) < 0.05] = np.nan
    assert np.median(smoothing_limit(z)) == pytest.approx(2 * noise, rel=0.2)


def test_the_first_ring_of_a_gap_takes_the_median_or_the_lowest_neighbour():
    random = np.random.default_rng(0)
    z = random.normal(5, 1, (20, 30)).astype(np.float32)
    z[random.random(z.shape) < 0.4] = np.nan

    def from_neighbours(window):
        heights = np.sort(window[~np.isnan(window)])
        if len(heights) >= MIN_SPECKLE_NEIGHBOURS:
            return np.quantile(heights, 0.5, method="lower")
        return heights[0] if len(heights) else np.nan

    filled = ndimage.generic_filter(z, from_neighbours, 3, mode="constant", cval=np.nan)
    np.testing.assert_array_equal(fill_gaps(z, reach=1), np.where(np.isnan(z), filled, z))
