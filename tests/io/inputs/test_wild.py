"""Real files as users bring them."""

import os
from collections import Counter

import pytest

import dsmbuild
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.io.vectors.footprints import open_layer
from dsmbuild.io.vectors.registers import inactivity_test
from dsmbuild.outline import clean_outline
from tests.io.inputs.twins import refusal
from tests.support import shared

AHN3 = [f"ahn3/tiles/unit_25gn1_{k}.laz" for k in (1, 15, 16)]


pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("heights", "footprints", "dtm", "count", "min_ok"),
    [
        (
            ["gothenburg/DSM_KRbig.tif"],
            "gothenburg/buildings.shp",
            "gothenburg/DEM_KRbig.tif",
            41,
            24,
        ),
        (["annedal/dsm.tif"], "annedal/buildings.shp", None, 123, 115),
        (["shotover/tiles"], "shotover/queenstown-lakes-building-outlines.zip", None, 264, 243),
        (AHN3, "ahn3/pandactueelbestaand.gpkg", None, 249, 200),
        (["lidarhd"], "lidarhd/870000_6618000.subset.postIA.shp", None, 6, 6),
    ],
    ids=["gothenburg", "annedal", "shotover", "ahn3", "lidarhd"],
)
def test_place_gives_valid_buildings_and_fails_on_none(
    tmp_path, heights, footprints, dtm, count, min_ok
):
    wild = shared("wild")
    paths = [wild / name for name in heights]
    terrain = wild / dtm if dtm else None
    buildings = dsmbuild.reconstruct(paths, wild / footprints, dtm=terrain, jobs=2)
    done = buildings.write(tmp_path / "a.jsonl")
    assert done.buildings == count
    assert done.ok >= min_ok
    assert not [reason for reason in done.reasons if "failed" in reason or "valid" in reason]
    solids = [geometry for geometry in open_model(str(tmp_path / "a.jsonl")) if geometry.closed]
    assert not any(dsmbuild.validate(solid.shells[0]) for solid in solids)


def test_empty_tile_is_named():
    folder = shared("wild/ahn3")
    assert "unit_25gn1_13.laz: the file is empty" in refusal(
        folder / "tiles", folder / "pandactueelbestaand.gpkg"
    )


@pytest.mark.parametrize(
    ("name", "rows", "standing"),
    [
        ("0221PND15092020.zip", 13_098, 7_227),
        ("bgt_pand-s.gml", 99, 58),
        ("BU03638600.gpkg", 464, 464),
    ],
)
def test_register_gives_one_outline_per_standing_building(name, rows, standing):
    folder = shared("wild/footprints")
    before = os.listdir(folder)
    layer = open_layer(str(folder / name))
    found = []
    for chunk in layer.chunks():
        found += [footprint for _, footprint in chunk]
    why_inactive = inactivity_test(layer.fields)
    active = [footprint for footprint in found if not why_inactive(footprint.attributes)]
    kept = Counter(footprint.id for footprint in active if clean_outline(footprint.geometry))
    assert (len(found), kept.total(), len(kept)) == (rows, standing, standing)
    assert os.listdir(folder) == before


def test_field_name_in_a_legacy_encoding_is_kept():
    assert "OPERATÖR" in open_layer(str(shared("wild/gothenburg/buildings.shp"))).fields
