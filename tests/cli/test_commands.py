"""rasterize, validate and assess"""

import csv
import io
import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import rasterio

import dsmbuild
from dsmbuild.io.clouds import read as cloud
from tests.support import AREA, FOOTPRINTS, shared


def heights(path):
    with rasterio.open(path) as raster:
        return raster.read(1, masked=True).filled(np.nan), raster.profile


def rows(text):
    return {row["id"]: row for row in csv.DictReader(io.StringIO(text))}


def test_rasterize_in_chunks_gives_the_sample_dsm(cli, laz, town, monkeypatch):
    monkeypatch.setattr(cloud, "LAS_CHUNK_POINTS", 30_000)
    box = ",".join(map(str, town.bounds))
    assert (
        cli(
            "rasterize",
            laz,
            "-o",
            "a.tif",
            "--statistic",
            "mean",
            "--bbox",
            box,
            "--crs",
            "EPSG:28992",
        ).exit_code
        == 0
    )
    (z, profile) = heights("a.tif")
    (expected, expected_profile) = heights(AREA)
    assert (profile["crs"], profile["transform"]) == (
        expected_profile["crs"],
        expected_profile["transform"],
    )
    assert (
        np.nanpercentile(np.abs(z - expected), 98) < 0.02
    )  # LAS rounds positions to the millimetre


def test_rasterized_ground_class_is_a_dtm_that_run_takes(cli, laz, buildings):
    result = cli(
        "rasterize", laz, "-o", "dtm.tif", "--classes", "2", "--cell", "1", "--co", "compress=lzw"
    )
    z, profile = heights("dtm.tif")
    assert "has no CRS" in result.stderr
    assert np.nanmax(z) < 11
    assert (profile["transform"].a, profile["compress"]) == (1, "lzw")
    (house,) = dsmbuild.reconstruct(AREA, FOOTPRINTS, dtm="dtm.tif", where="id = 'flat-1'")
    assert house.attributes["h_ground"] == pytest.approx(
        buildings["flat-1"].attributes["h_ground"], abs=0.15
    )


@pytest.mark.parametrize(
    ("flags", "message"),
    [(("--classes", "9"), "no points"), (("--cell", "0.001"), "larger --cell")],
)
def test_rasterize_refuses_what_makes_no_sense(cli, laz, flags, message):
    result = cli("rasterize", laz, "-o", "a.tif", *flags)
    assert (result.exit_code, Path("a.tif").exists()) == (1, False)
    assert message in result.stderr


def test_validate_names_the_broken_solid_and_exits_with_1(cli, buildings):
    dsmbuild.write(buildings.values(), "a.json")
    model = json.loads(Path("a.json").read_text())
    del model["CityObjects"]["hip-1"]["geometry"][3]["boundaries"][0][-1]
    Path("a.json").write_text(json.dumps(model, indent=1))
    result = cli("validate", "a.json")
    assert (result.exit_code, result.stdout) == (1, "hip-1\t2.2\t302 SHELL_NOT_CLOSED\n")
    assert "59 of 60 solids are valid" in result.stderr


@pytest.mark.parametrize(
    "text", ["", "[1]", "{", '{"type": "CityJSON"}', '{"type": "FeatureCollection"}']
)
def test_validate_refuses_what_is_no_cityjson(cli, text):
    Path("a.json").write_text(text)
    result = cli("validate", "a.json")
    assert result.exit_code == 1
    assert result.stderr.startswith("Error: a.json: ")


@pytest.mark.slow
def test_validate_passes_roofers_models(cli):
    result = cli("validate", shared("sites/delft/roofer_from_points.city.jsonl"))
    assert result.exit_code == 0
    assert "160 of 160 solids" in result.stderr


def test_assess_repeats_the_fit_that_run_reports(cli, buildings):
    dsmbuild.write(buildings.values(), "a.jsonl")
    result = cli("assess", "a.jsonl", AREA)
    assert "of 20 accepted" in result.stderr
    for name, row in rows(result.stdout).items():
        attributes = buildings[name].attributes
        assert float(row["rmse"]) == pytest.approx(attributes["rmse_lod22"], abs=0.005)
        assert (row["lod"], row["accepted"]) == ("2.2", str(attributes["accepted"]).lower())


def test_assess_finds_that_blocks_do_not_fit_slopes(cli, buildings, laz):
    dsmbuild.write(buildings.values(), "a.jsonl")
    cli("assess", "a.jsonl", laz, "--lod", "1.2", "-o", "fit.csv")
    fits = rows(Path("fit.csv").read_text())
    assert {name for name, row in fits.items() if row["accepted"] == "true"} == {
        "flat-1",
        "courtyard-1",
    }


def test_assess_keeps_an_id_from_becoming_a_formula(cli, buildings):
    dsmbuild.write([replace(buildings["flat-1"], id='=SUM("a",\rb)')], "a.jsonl")
    assert list(rows(cli("assess", "a.jsonl", AREA).stdout)) == ['\'=SUM("a",\nb)']


@pytest.mark.slow
def test_assess_agrees_with_the_judge_on_roofers_models():
    site = shared("sites/delft")
    fits = dsmbuild.assess(site / "roofer_from_points.city.jsonl", site / "points.laz")
    assert np.median([fit.rmse for fit in fits]) == pytest.approx(0.196, abs=0.01)
    assert np.mean([fit.accepted for fit in fits]) == pytest.approx(0.95, abs=0.02)


def test_assess_against_pairs_buildings_by_their_place_and_compares_volumes(cli, buildings):
    dsmbuild.write(
        [buildings[name] for name in ("hip-1", "flat-1", "terrace-2", "shed-1")], "a.jsonl"
    )
    blocks = [
        replace(b, id=f"x-{b.id}", solids={"1.2": b.solids["1.2"]})
        for b in buildings.values()
        if b.id != "shed-1"
    ]
    dsmbuild.write(blocks, "b.json")
    result = cli("assess", "a.jsonl", AREA, "--against", "b.json")
    found = rows(result.stdout)
    assert [row["other_id"] for row in found.values()] == ["x-hip-1", "x-flat-1", "x-terrace-2", ""]
    assert [(row["other_accepted"], row["same_volume"]) for row in found.values()][:2] == [
        ("false", "false"),
        ("true", "true"),
    ]
    attributes = buildings["hip-1"].attributes
    volumes = float(found["hip-1"]["volume"]), float(found["hip-1"]["other_volume"])
    assert volumes == pytest.approx(
        (attributes["volume_lod22"], attributes["volume_lod12"]), abs=0.05
    )
    assert "16 buildings of b.json are not in a.jsonl" in result.stderr
    assert "1 have the same volume" in result.stderr
