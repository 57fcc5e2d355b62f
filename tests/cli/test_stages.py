"""The stage commands, pipes and the report."""

import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyogrio
import pytest
import rasterio
import rasterio.shutil
import shapely
from rasterio import Affine

import dsmbuild
from dsmbuild.model import Grid
from tests.io.inputs.twins import TRANSFORM, Z, raster
from tests.support import AREA, FOOTPRINTS, program, quarters

STAGES = {"ground": (), "smooth": (), "edges": (), "regions": (FOOTPRINTS,)}
X, Y = np.meshgrid(*Grid(Z, TRANSFORM.c, TRANSFORM.f, 0.5).centres())


@pytest.fixture
def stage(cli):
    def run(name, *flags, heights=AREA):
        result = cli(name, heights, *STAGES[name], "-o", "out.tif", "--overwrite", *flags)
        assert result.exit_code == 0, result.stderr
        with rasterio.open("out.tif") as written:
            return written.read(1, masked=True).filled(np.nan)

    return run


@pytest.mark.parametrize("name", STAGES)
def test_raster_keeps_the_grid_the_crs_and_nodata_and_can_be_a_cog(stage, name):
    south_up = Affine(0.5, 0, TRANSFORM.c, 0, 0.5, TRANSFORM.f - len(Z) / 2)
    nodata = float(np.finfo(np.float32).max)
    for z, transform in ((Z, TRANSFORM), (Z[::-1], south_up)):
        source = raster(
            "in.tif", np.nan_to_num(z, nan=nodata), transform, "EPSG:7415", nodata=nodata
        )
        values = stage(name, "-f", "COG", "--co", "compress=LZW", heights=source)
        with rasterio.open("out.tif") as out:
            assert (out.transform, out.crs.to_epsg(), out.nodata) == (transform, 7415, nodata)
            assert {"LAYOUT": "COG", "COMPRESSION": "LZW"}.items() <= out.tags(
                ns="IMAGE_STRUCTURE"
            ).items()
        np.testing.assert_array_equal(np.isnan(values), np.isnan(z))
    assert sorted(os.listdir()) == ["in.tif", "out.tif"]


@pytest.mark.parametrize("name", STAGES)
def test_blocks_and_files_leave_no_seams(stage, name, tmp_path):
    flags = ("--set", "smooth.iterations=5") * (name in ("smooth", "edges"))
    whole = stage(name, *flags)
    quarters(AREA, tmp_path / "tiles")
    np.testing.assert_array_equal(stage(name, *flags, heights="tiles"), whole)


def test_ground_is_the_terrain_also_under_the_houses_and_run_takes_it(stage, town, buildings):
    errors = np.abs(stage("ground") - town.ground(np.dstack([X, Y])))
    assert np.nanpercentile(errors, 99) < 0.15
    (hip,) = dsmbuild.reconstruct(AREA, FOOTPRINTS, dtm="out.tif", where="id = 'hip-1'")
    assert hip.attributes["h_ground"] == pytest.approx(
        buildings["hip-1"].attributes["h_ground"], abs=0.05
    )
    found = dsmbuild.ground_cells(Z, 0.5, corner=(TRANSFORM.c, TRANSFORM.f))
    np.testing.assert_array_equal(~np.isnan(stage("ground", "--no-fill")), found)


def test_ground_climbs_a_hillside_through_many_blocks_but_not_into_its_trees(stage):
    terrain = np.tile(np.arange(600, 0, -1) * 0.2, (60, 1)).astype(
        np.float32
    )  # 1.2 km at 10%, downhill to the east
    z = terrain.copy()
    z[10:50, 40:300] += 15  # a wood
    source = raster("in.tif", z, Affine(2, 0, 155_000, 0, -2, 463_000))
    whole = stage("ground", heights=source)
    np.testing.assert_array_equal(
        np.isnan(stage("ground", "--no-fill", heights=source)), z != terrain
    )
    assert np.abs(whole - terrain).max() < 0.5


def test_ground_is_judged_across_blocks_that_are_empty(stage):
    z = np.full((32, 128), np.nan, np.float32)
    z[:, :32], z[:, 96:] = 8, 0  # a roof, water and a bank
    np.testing.assert_array_equal(
        stage("ground", "--no-fill", heights=raster("in.tif", z)) == 0, z == 0
    )
    assert np.isnan(stage("ground", "--no-fill", heights="in.tif")[:, :32]).all()


@pytest.mark.slow
def test_ground_is_filled_under_a_whole_hall_in_fine_cells(stage):
    z = np.zeros((1000, 1600), np.float32)
    z[100:900, 100:1500] = 20
    filled = stage("ground", heights=raster("in.tif", z, Affine(0.1, 0, 155_000, 0, -0.1, 463_000)))
    assert (filled == 0).all()


def test_smooth_finds_the_noise_of_a_raster_that_is_mostly_empty(stage):
    z = np.full((2000, 2000), np.nan, np.float32)
    z[250:400, 250:400] = np.random.default_rng(0).normal(5, 0.05, (150, 150))
    assert np.nanstd(stage("smooth", heights=raster("in.tif", z))) < 0.025


def test_edges_are_bytes_in_a_format_without_floats(cli, stage):
    assert cli("edges", AREA, "-o", "a.png").exit_code == 0
    with rasterio.open("a.png") as png:
        np.testing.assert_array_equal(png.read(1), np.nan_to_num(stage("edges"), nan=255))


def test_lines_keep_their_geometry_in_a_table_and_a_drawing(cli):
    assert cli("lines", AREA, FOOTPRINTS, "-o", "a.csv").exit_code == 0
    assert "holds no attributes" in cli("lines", AREA, FOOTPRINTS, "-o", "a.dxf").stderr
    table, drawing = (
        shapely.length(shapely.from_wkb(pyogrio.raw.read(name)[2])) for name in ("a.csv", "a.dxf")
    )
    assert len(table) > 20
    assert table == pytest.approx(drawing)


@pytest.mark.slow
def test_dash_is_standard_output_for_stages_and_the_report(cli):
    with (
        rasterio.MemoryFile(cli("ground", AREA, "-o", "-").stdout_bytes) as file,
        file.open() as ground,
    ):
        assert ground.shape == Z.shape
    assert json.loads(cli("lines", AREA, FOOTPRINTS, "-o", "-").stdout)["features"]
    assert (
        json.loads(cli("run", AREA, FOOTPRINTS, "-o", "a.csv", "--report", "-").stdout)["summary"][
            "ok"
        ]
        == 20
    )
    assert os.listdir() == ["a.csv"]


def test_source_of_a_vrt_is_not_overwritten(cli):
    rasterio.shutil.copy(raster("in.tif"), "in.vrt", driver="VRT")
    assert "is also an input" in cli("smooth", "in.vrt", "-o", "in.tif", "--overwrite").stderr


def test_smooth_removes_noise_and_keeps_steps(stage, town):
    smoothed = stage("smooth")
    outline = town.houses["flat-1"].outline
    roof = shapely.contains_xy(outline.buffer(-1), X, Y)
    assert np.nanstd(smoothed[roof]) < 0.5 * np.nanstd(Z[roof])
    assert np.nanmax(np.abs(smoothed - Z)) < 0.15


def test_edges_run_along_the_walls_and_not_along_a_ridge(stage, town):
    edges = stage("edges") == 1
    outline = town.houses["gable-2"].outline
    assert not edges[shapely.contains_xy(outline.buffer(-1), X, Y)].any()
    assert (
        edges[shapely.contains_xy(outline.exterior.buffer(0.75), X, Y)].sum() * 0.5 * 2**0.5
        > outline.length
    )  # at 45°


def test_regions_number_the_roof_planes_and_differ_between_buildings(stage, town):
    regions = stage("regions")
    inside = {
        name: shapely.contains_xy(house.outline, X, Y) & ~np.isnan(Z)
        for name, house in town.houses.items()
    }
    numbers = {name: set(regions[cells].tolist()) for name, cells in inside.items()}
    assert [len(numbers[name]) for name in ("flat-1", "gable-2", "hip-1", "terrace-2")] == [
        1,
        2,
        4,
        3,
    ]
    assert sum(map(len, numbers.values())) == len(set().union(*numbers.values()) - {0})
    assert np.nanmax(regions[~np.any(list(inside.values()), axis=0)]) == 0


@pytest.mark.parametrize("name", ["a.gpkg", "a.geojson", "a.fgb"])
def test_lines_have_their_kind_and_their_angle_before_and_after(cli, name):
    assert cli("lines", AREA, FOOTPRINTS, "-o", name).exit_code == 0
    meta, _, wkb, (ids, kinds, before, after, _) = pyogrio.raw.read(name)
    assert meta["crs"] == "EPSG:7415"
    assert set(kinds) == {"step", "ridge"}
    (step,) = np.flatnonzero(ids == "stepped-1")  # that house is turned by 75°
    assert kinds[step] == "step"
    assert after[step] == pytest.approx(105, abs=0.02)
    assert 0 < abs(before[step] - 105) < 5
    (x1, y1), (x2, y2) = shapely.from_wkb(wkb[step]).coords
    assert np.degrees(np.arctan2(x2 - x1, y2 - y1)) % 180 == pytest.approx(after[step], abs=0.01)
    assert (before == after)[kinds == "ridge"].all()
    assert np.abs((before - after + 90) % 180 - 90).max() <= 30


def test_formats_of_several_files_are_written_whole_and_replace_nothing(cli):
    assert (
        cli("lines", AREA, FOOTPRINTS, "-o", "a.shp").exit_code
        == cli("smooth", AREA, "-o", "b.asc").exit_code
        == 0
    )
    assert {"a.shp", "a.dbf", "a.shx", "a.prj", "b.asc", "b.prj"} <= set(os.listdir())
    assert "b.prj: already exists" in cli("lines", AREA, FOOTPRINTS, "-o", "b.shp").stderr
    assert not Path("b.dbf").exists()


@pytest.mark.parametrize(
    ("arguments", "code", "message"),
    [
        (("smooth", AREA, "-o", "a.tif", "-f", "JPG2"), 1, "no raster format"),
        (("smooth", AREA, "-o", "a.png"), 1, "could not be written"),
        (("smooth", AREA, "-o", "a.vrt"), 1, "does not hold its own cells"),
        (("smooth", AREA, "-o", "-", "-f", "AAIGrid"), 1, "several files"),
        (("lines", AREA, FOOTPRINTS, "-o", "a.xlsx"), 1, "holds geometry"),
        (("smooth", AREA, "-o", "a.tif", "--co", "COMPRES=LZW"), 0, "COMPRES"),
        (("edges", "LAZ", "-o", "a.tif"), 1, "dsmbuild rasterize"),
        (("lines", AREA, FOOTPRINTS, "-o", "a.what"), 1, "format is not known"),
        (("edges", AREA, "-o", "a.tif", "--set", "edges.jmp=1"), 2, "edges.jump"),
    ],
)
def test_mistakes_are_named(cli, laz, arguments, code, message):
    result = cli(*(laz if each == "LAZ" else each for each in arguments))
    assert result.exit_code == code
    assert message in result.stderr
    assert len(os.listdir()) == (code == 0)


def test_report_has_the_summary_and_the_parameters(cli):
    flags = (
        "-o",
        "a.json",
        "--report",
        "r.json",
        "--set",
        "repair.rounds=1",
        "--block-if",
        "kind=hip",
    )
    assert cli("run", AREA, FOOTPRINTS, *flags, "--strict").exit_code == 1
    report = json.loads(Path("r.json").read_text())
    assert {"buildings": 20, "ok": 18, "block": 2}.items() <= report["summary"].items()
    assert report["summary"]["reasons"] == {"block: a block was asked for by kind=hip": 2}
    assert report["parameters"]["repair"] == {"rounds": 1, "dictionary": False}
    assert report["parameters"]["smooth"]["k"] == 0.25
    assert (report["options"]["lod"], report["format"], report["crs"]) == (
        "2.2",
        "CityJSON",
        "EPSG:7415",
    )
    assert (
        "r.json: already exists"
        in cli("run", AREA, FOOTPRINTS, "-o", "b.json", "--report", "r.json").stderr
    )


def shell(script, folder):
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    command = [program("bash"), "-eo", "pipefail", "-c", script, "-", AREA, FOOTPRINTS]
    return subprocess.run(
        command, cwd=folder, env=os.environ | {"PATH": path}, capture_output=True, text=True
    )


@pytest.mark.slow
def test_standard_output_gets_the_sequence_and_a_closed_pipe_ends_quietly(cli, tmp_path):
    cli("run", AREA, FOOTPRINTS, "-o", "a.jsonl")
    assert cli("run", AREA, FOOTPRINTS, "-o", "-").stdout_bytes == Path("a.jsonl").read_bytes()
    result = shell(
        'dsmbuild run "$1" "$2" -o - | true; dsmbuild run "$1" "$2" -o - -f csv | true', tmp_path
    )
    assert (result.returncode, result.stderr) == (0, "")


@pytest.mark.slow
def test_chain_with_gdals_tools(tmp_path):
    program("gdalwarp"), quarters(AREA, tmp_path)
    script = """
        gdalbuildvrt -q all.vrt quarter-*.tif
        gdalwarp -q -te 154980 462980 155045 463015 all.vrt part.tif
        dsmbuild ground -q part.tif -o dtm.tif -f COG
        dsmbuild run -q part.tif "$2" --dtm dtm.tif -o - | dsmbuild convert -q - -o town.gpkg
        ogrinfo -q town.gpkg -sql "SELECT id, round(slope) AS slope FROM roofs ORDER BY id"
    """
    result = shell(script, tmp_path)
    assert (result.returncode, result.stderr) == (0, "")
    assert [line.partition(" = ")[2] for line in result.stdout.splitlines() if " = " in line] == [
        "flat-1",
        "0",
        "shed-1",
        "15",
    ]
