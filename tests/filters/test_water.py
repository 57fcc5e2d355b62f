import numpy as np
import pytest
from shapely import box

from dsmbuild.filters.ground.water import water_cells
from dsmbuild.filters.reader import array_reader
from tests.filters.scenes import Scene, slope


def water_of(scene, block=None):
    grid = scene.grid
    return water_cells(array_reader(grid.z, grid.block), block or grid.block, grid.block, grid.cell)


@pytest.mark.parametrize("angle", [0, 30])
def test_bridge_over_a_canal_counts_as_water_and_the_quays_do_not(angle):
    scene = Scene.of(slope(0), angle=angle)
    scene.grid.z[scene.cells(box(-12, -99, 12, 99) - box(-12, -4, 12, 4))] = np.nan
    water = water_of(scene)
    assert water[scene.cells(box(-8, -30, 8, 30))].all()
    assert not water[np.abs(scene.x) > 14].any()
    part = scene.grid.block.grown(-77)
    np.testing.assert_array_equal(water_of(scene, part), water[part.place_in(scene.grid.block)])


def test_dike_between_two_canals_and_a_scan_shadow_are_land():
    scene = Scene.of(slope(0))
    scene.grid.z[scene.cells(box(-20, -99, 20, 99) - box(-4, -99, 4, 99))] = np.nan
    scene.grid.z[scene.cells(box(40, 0, 43, 30))] = np.nan
    assert not water_of(scene)[(np.abs(scene.x) < 4) | (scene.x > 22)].any()
