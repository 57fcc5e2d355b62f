"""A run into a folder, and resuming it."""

import json
import os
import shutil
from pathlib import Path

import pyogrio
import pytest
import rasterio
import shapely

import dsmbuild
from dsmbuild.io import fingerprint
from dsmbuild.io.vectors.write import write_footprints
from dsmbuild.model import Footprint
from tests.support import AREA, FOOTPRINTS, ROOT, contents

RUN = ("run", AREA, FOOTPRINTS, "-o", "out/")


def tiles():
    return sorted(Path("out").glob("tile_*"))


@pytest.mark.slow
def test_folder_gets_a_file_per_tile_and_an_index(cli, buildings):
    assert "20 buildings: 20 ok" in cli(*RUN, "--tile-size", 6).stderr
    meta, _, shapes, columns = pyogrio.raw.read("out/index.geojson")
    index = dict(zip(meta["fields"], columns))
    assert meta["crs"] == "EPSG:7415"
    assert sorted(index["location"]) == [path.name for path in tiles()]
    found = []
    for name, count, extent in zip(index["location"], index["buildings"], shapely.from_wkb(shapes)):
        found += (ids := list(json.loads(Path("out", name).read_text())["CityObjects"]))
        assert len(ids) == count <= 6
        assert all(extent.covers(buildings[each].outline[0]) for each in ids)
    assert sorted(found) == sorted(buildings)
    assert "20 of 20 solids are valid" in cli("validate", "out").stderr
    assert "20 buildings" in cli("assess", "out", AREA).stderr


@pytest.mark.slow
def test_resume_builds_only_what_is_missing_or_cut_short(cli):
    cli(*RUN, "--tile-size", 6)
    whole = contents("out")
    (gone, cut, *kept) = tiles()
    gone.unlink()
    cut.write_text("{")
    os.remove("out/index.geojson")
    assert "--resume" in cli("validate", "out").stderr
    inodes = [path.stat().st_ino for path in kept]
    result = cli(*RUN, "--resume")
    assert f"{len(kept)} of {len(kept) + 2} tiles are finished" in result.stderr
    assert "20 ok" in result.stderr
    assert contents("out") == whole
    assert [path.stat().st_ino for path in kept] == inodes


@pytest.mark.slow
def test_resume_starts_a_run_that_is_not_there_and_leaves_a_finished_one(cli):
    assert cli(*RUN, "--resume").exit_code == 0
    whole = contents("out")
    assert "1 of 1 tiles are finished" in cli(*RUN, "--resume").stderr
    assert contents("out") == whole


@pytest.mark.slow
@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (("--set", "smooth.k=1"), "smooth.k was 0.25"),
        (("--lod", "all"), "--lod was 2.2"),
        (("-f", "obj"), "--format was CityJSON"),
        (("--tile-size", 5), "--tile-size was 1000"),
        (("--block-if", "kind"), "--block-if was not given"),
        (("--dtm", AREA), "the DTM has changed"),
        (("--where", "kind = 'hip'"), "footprints have changed"),
        (("--overwrite",), "choose one"),
    ],
)
def test_resume_refuses_other_options(cli, flags, message):
    cli(*RUN)
    whole = contents("out")
    result = cli(*RUN, "--resume", *flags)
    assert result.exit_code == 1
    assert message in result.stderr
    assert contents("out") == whole


@pytest.mark.slow
@pytest.mark.parametrize("is_large", [False, True])
def test_resume_follows_moved_heights_and_refuses_changed_ones(cli, monkeypatch, is_large):
    monkeypatch.setattr(fingerprint, "MAX_HASHED_FILE_BYTES", 0 if is_large else 10**9)
    cli(*RUN)
    again = ("run", shutil.copy2(AREA, "moved.tif"), *RUN[2:], "--resume")
    assert cli(*again).exit_code == 0
    with rasterio.open("moved.tif", "r+") as raster:
        raster.write(raster.read() + 1)
    assert "the heights have changed" in cli(*again).stderr


@pytest.mark.slow
def test_earlier_run_is_replaced_only_with_overwrite_and_other_files_stay(cli):
    cli(*RUN, "--tile-size", 3)
    Path("out/notes.txt").write_text("mine")
    refused = cli(*RUN)
    assert refused.exit_code == 1
    assert "--resume" in refused.stderr
    assert "--overwrite" in refused.stderr
    assert cli(*RUN, "--overwrite").exit_code == 0
    assert len(tiles()) == 1
    assert Path("out/notes.txt").read_text() == "mine"


def test_someone_elses_index_is_not_replaced(cli):
    Path("out").mkdir()
    Path("out/index.geojson").write_text("mine")
    assert "already exists" in cli(*RUN).stderr
    assert os.listdir("out") == ["index.geojson"]


def test_only_a_folder_can_be_resumed(cli):
    assert "end -o with a slash" in cli(*RUN[:-1], "a.json", "--resume").stderr


def test_tile_without_a_solid_gets_no_mesh_file(cli, town):
    given = [Footprint("a", town.houses["hip-1"].outline), Footprint("b", None)]
    write_footprints(given, "EPSG:28992", "two.gpkg")
    assert (
        "1 ok, 0 simplified, 0 block, 1 skipped"
        in cli("run", AREA, "two.gpkg", "-o", "out/", "-f", "glb").stderr
    )
    index = json.loads(Path("out/index.geojson").read_text())["features"]
    assert [tile["properties"]["location"] for tile in index] == [tiles()[0].name, None]


def test_run_stored_in_format_1_is_resumed(tmp_path):
    """The fixture is an interrupted run of format 1, with its inputs. Never write it anew."""
    stored = shutil.copytree(ROOT / "tests" / "stored" / "run-1", tmp_path / "run")
    (finished,) = contents(stored / "out").items()
    buildings = dsmbuild.reconstruct(stored / "dsm.asc", stored / "footprints.geojson")
    assert buildings.write(stored / "out", resume=True).ok == 2
    assert finished in contents(stored / "out").items()
    assert len(contents(stored / "out")) == 3
