"""Footprints as OpenStreetMap, Overture, Microsoft and Google publish them."""

import gzip
import json
import locale
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import shapely
from pyproj import CRS

import dsmbuild
from dsmbuild.io.crs import reproject
from dsmbuild.io.vectors.rings import closed_lines_as_polygons
from tests.io.inputs.twins import IDS, OUTLINES, assert_alike, run, vector
from tests.support import AREA

DEGREES = reproject(OUTLINES, CRS("EPSG:28992"), CRS("EPSG:4326"))


def volumes(buildings):
    return sorted(building.attributes["volume_lod22"] for building in buildings.values())


def table(column="geometry", delimiter=",", outlines=DEGREES, name="Café Müller"):
    rows = [("id", "name", column)]
    for building_id, outline in zip(IDS, outlines):
        rows.append((building_id, name, f'"{outline.wkt}"'))
    return "".join(delimiter.join(row) + "\r\n" for row in rows)


def parquet(path, outlines=DEGREES, ids=IDS, **column):
    columns = {
        "id": list(ids),
        "geometry": shapely.to_wkb(outlines).tolist(),
        "bbox": [
            dict(zip(("xmin", "ymin", "xmax", "ymax"), box))
            for box in shapely.bounds(outlines).tolist()
        ],
        "names": pa.array([[("nl", "Huis")]] * len(ids), pa.map_(pa.string(), pa.string())),
        "num_floors": list(range(len(ids))),
    }
    metadata = {
        "version": "1.1.0",
        "primary_column": "geometry",
        "columns": {"geometry": {"encoding": "WKB", **column}},
    }
    pq.write_table(
        pa.table(columns, metadata={"geo": json.dumps(metadata)}), path, row_group_size=20
    )
    return path


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "encoding", "options"),
    [
        ("a.csv", "utf-8", {}),
        ("a.csv", "utf-8-sig", {"column": "the_geom", "delimiter": ";"}),
        ("a.csv", "cp1252", {"column": "Shape", "outlines": OUTLINES}),
        ("a.tsv", "utf-16", {"column": "wkt", "delimiter": "\t"}),
        ("a.csv.gz", "utf-8", {}),
    ],
)
def test_a_table_with_wkt_builds_the_town(
    tmp_path, buildings, monkeypatch, name, encoding, options
):
    monkeypatch.setattr(locale, "getpreferredencoding", lambda *_: "cp1252")
    data = table(**options).encode(encoding)
    path = tmp_path / name
    path.write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    found = run(AREA, path)
    assert_alike(found, buildings)
    assert found["flat-1"].attributes["name"] == "Café Müller"


@pytest.mark.slow
def test_a_table_without_a_header_builds_the_town(tmp_path, buildings):
    rows = "".join(
        f'52.1,5.3,100,0.8,"{outline.wkt}",9F474{k}\n' for k, outline in enumerate(DEGREES)
    )
    path = tmp_path / "47c_buildings.csv.gz"
    path.write_bytes(gzip.compress(rows.encode()))
    assert volumes(run(AREA, path)) == pytest.approx(volumes(buildings), rel=0.002)


@pytest.mark.slow
def test_gzipped_geojson_lines_named_csv_build_the_town(tmp_path, buildings):
    features = (
        {"type": "Feature", "properties": {}, "geometry": outline.__geo_interface__}
        for outline in DEGREES
    )
    path = tmp_path / "part-0.csv.gz"
    path.write_bytes(gzip.compress("\n".join(map(json.dumps, features)).encode()))
    assert volumes(run(AREA, path)) == pytest.approx(volumes(buildings), rel=0.002)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"id,x,y\n1,2,3\n", "no column of polygons"),
        (gzip.compress(table().encode())[:200], "cannot be read"),
    ],
)
def test_a_table_without_outlines_or_cut_short_is_named(tmp_path, data, message):
    path = tmp_path / "a.csv.gz"
    path.write_bytes(data)
    with pytest.raises(dsmbuild.InputError, match=f"a.csv.gz: .*{message}"):
        run(AREA, path)


@pytest.mark.slow
def test_of_openstreetmap_only_the_buildings_are_built_with_their_ids_and_tags(tmp_path):
    nodes = []
    ways = []

    def way(number, ring, **tags):
        first = len(nodes) + 1
        for k, (lon, lat) in enumerate(ring.coords[:-1]):
            nodes.append(f'<node id="{first + k}" lat="{lat:.7f}" lon="{lon:.7f}"/>')
        body = [f'<nd ref="{ref}"/>' for ref in (*range(first, len(nodes) + 1), first)]
        body += [f'<tag k="{key}" v="{value}"/>' for key, value in tags.items()]
        ways.append(f'<way id="{number}">{"".join(body)}</way>')

    house, block = (DEGREES[list(IDS).index(name)] for name in ("gable-1", "courtyard-1"))
    way(7, house.exterior, building="house", height="8.5 m", brand="a &quot;b&quot;")
    way(8, block.exterior)
    way(9, block.interiors[0])
    way(10, shapely.union_all(DEGREES).envelope.exterior, landuse="residential")
    way(11, DEGREES[0].exterior, building="no", amenity="parking")
    members = '<member type="way" ref="8" role="outer"/><member type="way" ref="9" role="inner"/>'
    tags = '<tag k="type" v="multipolygon"/><tag k="building" v="yes"/>'
    relation = f'<relation id="7">{members}{tags}</relation>'
    path = tmp_path / "map.osm"
    path.write_text("\n".join(['<osm version="0.6">', *nodes, *ways, relation, "</osm>"]))

    found = run(AREA, path)
    assert {name: building.status for name, building in found.items()} == {"7": "ok", "r7": "ok"}
    assert (found["7"].attributes["height"], found["7"].attributes["brand"]) == ("8.5 m", 'a "b"')
    assert len(found["r7"].outline[0].interiors) == 1
    assert list(run(AREA, path, where="building = 'house'")) == ["7"]


@pytest.mark.parametrize("name", ["a.dxf", "a.shp"])
def test_closed_lines_build_the_town_with_its_courtyard(tmp_path, buildings, name):
    lines = [shapely.LineString(ring) for ring in shapely.get_rings(OUTLINES)]
    path = vector(tmp_path / name, lines, {}, geometry_type="LineString")
    assert volumes(run(AREA, path)) == pytest.approx(volumes(buildings), rel=0.002)


def test_a_ring_is_a_courtyard_only_in_one_of_its_own_layer():
    rings = [
        shapely.LineString(shapely.box(-size, -size, size, size).exterior) for size in (20, 9, 6, 2)
    ]
    lines = np.array([*rings, shapely.LineString([(0, 0), (1, 0), (1, 1), (5, 5)])], object)
    found = closed_lines_as_polygons(lines, ["parcel", *["house"] * 4])
    areas = {index: geometry.area for index, geometry in found.items()}
    assert areas == {0: 1600, 1: 324 - 144, 3: 16, 4: 0}


@pytest.mark.slow
def test_geoparquet_builds_the_town_with_nested_attributes(tmp_path, buildings):
    path = parquet(tmp_path / "a.parquet")
    found = run(AREA, path)
    assert_alike(found, buildings)
    assert found["flat-1"].attributes["names"] == {"nl": "Huis"}
    assert "bbox" not in found["flat-1"].attributes
    assert set(run(AREA, path, where="num_floors < 3")) == set(IDS[:3])
    with pytest.raises(dsmbuild.InputError, match="check --where"):
        run(AREA, path, where="storeys < 3")


def test_a_folder_of_geoparquet_in_its_own_crs_builds_the_town(tmp_path, buildings):
    for k, part in enumerate((slice(8), slice(8, None))):
        parquet(
            tmp_path / f"{k}.parquet",
            OUTLINES[part],
            IDS[part],
            crs=CRS("EPSG:28992").to_json_dict(),
        )
    assert_alike(run(AREA, tmp_path), buildings)


@pytest.mark.slow
def test_row_groups_beyond_the_heights_are_not_read(tmp_path, monkeypatch):
    far = shapely.transform(DEGREES, lambda xy: xy + 1)
    ids = [str(number) for number in range(60)]
    path = parquet(tmp_path / "a.parquet", np.concatenate([far, DEGREES, far]), ids)
    groups = []
    read = pq.ParquetFile.iter_batches

    def recorded(self, size, row_groups=None, columns=None):
        groups.extend(row_groups or [])
        return read(self, size, row_groups, columns)

    monkeypatch.setattr(pq.ParquetFile, "iter_batches", recorded)
    assert set(run(AREA, path)) == set(ids[20:40])
    assert groups == [1]


def test_geoparquet_that_cannot_be_read_says_why(tmp_path, monkeypatch):
    with pytest.raises(dsmbuild.InputError, match="export them as WKB"):
        run(AREA, parquet(tmp_path / "a.parquet", encoding="polygon"))
    with pytest.raises(dsmbuild.InputError, match="does not overlap"):
        run(AREA, parquet(tmp_path / "b.parquet", shapely.transform(DEGREES, lambda xy: xy + 1)))
    cut = tmp_path / "c.parquet"
    cut.write_bytes((tmp_path / "a.parquet").read_bytes()[:500])
    with pytest.raises(dsmbuild.InputError, match="cannot be read as GeoParquet"):
        run(AREA, cut)
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(dsmbuild.InputError, match=r"dsmbuild\[parquet\]"):
        run(AREA, cut)
