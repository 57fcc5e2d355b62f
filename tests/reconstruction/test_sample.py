"""The sample town against its known truth."""

import numpy as np
import pytest
import rasterio

import dsmbuild
from dsmbuild.sample import houses
from dsmbuild.sample.town import alone, sample_town
from tests.support import AREA, FOOTPRINTS, roofs, slopes

NAMES = list(sample_town().houses)


def assert_true_to(town, building, degrees=2.0, share=0.02):
    assert building.status == "ok"
    assert slopes(building) == pytest.approx(sorted(town.houses[building.id].slopes), abs=degrees)
    volume = town.volume(building.id, building.attributes["h_ground"])
    assert building.attributes["volume_lod22"] == pytest.approx(volume, rel=share)


def test_committed_sample_is_what_the_generator_makes(town):
    with rasterio.open(AREA) as raster:
        np.testing.assert_allclose(
            raster.read(1, masked=True).filled(np.nan), town.dsm().z, atol=0.0051
        )


@pytest.mark.parametrize("name", NAMES)
def test_faces_slopes_and_volume_are_the_true_ones(town, buildings, name):
    assert_true_to(town, buildings[name])


def test_floors_follow_the_sloping_ground(town, buildings):
    for name, house in town.houses.items():
        lowest = town.ground(np.array(house.outline.buffer(4).exterior.coords)).min()
        assert lowest - 0.05 < buildings[name].attributes["h_ground"] < lowest + 0.2


def test_every_solid_is_valid_at_every_lod(buildings):
    solids = [
        solid
        for building in buildings.values()
        for parts in building.solids.values()
        for solid in parts
    ]
    assert len(solids) == 3 * len(NAMES)
    assert [dsmbuild.validate(solid) for solid in solids] == [[]] * len(solids)


def test_lod13_keeps_storeys_and_merges_slopes(buildings):
    counts = {
        name: len(roofs(buildings[name], "1.3"))
        for name in ("stepped-1", "tower-1", "hip-1", "dormers-1")
    }
    assert counts == {"stepped-1": 2, "tower-1": 2, "hip-1": 1, "dormers-1": 1}
    assert all(len(roofs(building, "1.2")) == 1 for building in buildings.values())


def test_attributes_of_a_courtyard_and_a_gable(buildings):
    courtyard = buildings["courtyard-1"].attributes
    gable = buildings["gable-3"].attributes
    assert (courtyard["area_ground"], courtyard["area_roof_flat"]) == pytest.approx(
        (360, 360), abs=0.1
    )
    assert courtyard["area_wall"] == pytest.approx(
        120 * (courtyard["h_roof_max"] - courtyard["h_ground"]), rel=1e-3
    )
    assert gable["area_roof_sloped"] == pytest.approx(96 / np.cos(np.radians(40)), rel=0.01)
    assert gable["h_roof_70p"] == pytest.approx(
        0.3 * gable["h_roof_min"] + 0.7 * gable["h_roof_max"], abs=0.1
    )
    assert gable["volume_lod12"] == pytest.approx(
        96 * (gable["h_roof_70p"] - gable["h_ground"]), rel=1e-3
    )
    assert gable["rmse_lod22"] < 0.1 < gable["rmse_lod12"]
    assert gable["accepted"]
    assert gable["kind"] == "gable"
    assert 0 < gable["nodata_fraction"] < 0.1
    kinds = [buildings[name].attributes["roof_type"] for name in ("flat-1", "stepped-1", "shed-1")]
    assert kinds == ["horizontal", "multiple horizontal", "slanted"]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["raster", "points"])
def test_cloud_gives_the_true_roofs_by_either_method(town, laz, method):
    buildings = list(dsmbuild.reconstruct(laz, FOOTPRINTS, method=method, lod="all"))
    assert len(buildings) == len(NAMES)
    for building in buildings:
        assert_true_to(town, building)
        assert [dsmbuild.validate(solid) for (solid,) in building.solids.values()] == [[]] * 3


def test_building_is_the_same_whichever_other_footprints_there_are(buildings):
    (lone,) = dsmbuild.reconstruct(AREA, FOOTPRINTS, where="id = 'terrace-3'")
    np.testing.assert_array_equal(
        lone.solids["2.2"][0].vertices, buildings["terrace-3"].solids["2.2"][0].vertices
    )


@pytest.mark.parametrize("angle", [0, 7, 22, 45, 68, 131])
def test_hip_roof_has_four_faces_level_eaves_and_hips_in_its_corners_at_any_rotation(angle):
    town = alone(houses.HIP, angle)
    (building,) = dsmbuild.reconstruct(town.dsm(), town.footprints())
    assert_true_to(town, building)
    (solid,) = building.solids["2.2"]
    heights = np.sort(solid.xyz[:, 2])
    assert len(heights) == 10
    assert np.ptp(heights[4:8]) < 0.01
    assert np.ptp(heights[8:]) < 0.01


@pytest.mark.parametrize(
    ("cell", "mean"), [(0.1, True), (0.25, False), (0.5, False), (1.0, True), (1.0, False)]
)
@pytest.mark.parametrize(
    "house", [houses.HIP, houses.L_WING, houses.STEPPED], ids=lambda house: house.kind
)
def test_other_grids_need_no_flags(house, cell, mean):
    town = alone(house, 27)
    (building,) = dsmbuild.reconstruct(town.dsm(cell, mean=mean), town.footprints())
    assert_true_to(
        town, building, share=0.02 if mean else 0.02 + 0.03 * cell
    )  # a cell's highest point is too high


@pytest.mark.slow
def test_two_metre_grid_gives_a_large_hip():
    town = alone(
        houses.House("hip", (houses.block((-15, -9, 15, 9), 6, 28, "NESW"),), (28,) * 4), 27
    )
    (building,) = dsmbuild.reconstruct(town.dsm(2.0), town.footprints())
    assert_true_to(town, building, degrees=3)
