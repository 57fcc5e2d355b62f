import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import pyproj
import pytest
import rasterio
import shapely

from dsmbuild.io.vectors.write import write_footprints
from dsmbuild.model import Footprint
from tests.support import AREA, FOOTPRINTS

ONE = ("--where", "id = 'hip-1'")


def objects(path):
    return json.loads(Path(path).read_text())["CityObjects"]


def test_main_job_writes_beside_the_input_and_sums_up(cli):
    shutil.copy(AREA, "area.tif")
    result = cli("run", "area.tif", FOOTPRINTS)
    assert (result.exit_code, result.stdout) == (0, "")
    assert "20 buildings: 20 ok, 0 simplified, 0 block, 0 skipped" in result.stderr
    assert "accepted" in result.stderr
    assert "Wrote area.city.json in" in result.stderr
    assert len(objects("area.city.json")) == 20
    assert cli("validate", "area.city.json").exit_code == 0


def test_nothing_is_replaced_without_overwrite(cli):
    Path("a.json").write_text("mine")
    refused = cli("run", AREA, FOOTPRINTS, "-o", "a.json", *ONE)
    assert (refused.exit_code, Path("a.json").read_text()) == (1, "mine")
    assert "--overwrite" in refused.stderr
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--overwrite", "-q", *ONE).output == ""
    assert list(objects("a.json")) == ["hip-1"]


def test_input_is_never_replaced(cli):
    shutil.copy(AREA, "area.tif")
    result = cli("run", "area.tif", FOOTPRINTS, "-o", "area.tif", "-f", "obj", "--overwrite")
    assert result.exit_code == 1
    assert "is also an input" in result.stderr


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("none.tif", FOOTPRINTS), "none.tif: no such file"),
        ((AREA, "none.gpkg"), "none.gpkg: no such file"),
        (("none.laz", FOOTPRINTS), "none.laz: no such file"),
        (("junk.tif", FOOTPRINTS), "junk.tif: cannot be read as a raster"),
        (("cut.tif", FOOTPRINTS), "cut.tif: cannot be read as a raster"),
        (("junk.laz", FOOTPRINTS), "junk.laz: cannot be read as a LAS"),
        (("cut.laz", FOOTPRINTS), "cut.laz: cannot be read as a LAS"),
        (("empty.laz", FOOTPRINTS), "empty.laz: the file is empty"),
        ((AREA, "junk.gpkg"), "junk.gpkg: cannot be read as footprints"),
        ((AREA, "far.gpkg"), "does not overlap"),
        (("degrees.tif", FOOTPRINTS), "does not overlap"),
        ((AREA, FOOTPRINTS, "--dtm", "none.tif"), "none.tif: no such file"),
        ((AREA, FOOTPRINTS, "--layer", "roads"), "choose one of footprints"),
        ((AREA, FOOTPRINTS, "--where", "colour = 1"), "check --where"),
        ((AREA, FOOTPRINTS, "--where", "id = 'x'"), "no footprints were selected"),
        ((AREA, FOOTPRINTS, "--bbox", "0,0,1,1"), "lies in --bbox"),
        ((AREA, FOOTPRINTS, "--block-if", "use"), "has no field 'use'"),
        ((AREA, FOOTPRINTS, "--params", "bad.toml"), "did you mean 'smooth.iterations'"),
        ((AREA, FOOTPRINTS, "-o", "no/a.json"), "its folder does not exist"),
        ((AREA, FOOTPRINTS, "-o", "a.xyz"), "the format is not known"),
    ],
)
def test_bad_input_gets_one_clear_message_and_no_output(cli, laz, arguments, message):
    for name in ("junk.tif", "junk.laz", "junk.gpkg"):
        Path(name).write_text("not data" * 99)
    Path("empty.laz").touch()
    Path("cut.tif").write_bytes(Path(AREA).read_bytes()[:50_000])
    Path("cut.laz").write_bytes(Path(laz).read_bytes()[:50_000])
    Path("bad.toml").write_text("[smooth]\niteration = 3")
    write_footprints([Footprint("a", shapely.box(0, 0, 9, 9))], "EPSG:28992", "far.gpkg")
    with rasterio.open(shutil.copy(AREA, "degrees.tif"), "r+") as raster:
        raster.crs = "EPSG:4326"
        raster.transform = rasterio.Affine(1e-5, 0, 5, 0, -1e-5, 52)
    before = sorted(os.listdir())
    result = cli("run", "-o", "a.json", *arguments)
    (error,) = [line for line in result.stderr.splitlines() if not line.startswith("Note: ")]
    assert result.exit_code == 1
    assert error.startswith("Error: ")
    assert message in error
    assert sorted(os.listdir()) == before


@pytest.mark.parametrize(
    "flags",
    [("--lod", "3"), ("--set", "smooth.k=-1"), ("--set", "k"), ("--bbox", "1,2"), ("-j", 0)],
)
def test_bad_usage_exits_with_2(cli, flags):
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.json", *flags).exit_code == 2


def test_point_method_on_a_raster_is_bad_usage(cli):
    result = cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--method", "points")
    assert result.exit_code == 2
    assert "needs LAS or LAZ points" in result.stderr


def test_run_is_not_resumed_by_the_other_method(cli, laz):
    assert cli("run", laz, FOOTPRINTS, "-o", "out/", "--method", "points", *ONE).exit_code == 0
    assert (
        "--method was points" in cli("run", laz, FOOTPRINTS, "-o", "out/", "--resume", *ONE).stderr
    )


def test_strict_exits_with_1_for_a_building_that_is_not_ok_and_still_writes(cli):
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--strict", *ONE).exit_code == 0
    assert (
        cli(
            "run", AREA, FOOTPRINTS, "-o", "b.json", "--strict", "--block-if", "kind=hip", *ONE
        ).exit_code
        == 1
    )
    assert objects("b.json")["hip-1"]["attributes"]["status"] == "block"


def test_set_wins_over_the_parameter_file(cli):
    Path("p.toml").write_bytes(b"\xef\xbb\xbf[partition]\r\nface_price = 1000\r\n")
    cli("run", AREA, FOOTPRINTS, "-o", "a.json", "--params", "p.toml", *ONE)
    cli(
        "run",
        AREA,
        FOOTPRINTS,
        "-o",
        "b.json",
        "--params",
        "p.toml",
        "--set",
        "partition.face_price=1",
        *ONE,
    )
    faces = [
        len(objects(name)["hip-1"]["geometry"][1]["boundaries"][0]) for name in ("a.json", "b.json")
    ]
    assert faces == [6, 9]


def test_bbox_selects_and_lod_lists(cli):
    cli(
        "run",
        AREA,
        FOOTPRINTS,
        "-o",
        "a.json",
        "--bbox",
        "154990,462990,155010,463010",
        "--lod",
        "1.3,1.2",
    )
    ((name, building),) = objects("a.json").items()
    assert (name, [geometry["lod"] for geometry in building["geometry"]]) == (
        "flat-1",
        ["0", "1.2", "1.3"],
    )


@pytest.mark.slow
def test_cloud_without_crs_takes_the_footprints_and_says_so(cli, laz):
    result = cli("run", laz, FOOTPRINTS, "-o", "a.json", *ONE)
    assert result.exit_code == 0
    assert "town.laz has no CRS: taking EPSG:28992 from" in result.stderr


def test_footprints_in_degrees_are_reprojected(cli, town, buildings):
    to_degrees = pyproj.Transformer.from_crs(28992, 4326, always_xy=True).transform
    outline = shapely.transform(town.houses["hip-1"].outline, to_degrees, interleaved=False)
    write_footprints([Footprint("a", outline)], "EPSG:4326", "wgs.gpkg")
    cli("run", AREA, "wgs.gpkg", "-o", "a.json")
    volume = buildings["hip-1"].attributes["volume_lod22"]
    assert objects("a.json")["a"]["attributes"]["volume_lod22"] == pytest.approx(volume, rel=1e-3)


@pytest.mark.slow
def test_output_is_the_same_for_any_number_of_jobs(cli):
    for jobs in (1, 2):
        cli("run", AREA, FOOTPRINTS, "-o", f"{jobs}.jsonl", "-j", jobs)
    assert Path("1.jsonl").read_bytes() == Path("2.jsonl").read_bytes()


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="needs a pseudo-terminal")
def test_terminal_gets_a_progress_bar(tmp_path):
    terminal, end = os.openpty()
    command = [
        sys.executable,
        "-m",
        "dsmbuild",
        "run",
        AREA,
        FOOTPRINTS,
        "-o",
        tmp_path / "a.json",
        *ONE,
    ]
    subprocess.run(command, stderr=end, env=os.environ | {"TERM": "xterm"}, check=True)
    assert b"1 buildings" in (shown := os.read(terminal, 100_000))
    assert b"100%" in shown


def test_help_imports_no_heavy_library():
    heavy = {"numpy", "numba", "rasterio", "shapely"}
    code = f"import sys, dsmbuild.cli; print({heavy} & set(sys.modules))"
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
        == "set()\n"
    )
