"""Each format, opened by a reader that we did not write."""

import csv
import json
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pyogrio
import pyproj
import pytest
import rasterio
import shapely
import trimesh
from lxml import etree

import dsmbuild
from dsmbuild.io.vectors import write as vector_write
from tests.support import AREA, FOOTPRINTS, citygml_schema, contents, node, paint, program, scene

HOSTILE = "=1+2 \"q\" 'r' <a>&amp;</a> ../b\\c\nendsolid vertex end_header ü %d"
GML = {"b": "http://www.opengis.net/citygml/building/2.0", "gml": "http://www.opengis.net/gml"}
GML["gen"] = "http://www.opengis.net/citygml/generics/2.0"


@pytest.fixture(scope="module")
def town(buildings):
    """The sample, and some awkward buildings.

    One has two parts and hostile text, one is skipped, and four have ids that could clash with the
    names that a writer makes up.
    """
    parts = shapely.MultiPolygon(
        [
            shapely.box(154_900, 463_000, 154_906, 463_006),
            shapely.box(154_909, 463_000, 154_914, 463_006),
        ]
    )
    grid = paint(scene(lambda x, y: 5, parts), parts.geoms[1], 8)
    attributes = {
        HOSTILE: HOSTILE,
        "STATUS": 7,
        "fid": "a",
        "id": 3,
        "list": [1, "a"],
        "bell": "\a",
        "vast": 2**70,
    }
    footprints = [dsmbuild.Footprint(HOSTILE, parts, attributes), None]
    odd = list(dsmbuild.reconstruct(grid, footprints, lod="all", crs="EPSG:28992"))
    twins = [
        replace(buildings["flat-1"], id=name)
        for name in ("hip-1 roof", "hip-1_xlod2.0", "0503", "_0503")
    ]
    return [*buildings.values(), *odd, *twins]


def written(town, path, **options):
    dsmbuild.write(town, path, **options)
    return str(path)


def solid_ones(town):
    return [building for building in town if building.solids]


def test_cjio_reads_cityjson_and_its_sequence(town, tmp_path):
    cjio = [sys.executable, "-c", "from cjio.cjio import cli; cli()"]
    subprocess.run(
        [*cjio, written(town, tmp_path / "a.json"), "save", tmp_path / "b.json"], check=True
    )
    with open(written(town, tmp_path / "a.jsonl"), "rb") as sequence:
        subprocess.run([*cjio, "stdin", "save", tmp_path / "c.json"], stdin=sequence, check=True)
    for name in ("b.json", "c.json"):
        objects = json.loads((tmp_path / name).read_bytes())["CityObjects"]
        assert len(objects) == len(town) + 2
        assert objects[HOSTILE]["attributes"][HOSTILE] == HOSTILE


@pytest.mark.slow
def test_citygml_passes_its_schemas_and_has_solids_typed_surfaces_and_attributes(town, tmp_path):
    model = etree.parse(written(town, tmp_path / "a.gml"))
    citygml_schema().assertValid(model)

    def find(path, within=model, **values):
        return within.xpath(
            path, namespaces=GML | {"xlink": "http://www.w3.org/1999/xlink"}, **values
        )

    assert find("//b:Building/gml:name/text()") == [building.id for building in town]
    assert find("//gen:stringAttribute[@name=$name]/gen:value/text()", name=HOSTILE) == [HOSTILE]
    assert {link[1:] for link in find("//@xlink:href")} == set(
        find("//b:boundedBy//gml:Polygon/@gml:id")
    )
    (hip,) = find("//b:Building[@gml:id='hip-1']")
    kinds = (
        "lod0FootPrint",
        "lod1Solid",
        "lod2Solid",
        "RoofSurface",
        "WallSurface",
        "GroundSurface",
    )
    assert [len(find(f".//b:{kind}", hip)) for kind in kinds] == [1, 1, 1, 4, 4, 1]
    assert find("//gml:Envelope/@srsName") == ["urn:ogc:def:crs:EPSG::7415"]


@pytest.mark.slow
def test_ogrinfo_opens_the_geopackage_without_a_warning(town, buildings, tmp_path, monkeypatch):
    monkeypatch.setattr(vector_write, "VECTOR_WRITE_CHUNK", 7)
    path = written(town, tmp_path / "a.gpkg")
    info = subprocess.run(
        [program("ogrinfo"), "-so", "-al", path], capture_output=True, text=True, check=True
    )
    lines = [
        line.partition(": ")[2]
        for line in info.stdout.splitlines()
        if line.startswith(("Layer name", "Geometry:"))
    ]
    assert lines[:2] == ["buildings", "Multi Polygon"]
    assert info.stderr == ""
    assert info.stdout.count('ID["EPSG",7415]') == 5
    solids = {f"solids_lod{lod}": "3D Multi Polygon" for lod in (12, 13, 22)}
    assert dict(zip(lines[2::2], lines[3::2])) == {"roofs": "3D Polygon"} | solids
    assert "accepted: Integer(Boolean)" in info.stdout
    assert "volume_lod22: Real" in info.stdout
    meta, _, outlines, columns = pyogrio.raw.read(path, "buildings")
    table = dict(zip(meta["fields"], columns))
    assert list(table["id"]) == [building.id for building in town]
    assert outlines[21] is None
    names = (HOSTILE, "source_STATUS", "source_fid", "source_id")
    assert [table[name][20] for name in names] == [HOSTILE, 7, "a", "3"]
    _, _, (face,), (_, slope, azimuth, area, low, high) = pyogrio.raw.read(
        path, "roofs", where="id = 'shed-1'"
    )
    assert (slope[0], azimuth[0], area[0]) == pytest.approx(
        (15, 215, 70 / np.cos(np.radians(15))), abs=0.5
    )
    z = shapely.get_coordinates(shapely.from_wkb(face), include_z=True)[:, 2]
    assert (low[0], high[0]) == pytest.approx((z.min(), z.max()))
    assert buildings["shed-1"].attributes["h_roof_max"] == pytest.approx(z.max())


@pytest.mark.slow
def test_glb_passes_the_khronos_validator_and_keeps_millimetres_far_from_the_origin(
    town, buildings, tmp_path
):
    hip = buildings["hip-1"]
    far = replace(
        hip, id="far", solids={"2.2": [replace(hip.solids["2.2"][0], origin=(200_000, 0, 0))]}
    )
    path = written([*town, far], tmp_path / "a.glb")
    assert node("gltf.cjs", path) == []
    data = Path(path).read_bytes()
    tree = json.loads(data[20 : 20 + int.from_bytes(data[12:16], "little")])
    nodes = [item for item in tree["nodes"] if "id" in item.get("extras", {})]
    assert [item["name"] for item in nodes] == [
        building.id for building in solid_ones([*town, far])
    ]
    assert nodes[20]["extras"]["attributes"][HOSTILE] == HOSTILE
    assert {material["name"] for material in tree["materials"]} == {"roof", "wall"}
    loaded = trimesh.load_scene(path)
    transform, name = loaded.graph["far roof"]
    x, z, south = trimesh.transform_points(loaded.geometry[name].vertices, transform).T
    on_map = np.column_stack([x, -south, z]) + tree["scenes"][0]["extras"]["origin"]
    assert np.abs(on_map[:, None] - far.solids["2.2"][0].xyz).max(axis=2).min(axis=1).max() < 1e-4


@pytest.mark.parametrize("suffix", ["obj", "ply", "stl"])
def test_every_building_of_a_mesh_is_watertight_on_reload_and_the_origin_is_recorded(
    town, tmp_path, suffix
):
    path = written(town, tmp_path / f"a.{suffix}")
    if suffix == "ply":
        whole = trimesh.load_mesh(path, process=False)
        numbers = whole.metadata["_ply_raw"]["face"]["data"]["building"]
        meshes = [whole.submesh([numbers == k], append=True) for k in np.unique(numbers)]
    else:
        meshes = list(
            trimesh.load_scene(path, split_objects=True, group_material=False).geometry.values()
        )
    assert all(mesh.is_volume for mesh in meshes)
    volumes = [building.attributes["volume_lod22"] for building in solid_ones(town)]
    assert sorted(mesh.volume for mesh in meshes) == pytest.approx(sorted(volumes), abs=0.02)
    *origin, crs = Path(path).read_bytes().partition(b"origin ")[2].split()[:4]
    lowest = np.min([mesh.bounds[0] for mesh in meshes], axis=0) + np.array(origin, float)
    assert crs == b"EPSG:7415"
    assert lowest[0] == pytest.approx(154_900, abs=1e-3)


@pytest.mark.slow
def test_tileset_is_read_by_loaders_gl_and_a_known_corner_is_in_its_place(
    town, buildings, tmp_path
):
    path = written(
        town, tmp_path / "tiles" / "tileset.json", tile_size=6, creation_options={"geoid": "43.5"}
    )
    assert node("gltf.cjs", *(tmp_path / "tiles").glob("*.glb")) == []
    tileset = node("tileset.cjs", path)
    assert tileset["version"] == "1.1"
    assert len(tileset["tiles"]) > 4
    ids = [name for tile in tileset["tiles"] for name in tile["properties"]["id"]]
    assert sorted(ids) == sorted(building.id for building in solid_ones(town))
    for tile in tileset["tiles"]:
        x, z, south = np.reshape(tile["corners"], (-1, 3)).T  # glTF is Y up
        globe = np.column_stack([x, -south, z]) + tile["transform"][12:15]
        lon, lat, height = pyproj.Transformer.from_crs(4978, 4979, always_xy=True).transform(
            *globe.T
        )
        places = np.column_stack([np.radians(lon), np.radians(lat), height])
        regions = np.array(tile["regions"])
        slack = np.array([1e-10, 1e-10, 1e-3])
        assert (regions[:, [0, 1, 4]] - slack <= places.min(axis=0)).all()
        assert (places.max(axis=0) <= regions[:, [2, 3, 5]] + slack).all()
        names = tile["properties"]["id"]
        if "flat-1" in names:
            # The flat house is centred on RD's origin, the church tower of Amersfoort.
            is_flat = np.array(tile["features"]) == names.index("flat-1")
            middle = [(values[is_flat].min() + values[is_flat].max()) / 2 for values in (lon, lat)]
            assert middle == pytest.approx([5.38720621, 52.15517440], abs=1e-5)
            attributes = buildings["flat-1"].attributes
            assert height[is_flat].max() == pytest.approx(
                attributes["h_roof_max"] + 43.5, abs=0.002
            )
            volume = tile["properties"]["volume_lod22"][names.index("flat-1")]
            assert volume == attributes["volume_lod22"]
        if HOSTILE in names:
            assert [HOSTILE in values for values in tile["properties"].values()].count(True) == 2


def test_tileset_says_what_it_assumes_and_needs_a_crs(cli):
    result = cli("run", AREA, FOOTPRINTS, "-f", "3DTiles", "-o", "tiles", "--tile-size", "8")
    assert result.exit_code == 0
    whole = contents("tiles")
    heights = json.loads(Path("tiles/tileset.json").read_text())["asset"]["extras"]["heights"]
    assert ("--co GEOID" in result.stderr) == (heights == "raised by 0 m for the geoid")
    next(Path("tiles").glob("*.glb")).unlink()
    resume = ("run", AREA, FOOTPRINTS, "-o", "tiles/tileset.json", "--resume")
    assert "co was not given" in cli(*resume, "--co", "GEOID=4").stderr
    assert cli(*resume).exit_code == 0
    assert contents("tiles") == whole
    box = shapely.box(0, 0, 6, 6)
    with pytest.raises(dsmbuild.OutputError, match="need a CRS"):
        dsmbuild.reconstruct(scene(lambda x, y: 5, box), [box]).write("b", format="3DTiles")


@pytest.mark.parametrize("flags", [(), ("-f", "COG", "--co", "BLOCKSIZE=128")])
def test_geotiff_has_the_models_heights_and_the_residual_on_the_dsms_grid(cli, buildings, flags):
    assert cli("run", AREA, FOOTPRINTS, "-o", "a.tif", *flags).exit_code == 0
    with rasterio.open("a.tif") as ours, rasterio.open(AREA) as dsm:
        assert ours.transform == dsm.transform
        assert ours.shape == dsm.shape
        assert ours.crs == dsm.crs
        assert ours.nodata == dsm.nodata
        assert ours.descriptions == ("height", "residual")
        is_cog = ours.tags(ns="IMAGE_STRUCTURE").get("LAYOUT") == "COG"
        assert is_cog == bool(flags)
        height, residual = ours.read(masked=True)
        z = dsm.read(1, masked=True)
        assert height[ours.index(155_000, 463_000)] == pytest.approx(
            buildings["flat-1"].attributes["h_roof_max"]
        )
    area = sum(building.attributes["area_ground"] for building in buildings.values())
    assert height.count() / 4 == pytest.approx(area, rel=0.01)
    assert (residual.mask == (height.mask | z.mask)).all()
    assert np.abs(z - height - residual).max() < 1e-5
    assert np.ma.median(np.abs(residual)) < 0.06


def test_geotiff_without_a_dsm_has_a_grid_of_its_own(town, tmp_path):
    with rasterio.open(written(town, tmp_path / "a.tif", creation_options={"CELL": "2"})) as raster:
        assert (raster.count, raster.res, raster.bounds.left) == (1, (2, 2), 154_900)
        assert next(raster.sample([(154_911, 463_003)]))[0] == pytest.approx(8, abs=0.02)


def test_csv_has_a_row_per_building_and_no_formula(town, buildings, tmp_path):
    with open(written(town, tmp_path / "a.csv"), newline="", encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == len(town)
    hostile, skipped = rows[20:22]
    assert hostile["id"] == f"'{HOSTILE}"
    assert hostile[f"'{HOSTILE}"] == f"'{HOSTILE}"
    assert hostile["list"] == '[1, "a"]'
    assert skipped["status"] == "skipped"
    assert skipped["h_ground"] == ""
    assert rows[0]["status"] == "ok"
    assert rows[0]["accepted"] == "true"
    assert float(rows[0]["area_wall"]) == buildings[rows[0]["id"]].attributes["area_wall"]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.gml", "a.gpkg", "a.ply", "a.stl", "a.tif", "a.csv"])
def test_output_is_the_same_for_any_jobs_and_can_be_tiled(cli, name):
    run = ("run", AREA, FOOTPRINTS)
    for jobs in (1, 2):
        result = cli(*run, "-o", f"{jobs}{name}", "-j", jobs, "--tile-size", 9 // jobs)
        assert result.exit_code == 0
    assert Path(f"1{name}").read_bytes() == Path(f"2{name}").read_bytes()
    format_name = name.removeprefix("a.").replace("tif", "GeoTIFF")
    assert cli(*run, "-o", "out/", "-f", format_name, "--tile-size", 9).exit_code == 0
    assert len(list(Path("out").glob(f"tile_*{name[1:]}"))) == len(contents("out")) - 1 > 2


def test_creation_option_that_the_format_lacks_is_refused_before_the_work(cli):
    result = cli("run", AREA, FOOTPRINTS, "-o", "a.obj", "--co", "A=1")
    assert result.exit_code == 1
    assert "OBJ has no --co A" in result.stderr
