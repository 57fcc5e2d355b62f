import io
import os
from dataclasses import replace

import laspy
import numpy as np
import pytest
import shapely
from pyproj import CRS

import dsmbuild
from dsmbuild.io.crs import reproject
from tests.label.street import (
    classes_in,
    street,
    write_cloud,
    write_footprints,
    write_raster,
    write_street,
)
from tests.support import contents, shared


@pytest.fixture(scope="module")
def scene():
    return street(density=40, turn=25)


@pytest.fixture
def label(cli, scene, tmp_path):
    """Runs the command on the street. An option that is None is left out."""
    cloud, inputs = write_street(scene, tmp_path)

    def run(*more, cloud=cloud, output="out.laz", **changes):
        options = [f"--{name}={path}" for name, path in (inputs | changes).items() if path]
        return cli("label", cloud, *options, "-o", output, *more)

    return run


@pytest.fixture
def expected(label):
    assert label(output="expected.las").exit_code == 0
    return classes_in("expected.las")


def test_summary_counts_the_classes_and_a_missing_crs_stays_missing(label):
    result = label()
    counts = np.bincount(classes_in("out.laz"))
    assert f"{counts[2]:,} ground, {counts[6]:,} building, {counts[1]:,} other\n" in result.stderr
    assert "taking EPSG:28992" in result.stderr
    assert laspy.read("out.laz").header.parse_crs() is None
    assert label("-q", "--overwrite").output == ""


@pytest.mark.slow
def test_jobs_and_tiles_change_no_byte(label, tmp_path):
    label("-j", 1, output="one.laz")
    label("-j", 2, "--tile-points", 1, output="two.laz")
    assert (tmp_path / "one.laz").read_bytes() == (tmp_path / "two.laz").read_bytes()


def test_cloud_goes_to_standard_output(label, expected):
    assert np.array_equal(
        classes_in(io.BytesIO(label("-f", "LAS", output="-").stdout_bytes)), expected
    )


def test_footprints_in_degrees_are_reprojected_to_the_crs_of_the_rasters(label, scene, expected):
    degrees = reproject(np.array(scene.footprints), CRS("EPSG:28992"), CRS("EPSG:4326"))
    assert (
        "reprojecting"
        in label(footprints=write_footprints("degrees.gpkg", degrees, "EPSG:4326")).stderr
    )
    assert np.mean(classes_in("out.laz") == expected) > 0.999


@pytest.mark.parametrize("source", ["rasters", "dsm", "model"])
def test_feet_give_the_same_classes(label, scene, expected, tmp_path, source):
    (folder := tmp_path / "feet").mkdir()
    cloud, inputs = write_street(scene, folder, "EPSG:2263", 1200 / 3937)
    if source == "model":
        dsmbuild.reconstruct(inputs["dsm"], inputs["footprints"]).write("feet.city.json")
    changes = {
        "dsm": {"dtm": None},
        "model": {"model": "feet.city.json", "dsm": None, "footprints": None},
    }
    assert label(cloud=cloud, **inputs | changes.get(source, {})).exit_code == 0
    assert np.mean(classes_in("out.laz") == expected) > 0.99


@pytest.mark.parametrize("empty", [0, 0.45])
def test_ground_is_found_in_the_dsm_without_a_dtm(label, scene, empty):
    z = np.where(np.random.default_rng(0).random(scene.dsm.z.shape) < empty, np.nan, scene.dsm.z)
    label(dtm=None, dsm=write_raster("speckled.tif", replace(scene.dsm, z=z)))
    assert scene.share(classes := classes_in("out.laz"), "ground", 2) == 1
    assert scene.share(classes, "facade") > 0.99


def test_points_beyond_the_box_and_of_kept_classes_stay_as_they_are(label, scene, expected):
    cloud = laspy.read("street.laz")
    cloud.classification = before = np.where(scene.kinds == "post", 7, 31)
    cloud.write("classed.laz")
    middle = scene.xyz[:, 0].mean().round() + 0.0005
    result = label("--bbox", f"0,0,{middle},999999", "--keep-classes", 7, cloud="classed.laz")
    classes = classes_in("out.laz")
    stays = (scene.xyz[:, 0] > middle) | (before == 7)
    assert np.array_equal(classes[stays], before[stays])
    assert f"{stays.sum():,} unchanged" in result.stderr
    assert np.mean(classes[~stays] == expected[~stays]) > 0.99


def test_parameters_are_applied(label, scene):
    label("--set", "label.reach=0")
    assert scene.share(classes_in("out.laz"), "balcony") < 0.2


def test_cloud_between_the_footprints_gets_its_ground(label, scene):
    result = label(
        footprints=write_footprints(
            "far.gpkg", shapely.transform(scene.footprints, lambda xy: xy + 500)
        )
    )
    assert "no point is building" in result.stderr
    assert set(classes_in("out.laz")) == {1, 2}


def test_terrain_in_another_datum_or_of_part_of_the_area_gets_a_notice(label, scene):
    result = label(dtm=write_raster("high.tif", replace(scene.dtm, z=scene.dtm.z[:, :130] + 43)))
    assert "height datum" in result.stderr
    assert "high.tif covers only part" in result.stderr


@pytest.mark.parametrize(
    ("more", "changes", "status", "message"),
    [
        (["--overwrite"], {"output": "street.laz"}, 1, "is also an input"),
        (["--overwrite", "-f", "las"], {"output": "dtm.tif"}, 1, "is also an input"),
        (["--overwrite", "-f", "las"], {"output": "footprints.gpkg"}, 1, "is also an input"),
        ([], {"output": "empty.laz"}, 1, "already exists"),
        ([], {"output": "out.txt"}, 1, "LAS or LAZ"),
        ([], {"output": "out.copc.laz"}, 1, "COPC cannot be written"),
        ([], {"cloud": "empty.laz"}, 1, "has no points"),
        ([], {"cloud": "short.laz"}, 1, "cut short"),
        ([], {"cloud": "missing.laz"}, 1, "no such file"),
        ([], {"cloud": "dsm.tif"}, 1, "is no LAS or LAZ file"),
        ([], {"cloud": "."}, 1, "one by one"),
        ([], {"dsm": "street.laz"}, 1, "--dsm must be a raster"),
        ([], {"dtm": "utm.tif"}, 1, "does not overlap"),
        ([], {"footprints": "elsewhere.gpkg"}, 1, "does not overlap"),
        ([], {"model": "dsm.tif"}, 1, "dsm.tif"),
        (["--bbox", "0,0,1,1"], {}, 1, "--bbox does not overlap"),
        (["--keep-classes", "0"], {}, 1, "no points were selected"),
        ([], {"footprints": None}, 2, "give --footprints or --model"),
        ([], {"dsm": None}, 2, "give --dsm or --model"),
        ([], {"dsm": None, "dtm": None, "model": "a.city.json"}, 2, "give --dtm"),
    ],
)
def test_bad_input_gets_one_message_and_changes_no_file(
    label, scene, tmp_path, more, changes, status, message
):
    write_cloud("empty.laz", np.zeros((0, 3)))
    write_raster("utm.tif", scene.dtm, "EPSG:25831")
    write_footprints("elsewhere.gpkg", [shapely.box(0, 0, 9, 9)])
    (tmp_path / "short.laz").write_bytes((tmp_path / "street.laz").read_bytes()[:-999])
    before = contents(tmp_path)
    result = label(*more, **changes)
    assert (result.exit_code, result.stderr.count("Error:")) == (
        status,
        1,
    )
    assert message in result.stderr
    assert contents(tmp_path) == before
    assert len(os.listdir()) == len(before)


@pytest.mark.slow
def test_lidar_hd_keeps_its_fields(cli):
    cloud = shared("wild/lidarhd/870000_6618000.subset.postCompletion.laz")
    cli("rasterize", cloud, "-o", "dsm.tif")
    outlines = shared("wild/lidarhd/870000_6618000.subset.postIA.shp")
    assert (
        cli("label", cloud, "--footprints", outlines, "--dsm", "dsm.tif", "-o", "out.laz").exit_code
        == 0
    )
    before = laspy.read(cloud)
    after = laspy.read("out.laz")
    before.classification = after.classification
    assert before.points.array.tobytes() == after.points.array.tobytes()
    assert set(after.classification) == {1, 2, 6}
