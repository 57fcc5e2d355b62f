import re
import struct
from pathlib import Path

import copclib
import laspy
import numpy as np
import pytest

import dsmbuild
from dsmbuild.io.clouds.opening import open_clouds
from tests.io.inputs.twins import assert_alike, assert_identical, cloud, refusal, run
from tests.support import FOOTPRINTS, quarters


@pytest.fixture(scope="module")
def scan(town):
    return town.scan()


@pytest.fixture(scope="module")
def expected(laz):
    return run(laz)


def patched(path, place, data):
    with open(path, "r+b") as file:
        file.seek(place)
        file.write(data)
    return path


@pytest.mark.parametrize(
    ("name", "version", "point_format"),
    [
        ("a.las", "1.1", 1),
        ("a.LAS", "1.2", 3),
        ("a.LAZ", "1.3", 1),
        ("a.las", "1.4", 6),
        ("a.laz", "1.4", 8),
    ],
)
def test_every_version_gives_identical_buildings(
    tmp_path, scan, expected, name, version, point_format
):
    assert_identical(run(cloud(tmp_path / name, *scan, version, point_format)), expected)


def test_version_1_0_gives_identical_buildings(tmp_path, scan, expected):
    data = bytearray(Path(cloud(tmp_path / "a.las", *scan, "1.1", 1)).read_bytes())
    # Set the minor version, and insert the signature that precedes the points in LAS 1.0.
    data[25] = 0
    data[96:100] = struct.pack("<I", 229)
    data[227:227] = b"\xdd\xcc"
    (tmp_path / "a.las").write_bytes(data)
    assert_identical(run(tmp_path / "a.las"), expected)


def test_copc_gives_the_same_buildings(tmp_path, scan, expected):
    source = laspy.read(cloud(tmp_path / "a.las", *scan, "1.4", 6))
    config = copclib.CopcConfigWriter(6, tuple(source.header.scales), tuple(source.header.offsets))
    config.las_header.min = tuple(source.header.mins)
    config.las_header.max = tuple(source.header.maxs)
    path = str(tmp_path / "a.copc.laz")
    writer = copclib.FileWriter(path, config)
    keys = [(0, 0, 0, 0), (1, 0, 0, 0), (1, 1, 0, 0)]
    for key, part in zip(keys, np.split(source.points.array, [7000, 90_000])):
        data = copclib.VectorChar(np.frombuffer(part.tobytes(), np.int8))
        writer.AddNode(copclib.VoxelKey(*key), data)
    writer.Close()
    assert_identical(run(path), expected)


def test_folder_with_a_tile_without_points_gives_identical_buildings(tmp_path, laz, expected):
    quarters(laz, tmp_path)
    cloud(tmp_path / "none.laz", np.zeros((0, 3)), np.zeros(0, np.uint8))
    assert_identical(run(tmp_path), expected)


@pytest.mark.parametrize(("version", "point_format"), [("1.2", 1), ("1.4", 6)])
def test_noise_and_withheld_points_are_left_out(tmp_path, scan, expected, version, point_format):
    xyz, classes = scan
    kinds = np.arange(30_000) % 3
    junk = xyz[:30_000] + np.array([0, 0, 25])
    junk_classes = np.array([7, 18, 6], np.uint8)[kinds]
    withheld = np.concatenate([np.zeros(len(xyz), bool), kinds == 2])
    path = cloud(
        tmp_path / "a.laz",
        np.vstack([xyz, junk]),
        np.hstack([classes, junk_classes]),
        version,
        point_format,
        withheld=withheld,
    )
    assert_identical(run(path), expected)


@pytest.mark.parametrize(
    "codes", [{6: 1}, {1: 0, 2: 0, 6: 0}], ids=["no building class", "no classes"]
)
def test_cloud_without_classes_gives_the_same_buildings(tmp_path, scan, expected, codes, caplog):
    classes = np.array([codes.get(code, code) for code in range(7)], np.uint8)[scan[1]]
    assert_alike(
        run(cloud(tmp_path / "a.laz", scan[0], classes)), expected, volume=0.03, other_roofs=1
    )
    assert "--building-classes" in caplog.text
    assert ("--dtm" in caplog.text) == (2 in codes)


def test_roof_that_is_mostly_left_unclassed_is_made_from_all_points(tmp_path, town, scan, expected):
    xyz, classes = scan
    left = town.houses["hip-1"].outline.bounds[0]
    is_unclassed = (classes == 6) & (xyz[:, 0] > left + 3)
    path = cloud(tmp_path / "a.laz", xyz, np.where(is_unclassed, 1, classes).astype(np.uint8))
    assert_alike(run(path, where="id = 'hip-1'"), {"hip-1": expected["hip-1"]}, volume=0.02)


@pytest.mark.slow
def test_other_class_codes_are_given_by_option(cli, scan, expected):
    cloud("a.laz", scan[0], np.array([0, 6, 208, 0, 0, 0, 7], np.uint8)[scan[1]], "1.4", 6)
    assert_identical(run("a.laz", building_classes=[7], ground_classes=[208]), expected)
    flags = "--building-classes", "7", "--ground-classes", "208", "--where", "id = 'hip-1'"
    assert cli("run", "a.laz", FOOTPRINTS, "-o", "out/", *flags).exit_code == 0
    resumed = cli("run", "a.laz", FOOTPRINTS, "-o", "out/", "--resume", *flags[2:])
    assert "classes was" in resumed.stderr
    assert ",true" in cli("assess", "out/", "a.laz", *flags[:2]).stdout
    assert cli("run", "a.laz", FOOTPRINTS, "--ignore-classes", "7", *flags).exit_code == 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("density", "volume", "other_roofs"), [(1, 0.05, 8), (4, 0.02, 1), (100, 0.02, 0)]
)
def test_any_density_gives_the_same_buildings(
    tmp_path, town, expected, density, volume, other_roofs
):
    found = run(cloud(tmp_path / "a.las", *town.scan(density=density)))
    assert_alike(found, expected, volume=volume, other_roofs=other_roofs)


def test_stray_points_far_off_change_nothing_and_take_no_memory(cli, scan, expected):
    strays = scan[0][:2] + np.array([[1e6, 1e6, 0], [0, 0, 1e6]])
    path = cloud("a.laz", np.vstack([scan[0], strays]), np.append(scan[1], [6, 6]).astype(np.uint8))
    assert_identical(run(path), expected)
    result = cli("rasterize", path, "-o", "a.tif")
    assert result.exit_code == 1
    assert "limit is 500,000,000" in result.stderr
    assert "--bbox" in result.stderr


def test_header_with_a_wrong_extent_is_not_believed(tmp_path, scan, expected):
    assert_identical(run(patched(cloud(tmp_path / "a.las", *scan), 179, bytes(48))), expected)


def test_all_damaged_files_are_named_before_any_is_decompressed(tmp_path, scan):
    few = scan[0][:60_000], scan[1][:60_000]
    kept_bytes = {
        "a.laz": 0,
        "b.laz": -5000,
        "c.las": -20,
        "d.laz": 100,
        "e.laz": None,
        "f.laz": -3,
    }
    for name, kept in kept_bytes.items():
        path = Path(cloud(tmp_path / name, *few))
        path.write_bytes(path.read_bytes()[:kept])
    patched(cloud(tmp_path / "g.las", *few), 107, struct.pack("<I", 30_000))
    with pytest.raises(dsmbuild.InputError) as caught:
        open_clouds(sorted(map(str, tmp_path.iterdir())))
    assert re.findall(r"/(\w)\.la[sz]: ", str(caught.value)) == list("abcdfg")


def test_remote_cloud_is_refused_as_such():
    assert "must be a local file" in refusal("/vsizip/a.zip/a.laz", FOOTPRINTS)
