import numpy as np
import pytest

from dsmbuild.filters.gridding import (
    cell_size_for_density,
    grid_chunks,
    highest_points,
    point_density,
)
from dsmbuild.io.rasters.resample import coarsen_grid
from dsmbuild.model import Cloud, Grid

POINTS = np.array([[0.5, 1.3, 4.0], [0.9, 1.5, 9.0], [1.2, 0.5, -2.0], [7.0, 7.0, 99.0]])
GRID = Grid.empty((0, 0, 2, 2), 1.0)


def test_highest_point_wins_and_keeps_its_position():
    grid = highest_points(POINTS, GRID)
    np.testing.assert_array_equal(grid.z, [[9, np.nan], [np.nan, -2]])
    assert grid.shift[0, 0] == pytest.approx([0.4, 0])


def test_mean_weighs_by_inverse_squared_distance_across_chunks():
    grid = grid_chunks([POINTS[:1], POINTS[1:]], GRID, mean=True)
    assert grid.z[0, 0] == pytest.approx((4 * 4 + 9) / 5)


@pytest.mark.parametrize(("density", "cell"), [(1.3, 1.0), (5, 0.5), (11, 0.35), (100, 0.25)])
def test_cell_size_follows_the_density(density, cell):
    points = np.random.default_rng(0).uniform(0, 20, (int(400 * density), 3))
    assert cell_size_for_density(point_density(points)) == cell


def test_cloud_window_has_every_point_in_its_bounds():
    xyz = np.random.default_rng(0).uniform(-50, 50, (5000, 3))
    window = Cloud.of(xyz, np.zeros(5000, np.uint8)).window((-13, -7, 9, 21))
    wanted = xyz[(xyz[:, :2] >= (-13, -7)).all(axis=1) & (xyz[:, :2] <= (9, 21)).all(axis=1)]
    assert set(wanted[:, 2]) <= set(window.xyz[:, 2])
    assert len(window.xyz) < 2 * len(wanted)


def test_fine_grid_is_coarsened_to_the_same_medians_in_any_window():
    fine = Grid(np.random.default_rng(0).random((80, 80), np.float32), 0, 8, 0.1)
    fine.z[5, 5] = np.nan
    whole = coarsen_grid(fine, 4)
    part = coarsen_grid(fine.window((1.13, 1.05, 7, 6.66)), 4)
    assert whole.z[1, 1] == pytest.approx(np.nanmedian(fine.z[4:8, 4:8]))
    np.testing.assert_array_equal(whole.window((2.1, 2.1, 5, 5)).z, part.window((2.1, 2.1, 5, 5)).z)
