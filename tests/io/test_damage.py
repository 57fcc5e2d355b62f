"""Damaged input ends in one of our own errors, or is left out and counted."""

import gzip
import json
import re
import shutil
from pathlib import Path

import pytest

import dsmbuild
from dsmbuild.landscape.scheme import read_scheme
from tests.io.inputs.twins import cloud, refusal, vector
from tests.support import AREA, ROOT


@pytest.fixture
def model(cli, buildings):
    dsmbuild.write(buildings.values(), "a.json")
    return json.loads(Path("a.json").read_text())


@pytest.mark.parametrize(
    "scale", [None, "0.001", [None] * 3, ["a"] * 3, [0.001] * 2, [0, 0, 0], [1e400] * 3]
)
def test_a_damaged_scale_is_named(cli, model, scale):
    model["transform"]["scale"] = scale
    Path("a.json").write_text(json.dumps(model))
    for arguments in (
        ("validate",),
        ("convert", "-o", "a.obj"),
        ("assess", AREA),
        ("refine", AREA, "-o", "b.json"),
    ):
        result = cli(arguments[0], "a.json", *arguments[1:])
        assert result.exit_code == 1
        assert "is damaged CityJSON (transform.scale" in result.stderr


def index_beyond_the_vertices(model, hip):
    hip["geometry"][1]["boundaries"] = [[[[0, 1, 10**6]]]]


def number_for_boundaries(model, hip):
    hip["geometry"][1]["boundaries"] = 7


def no_type_and_number_for_parents(model, hip):
    hip.update(parents=5, type=None)


def null_for_object(model, hip):
    model["CityObjects"]["hip-1"] = None


def null_in_vertex(model, hip):
    shell = hip["geometry"][1]["boundaries"][0]
    last_ring = shell[-1][0]
    model["vertices"][last_ring[-1]] = [1, None]


@pytest.mark.parametrize(
    "damage",
    [
        index_beyond_the_vertices,
        number_for_boundaries,
        no_type_and_number_for_parents,
        null_for_object,
        null_in_vertex,
    ],
)
def test_a_damaged_object_is_left_out_and_counted(cli, model, damage):
    damage(model, model["CityObjects"]["hip-1"])
    Path("a.json").write_text(json.dumps(model))
    result = cli("convert", "a.json", "-o", "b.json")
    assert result.exit_code == 0
    assert result.stderr.count("1 damaged objects are left out, such as 'hip-1'") == 1
    assert len(list(dsmbuild.read("b.json"))) == 19
    result = cli("validate", "a.json")
    assert result.exit_code == 1
    assert result.stdout.startswith("hip-1\t\t901")


def test_a_damaged_line_is_left_out_and_a_cut_file_is_named(cli, buildings):
    dsmbuild.write(buildings.values(), "a.jsonl")
    lines = Path("a.jsonl").read_text().splitlines(keepends=True)
    Path("a.jsonl").write_text("".join([*lines[:3], lines[3][:200] + "\n", *lines[4:]]))
    assert len(list(dsmbuild.read("a.jsonl"))) == 19
    assert cli("refine", "a.jsonl", AREA, "-o", "b.jsonl").exit_code == 0
    assert Path("b.jsonl").read_text().splitlines()[3] == lines[3][:200]
    Path("a.jsonl").write_text("".join(lines)[:-50])
    assert "is cut short" in cli("convert", "a.jsonl", "-o", "a.obj").stderr
    assert not Path("a.obj").exists()


@pytest.mark.parametrize("name", ["a.geojsonl", "a.geojsons", "a.csv.gz"])
def test_cut_geojson_lines_are_named(tmp_path, name):
    data = Path(vector(tmp_path / "whole.geojsonl")).read_bytes()
    if name.endswith(".gz"):
        data = gzip.compress(data)
    (tmp_path / name).write_bytes(data[:-90])
    assert re.search(f"{name}: .*(is cut short|file ended before)", refusal(AREA, tmp_path / name))


@pytest.mark.slow
def test_a_missing_class_gets_one_notice(cli, town):
    xyz, classes = town.scan()
    result = cli("run", cloud("a.las", xyz, 0 * classes), "-o", "a.json")
    assert result.stderr.count("no points of the ground class") == 1


@pytest.mark.parametrize(
    "damage",
    [
        {"file": 7},
        {"file": "../a"},
        {"tile": []},
        {"counts": "a"},
        {"counts": {"ok": None}},
        {"bounds": [1]},
    ],
)
def test_a_tile_with_a_damaged_record_is_built_again(tmp_path, damage):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "run-1", tmp_path / "run")
    journal = stored / "out" / ".dsmbuild-run"
    _, header, tile = journal.read_text().splitlines()
    journal.write_text(header + "\n" + json.dumps(json.loads(tile) | damage))
    buildings = dsmbuild.reconstruct(stored / "dsm.asc", stored / "footprints.geojson")
    assert buildings.write(stored / "out", resume=True).ok == 2


@pytest.mark.parametrize("damage", [{"tile_size": "1"}, {"params": None}])
def test_a_journal_with_a_damaged_header_can_only_be_overwritten(tmp_path, damage):
    stored = shutil.copytree(ROOT / "tests" / "stored" / "run-1", tmp_path / "run")
    journal = stored / "out" / ".dsmbuild-run"
    _, header, tile = journal.read_text().splitlines()
    journal.write_text(json.dumps(json.loads(header) | damage) + "\n" + tile)
    buildings = dsmbuild.reconstruct(stored / "dsm.asc", stored / "footprints.geojson")
    with pytest.raises(dsmbuild.OutputError, match="a damaged journal"):
        buildings.write(stored / "out", resume=True)
    assert buildings.write(stored / "out", overwrite=True).ok == 2


def test_references_that_multiply_are_given_up(tmp_path, buildings, caplog):
    path = tmp_path / "a.gml"
    dsmbuild.write([buildings["hip-1"], buildings["flat-1"]], path)
    # Each level refers twice to the next, so the last is reached 2**60 times.
    levels = ""
    for level in range(60):
        link = f'<gml:surfaceMember xlink:href="#s{level + 1}"/>'
        levels += f'<gml:CompositeSurface gml:id="s{level}">{link}{link}</gml:CompositeSurface>'
    levels += '<gml:CompositeSurface gml:id="s60"></gml:CompositeSurface>'
    end = "</gml:Solid></bldg:lod2Solid>"
    path.write_text(path.read_text().replace(end, levels + end, 1))
    assert [bool(building.solids) for building in dsmbuild.read(path)] == [False, True]
    assert "1000 times" in caplog.text


def test_deeply_nested_toml_is_an_error(cli):
    Path("a.toml").write_text("a = " + "[" * 5000)
    with pytest.raises(dsmbuild.InputError, match="a TOML scheme"):
        read_scheme("a.toml")
    assert "a TOML parameter file" in cli("run", AREA, "--params", "a.toml", "-o", "a.json").stderr
