"""What follows from the ground is measured against the local terrain."""

import laspy
import numpy as np
import pytest
import rasterio
from shapely import Point, box

import dsmbuild
from tests.filters.scenes import Scene, slope
from tests.support import AREA, FOOTPRINTS, built, roofs

HOUSE = box(-5, -7, 5, 7)
angles = pytest.mark.parametrize("angle", [0, 17, 45])


def lowest_ground(scene, outline):
    """Return the lowest ground on the outline, and within the 4 m that set the floor."""
    return scene.terrain[scene.cells(outline)].min(), scene.terrain[
        scene.cells(outline.buffer(4.5))
    ].min()


@angles
@pytest.mark.parametrize("degrees", [10, 35])
def test_floor_on_a_hillside_is_just_under_the_lowest_corner(angle, degrees):
    scene = Scene.of(slope(degrees), angle=angle)
    scene.add_roof(HOUSE, 4)
    attributes = built(scene.grid, scene.on_map(HOUSE)).attributes
    on_outline, around = lowest_ground(scene, HOUSE)
    assert around <= attributes["h_ground"] <= on_outline
    assert attributes["area_ground"] == pytest.approx(HOUSE.area, abs=0.1)


@angles
@pytest.mark.parametrize(
    "terrain",
    [lambda x, y: 4 * np.floor(x / 22 + 0.5), lambda x, y: np.interp(x, [-16, -10], [-8, 0])],
    ids=["terraces", "bank"],
)
def test_floor_on_a_level_plot_ignores_the_drop_beside_it(angle, terrain):
    scene = Scene.of(terrain, angle=angle)
    scene.add_roof(HOUSE, 6)
    assert built(scene.grid, scene.on_map(HOUSE)).attributes["h_ground"] == pytest.approx(
        0, abs=0.15
    )


@angles
def test_house_dug_into_a_slope_keeps_its_whole_roof(angle):
    scene = Scene.of(slope(15), angle=angle)
    level = scene.add_roof(HOUSE, 0.3)
    building = built(scene.grid, scene.on_map(HOUSE))
    (roof,) = roofs(building)
    assert building.attributes["area_roof_flat"] == pytest.approx(HOUSE.area, abs=0.1)
    assert roof[:, 2] == pytest.approx(level, abs=0.05)


@angles
def test_yard_on_a_slope_is_cut_from_the_outline(angle):
    scene = Scene.of(slope(20), angle=angle)
    scene.add_roof(HOUSE, 4)
    building = built(scene.grid, scene.on_map(box(-5, -7, 15, 7)))
    assert building.attributes["area_ground"] == pytest.approx(HOUSE.area, rel=0.06)


@angles
@pytest.mark.parametrize("degrees", [0, 8])
@pytest.mark.parametrize("cover", ["trees", "cars"])
def test_underground_garage_is_skipped(angle, degrees, cover):
    scene = Scene.of(slope(degrees), angle=angle)
    for place in range(7 if cover == "cars" else 0):
        for y in (-8, 3):
            scene.add_cover(box(2.6 * place - 9, y, 2.6 * place - 7.2, y + 4.4), 1.5)
    for x, y in [(-5, 3), (5, -3)] if cover == "trees" else []:
        scene.add_cover(Point(x, y).buffer(4), 10, roughness=1)
    building = built(scene.grid, scene.on_map(box(-11, -9, 11, 9)))
    assert (building.status, building.reason) == ("skipped", "no building stands on the outline")


def test_stairhouse_on_an_underground_garage_is_built():
    scene = Scene.of(slope(3), angle=20)
    scene.add_roof(box(0, 0, 5, 4), 2.8)
    building = built(scene.grid, scene.on_map(box(-11, -9, 11, 9)))
    assert building.attributes["area_ground"] == pytest.approx(20, rel=0.2)


@pytest.mark.parametrize("method", ["raster", "points"])
def test_cloud_without_classes_gets_its_floor_on_a_hillside(tmp_path, method):
    scene = Scene.of(slope(25), angle=30, cell=0.3)
    scene.add_roof(HOUSE, 4)
    cloud = laspy.create(point_format=0, file_version="1.2")
    cloud.x, cloud.y, cloud.z = scene.cloud().T
    cloud.write(tmp_path / "hill.las")
    attributes = built(tmp_path / "hill.las", scene.on_map(HOUSE), method=method).attributes
    on_outline, around = lowest_ground(scene, HOUSE)
    assert around - 0.3 <= attributes["h_ground"] <= on_outline
    assert attributes["area_roof_flat"] == pytest.approx(HOUSE.area, rel=0.03)


def write_raster(path, grid, z, nodata):
    left, top = grid.corner
    place = {
        "transform": rasterio.Affine(grid.cell, 0, left, 0, -grid.cell, top),
        "crs": "EPSG:28992",
    }
    with rasterio.open(
        path, "w", "GTiff", *z.shape[::-1], 1, dtype="float32", nodata=nodata, **place
    ) as out:
        out.write(np.nan_to_num(z, nan=nodata).astype(np.float32), 1)
    return path


@pytest.mark.parametrize("nodata", [0, -9999])
def test_heights_above_an_empty_ground_get_floors_at_zero_with_a_notice(
    town, tmp_path, caplog, nodata
):
    grid = town.dsm()
    heights = grid.z - town.ground(np.dstack(np.meshgrid(*grid.centres())))
    path = write_raster(tmp_path / "ndsm.tif", grid, np.where(heights > 1, heights, np.nan), nodata)
    buildings = list(dsmbuild.reconstruct(path, FOOTPRINTS))
    assert {(each.status, each.attributes["h_ground"]) for each in buildings} == {("ok", 0)}
    assert caplog.text.count("heights above the ground") == 1


@pytest.mark.parametrize(
    "land", [box(-99, -99, 10, 99), box(-12, -99, 12, 99)], ids=["coast", "dike"]
)
def test_low_land_beside_an_empty_sea_keeps_its_ground(tmp_path, caplog, land):
    scene = Scene.of(lambda x, y: 2)
    scene.add_roof(HOUSE, 6)
    path = write_raster(
        tmp_path / "dsm.tif", scene.grid, np.where(scene.cells(land), scene.grid.z, np.nan), 0
    )
    assert built(path, HOUSE).attributes["h_ground"] == pytest.approx(2, abs=0.1)
    assert "heights above the ground" not in caplog.text


def test_ordinary_surface_model_gets_no_notice_about_its_ground(caplog):
    assert dsmbuild.reconstruct(AREA, FOOTPRINTS).total == 20
    assert "heights above the ground" not in caplog.text


@angles
def test_house_in_water_without_returns_gets_its_floor_from_the_shore(angle):
    scene = Scene.of(slope(0), width=160, angle=angle)
    scene.add_roof(HOUSE, 7)
    scene.grid.z[scene.cells(HOUSE.buffer(28) - HOUSE)] = np.nan
    attributes = built(scene.grid, scene.on_map(HOUSE)).attributes
    assert attributes["h_ground"] == pytest.approx(500, abs=0.15)
