"""A file appears whole, without what belonged to the one before it, or the command fails."""

import os
import sqlite3
import sys
from contextlib import closing, contextmanager
from pathlib import Path

import pyogrio
import pytest
import rasterio

import dsmbuild
from dsmbuild.io import publish
from tests.support import AREA, FOOTPRINTS, contents

VECTORS = ["a.geojson", "a.geojsonl", "a.fgb", "a.csv", "a.shp", "a.dxf", "a.gpkg", "a.gml"]


@contextmanager
def file_limit(size):
    """Limit the size of files, which fails a write as a full disk does."""
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def assert_whole_or_an_error(write, path):
    write(path)
    whole = contents(path.parent)
    largest = max(map(len, whole.values()))
    for limit in (largest // 3, largest - 40, largest - 1):
        with file_limit(limit), pytest.raises(dsmbuild.OutputError, match="disk"):
            write(path)
        assert contents(path.parent) == whole
        assert len(os.listdir(path.parent)) == len(whole)


@pytest.mark.parametrize("name", VECTORS)
def test_a_full_disk_publishes_no_cut_layer(tmp_path, name):
    def write(path):
        dsmbuild.write_lines(
            AREA, FOOTPRINTS, path, where="kind IN ('hip', 'terrace')", overwrite=True
        )

    assert_whole_or_an_error(write, tmp_path / name)


@pytest.mark.parametrize("name", ["a.tif", "a.asc", "a.img", "a.xyz", "a.bil"])
def test_a_full_disk_publishes_no_cut_raster(tmp_path, name):
    assert_whole_or_an_error(
        lambda path: dsmbuild.filter_raster("smooth", AREA, path, overwrite=True), tmp_path / name
    )


@pytest.mark.parametrize("name", ["a.gpkg", "a.tif", "a.glb", "a.gml", "a.csv", "a.ply"])
def test_a_full_disk_publishes_no_cut_model(tmp_path, buildings, name):
    assert_whole_or_an_error(
        lambda path: dsmbuild.write(buildings.values(), path, overwrite=True), tmp_path / name
    )


def test_a_geopackage_that_is_open_elsewhere_is_replaced_whole(tmp_path, buildings):
    path = tmp_path / "a.gpkg"
    dsmbuild.write(buildings.values(), path)
    with closing(sqlite3.connect(path)) as viewer:
        viewer.executescript("PRAGMA journal_mode=WAL; CREATE TABLE styles AS SELECT * FROM roofs")
        assert os.path.getsize(f"{path}-wal")
        dsmbuild.write([buildings["hip-1"]], path, overwrite=True)
        assert os.listdir(tmp_path) == ["a.gpkg"]
        assert pyogrio.read_info(path, "buildings")["features"] == 1


@pytest.mark.parametrize("output", ["a.tif", "tiles/"])
def test_overviews_and_statistics_go_with_the_old_raster(tmp_path, buildings, output):
    dsmbuild.write(buildings.values(), f"{tmp_path}/{output}", format="GTiff")
    (path,) = tmp_path.rglob("*.tif")
    for ending in (".ovr", ".aux.xml"):
        Path(f"{path}{ending}").write_text("old")
    dsmbuild.write([buildings["hip-1"]], f"{tmp_path}/{output}", format="GTiff", overwrite=True)
    assert not list(tmp_path.rglob("*.tif.*"))


@pytest.mark.slow
def test_a_shapefile_loses_its_old_index_and_crs(tmp_path):
    path = tmp_path / "a.shp"
    dsmbuild.detect_footprints(AREA, path)
    (tmp_path / "a.qix").write_text("old")
    with rasterio.open(AREA) as dsm:
        dsmbuild.detect_footprints((dsm.read(1, masked=True), dsm.transform), path, overwrite=True)
    assert sorted(os.listdir(tmp_path)) == ["a.cpg", "a.dbf", "a.shp", "a.shx"]


@pytest.mark.slow
def test_a_file_that_windows_holds_open_stays_whole_with_its_parts(tmp_path, monkeypatch):
    path = tmp_path / "a.shp"
    dsmbuild.detect_footprints(AREA, path)
    before = contents(tmp_path)

    def replace(source, target, rename=os.replace):
        if os.fspath(path) in (source, target):
            raise PermissionError(13, "The process cannot access the file")
        rename(source, target)

    monkeypatch.setattr(os, "replace", replace)
    monkeypatch.setattr(publish, "RENAME_PAUSES", (0,))
    with pytest.raises(dsmbuild.OutputError, match="close it in other programs"):
        dsmbuild.detect_footprints(AREA, path, overwrite=True, split=True)
    assert contents(tmp_path) == before
    assert len(os.listdir(tmp_path)) == len(before)


@pytest.mark.parametrize("name", ["con.city.json", "NUL", "aux.gpkg", "10:30.json", "com1/"])
def test_names_that_windows_reserves_are_refused_there(tmp_path, monkeypatch, buildings, name):
    monkeypatch.setattr(sys, "platform", "win32")
    with pytest.raises(dsmbuild.OutputError, match="Windows does not allow this name"):
        dsmbuild.write(buildings.values(), f"{tmp_path}/{name}", format="CityJSON")


def test_a_drive_without_file_numbers_tells_its_files_apart(tmp_path, monkeypatch, buildings):
    def stat(path, *arguments, real=os.stat, **options):
        found = real(path, *arguments, **options)
        return os.stat_result((found[0], 0, *found[2:]))

    path = tmp_path / "a.json"
    dsmbuild.write(buildings.values(), path)
    monkeypatch.setattr(os, "stat", stat)
    assert dsmbuild.write([buildings["hip-1"]], path, overwrite=True, inputs=[AREA]).buildings == 1
    with pytest.raises(dsmbuild.OutputError, match="is also an input"):
        dsmbuild.write([], path, overwrite=True, inputs=[path])


def test_a_drawing_that_lost_its_entities_is_not_published(cli, monkeypatch):
    """On a full disk, GDAL drops the entities of a DXF and still ends the file properly."""
    write = pyogrio.raw.write

    def write_three_shapes(path, geometry, **options):
        return write(path, geometry=geometry[:3], **options)

    monkeypatch.setattr(pyogrio.raw, "write", write_three_shapes)
    result = cli("detect", AREA, "-o", "a.dxf")
    assert "not written whole" in result.stderr
    assert not os.listdir()
