import csv
import io
import json
from pathlib import Path

import numpy as np
import pyproj
import pytest
import rasterio
import shapely
import trimesh
from laspy.vlrs.geotiff import create_geotiff_projection_vlrs
from laspy.vlrs.known import GeoKeyEntryStruct
from rasterio import Affine

import dsmbuild
from dsmbuild.io.models.cityjson_read import open_model
from tests.io.inputs.twins import (
    OUTLINES,
    TRANSFORM,
    Z,
    assert_alike,
    assert_identical,
    cloud,
    raster,
    refusal,
    run,
    vector,
)
from tests.support import AREA

FOOT = 1200 / 3937
FEET = "EPSG:2263"  # New York, in US survey feet
IN_FEET = Affine(*(term / FOOT for term in TRANSFORM[:6]))


def moved(target):
    return shapely.transform(
        OUTLINES,
        pyproj.Transformer.from_crs(28992, target, always_xy=True).transform,
        interleaved=False,
    )


@pytest.fixture
def feet(tmp_path):
    """The outlines in feet."""
    return vector(
        tmp_path / "feet.gpkg", shapely.transform(OUTLINES, lambda xy: xy / FOOT), crs=FEET
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "code"),
    [("a.geojson", 4326), ("a.gml", 4258), ("a.gpkg", 3857), ("a.fgb", 3035), ("a.gpkg", 7415)],
)
def test_footprints_in_another_crs_give_the_same_buildings(tmp_path, buildings, name, code):
    assert_alike(
        run(AREA, vector(tmp_path / name, moved(code), crs=f"EPSG:{code}")), buildings, volume=0.005
    )


@pytest.mark.slow
def test_geojson_without_a_crs_is_not_taken_for_degrees_if_it_cannot_be(
    tmp_path, buildings, caplog
):
    with pytest.warns(UserWarning):
        path = vector(tmp_path / "a.geojson", crs=None)
    assert_identical(run(AREA, path), buildings)
    assert "a.geojson has no CRS: taking EPSG:28992" in caplog.text


@pytest.mark.slow
@pytest.mark.parametrize(
    "crs", ["EPSG:7415", 'LOCAL_CS["Amersfoort / RD New",UNIT["metre",1]]', None]
)
def test_heights_with_a_compound_or_no_crs_give_identical_buildings(tmp_path, buildings, crs):
    found = run(raster(tmp_path / "a.tif", crs=crs))
    assert_identical(found, buildings)
    assert found["hip-1"].crs == "EPSG:7415"


@pytest.mark.slow
def test_crs_option_settles_a_missing_crs_on_either_side(tmp_path, buildings):
    bare = raster(tmp_path / "a.tif", crs=None)
    degrees = vector(tmp_path / "a.shp", moved(4326), crs="EPSG:4326")
    assert "--crs" in refusal(bare, degrees)
    assert_alike(run(bare, degrees, crs="EPSG:28992"), buildings, volume=0.005)
    (tmp_path / "a.prj").unlink()
    assert "--crs" in refusal(AREA, degrees)
    assert_alike(run(AREA, degrees, crs="EPSG:4326"), buildings, volume=0.005)


def test_inputs_that_do_not_overlap_get_both_extents_and_crss(tmp_path):
    elsewhere = vector(tmp_path / "a.gpkg", [shapely.box(4, 50, 5, 51)], {}, "EPSG:4326")
    message = refusal(
        raster(tmp_path / "a.tif", transform=Affine(2, 0, 1e6, 0, -2, 2e5), crs=FEET), elsewhere
    )
    assert "(4,50,5,51 in EPSG:4326)" in message
    assert "(1000000,199" in message
    assert "200000 in EPSG:2263)" in message


@pytest.mark.slow
@pytest.mark.parametrize(
    ("z", "details", "options", "z_unit"),
    [
        (Z / FOOT, {"crs": FEET}, {}, FOOT),
        (Z / FOOT, {"crs": None}, {"crs": FEET}, FOOT),
        (Z / FOOT, {"crs": f"{FEET}+6360"}, {}, FOOT),
        (Z, {"crs": f"{FEET}+5703"}, {}, 1),
        (Z, {"crs": FEET, "units": ["metre"]}, {}, 1),
        (Z, {"crs": FEET}, {"z_unit": "m"}, 1),
    ],
)
def test_raster_in_feet_gives_the_same_buildings_in_feet(
    tmp_path, feet, buildings, z, details, options, z_unit
):
    found = run(raster(tmp_path / "a.tif", z, IN_FEET, **details), feet, **options)
    assert_alike(found, buildings)
    dsmbuild.write(found.values(), tmp_path / "a.json")
    geometries = open_model(str(tmp_path / "a.json"))
    (hip,) = (shape.shells[0] for shape in geometries if shape.id == "hip-1" and shape.closed)
    in_metres = buildings["hip-1"].solids["2.2"][0].xyz
    np.testing.assert_allclose(hip.xyz * (FOOT, FOOT, z_unit), in_metres, atol=0.003, rtol=0)
    model = json.loads((tmp_path / "a.json").read_text())
    surfaces = model["CityObjects"]["hip-1"]["geometry"][1]["semantics"]["surfaces"]
    assert [surface["slope"] for surface in surfaces[2:]] == pytest.approx([32] * 4, abs=1)


@pytest.mark.slow
def test_vertical_unit_is_never_borrowed_from_the_footprints(tmp_path, buildings):
    compound = vector(
        tmp_path / "a.gpkg", shapely.transform(OUTLINES, lambda xy: xy / FOOT), crs=f"{FEET}+5703"
    )
    assert_alike(run(raster(tmp_path / "a.tif", Z / FOOT, IN_FEET, None), compound), buildings)


@pytest.mark.slow
def test_feet_without_a_crs_in_feet_are_refused_until_one_is_given(tmp_path, town, buildings):
    outlines = list(shapely.transform(OUTLINES, lambda xy: xy / FOOT))
    xyz, classes = town.scan()
    local = raster(
        tmp_path / "a.tif",
        Z / FOOT,
        IN_FEET,
        'LOCAL_CS["site",UNIT["US survey foot",0.304800609601219]]',
    )
    keys, *others = create_geotiff_projection_vlrs(pyproj.CRS(32118))  # New York in metres
    keys.geo_keys.append(GeoKeyEntryStruct(3076, 0, 1, 9003))
    keys.geo_keys_header.number_of_keys += 1
    for heights in (local, cloud(tmp_path / "a.las", xyz / FOOT, classes, vlrs=[keys, *others])):
        assert "is in us-ft; give a CRS in that unit with --crs" in refusal(heights, outlines)
        volume = run(heights, outlines[:1], crs=FEET)["0"].attributes["volume_lod22"]
        assert volume == pytest.approx(buildings["flat-1"].attributes["volume_lod22"], rel=0.01)


@pytest.mark.slow
def test_heights_in_feet_on_a_map_in_metres_give_the_same_buildings(tmp_path, buildings):
    assert_alike(run(raster(tmp_path / "a.tif", Z / 0.3048, units=["ft"])), buildings)


@pytest.mark.slow
def test_every_command_works_in_feet(cli, feet, town, buildings):
    raster("a.tif", Z / FOOT, IN_FEET, FEET)
    raster("dtm.tif", np.full(Z.shape, 3 / FOOT, np.float32), IN_FEET, None)
    box = ",".join(str(value / FOOT) for value in town.houses["hip-1"].outline.bounds)
    for output in ("a.json", "a.obj", "a.glb", "tiles/"):
        result = cli("run", "a.tif", feet, "-o", output, "--bbox", box, "--dtm", "dtm.tif")
        assert result.exit_code == 0
        assert "to be in us-ft; --z-unit" in result.stderr
    model = json.loads(Path("a.json").read_text())
    assert model["metadata"]["referenceSystem"].endswith("/2263")
    assert model["CityObjects"]["hip-1"]["attributes"]["h_ground"] == 3
    outline, solid = (shape.shells[0].xyz for shape in open_model("a.json"))
    gap = shapely.hausdorff_distance(shapely.MultiPoint(outline), shapely.MultiPoint(solid[:4]))
    assert gap < 0.01
    assert outline[0, 2] == solid[:, 2].min() == pytest.approx(3 / FOOT)
    volume = model["CityObjects"]["hip-1"]["attributes"]["volume_lod22"]
    assert trimesh.load_mesh("a.obj").volume == pytest.approx(volume / FOOT**3, rel=1e-3)
    assert trimesh.load_mesh("a.glb").volume == pytest.approx(volume, rel=1e-3)
    assert cli("validate", "tiles/").exit_code == 0
    (row,) = csv.DictReader(io.StringIO(cli("assess", "a.json", "a.tif").stdout))
    assert float(row["rmse"]) == pytest.approx(
        buildings["hip-1"].attributes["rmse_lod22"], abs=0.005
    )


@pytest.mark.slow
def test_cloud_in_feet_with_heights_in_metres_by_its_keys(cli, feet, town, laz):
    xyz, classes = town.scan()
    keys, *others = create_geotiff_projection_vlrs(pyproj.CRS(FEET))
    keys.geo_keys.append(GeoKeyEntryStruct(4099, 0, 1, 9001))
    keys.geo_keys_header.number_of_keys += 1
    path = cloud("a.las", xyz / (FOOT, FOOT, 1), classes, vlrs=[keys, *others])
    assert_alike(run(path, feet), run(laz), volume=0.01)
    assert cli("rasterize", path, "-o", "a.tif").exit_code == 0
    with rasterio.open("a.tif") as dsm:
        assert dsm.res[0] == pytest.approx(0.5 / FOOT)
        assert dsm.units == ("m",)
