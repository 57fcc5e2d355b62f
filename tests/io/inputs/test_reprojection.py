import json
import subprocess
from pathlib import Path

import laspy
import numpy as np
import pyproj
import pytest
import rasterio
import shapely
from rasterio import Affine

import dsmbuild
from tests.io.inputs.twins import OUTLINES, TRANSFORM, Z, assert_alike, cloud, raster, refusal, run
from tests.support import AREA, FOOTPRINTS, program, roofs, slopes

FOOT = 1200 / 3937


def survey(path, code, transform, shape, height):
    """Write a raster in any CRS, whose cells hold `height(x, y)` of their centres."""
    cols, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    x, y = transform.c + transform.a * cols, transform.f + transform.e * rows
    return raster(path, height(x, y).astype(np.float32), transform, f"EPSG:{code}")


@pytest.mark.parametrize(
    ("lon", "lat", "zone"),
    [(7.9, 47.0, 32632), (-70.6, -33.4, 32719), (24.1, 66.5, 32635), (180.0004, -16.8, 32701)],
)
def test_degrees_keep_steps_sharp_and_slopes_flat_anywhere(tmp_path, caplog, lon, lat, zone):
    to_utm = pyproj.Transformer.from_crs(4326, zone, always_xy=True).transform
    east, north = to_utm(lon, lat)

    def house(lons, lats):
        x, y = np.subtract(to_utm(lons, lats), np.array([east, north])[:, None, None])
        is_inside = (abs(y) < 5) & (abs(x) < 12)
        gable_and_annex = np.where(x < 4, 9 - 0.7 * abs(y), 3)
        return np.where(is_inside, gable_and_annex, 0) + 400

    cell = 4e-6
    transform = Affine(cell, 0, lon - 200 * cell, 0, -cell, lat + 100 * cell)
    path = survey(tmp_path / "a.tif", 4326, transform, (200, 400), house)
    outline = shapely.box(east - 12, north - 5, east + 12, north + 5)
    back = pyproj.Transformer.from_crs(zone, 4326, always_xy=True).transform
    (building,) = dsmbuild.reconstruct(path, [shapely.transform(outline, back, interleaved=False)])
    assert f"is in degrees: reprojecting it to EPSG:{zone}" in caplog.text
    assert building.crs == f"EPSG:{zone}"
    assert building.attributes["h_ground"] == 400
    assert slopes(building) == pytest.approx([0, 35, 35], abs=0.3)
    assert building.attributes["volume_lod22"] == pytest.approx(160 * 7.25 + 80 * 3, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("code", [4326, 3857])
def test_the_sample_in_degrees_or_mercator_is_built_and_assessed(cli, buildings, code):
    warp = [program("gdalwarp"), "-q", "-t_srs", f"EPSG:{code}", "-ts", "620", "512"]
    subprocess.run([*warp, AREA, "dsm.tif"], check=True)
    found = run("dsm.tif")
    assert_alike(found, buildings, volume=0.03, other_roofs=4)
    assert found["hip-1"].crs == "EPSG:32631"
    assert cli("run", "dsm.tif", FOOTPRINTS, "-o", "one.jsonl", "-j1").exit_code == 0
    result = cli("run", "dsm.tif", FOOTPRINTS, "-o", "many.jsonl", "-j2", "--tile-size", 3)
    assert result.exit_code == 0
    assert Path("one.jsonl").read_bytes() == Path("many.jsonl").read_bytes()
    assert np.median([fit.rmse for fit in dsmbuild.assess("one.jsonl", "dsm.tif")]) < 0.15
    assert cli("smooth", "dsm.tif", "-o", "smooth.tif").exit_code == 0
    with rasterio.open("smooth.tif") as smoothed:
        assert smoothed.crs.to_epsg() == 32631
        assert smoothed.res[0] == smoothed.res[1]


def test_to_crs_takes_the_dtm_and_the_box_along(cli, town, buildings):
    raster("dtm.tif", np.full(Z.shape, 2.5, np.float32), crs=None)
    box = ",".join(map(str, town.houses["hip-1"].outline.bounds))
    options = ["--to-crs", "EPSG:25831", "--dtm", "dtm.tif", "--bbox", box]
    result = cli("run", AREA, FOOTPRINTS, *options, "-o", "a.json")
    assert result.exit_code == 0, result.stderr
    (hip,) = dsmbuild.read("a.json")
    assert hip.id == "hip-1"
    assert hip.crs == "EPSG:25831"
    assert hip.attributes["h_ground"] == 2.5
    assert len(roofs(hip)) == 4
    assert hip.attributes["h_roof_max"] == pytest.approx(
        buildings["hip-1"].attributes["h_roof_max"], abs=0.05
    )


def test_to_crs_converts_feet_to_metres(tmp_path, buildings):
    in_feet = pyproj.CRS(28992).to_json_dict()
    del in_feet["id"]
    for axis in in_feet["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": "US survey foot", "conversion_factor": FOOT}
    transform = Affine(*(term / FOOT for term in TRANSFORM[:6]))
    path = raster(tmp_path / "a.tif", Z / FOOT, transform, pyproj.CRS(json.dumps(in_feet)).to_wkt())
    found = run(path, to_crs="EPSG:28992")
    assert_alike(found, buildings, volume=0.005)
    assert found["hip-1"].units == (1, 1)


@pytest.mark.slow
def test_a_cloud_in_degrees_is_reprojected(tmp_path, town, laz):
    xyz, classes = town.scan()
    points = laspy.create(point_format=6, file_version="1.4")
    points.header.scales = [1e-8, 1e-8, 1e-3]
    points.header.offsets = [4, 52, 0]
    points.header.add_crs(pyproj.CRS(4326))
    to_degrees = pyproj.Transformer.from_crs(28992, 4326, always_xy=True)
    points.x, points.y = to_degrees.transform(xyz[:, 0], xyz[:, 1])
    points.z = xyz[:, 2]
    points.classification = classes
    points.write(tmp_path / "a.las")
    assert_alike(run(tmp_path / "a.las"), run(laz), volume=0.01, other_roofs=1)
    plain = cloud(tmp_path / "b.las", xyz, classes)
    assert run(plain, to_crs="EPSG:32631")["hip-1"].crs == "EPSG:32631"


@pytest.mark.slow
def test_detect_writes_in_the_chosen_crs(cli):
    assert cli("detect", AREA, "--to-crs", "EPSG:32631", "-o", "a.geojson").exit_code == 0
    layer = json.loads(Path("a.geojson").read_text())
    assert layer["crs"]["properties"]["name"].endswith("32631")
    assert len(layer["features"]) == 16


def test_a_crs_that_cannot_be_worked_in_is_refused(tmp_path):
    message = refusal(AREA, FOOTPRINTS, to_crs="EPSG:4326")
    assert "is in degrees, so buildings cannot be made in it" in message
    assert "such as EPSG:32631" in refusal(AREA, FOOTPRINTS, to_crs="EPSG:3857")
    assert "no known CRS" in refusal(AREA, FOOTPRINTS, to_crs="nowhere")
    without_crs = raster(tmp_path / "a.tif", crs=None)
    assert "state it with --crs" in refusal(without_crs, list(OUTLINES), to_crs="EPSG:32631")
    with_datum = raster(tmp_path / "b.tif", crs="EPSG:7415")
    assert "are not converted to" in refusal(with_datum, FOOTPRINTS, to_crs="EPSG:25832+7837")
