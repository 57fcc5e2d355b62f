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
from tests.support import AREA, shared

WILD = {
    "3dbag_b2.city.jsonl": 2,
    "DenHaag_01.city.json": 844,
    "EssenExample.gml": 117,
    "LOD2_Buildings_v200.gml": 100,
    "multi_lod.json": 10,
    "zurich_subset_lod2.json": 49,
}


def rings(building, lod=None):
    return sorted((face.kind or "", np.round(ring, 4).tolist()) for face in building.faces(lod) for ring in face.rings)


@pytest.mark.parametrize("units", [Units(), Units(1200 / 3937, 1)])
def test_our_own_model_survives_cityjson_byte_for_byte(cli, buildings, units):
    crs = "EPSG:7415" if units == Units() else "EPSG:2263"
    dsmbuild.write([replace(building.in_units(units), crs=crs) for building in buildings.values()], "a.json")
    assert cli("convert", "a.json", "-o", "b.jsonl").exit_code == 0
    assert cli("convert", "b.jsonl", "-o", "tiles/", "--tile-size", 4).exit_code == 0
    piped = CliRunner().invoke(main, ["convert", "-", "-o", "-", "-f", "CityJSON"], input=Path("b.jsonl").read_bytes())
    assert piped.stdout_bytes == Path("a.json").read_bytes()
    assert {b.id: rings(b) for b in dsmbuild.read("tiles")} == {b.id: rings(b) for b in dsmbuild.read("a.json")}


def test_our_own_model_survives_citygml(cli, buildings):
    ours = [replace(building, id=f'{k} <"a">\r\n') for k, building in enumerate(buildings.values())]
    dsmbuild.write(ours, "a.gml")
    for before, after in zip(ours, dsmbuild.read("a.gml"), strict=True):
        assert (after.id, after.crs, after.properties) == (before.id, before.crs, before.properties)
        assert rings(after) == rings(before) and after.outline[0].equals_exact(before.outline[0], 1e-6, normalize=True)
        assert after.mesh("1").volume == pytest.approx(before.attributes["volume_lod13"], abs=0.01)
    assert "40 of 40 solids are valid" in cli("validate", "a.gml").stderr


def test_lods_can_be_chosen_and_a_dsm_gives_the_residual(cli, buildings):
    dsmbuild.write(buildings.values(), "a.json")
    assert cli("convert", "a.json", "-o", "a.tif", "--lod", "1.2", "--dsm", AREA).exit_code == 0
    with rasterio.open("a.tif") as raster:
        assert raster.count == 2 and len(np.unique(raster.read(1, masked=True).compressed())) == 20
    assert "choose from 1.2, 1.3, 2.2" in cli("convert", "a.json", "-o", "b.json", "--lod", "3").stderr
    assert "is also an input" in cli("convert", "a.json", "-o", "a.json", "--overwrite").stderr
    assert not Path("b.json").exists()


@pytest.mark.parametrize("name", WILD)
def test_other_producers_model_goes_into_every_format(cli, name):
    path, crs = shared(f"wild/models/{name}"), ("--crs", "EPSG:28992")
    theirs = list(dsmbuild.read(path))
    assert len(theirs) == WILD[name] and all(building.solids and building.outline for building in theirs)
    for output in ("a.jsonl", "a.gml", "a.gpkg", "a.glb", "a.ply", "a.csv", "a.tif", "tiles/tileset.json"):
        result = cli("convert", path, "-o", output, *crs, *("--co", "CELL=5") * (output == "a.tif"))
        assert result.exit_code == 0, result.stderr
    for output in ("a.jsonl", "a.gml"):
        for before, after in zip(theirs[:30], dsmbuild.read(output)):
            assert after.id == before.id and rings(after) == rings(before)
            assert {key for key, value in before.attributes.items() if value is not None} <= after.attributes.keys()
    schema = json.loads(shared("schemas/cityjson-2.0.2/cityjsonfeature.min.schema.json").read_text())
    jsonschema.Draft7Validator(schema).validate(json.loads(Path("a.jsonl").read_text().splitlines()[1]))


def test_citygml_1_keeps_its_solids_surface_types_attributes_and_crs():
    first = next(dsmbuild.read(shared("wild/models/EssenExample.gml")))
    assert (first.id, first.crs, first.status) == ("DENW22AL500001kE", "EPSG:25832", None)
    assert [first.attributes[key] for key in ("Gemeindeschluessel", "yearOfConstruction", "measuredHeight")] == [
        "05113000",
        1950,
        10.456,
    ]
    assert {face.kind for face in first.faces()} == {
        "GroundSurface",
        "RoofSurface",
        "WallSurface",
    } and first.mesh().is_volume


@pytest.mark.parametrize("declaration", ['<!ENTITY secret SYSTEM "{}">', '<!ENTITY secret "text">'])
def test_xml_entities_are_not_resolved(cli, buildings, tmp_path, declaration):
    (secret := tmp_path / "secret.txt").write_text("the password")
    dsmbuild.write([buildings["hip-1"]], "a.gml")
    doctype = f"?><!DOCTYPE core:CityModel [{declaration.format(secret.as_uri())}]>"
    Path("a.gml").write_text(Path("a.gml").read_text().replace("?>", doctype).replace(">hip<", ">&secret;<"))
    result = cli("convert", "a.gml", "-o", "a.json")
    assert result.exit_code == 1 and "XML entities" in result.stderr and not Path("a.json").exists()


def test_damaged_building_in_citygml_stops_no_other(cli, buildings):
    dsmbuild.write([buildings["hip-1"], buildings["flat-1"]], "a.gml")
    Path("a.gml").write_text(re.sub('href="#hip[^"]*', 'href="#gone', Path("a.gml").read_text()))
    assert "'hip-1' is left out" in cli("convert", "a.gml", "-o", "a.json").stderr
    assert [bool(building.solids) for building in dsmbuild.read("a.json")] == [False, True]
