"""The kernels that stand in for a library call give what that call gives."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

from dsmbuild.model import Grid
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster import region_growing, repair
from dsmbuild.roof.raster.cells import number_cells
from dsmbuild.roof.raster.placement import cell_positions, inside_outline


@pytest.fixture(params=range(8))
def random(request):
    return np.random.default_rng(request.param)


def test_cells_within_an_outline_are_those_of_shapely(random):
    # Many sides run through the centres of cells.
    left, bottom = random.integers(0, 40, (6, 2)).T / 4
    boxes = shapely.box(left, bottom, left + 3, bottom + 3)
    outline = shapely.union_all(boxes) - shapely.Point(6, 6).buffer(1, 1)
    x, y = cell_positions(Grid.empty((-1, -1, 14, 14), 0.5))
    np.testing.assert_array_equal(
        inside_outline(outline_sides(outline), x, y), shapely.contains_xy(outline, x, y)
    )


def test_misfit_patches_are_those_of_scipy(random):
    signs = random.choice([-1, 0, 0, 0, 1], (12, 15))
    index = np.arange(signs.size).reshape(signs.shape)
    patches, count = repair._label_patches(signs.ravel(), index)
    above, count_above = ndimage.label(signs == 1, np.ones((3, 3)))
    below, count_below = ndimage.label(signs == -1, np.ones((3, 3)))
    assert count == count_above + count_below
    # Each patch, and the background, corresponds to exactly one of scipy's.
    assert len(set(zip(patches, (above - below).ravel()))) == count + 1


def test_local_planes_are_least_squares_fits(random):
    grid = Grid(random.normal(5, 0.3, (3, 3)).astype(np.float32), 10, 20, 0.5)
    x, y = cell_positions(grid)
    xyz = np.column_stack([x.ravel(), y.ravel(), grid.z.ravel()])
    slopes = np.linalg.lstsq(xyz[:, :2] - xyz[4, :2], xyz[:, 2], rcond=None)[0]
    general = region_growing.local_planes(xyz, np.ones(9), np.arange(9).reshape(3, 3))[4]
    np.testing.assert_allclose(general[:2], slopes, atol=1e-3)
    closed_form = region_growing._fit_full_windows(grid.z, x, y, 0.5)[4]
    np.testing.assert_allclose(closed_form, general, atol=1e-4)


def test_seeds_are_ranked_as_by_a_stable_sort(random):
    local = np.zeros((200, 4))
    local[:, 3] = random.choice([0.01, 0.02, 0.05, 0.3, np.inf], 200)
    local[::7, 0] = 9
    order = local[:, 3].argsort(kind="stable")
    expected = order[(local[order, 3] < 0.1) & (local[order, 0] == 0)]
    np.testing.assert_array_equal(region_growing._rank_seeds(local, tolerance=0.15), expected)


def test_cells_are_numbered_row_by_row_and_linked_across_their_sides(random):
    inside = random.random((9, 11)) < 0.6
    index, links = number_cells(inside)
    np.testing.assert_array_equal(index[inside], np.arange(inside.sum()))
    assert (index[~inside] == -1).all()
    in_rows = np.dstack([index[:, :-1], index[:, 1:]])[inside[:, :-1] & inside[:, 1:]]
    in_columns = np.dstack([index[:-1], index[1:]])[inside[:-1] & inside[1:]]
    np.testing.assert_array_equal(links, np.concatenate([in_rows, in_columns]))
