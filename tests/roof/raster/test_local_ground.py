"""The ground around one outline, and the floor that it gives."""

import numpy as np
import pytest
from scipy import ndimage
from shapely import box

from dsmbuild import ground_cells
from dsmbuild.model import Grid
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.local_ground import LocalGround, given_ground
from tests.support import built, paint, scene

HOUSE = box(0, 0, 10, 8)


def flat(height):
    return lambda x, y: height


def test_ground_climbs_a_hill_but_no_wall():
    z = 0.1 * np.arange(100) * np.ones((100, 1))
    z[30:50, 40:60] = 12
    np.testing.assert_array_equal(ground_cells(z, 0.5), z != 12)


def test_floor_is_the_fifth_percentile_within_four_metres():
    grid = paint(
        Grid.empty((-20, -20, 30, 30), 0.5), box(-20, -20, 30, 30) - HOUSE, lambda x, y: 0.1 * x
    )
    x, y = np.meshgrid(*grid.centres())
    near = np.hypot(x - x.clip(0, 10), y - y.clip(0, 8)) <= 4
    expected = np.nanpercentile(grid.z[near], 5)
    assert given_ground(grid, outline_sides(HOUSE)).floor == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("depth", [15, 60])
def test_floor_deep_inside_a_block_is_the_street_and_no_neighbours_roof(depth):
    grid = paint(scene(flat(4), HOUSE.buffer(depth)), HOUSE, 5.5 if depth > 30 else 9)
    assert built(grid, HOUSE).attributes["h_ground"] == pytest.approx(0, abs=0.1)


def test_floor_beside_a_canal_is_the_quay():
    grid = paint(scene(flat(9), HOUSE, margin=35), box(-40, -18, 50, -6), np.nan)
    # One patch of the water did return pulses.
    paint(grid, box(0, -14, 8, -10), -2)
    assert built(grid, HOUSE).attributes["h_ground"] == pytest.approx(0, abs=0.1)


def test_stairwell_and_low_outlier_do_not_sink_the_floor():
    grid = paint(scene(flat(9), HOUSE), box(0, -1.5, 9, 0), -1.8)
    grid = paint(grid, box(12, 3, 12.5, 3.5), -40)
    assert built(grid, HOUSE).attributes["h_ground"] == pytest.approx(0, abs=0.1)


def test_floor_on_a_slope_is_at_the_low_side_and_the_roof_stays_whole():
    grid = paint(
        scene(flat(0), HOUSE, margin=35), box(-50, -50, 50, 50) - HOUSE, lambda x, y: 0.25 * x
    )
    attributes = built(paint(grid, HOUSE, 6), HOUSE).attributes
    assert attributes["h_ground"] == pytest.approx(-0.8, abs=0.15)
    assert attributes["area_roof_flat"] == pytest.approx(80)


def test_dtm_with_a_hole_under_the_building_sets_the_floor():
    dtm = paint(Grid.empty((-20, -20, 30, 30), 2.0), box(-20, -20, 30, 30) - HOUSE.buffer(7), -0.7)
    building = built(scene(flat(9), HOUSE), HOUSE, dtm=dtm)
    assert building.attributes["h_ground"] == pytest.approx(-0.7)


def test_half_of_the_cells_missing_puts_no_ground_on_a_roof(town):
    grid = town.dsm()
    grid.z[np.random.default_rng(0).random(grid.z.shape) < 0.5] = np.nan
    xy = np.dstack(np.meshgrid(*grid.centres()))
    ground = ground_cells(grid.z, grid.cell)
    is_low = np.abs(grid.z - town.ground(xy)) < 0.3
    assert (ground & ~is_low).sum() < 0.001 * ground.sum()
    assert ground.sum() > 0.5 * is_low.sum()


def test_terrain_is_interpolated_between_its_cells_and_level_beyond_them():
    random = np.random.default_rng(0)
    z = random.normal(5, 1, (6, 8)).astype(np.float32)
    ground = LocalGround(0.0, Grid(z, 10.0, 20.0, 0.5), np.ones(z.shape, bool))
    x = random.uniform(9, 15, (20, 3))
    y = random.uniform(16, 21, (20, 3))
    cells = [(20 - y) / 0.5 - 0.5, (x - 10) / 0.5 - 0.5]
    expected = ndimage.map_coordinates(z, cells, order=1, mode="nearest")
    np.testing.assert_allclose(ground.at(x, y), expected, atol=1e-5)


def test_a_hole_in_a_dtm_is_filled_by_the_plane_of_the_ground_around_it():
    def hillside(x, y):
        return 900 + 0.2 * x - 0.1 * y

    grid = paint(Grid.empty((-20, -20, 30, 30), 0.5), box(-20, -20, 30, 30) - HOUSE, hillside)
    x, y = np.meshgrid(np.arange(10.0), np.arange(8.0))
    ground = given_ground(grid, outline_sides(HOUSE))
    np.testing.assert_allclose(ground.at(x, y), hillside(x, y), atol=0.02)


def test_the_ground_in_a_courtyard_counts_for_the_floor():
    block = box(-20, -20, 30, 30) - HOUSE
    grid = paint(Grid.empty((-40, -40, 50, 50), 0.5), HOUSE.buffer(-1), 3)
    ground = given_ground(grid, outline_sides(block))
    assert (ground.floor, ground.is_doubtful) == (3, False)
