"""The kernels that stand in for a library call give what that call gives."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

from dsmbuild.model import Grid
from dsmbuild.outline import sides_of
from dsmbuild.roof.raster import region_growing as grow
from dsmbuild.roof.raster import repair
from dsmbuild.roof.raster.placement import cell_positions, inside_outline


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def test_cells_within_an_outline_are_those_of_shapely(random):
    corners = random.integers(0, 40, (6, 2)) / 4  # many sides run through the centres of cells
    outline = shapely.union_all(shapely.box(*corners.T, *(corners.T + 3))).difference(
        shapely.Point(6, 6).buffer(1, 1)
    )
    x, y = cell_positions(Grid.empty((-1, -1, 14, 14), 0.5))
    np.testing.assert_array_equal(
        inside_outline(sides_of(outline), x, y), shapely.contains_xy(outline, x, y)
    )


def test_misfit_patches_are_those_of_scipy(random):
    z = random.choice([-1.0, 0, 0, 0, 1], (12, 15))
    xyz, index = (
        np.column_stack([np.zeros((z.size, 2)), z.ravel()]),
        np.arange(z.size).reshape(z.shape),
    )
    _, patch, count = repair._patches(
        xyz, np.ones(z.size), index, np.zeros((1, 3)), np.zeros(z.size, np.int64), 0.15
    )
    (above, high), (below, low) = (ndimage.label(z == side, np.ones((3, 3))) for side in (1, -1))
    assert count == high + low == len(set(zip(patch, (above - below).ravel()))) - 1


def test_local_planes_are_least_squares_fits(random):
    grid = Grid(random.normal(5, 0.3, (3, 3)).astype(np.float32), 10, 20, 0.5)
    x, y = cell_positions(grid)
    xyz = np.column_stack([x.ravel(), y.ravel(), grid.z.ravel()])
    slopes = np.linalg.lstsq(xyz[:, :2] - xyz[4, :2], xyz[:, 2], rcond=None)[0]
    general = grow.local_planes(xyz, np.ones(9), np.arange(9).reshape(3, 3))[4]
    np.testing.assert_allclose(general[:2], slopes, atol=1e-3)
    np.testing.assert_allclose(
        grow._planes_of_whole_windows(grid.z, x, y, 0.5)[4], general, atol=1e-4
    )
