"""Heights and footprints from memory, and what a building offers."""

import subprocess
import sys

import geopandas
import numpy as np
import pytest
import rasterio
import shapely
from rasterio.io import MemoryFile
from rasterio.vrt import WarpedVRT

import dsmbuild
from tests.io.inputs.twins import (
    IDS,
    OUTLINES,
    TRANSFORM,
    Z,
    assert_alike,
    assert_identical,
    refusal,
    run,
)
from tests.support import AREA, FOOTPRINTS


@pytest.mark.slow
def test_open_dataset_gives_identical_buildings(buildings):
    with rasterio.open(AREA) as dataset, open(AREA, "rb") as file, MemoryFile(file) as memory:
        for heights in (dataset, memory.open(), WarpedVRT(dataset)):
            assert_identical(run(heights, jobs=2), buildings)
    assert "is closed" in refusal(dataset, FOOTPRINTS)


@pytest.mark.parametrize(
    "z",
    [Z, Z[None].astype(float), np.ma.masked_equal(np.nan_to_num(Z, nan=7e-3), np.float32(7e-3))],
)
def test_array_with_its_transform_gives_identical_buildings(buildings, z):
    assert_identical(found := run((z, TRANSFORM, "EPSG:28992")), buildings)
    assert found["hip-1"].crs == "EPSG:7415"
    assert "(array, transform)" in refusal(z, FOOTPRINTS)


def test_geodataframe_brings_its_ids_attributes_and_crs(buildings, tmp_path):
    frame = geopandas.read_file(FOOTPRINTS).to_crs(4326)
    frame["built"] = np.array(["2020-01-02", *["NaT"] * 19], "datetime64[s]")
    frame["floors"] = frame.index.to_series().astype("Int64").mask(frame.index > 0)
    assert_alike(found := run(AREA, frame), buildings, volume=0.005)
    rows = [
        [found[name].attributes[key] for key in ("kind", "built", "floors")] for name in IDS[:2]
    ]
    assert rows == [["flat", "2020-01-02T00:00:00", 0], ["shed", None, None]]
    assert dsmbuild.write(found.values(), tmp_path / "a.json").buildings == 20
    assert list(run(AREA, frame.geometry[3:4])) == ["3"]
    assert list(run(AREA, frame[:1], id_field="kind")) == ["flat"]


def test_one_geometry_or_features_will_do(buildings):
    assert list(run(AREA, OUTLINES[0])) == ["0"]
    assert_identical(run(AREA, buildings.values()), buildings)
    assert "is a str" in refusal(AREA, ["a.gpkg"])
    with pytest.raises(dsmbuild.ParameterError, match="in a file"):
        run(AREA, OUTLINES, where="id = 1")


def test_building_offers_its_faces_a_mesh_and_a_feature(buildings):
    shed = buildings["shed-1"]
    floor, *walls, roof = shed.faces()
    assert (floor.kind, floor.slope, floor.azimuth, len(walls)) == ("GroundSurface", 180, None, 4)
    assert (roof.slope, roof.azimuth, roof.polygon.area) == pytest.approx((15, 215, 70), abs=0.5)
    assert sum(wall.area for wall in walls) == pytest.approx(shed.attributes["area_wall"], abs=0.01)
    mesh = shed.mesh("1.2")
    assert mesh.is_volume
    assert mesh.face_attributes["roof"].sum() == 2
    assert mesh.volume == pytest.approx(shed.attributes["volume_lod12"], abs=0.01)
    assert shapely.geometry.shape(shed).equals(shed.outline[0])
    assert list(geopandas.GeoDataFrame.from_features(buildings.values())["status"]) == ["ok"] * 20
    with pytest.raises(dsmbuild.ParameterError, match="has no LoD 3"):
        shed.faces("3")


def test_array_of_whole_centimetres_needs_its_unit(buildings):
    heights = (
        np.ma.array(np.nan_to_num(Z * 100).round().astype(np.int16), mask=np.isnan(Z)),
        TRANSFORM,
        28992,
    )
    assert "look like centimetres" in refusal(heights, FOOTPRINTS)
    assert_alike(run(heights, z_unit="cm"), buildings, volume=0.01)


def test_wrong_transform_or_crs_of_an_array_is_named():
    assert "Affine.from_gdal" in refusal((Z, TRANSFORM.to_gdal()), FOOTPRINTS)
    assert "'foo' is no known CRS" in refusal((Z, TRANSFORM, "foo"), FOOTPRINTS)


def test_one_row_one_feature_or_a_collection_will_do():
    frame = geopandas.read_file(FOOTPRINTS)[:2]
    collection = frame.__geo_interface__
    assert list(run(AREA, frame.iloc[0])) == list(run(AREA, collection["features"][0])) == [IDS[0]]
    assert run(AREA, collection).keys() == set(IDS[:2])
    assert "no GeoJSON geometry" in refusal(AREA, {"type": "Polygon"})


def test_one_building_can_be_written(buildings, tmp_path):
    assert dsmbuild.write(buildings["hip-1"], tmp_path / "a.json").buildings == 1
    with pytest.raises(dsmbuild.InputError, match="a str is no building"):
        dsmbuild.write(buildings, tmp_path / "b.json")


def test_importing_cjio_does_not_round_what_is_written():
    code = "import cjio.cityjson; from dsmbuild.io.jsontext import dumps; "
    code += "print(dumps([1 / 3], indent=0))"
    assert str(1 / 3) in subprocess.check_output([sys.executable, "-c", code], text=True)
