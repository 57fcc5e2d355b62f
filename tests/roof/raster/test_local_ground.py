"""The ground around one outline, and the floor that it gives."""

import numpy as np
import pytest
from shapely import box

from dsmbuild import ground_cells
from dsmbuild.model import Grid
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.local_ground import given_ground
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
