import struct

import copclib
import laspy
import numpy as np
import pytest
from laspy.vlrs.vlrlist import VLRList
from pyproj import CRS

import dsmbuild
from tests.label.street import classes_in, street, write_cloud


@pytest.fixture(scope="module")
def small():
    return street(density=10)


@pytest.fixture(scope="module")
def label(small):
    inputs = {"footprints": small.footprints, "dsm": small.dsm, "dtm": small.dtm}
    return lambda source, output, **options: dsmbuild.label_cloud(
        source, output, **inputs | options
    )


@pytest.fixture(scope="module")
def expected(small, label, tmp_path_factory):
    folder = tmp_path_factory.mktemp("plain")
    label(write_cloud(folder / "in.las", small.xyz), folder / "out.las")
    return classes_in(folder / "out.las")


def full_cloud(xyz, version, point_format):
    """Return a cloud with noise in every field and flag, extra bytes, a CRS and own records."""
    cloud = laspy.create(point_format=point_format, file_version=version)
    cloud.add_extra_dim(laspy.ExtraBytesParams("echo", "u2"))
    cloud.header.scales = [0.001] * 3
    cloud.header.offsets = np.floor(xyz.min(axis=0))
    cloud.header.add_crs(CRS("EPSG:28992"))
    cloud.header.system_identifier = "scanner"
    cloud.header.file_source_id = 77
    cloud.vlrs.append(laspy.VLR("survey", 1, "notes", b"\xff\x00kept"))
    if version == "1.4":
        cloud.evlrs = VLRList([laspy.VLR("survey", 2, "more", b"long" * 30_000)])
    cloud.x, cloud.y, cloud.z = xyz.T
    raw = cloud.points.array.view(np.uint8).reshape(len(xyz), -1)
    raw[:, 12:] = np.random.default_rng(0).integers(0, 256, raw[:, 12:].shape)
    return cloud


def record_bytes(records):
    return [record.record_data_bytes() for record in records or []]


def assert_only_classes_differ(source, output, classes):
    before = laspy.read(source)
    after = laspy.read(output)
    before.classification = classes
    assert before.points.array.tobytes() == after.points.array.tobytes()
    assert source.read_bytes()[:94] == output.read_bytes()[:94]
    assert before.header.parse_crs() == after.header.parse_crs()
    assert record_bytes(before.vlrs) == record_bytes(after.vlrs)
    assert record_bytes(before.evlrs) == record_bytes(after.evlrs)


@pytest.mark.parametrize(("first", "second"), [("las", "laz"), ("laz", "las"), ("laz", "laz")])
@pytest.mark.parametrize(
    ("version", "point_format"), [("1.1", 0), ("1.2", 3), ("1.3", 5), ("1.4", 1), ("1.4", 8)]
)
def test_all_but_the_classes_is_kept(
    tmp_path, small, label, expected, version, point_format, first, second
):
    source = tmp_path / f"in.{first}"
    output = tmp_path / f"out.{second}"
    full_cloud(small.xyz, version, point_format).write(source)
    label(source, output)
    assert_only_classes_differ(source, output, expected)
    assert laspy.read(output).header.are_points_compressed == (second == "laz")


def test_las_1_0_keeps_its_version_and_the_signature_before_its_points(
    tmp_path, small, label, expected
):
    source = write_cloud(tmp_path / "in.las", small.xyz, "1.1")
    output = tmp_path / "out.las"
    data = bytearray(source.read_bytes())
    # Set the minor version, insert the signature after the header, and move the points' offset.
    data[25] = 0
    data[227:227] = b"\xdd\xcc"
    struct.pack_into("<I", data, 96, 229)
    source.write_bytes(data)
    label(source, tmp_path / "between.laz")
    label(tmp_path / "between.laz", output)
    assert output.read_bytes()[:229] == data[:229]
    assert_only_classes_differ(source, output, expected)


def test_waveforms_stay_where_the_header_points(tmp_path, small, label):
    source = write_cloud(tmp_path / "in.las", small.xyz, "1.3", 4)
    output = tmp_path / "out.laz"
    data = bytearray(source.read_bytes())
    waveforms = struct.pack("<H16sHQ32s", 0, b"LASF_Spec", 65535, 5, b"") + b"waves"
    data[6] |= 2
    struct.pack_into("<Q", data, 227, len(data))
    source.write_bytes(data + waveforms)
    label(source, output)
    written = output.read_bytes()
    (start,) = struct.unpack_from("<Q", written, 227)
    assert written[start:] == waveforms


@pytest.mark.parametrize("channels", [1, 4])
def test_wave_packets_are_compressed_unharmed_or_not_at_all(
    tmp_path, small, label, expected, channels
):
    cloud = full_cloud(small.xyz, "1.4", 9)
    cloud.scanner_channel = np.array(cloud.scanner_channel) % channels
    source = tmp_path / "in.las"
    output = tmp_path / "out.laz"
    cloud.write(source)
    try:
        label(source, output)
    except dsmbuild.OutputError as error:
        assert channels > 1
        assert "write a .las" in str(error)
        assert not output.exists()
        output = tmp_path / "out.las"
        label(source, output)
    assert_only_classes_differ(source, output, expected)


def test_copc_becomes_plain_laz(tmp_path, small, label, expected, caplog):
    cloud = laspy.read(write_cloud(tmp_path / "plain.las", small.xyz, "1.4", 6))
    wkt = CRS("EPSG:28992").to_wkt()
    config = copclib.CopcConfigWriter(
        6, tuple(cloud.header.scales), tuple(cloud.header.offsets), wkt
    )
    config.las_header.min = tuple(cloud.header.mins)
    config.las_header.max = tuple(cloud.header.maxs)
    source = str(tmp_path / "in.copc.laz")
    writer = copclib.FileWriter(source, config)
    for key, part in zip([(0, 0, 0, 0), (1, 0, 0, 0)], np.split(cloud.points.array, [700])):
        writer.AddNode(
            copclib.VoxelKey(*key), copclib.VectorChar(np.frombuffer(part.tobytes(), np.int8))
        )
    writer.Close()
    label(source, tmp_path / "out.laz")
    after = laspy.read(tmp_path / "out.laz")
    cloud.classification = expected
    assert after.points.array.tobytes() == cloud.points.array.tobytes()
    assert after.header.parse_crs().to_epsg() == 28992
    assert "copc" not in [record.user_id for record in (*after.vlrs, *after.evlrs)]
    assert "no index" in caplog.text


def test_classes_find_their_points_across_chunks(tmp_path, small, label, expected, monkeypatch):
    monkeypatch.setattr("dsmbuild.io.clouds.read.LAS_CHUNK_POINTS", 777)
    label(write_cloud(tmp_path / "in.laz", small.xyz), tmp_path / "out.laz", tile_points=500)
    assert np.array_equal(classes_in(tmp_path / "out.laz"), expected)


def test_stray_points_are_other(tmp_path, small, label, expected):
    strays = small.xyz[0] + [[900_000, 0, 0], [-900_000, -900_000, 0], [0, 0, 900_000]]
    label(write_cloud(tmp_path / "in.las", np.vstack([small.xyz, strays])), tmp_path / "out.las")
    classes = classes_in(tmp_path / "out.las")
    assert (classes[-3:] == 1).all()
    assert np.mean(classes[:-3] == expected) > 0.999


def test_one_point_is_a_cloud(tmp_path, small, label):
    cloud = write_cloud(tmp_path / "in.las", small.xyz[small.kinds == "facade"][:1])
    assert label(cloud, tmp_path / "out.laz") == dsmbuild.Labelled(0, 1, 0, 0)
