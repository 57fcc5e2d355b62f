from pathlib import Path

import numpy as np
import pytest
import trimesh
from rasterio.features import rasterize

import dsmbuild
from tests.io.inputs.twins import OUTLINES, TRANSFORM, Z, assert_alike, cloud, raster, refusal, run
from tests.support import AREA, FOOTPRINTS


@pytest.fixture(scope="module")
def unclassified(town, tmp_path_factory):
    xyz, classes = town.scan()
    return run(cloud(tmp_path_factory.mktemp("cloud") / "a.las", xyz, np.zeros_like(classes)))


def ply(path, columns, encoding):
    """Write a PLY file. `columns` has the PLY type, NumPy type and values of each property."""
    count = len(columns["x"][2])
    properties = "".join(f"property {kind} {name}\n" for name, (kind, _, _) in columns.items())
    header = f"ply\nformat {encoding} 1.0\ncomment a test\nelement vertex {count}\n"
    header += f"{properties}end_header\n"
    records = np.rec.fromarrays([values.astype(dtype) for _, dtype, values in columns.values()])
    with open(path, "wb") as out:
        out.write(header.encode())
        if encoding == "ascii":
            np.savetxt(out, records, "%s")
        else:
            out.write(records.tobytes())
    return str(path)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("encoding", "order"),
    [("binary_little_endian", "<"), ("binary_big_endian", ">"), ("ascii", "<")],
)
def test_ply_with_classes_gives_the_buildings_of_laz(tmp_path, town, laz, encoding, order):
    xyz, classes = town.scan()
    columns = {"red": ("uchar", "u1", classes)}
    columns |= {
        name: ("double", f"{order}f8", xyz[:, axis].round(3)) for axis, name in enumerate("xyz")
    }
    columns["scalar_Classification"] = "float", f"{order}f4", classes
    assert_alike(run(ply(tmp_path / "a.ply", columns, encoding)), run(laz))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "header", "line", "encoding"),
    [
        ("a.xyz", "", "{} {} {} 120 130 90\n", "utf-8"),
        ("a.txt", "//X,Y,Z\r\n", "{},{},{}\r\n", "utf-8-sig"),
        ("a.pts", "123456\n", "{}\t{}\t{}\n", "utf-16"),
        ("a.xyz", "x;y;z\n", "{};{};{}\n", "decimal comma"),
    ],
)
def test_loose_points_in_text_give_the_buildings_of_las(
    tmp_path, town, unclassified, name, header, line, encoding
):
    points = [*town.scan()[0].round(3).tolist(), (0, 0, 0)]
    text = header + "".join(line.format(*point) for point in points)
    data = text.replace(".", ",").encode() if encoding == "decimal comma" else text.encode(encoding)
    (tmp_path / name).write_bytes(data)
    assert_alike(run(tmp_path / name), unclassified)


@pytest.mark.slow
def test_single_precision_gets_a_notice_and_a_cut_file_an_error(tmp_path, town, caplog):
    xyz = town.scan()[0] + (0, 5_000_000, 0)
    columns = {name: ("float", "<f4", xyz[:, axis]) for axis, name in enumerate("xyz")}
    path = ply(tmp_path / "a.ply", columns, "binary_little_endian")
    assert "does not overlap" in refusal(path, FOOTPRINTS)
    assert "32-bit floats, which rounds them to 0.5 m" in caplog.text
    Path(path).write_bytes(Path(path).read_bytes()[:-120])
    assert "is cut short by 10 points" in refusal(path, FOOTPRINTS)


def test_ply_from_another_writer_is_rasterized(tmp_path):
    trimesh.PointCloud([(0.2, 0.2, 1), (0.7, 0.2, 2), (0.7, 0.3, 5)]).export(tmp_path / "a.ply")
    assert dsmbuild.rasterize(tmp_path / "a.ply", tmp_path / "a.tif").z.tolist() == [[1, 5]]


@pytest.mark.parametrize(
    "text", ["", "ply\n", "ply\nformat ascii 1.0\nelement face 1\nend_header\n", "solid\n"]
)
def test_a_damaged_ply_is_named(tmp_path, text):
    (tmp_path / "a.ply").write_text(text)
    assert "a.ply: " in refusal(tmp_path / "a.ply", FOOTPRINTS)


def test_e57_is_named_with_the_command_that_converts_it(cli):
    Path("scan.e57").write_bytes(b"ASTM-E57" + bytes(1016))
    result = cli("run", "scan.e57", FOOTPRINTS)
    assert "is an E57 point cloud; convert it to LAZ first: pdal" in result.stderr


@pytest.mark.parametrize(
    ("name", "driver", "value"),
    [("a.tif", "GTiff", 1), ("a.tif", "GTiff", 255), ("a.png", "PNG", 1)],
)
def test_a_mask_in_the_place_of_footprints_is_named(cli, name, driver, value):
    mask = rasterize(OUTLINES, Z.shape, transform=TRANSFORM, dtype="uint8")
    raster(name, mask * value, driver=driver, nodata=None)
    result = cli("run", AREA, name, "-o", "a.json")
    assert result.exit_code == 1
    assert "building mask" in result.stderr
    assert "gdal_polygonize.py" in result.stderr


def test_a_grey_photo_is_named_and_whole_metres_in_bytes_are_not(tmp_path):
    shades = (np.nan_to_num(Z) * 12 + np.random.default_rng(0).normal(40, 6, Z.shape)).clip(0, 255)
    photo = raster(tmp_path / "a.tif", shades.astype("u1"), nodata=None)
    assert "looks like a grey photo" in refusal(photo, FOOTPRINTS)
    metres = raster(tmp_path / "b.tif", np.nan_to_num(Z, nan=255).round().astype("u1"), nodata=255)
    assert run(metres, list(OUTLINES[:1]))["0"].status == "ok"


@pytest.mark.slow
@pytest.mark.parametrize("code", [6, 0])
@pytest.mark.parametrize("footprints", [[], [FOOTPRINTS]])
def test_a_cloud_of_roofs_alone_is_refused(cli, town, code, footprints):
    xyz, classes = town.scan()
    cloud("roofs.las", xyz[classes == 6], np.full((classes == 6).sum(), code))
    result = cli("run", "roofs.las", *footprints, "-o", "a.json")
    assert result.exit_code == 1
    assert "shows roofs and no ground between them" in result.stderr
    assert not Path("a.json").exists()
    raster("dtm.tif", np.full(Z.shape, 2, np.float32))
    result = cli("run", "roofs.las", *footprints, "--dtm", "dtm.tif", "-o", "a.json")
    assert result.exit_code == 0
    assert " 0 skipped" in result.stderr


def test_a_dsm_that_is_clipped_around_its_buildings_is_not_refused(tmp_path, buildings):
    near = rasterize([outline.buffer(3) for outline in OUTLINES], Z.shape, transform=TRANSFORM) > 0
    clipped = raster(tmp_path / "a.tif", np.where(near, Z + 100, np.nan))
    assert_alike(run(clipped), buildings, lift=100, volume=0.02)
