import json
import re
from dataclasses import replace
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import rasterio
from click.testing import CliRunner

import dsmbuild
from dsmbuild.cli import main
from dsmbuild.model import Units
from tests.io.inputs.twins import TRANSFORM, Z, raster
from tests.support import AREA, contents, shared

WILD = {
    "3dbag_b2.city.jsonl": 2,
    "DenHaag_01.city.json": 844,
    "EssenExample.gml": 117,
    "LOD2_Buildings_v200.gml": 100,
    "multi_lod.json": 10,
    "zurich_subset_lod2.json": 49,
}


def rings(building, lod=None):
    return sorted(
        (face.kind or "", np.round(ring, 4).tolist())
        for face in building.faces(lod)
        for ring in face.rings
    )


@pytest.mark.parametrize("units", [Units(), Units(1200 / 3937, 1)])
def test_our_own_model_survives_cityjson_byte_for_byte(cli, buildings, units):
    crs = "EPSG:7415" if units == Units() else "EPSG:2263"
    dsmbuild.write(
        [replace(building.in_units(units), crs=crs) for building in buildings.values()], "a.json"
    )
    assert cli("convert", "a.json", "-o", "b.jsonl").exit_code == 0
    assert cli("convert", "b.jsonl", "-o", "tiles/", "--tile-size", 4).exit_code == 0
    piped = CliRunner().invoke(
        main, ["convert", "-", "-o", "-", "-f", "CityJSON"], input=Path("b.jsonl").read_bytes()
    )
    assert piped.stdout_bytes == Path("a.json").read_bytes()
    assert {b.id: rings(b) for b in dsmbuild.read("tiles")} == {
        b.id: rings(b) for b in dsmbuild.read("a.json")
    }


def test_our_own_model_survives_citygml(cli, buildings):
    ours = [replace(building, id=f'{k} <"a">\r\n') for k, building in enumerate(buildings.values())]
    dsmbuild.write(ours, "a.gml")
    for before, after in zip(ours, dsmbuild.read("a.gml"), strict=True):
        assert (after.id, after.crs, after.properties) == (before.id, before.crs, before.properties)
        assert rings(after) == rings(before)
        assert after.outline[0].equals_exact(before.outline[0], 1e-6, normalize=True)
        assert after.mesh("1").volume == pytest.approx(before.attributes["volume_lod13"], abs=0.01)
    assert "40 of 40 solids are valid" in cli("validate", "a.gml").stderr


def test_lods_can_be_chosen_and_a_dsm_gives_the_residual(cli, buildings):
    dsmbuild.write(buildings.values(), "a.json")
    assert cli("convert", "a.json", "-o", "a.tif", "--lod", "1.2", "--dsm", AREA).exit_code == 0
    with rasterio.open("a.tif") as raster:
        assert raster.count == 2
        assert len(np.unique(raster.read(1, masked=True).compressed())) == 20
    assert (
        "choose from 1.2, 1.3, 2.2" in cli("convert", "a.json", "-o", "b.json", "--lod", "3").stderr
    )
    assert "is also an input" in cli("convert", "a.json", "-o", "a.json", "--overwrite").stderr
    assert not Path("b.json").exists()


@pytest.mark.slow
@pytest.mark.parametrize("name", WILD)
def test_other_producers_model_goes_into_every_format(cli, name):
    path, crs = shared(f"wild/models/{name}"), ("--crs", "EPSG:28992")
    theirs = list(dsmbuild.read(path))
    assert len(theirs) == WILD[name]
    assert all(building.solids and building.outline for building in theirs)
    for output in (
        "a.jsonl",
        "a.gml",
        "a.gpkg",
        "a.glb",
        "a.ply",
        "a.csv",
        "a.tif",
        "tiles/tileset.json",
    ):
        result = cli("convert", path, "-o", output, *crs, *("--co", "CELL=5") * (output == "a.tif"))
        assert result.exit_code == 0, result.stderr
    for output in ("a.jsonl", "a.gml"):
        for before, after in zip(theirs[:30], dsmbuild.read(output)):
            assert after.id == before.id
            assert rings(after) == rings(before)
            assert {
                key for key, value in before.attributes.items() if value is not None
            } <= after.attributes.keys()
    schema = json.loads(
        shared("schemas/cityjson-2.0.2/cityjsonfeature.min.schema.json").read_text()
    )
    jsonschema.Draft7Validator(schema).validate(
        json.loads(Path("a.jsonl").read_text().splitlines()[1])
    )


@pytest.mark.slow
def test_citygml_1_keeps_its_solids_surface_types_attributes_and_crs():
    first = next(dsmbuild.read(shared("wild/models/EssenExample.gml")))
    assert (first.id, first.crs, first.status) == ("DENW22AL500001kE", "EPSG:25832", None)
    assert [
        first.attributes[key]
        for key in ("Gemeindeschluessel", "yearOfConstruction", "measuredHeight")
    ] == [
        "05113000",
        1950,
        10.456,
    ]
    assert {face.kind for face in first.faces()} == {
        "GroundSurface",
        "RoofSurface",
        "WallSurface",
    }
    assert first.mesh().is_volume


@pytest.mark.parametrize("declaration", ['<!ENTITY secret SYSTEM "{}">', '<!ENTITY secret "text">'])
def test_xml_entities_are_not_resolved(cli, buildings, tmp_path, declaration):
    (secret := tmp_path / "secret.txt").write_text("the password")
    dsmbuild.write([buildings["hip-1"]], "a.gml")
    doctype = f"?><!DOCTYPE core:CityModel [{declaration.format(secret.as_uri())}]>"
    Path("a.gml").write_text(
        Path("a.gml").read_text().replace("?>", doctype).replace(">hip<", ">&secret;<")
    )
    result = cli("convert", "a.gml", "-o", "a.json")
    assert result.exit_code == 1
    assert "XML entities" in result.stderr
    assert not Path("a.json").exists()


def test_damaged_building_in_citygml_stops_no_other(cli, buildings):
    dsmbuild.write([buildings["hip-1"], buildings["flat-1"]], "a.gml")
    Path("a.gml").write_text(re.sub('href="#hip[^"]*', 'href="#gone', Path("a.gml").read_text()))
    assert "'hip-1' is left out" in cli("convert", "a.gml", "-o", "a.json").stderr
    assert [bool(building.solids) for building in dsmbuild.read("a.json")] == [False, True]


def wall_area(buildings):
    return sum(
        face.area for each in buildings for face in each.faces() if face.kind == "WallSurface"
    )


@pytest.mark.parametrize("name", ["a.gml", "a.json"])
@pytest.mark.parametrize(
    ("crs", "units"), [("EPSG:28992", Units(1, 0.3048)), ("EPSG:2263", Units(1200 / 3937, 1))]
)
def test_unit_of_height_survives_under_a_crs_that_does_not_contradict_it(
    cli, buildings, name, crs, units
):
    dsmbuild.write(
        [replace(building.in_units(units), crs=crs) for building in buildings.values()], name
    )
    found = list(dsmbuild.read(name))
    assert (found[0].crs, found[0].units) == (crs, units)
    assert wall_area(found) == pytest.approx(wall_area(buildings.values()))


def test_dsm_is_in_the_models_unit_of_height_unless_another_is_given(cli, buildings):
    dsmbuild.write(
        [replace(each.in_units(Units(1, 0.3048)), crs="EPSG:28992") for each in buildings.values()],
        "a.json",
    )
    for dsm, flags in (
        (raster("feet.tif", Z / 0.3048), ()),
        (raster("metres.tif"), ("--z-unit", "m")),
    ):
        assert (
            cli("convert", "a.json", "--dsm", dsm, *flags, "-o", "a.tif", "--overwrite").exit_code
            == 0
        )
        with rasterio.open("a.tif") as written:
            assert abs(np.ma.median(written.read(2, masked=True))) < 0.1


def test_dsm_of_another_area_is_refused(cli, buildings):
    elsewhere = rasterio.Affine(0.5, 0, TRANSFORM.c + 5000, 0, -0.5, TRANSFORM.f)
    with pytest.raises(dsmbuild.InputError, match="does not overlap"):
        dsmbuild.write(buildings.values(), "a.tif", dsm=(Z, elsewhere))
    assert not Path("a.tif").exists()


def test_options_without_an_effect_are_named(cli, buildings):
    dsmbuild.write(buildings["hip-1"], "a.json")
    assert (
        "--crs is not used" in cli("convert", "a.json", "-o", "a.csv", "--crs", "EPSG:2056").stderr
    )
    assert "--dsm is not used" in cli("convert", "a.json", "-o", "b.csv", "--dsm", AREA).stderr
    assert "no such file" in cli("convert", "a.json", "-o", "c.csv", "--dsm", "gone.tif").stderr


def test_overwrite_spares_the_inputs(cli, buildings):
    dsmbuild.write(buildings.values(), "tiles/")
    before = contents("tiles")
    tile = next(Path("tiles").glob("*.json"))
    for model, output in (("tiles", "tiles/"), (tile, "tiles/"), ("tiles", tile)):
        assert (
            "is also an input"
            in cli("convert", model, "-o", output, "-f", "GLB", "--overwrite").stderr
        )
    assert "is also an input" in cli("assess", "tiles", AREA, "-o", tile, "--overwrite").stderr
    assert "earlier run; add --overwrite" in cli("convert", tile, "-o", "tiles/").stderr
    assert contents("tiles") == before
    with pytest.raises(dsmbuild.OutputError, match="is also an input"):
        dsmbuild.write(buildings.values(), raster("dsm.tif"), dsm="dsm.tif", overwrite=True)


def test_repeated_ids_lose_no_building(cli, buildings, caplog):
    hip = buildings["hip-1"]
    pair = replace(
        hip, id="b", solids={"2.2": hip.solids["2.2"] + buildings["flat-1"].solids["2.2"]}
    )
    dsmbuild.write([hip, hip, pair, replace(hip, id="b-part1")], "a.json")
    assert [each.id for each in dsmbuild.read("a.json")] == ["hip-1", "hip-1-1", "b", "b-part1-3"]
    assert "2 buildings have an id that is taken" in caplog.text


@pytest.mark.parametrize(
    "other", [{"crs": "EPSG:2056"}, {"crs": "EPSG:28992", "units": Units(1, 0.3048)}]
)
def test_buildings_in_different_crss_or_units_are_refused(cli, buildings, other):
    mixed = buildings["hip-1"], replace(buildings["flat-1"], **other)
    Path("mixed").mkdir()
    for building in mixed:
        dsmbuild.write(building, f"mixed/{building.id}.json")
    assert "the others in" in cli("convert", "mixed", "-o", "a.gpkg").stderr
    with pytest.raises(dsmbuild.InputError, match="the others in"):
        dsmbuild.write(mixed, "a.gpkg")
    assert not Path("a.gpkg").exists()


@pytest.mark.parametrize("name", ["a.json", "a.gml", "a.csv", "a.gpkg", "a.glb", "a.obj"])
def test_half_a_character_is_replaced(cli, buildings, name):
    dsmbuild.write(replace(buildings["hip-1"], id="@", attributes={"@": ["@"]}), "in.json")
    Path("in.json").write_text(Path("in.json").read_text().replace("@", "\\ud800"))
    assert cli("convert", "in.json", "-o", name).exit_code == 0
    assert [(each.id, each.attributes) for each in dsmbuild.read("in.json")] == [
        ("\ufffd", {"\ufffd": ["\ufffd"]})
    ]


def test_lod0_is_the_outlines_at_their_height(cli, buildings):
    dsmbuild.write(replace(hip := buildings["hip-1"], attributes={}), "a.json")
    assert cli("convert", "a.json", "--lod", "0", "-o", "b.json").exit_code == 0
    (found,) = dsmbuild.read("b.json")
    assert not found.solids
    assert found.outline
    assert found.floor == pytest.approx(hip.floor)


def test_whole_lod_of_citygml_stands_for_a_finer_one(cli, buildings):
    for name in ("a.json", "a.gml"):
        dsmbuild.write(buildings["hip-1"], name)
    assert dsmbuild.assess("a.json", AREA, against="a.gml", lod="2.2")[0].same_volume
    assert cli("convert", "a.gml", "--lod", "2.2", "-o", "a.obj").exit_code == 0


def test_lod4_survives_citygml(cli, buildings):
    dsmbuild.write(replace(hip := buildings["hip-1"], solids={"4": hip.solids["2.2"]}), "a.gml")
    assert rings(next(dsmbuild.read("a.gml")), "4") == rings(hip)


@pytest.mark.parametrize("name", ["a.json", "a.gml"])
def test_each_part_counts_at_its_own_highest_lod_unless_finer_ones_cover_it(cli, buildings, name):
    hip, flat = buildings["hip-1"], buildings["flat-1"]
    solids = {"1": hip.solids["1.2"] + flat.solids["1.2"], "2": hip.solids["2.2"]}
    dsmbuild.write(
        dsmbuild.Building("a", None, crs=hip.crs, solids=solids, owners={"1": [0, 2], "2": [1]}),
        name,
    )
    (found,) = dsmbuild.read(name)
    volume = hip.attributes["volume_lod22"] + flat.attributes["volume_lod12"]
    assert [list(part) for part in found.by_part] == [["1"], ["2"], ["1"]]
    assert len(found.outline) == 2
    assert found.mesh().volume == pytest.approx(volume, abs=0.05)
    assert dsmbuild.assess(name, AREA)[0].points == pytest.approx(
        4 * sum(part.area for part in found.outline), rel=0.1
    )


def test_damaged_object_and_a_file_of_another_kind_are_named(cli, buildings, tmp_path):
    for name in ("a.city.json", "a.glb"):
        dsmbuild.write(buildings["flat-1"], name)
    model = json.loads((tmp_path / "a.city.json").read_text())
    (tmp_path / "a.city.json").write_text(json.dumps(model | {"vertices": model["vertices"][:2]}))
    (tmp_path / "empty").mkdir()
    for name, words in (
        ("a.city.json", "in 'flat-1'"),
        ("a.glb", "give a model as CityJSON"),
        ("empty", "holds no"),
    ):
        result = cli("convert", name, "-o", "b.obj")
        assert result.exit_code == 1
        assert words in result.stderr
