"""The kernels that stand in for a library call give what that call gives."""

import cv2
import numpy as np
import pytest
import shapely
from scipy import ndimage
from skimage.morphology import thin

from dsmbuild.model import Grid
from dsmbuild.raster import ground, grow, repair, trees
from dsmbuild.raster.placement import cell_positions, within
from dsmbuild.raster.thin import thinned
from dsmbuild.roof.outline import sides_of


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def test_thinning_is_that_of_scikit_image(random):
    mask = ndimage.gaussian_filter(random.normal(size=(30, 41)), random.uniform(0.3, 2)) > 0
    np.testing.assert_array_equal(thinned(mask), thin(mask))


def test_surface_without_pits_is_that_of_scipy(random):
    z = random.normal(0, 3, (23, 31)).astype(np.float32)
    z[random.random(z.shape) < 0.4], z[5:16, 8:20] = np.nan, np.nan
    known = ndimage.convolve((~np.isnan(z)).astype(int), np.ones((3, 3), int), mode="constant")
    highest = ndimage.maximum_filter(np.nan_to_num(z, nan=-np.inf), 3)
    filled = np.where(np.isnan(z), np.where(known >= ground.SPECKLE, highest, 1e9), z)
    np.testing.assert_array_equal(ground.without_pits(z, 1.0), ndimage.grey_closing(filled, 3))


def test_cells_within_an_outline_are_those_of_shapely(random):
    corners = random.integers(0, 40, (6, 2)) / 4  # many sides run through the centres of cells
    outline = shapely.union_all(shapely.box(*corners.T, *(corners.T + 3))).difference(shapely.Point(6, 6).buffer(1, 1))
    x, y = cell_positions(Grid.empty((-1, -1, 14, 14), 0.5))
    np.testing.assert_array_equal(within(sides_of(outline), x, y), shapely.contains_xy(outline, x, y))


def test_share_in_a_window_is_that_of_opencv(random):
    part, whole = random.integers(0, 5, (2, 17, 23), np.uint8)
    window = trees.disc(int(random.integers(2, 6)))
    parts, wholes = (cv2.filter2D(each, cv2.CV_32F, window) for each in (part, whole))
    expected = parts / np.maximum(wholes, 2.0 * window.sum())
    np.testing.assert_allclose(trees._share(part, whole, window, 2.0), expected, rtol=1e-5)


def test_misfit_patches_are_those_of_scipy(random):
    z = random.choice([-1.0, 0, 0, 0, 1], (12, 15))
    xyz, index = np.column_stack([np.zeros((z.size, 2)), z.ravel()]), np.arange(z.size).reshape(z.shape)
    _, patch, count = repair._patches(xyz, np.ones(z.size), index, np.zeros((1, 3)), np.zeros(z.size, np.int64), 0.15)
    (above, high), (below, low) = (ndimage.label(z == side, np.ones((3, 3))) for side in (1, -1))
    assert count == high + low == len(set(zip(patch, (above - below).ravel()))) - 1


def test_local_planes_are_least_squares_fits(random):
    grid = Grid(random.normal(5, 0.3, (3, 3)).astype(np.float32), 10, 20, 0.5)
    x, y = cell_positions(grid)
    xyz = np.column_stack([x.ravel(), y.ravel(), grid.z.ravel()])
    slopes = np.linalg.lstsq(xyz[:, :2] - xyz[4, :2], xyz[:, 2], rcond=None)[0]
    general = grow.local_planes(xyz, np.ones(9), np.arange(9).reshape(3, 3))[4]
    np.testing.assert_allclose(general[:2], slopes, atol=1e-3)
    np.testing.assert_allclose(grow._planes_of_whole_windows(grid.z, x, y, 0.5)[4], general, atol=1e-4)
