"""Footprints in many formats, encodings and states of repair."""

import json
import os
import struct
import subprocess
import zipfile

import numpy as np
import pytest
import shapely
from shapely import MultiPolygon, Polygon, box

import dsmbuild
from dsmbuild.io.vectors.footprints import open_layer
from tests.io.inputs.twins import (
    IDS,
    OUTLINES,
    TRANSFORM,
    Z,
    assert_alike,
    assert_identical,
    raster,
    refusal,
    run,
    vector,
)
from tests.support import AREA, FOOTPRINTS, built, program, scene

FLAT = OUTLINES[list(IDS).index("flat-1")]


def zipped(folder, layer_file, name, inside=""):
    vector(folder / layer_file)
    with zipfile.ZipFile(folder / name, "w") as archive:
        for path in [*folder.glob("a.*")]:
            archive.write(path, inside + path.name)
        archive.writestr("__MACOSX/._a.shp", "junk")
    return str(folder / name)


def capitals(folder):
    vector(folder / "a.shp")
    for path in [*folder.iterdir()]:
        path.rename(folder / path.name.upper())
    return str(folder / "A.SHP")


def converted(path, *options):
    subprocess.run([program("ogr2ogr"), path, FOOTPRINTS, *options], check=True)
    return str(path)


def rows(path, **options):
    footprints = []
    for chunk in open_layer(str(path), **options).chunks():
        footprints += [footprint for _, footprint in chunk]
    return footprints


def redrawn(change):
    outlines = []
    for outline in OUTLINES:
        holes = [change(hole.coords[:]) for hole in outline.interiors]
        outlines.append(Polygon(change(outline.exterior.coords[:]), holes))
    return outlines


def with_spike(length):
    def change(ring):
        (x, y), *rest = ring
        return [(x, y), (x - length, y - length), (x, y), *rest]

    return [Polygon(change(outline.exterior.coords[:]), outline.interiors) for outline in OUTLINES]


FORMS = {
    "shapefile": lambda d: vector(d / "a.shp"),
    "capitals": capitals,
    "zipped shapefile": lambda d: zipped(d, "a.shp", "b.zip"),
    "in a folder in a zip": lambda d: zipped(d, "a.shp", "B.ZIP", "export/"),
    "zipped GeoPackage": lambda d: zipped(d, "a.gpkg", "b.zip"),
    "GeoJSON": lambda d: vector(d / "a.geojson"),
    "FlatGeobuf": lambda d: vector(d / "a.fgb"),
    "GML": lambda d: vector(d / "a.gml"),
    "multipolygons": lambda d: vector(
        d / "a.gpkg", [MultiPolygon([outline]) for outline in OUTLINES]
    ),
    "Z": lambda d: vector(d / "a.shp", shapely.force_3d(OUTLINES, 7), geometry_type="Polygon Z"),
    "mixed types with Z": lambda d: converted(d / "a.gpkg", "-nlt", "GEOMETRY", "-dim", "XYZ"),
    "multipatch": lambda d: converted(d / "a.shp", "-dim", "XYZ", "-lco", "SHPT=MULTIPATCH"),
    "ZM": lambda d: vector(d / "a.gpkg", [with_measures(outline) for outline in OUTLINES]),
    "other winding": lambda d: vector(d / "a.gpkg", shapely.reverse(OUTLINES)),
    "repeated vertices": lambda d: vector(
        d / "a.gpkg", redrawn(lambda ring: [xy for xy in ring for _ in range(2)])
    ),
    "spikes": lambda d: vector(d / "a.gpkg", with_spike(3)),
    "spikes of 30 km": lambda d: vector(d / "a.gpkg", with_spike(30_000)),
    "with label points": lambda d: vector(
        d / "a.gpkg", [shapely.GeometryCollection([o.centroid, o]) for o in OUTLINES]
    ),
}


def with_measures(outline):
    rings = (
        ", ".join(f"{x} {y} 1 2" for x, y in ring.coords) for ring in shapely.get_rings(outline)
    )
    return shapely.from_wkt(f"POLYGON ZM (({'), ('.join(rings)}))")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("form", FORMS)
def test_form_of_the_same_outlines_gives_identical_buildings(tmp_path, buildings, form):
    path = FORMS[form](tmp_path)
    before = sorted(os.listdir(tmp_path))
    assert_identical(run(AREA, path), buildings)
    assert sorted(os.listdir(tmp_path)) == before


def test_hair_thin_spike_is_removed(buildings):
    (x, y), (u, v), *rest = FLAT.exterior.coords
    along = np.array([u - x, v - y]) / np.hypot(u - x, v - y)
    base = np.array([x, y]) + 3 * along
    spiked = Polygon(
        [(x, y), base, base + 4000 * along[::-1] * (1, -1), base + 0.004 * along, (u, v), *rest]
    )
    assert_alike(run(AREA, [dsmbuild.Footprint("flat-1", spiked)]), {"flat-1": buildings["flat-1"]})


@pytest.mark.filterwarnings("ignore")
def test_arc_becomes_a_round_wall(tmp_path):
    # This is the WKB of a CurvePolygon with one circular string of five points.
    circle = struct.pack("<BIIBII10d", 1, 10, 1, 1, 8, 5, 8, 0, 0, 8, -8, 0, 0, -8, 8, 0)
    path = vector(tmp_path / "a.gpkg", [circle], {})
    (silo,) = dsmbuild.reconstruct(scene(lambda x, y: 10, shapely.Point(0, 0).buffer(8)), path)
    assert silo.attributes["volume_lod22"] == pytest.approx(np.pi * 640, rel=0.01)


def test_bow_tie_becomes_its_two_halves():
    building = built(
        scene(lambda x, y: 5, box(0, 0, 20, 10)), Polygon([(0, 0), (20, 10), (20, 0), (0, 10)])
    )
    assert (building.status, len(building.outline)) == ("ok", 2)
    assert building.attributes["volume_lod22"] == pytest.approx(500, rel=0.02)


@pytest.mark.slow
def test_every_odd_row_is_accounted_for_in_status_and_summary(cli):
    x, y = FLAT.centroid.coords[0]
    radii = 40 + np.arange(4000) % 2
    angles = np.arange(4000) / 640
    cog = np.column_stack([x + radii * np.cos(angles), y + radii * np.sin(angles)])
    odd = {
        "null": None,
        "empty": Polygon(),
        "point": FLAT.centroid,
        "line": shapely.LineString([(x, y), (x + 9, y)]),
        "sliver": Polygon([(x, y), (x + 9, y), (x + 4, y)]),
        "stray vertex": Polygon([*FLAT.exterior.coords[:-1], (0, 0)]),
        "absurd": Polygon([*FLAT.exterior.coords[:-1], (1e300, 0)]),
        "10 km": box(x, y, x + 10_000, y + 10_000),
        "many vertices": FLAT.segmentize(0.0004),
        "many corners": Polygon(cog),
    }
    others = {"flat": FLAT, "twin": FLAT, "far": box(0, 0, 9, 9)}
    vector("a.gpkg", [*odd.values(), *others.values()], {"id": [*odd, *others]})
    result = cli("run", AREA, "a.gpkg", "-o", "a.json")
    with open("a.json") as file:
        statuses = {
            name: city_object["attributes"]["status"]
            for name, city_object in json.load(file)["CityObjects"].items()
        }
    assert statuses == dict.fromkeys(odd, "skipped") | {"flat": "ok", "twin": "ok"}
    for line in (
        "1 footprints lie beyond the heights",
        "overlap another",
        "are not valid polygons",
        "3 skipped: the footprint is no polygon with an area",
        "3 skipped: the footprint is no polygon with a position",
        "2 skipped: the footprint is wider than the limit of 2,000 m\n",
        "1 skipped: the footprint has more vertices than the limit of 100,000\n",
        "1 skipped: the footprint has more corners than the limit of 3,000\n",
    ):
        assert line in result.stderr


@pytest.mark.parametrize(("east", "status"), [(9, "ok"), (0, "simplified"), (-7, "skipped")])
@pytest.mark.parametrize("how", ["edge", "nodata"])
def test_outline_partly_off_the_data_says_so(tmp_path, east, status, how):
    cols = round((FLAT.centroid.x + east - TRANSFORM.c) * 2)
    z = Z[:, :cols] if how == "edge" else np.where(np.arange(Z.shape[1]) < cols, Z, np.nan)
    (flat,) = dsmbuild.reconstruct(raster(tmp_path / "a.tif", z), [FLAT])
    assert flat.status == status
    assert status == "ok" or "beyond the heights" in flat.reason


def test_file_without_attributes_gets_its_feature_numbers_as_ids(tmp_path, buildings):
    found = run(AREA, vector(tmp_path / "a.gpkg", columns={}))
    assert_identical({IDS[int(name) - 1]: building for name, building in found.items()}, buildings)


def test_dates_nulls_and_nan_are_written_as_json(cli):
    columns = {
        "day": np.array(["2020-01-02", "NaT"], "datetime64[D]"),
        "moment": np.array(["2020-01-02T03:04:05", "NaT"], "datetime64[s]"),
        "height": np.array([0.1, np.nan], np.float32),
        "vast": np.array([np.inf, 1.5]),
        "name": ["é", None],
    }
    cli("run", AREA, vector("a.gpkg", OUTLINES[:2], columns), "-o", "a.json")
    with open("a.json", encoding="utf-8") as file:
        objects = json.load(file)["CityObjects"]
    values = [[objects[name]["attributes"][field] for field in columns] for name in "12"]
    assert values == [
        ["2020-01-02", "2020-01-02T03:04:05", 0.1, None, "é"],
        [None, None, None, 1.5, None],
    ]


def test_long_integers_keep_their_digits_beside_a_null_and_booleans_in_a_list_stop_nothing(
    tmp_path,
):
    shape = shapely.geometry.mapping(FLAT)
    values = [(2**60 + 1, "0.10"), (None, 7), (2**60 + 2, "12")]
    features = [
        {
            "type": "Feature",
            "properties": {"n": n, "mixed": m, "flags": [True, False]},
            "geometry": shape,
        }
        for n, m in values
    ]
    (tmp_path / "a.geojson").write_text(
        json.dumps({"type": "FeatureCollection", "features": features})
    )
    found = [(row.attributes["n"], row.attributes["mixed"]) for row in rows(tmp_path / "a.geojson")]
    assert found == [(number, str(mixed)) for number, mixed in values]


def test_primary_key_can_be_the_id(tmp_path):
    path = vector(tmp_path / "a.gpkg", layer_options={"FID": "key"})
    ids = [row.id for row in rows(path, id_field="key")]
    assert ids[:2] == ["1", "2"]


def test_files_of_one_name_in_a_zip_are_listed_and_a_bad_one_stops_nothing(tmp_path):
    path = tmp_path / "a.zip"
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("notes.kml", "junk")
        for side, part in (("north", slice(5)), ("south", slice(5, None))):
            archive.write(vector(tmp_path / "pand.gpkg", OUTLINES[part], {}), f"{side}/pand.gpkg")
    assert "one of north/pand.gpkg:pand, south/pand.gpkg:pand with --layer" in refusal(AREA, path)
    assert len(rows(path, layer="north/pand.gpkg:pand")) == 5


def test_shapefile_that_is_cut_short_is_refused(tmp_path):
    path = vector(tmp_path / "a.shp")
    os.truncate(path, 1500)
    assert "cut short" in refusal(AREA, path)


def test_nested_attributes_stay_json(tmp_path):
    properties = {"tags": {"a": [1, None]}, "uses": ["shop", "home"]}
    feature = {
        "type": "Feature",
        "properties": properties,
        "geometry": shapely.geometry.mapping(FLAT),
    }
    (tmp_path / "a.geojson").write_text(json.dumps(feature))
    assert rows(tmp_path / "a.geojson")[0].attributes == properties


@pytest.mark.parametrize(
    ("encoding", "cpg", "stated", "is_guess"),
    [
        ("CP1252", "1252", None, False),
        ("UTF-8", None, None, False),
        ("CP1252", None, None, True),
        ("CP1252", "UTF-8", None, True),
        ("CP1250", None, "CP1250", False),
        ("CP1250", "1250", None, False),
    ],
)
def test_shapefile_in_a_legacy_encoding_keeps_its_text(
    tmp_path, caplog, encoding, cpg, stated, is_guess
):
    text = "Łódź" if encoding == "CP1250" else "Café €"
    path = vector(tmp_path / "a.shp", [FLAT], {"OPERATÖR": [text]}, encoding=encoding)
    if cpg:
        (tmp_path / "a.cpg").write_text(cpg)
    else:
        (tmp_path / "a.cpg").unlink()
    (row,) = rows(path, encoding=stated, id_field="operatör")
    assert row.id == text
    assert row.attributes == {"OPERATÖR": text}
    assert caplog.text.count("--encoding") == is_guess


@pytest.mark.parametrize("encoding", ["utf-8-sig", "cp1252"])
def test_geojson_from_windows_keeps_its_text(tmp_path, encoding):
    path = tmp_path / "a.geojson"
    vector(path, [FLAT], {"name": ["Café €"]})
    path.write_text(path.read_text("utf-8"), encoding, newline="\r\n")
    assert rows(path)[0].attributes == {"name": "Café €"}


@pytest.mark.parametrize(
    ("layers", "taken"),
    [(("buurt", "Panden"), "Panden"), (("building_part", "building"), "building")],
)
def test_evident_building_layer_is_taken_and_named(tmp_path, buildings, caplog, layers, taken):
    path = tmp_path / "a.gpkg"
    for layer in layers:
        if layer == taken:
            vector(path, layer=layer)
        else:
            vector(path, [FLAT.buffer(9)], {}, layer=layer)
    assert_identical(run(AREA, path), buildings)
    assert f"taking the layer '{taken}'" in caplog.text


@pytest.mark.slow
def test_layers_without_an_evident_one_are_listed(tmp_path, buildings):
    for layer in ("old", "new"):
        path = vector(tmp_path / "a.gpkg", layer=layer)
    assert "one of old, new with --layer" in refusal(AREA, path)
    assert_identical(run(AREA, path, layer="NEW"), buildings)


def test_heights_in_the_place_of_footprints_are_named_as_such():
    assert "heights first" in refusal(FOOTPRINTS, AREA)
    assert "heights first" in refusal(AREA, AREA)
