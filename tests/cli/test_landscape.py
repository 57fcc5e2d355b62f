import json
import os

import cv2
import jsonschema
import laspy
import numpy as np
import pyogrio
import pytest
import shapely
import trimesh
from click.testing import CliRunner
from pyproj import Transformer

from dsmbuild.cli import main
from dsmbuild.io.vectors.footprints import open_layer
from dsmbuild.landform import LAND_COLOURS, LandClass
from dsmbuild.landscape.scheme import read_scheme
from dsmbuild.landscape.topography import open_topography
from tests.landscape import measures
from tests.landscape.measures import as_set, inner_open_edges, objects_in, triangles_of
from tests.landscape.scenes import ORIGIN, height, points, town, write_cloud, write_map
from tests.support import contents, node, shared

AWKWARD = 'a "b"\nv 0 0 0 </script> %d é'
OWN = {"class": "brick", "source_class": "007", "status": "old"}


def invoke(*arguments, status=0):
    result = CliRunner().invoke(main, list(map(str, arguments)))
    assert result.exit_code == status, result.output
    return result.output


def landscape(*arguments, status=0):
    return invoke("landscape", "-j", 1, *arguments, status=status)


def write_scheme(folder, text):
    path = folder / "s.toml"
    path.write_text(text)
    return str(path)


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("town")
    layers, parts = town()
    [(_, wall)] = layers["scheiding"]
    layers["scheiding"] = [(AWKWARD, wall, OWN)]
    return write_cloud(folder / "points.las", parts), write_map(folder / "map.gpkg", layers)


@pytest.fixture(scope="module")
def model(inputs, tmp_path_factory):
    path = tmp_path_factory.mktemp("model") / "town.city.json"
    landscape(*inputs, "-o", path)
    return path


@pytest.mark.slow
def test_cityjson_follows_the_schema_and_is_valid(model):
    schema = json.loads(shared("schemas/cityjson-2.0.2/cityjson.min.schema.json").read_text())
    jsonschema.Draft7Validator(schema).validate(json.loads(model.read_text()))
    assert "1 of 1 solids are valid" in invoke("validate", model)


def test_own_attributes_make_way_for_ours(model):
    attributes, _ = objects_in(model)[AWKWARD]
    assert [attributes[key] for key in OWN] == ["wall", "007", "ok"]
    assert attributes["source_source_class"] == "brick"
    assert attributes["source_status"] == "old"


def test_buildings_are_blocks_unless_another_lod_is_asked_for(inputs, model):
    def lods(city):
        return [geometry["lod"] for geometry in city["CityObjects"]["house"]["geometry"]]

    assert lods(json.loads(model.read_text())) == ["0", "1.2"]
    lines = landscape(*inputs, "--lod", "2.2", "-qo", "-").splitlines()
    features = [json.loads(line) for line in lines]
    house = next(feature for feature in features if feature.get("id") == "house")
    assert lods(house) == ["0", "2.2"]


@pytest.mark.slow
def test_output_is_the_same_for_any_jobs(inputs, model, tmp_path):
    landscape(*inputs, "-o", tmp_path / "two.city.json", "-j", 2)
    assert (tmp_path / "two.city.json").read_bytes() == model.read_bytes()


@pytest.mark.slow
def test_four_tiles_give_the_surface_of_one_and_can_be_resumed(inputs, model, tmp_path):
    landscape(*inputs, "-o", tmp_path, "--tile-size", 1)
    tiles = objects_in(tmp_path)
    before = contents(tmp_path)
    assert as_set(triangles_of(tiles)) == as_set(triangles_of(objects_in(model)))
    assert len(before) == 5
    assert tiles["canal-tile_128000_384000_128"][0]["part_of"] == "canal"

    resume = [*inputs, "-o", tmp_path, "--resume"]
    os.remove(tmp_path / "tile_128000_384000_128.city.json")
    assert "3 of 4 tiles are finished" in landscape(*resume)
    assert contents(tmp_path) == before
    assert "4 of 4 tiles" in landscape(*resume)
    assert "step was 0.2" in landscape(*resume, "--set", "landscape.step=1", status=1)
    assert "map has changed" in landscape(*resume, "--bbox", "0,0,128005,384005", status=1)
    assert "holds a landscape" in invoke("run", *resume, "-l", "pand", status=1)


@pytest.mark.slow
def test_glb_is_valid_and_has_a_material_per_class(inputs, tmp_path):
    path = tmp_path / "town.glb"
    landscape(*inputs, "-o", path)
    materials = {mesh.visual.material.name for mesh in trimesh.load(path).geometry.values()}
    assert {"roof", "wall", "class water", "class road", "class wall"} <= materials
    assert node("gltf.cjs", path) == []


def test_obj_has_colours_and_ids_that_stay_words(inputs, tmp_path):
    path = tmp_path / "town.obj"
    landscape(*inputs, "-o", path)
    lines = [line.split() for line in path.read_text().splitlines()]
    assert {(line[0], len(line)) for line in lines[1:]} == {("o", 2), ("v", 7), ("f", 4)}
    water = np.array(lines[lines.index(["o", "canal"]) + 1][4:], float)
    assert 255 * water == pytest.approx(LAND_COLOURS[LandClass.WATER], abs=2)


@pytest.mark.slow
def test_view_draws_the_classes_and_convert_takes_the_buildings(model, tmp_path):
    invoke("view", model, "-o", tmp_path / "town.png")
    pixels = cv2.imread(str(tmp_path / "town.png"))[..., ::-1].reshape(-1, 3)
    for kind in (LandClass.WATER, LandClass.FOREST, LandClass.TERRAIN):
        colour_in_the_sun = 0.92 * np.array(LAND_COLOURS[kind])
        has_colour = np.abs(pixels - colour_in_the_sun).max(axis=1) < 4
        assert has_colour.mean() > 0.01
    assert "left out" in invoke("convert", model, "-o", tmp_path / "town.gpkg")


def test_scheme_gives_classes_to_a_map_in_degrees(inputs, tmp_path):
    def to_degrees(xy):
        transformer = Transformer.from_crs(28992, 4326, always_xy=True)
        return np.column_stack(transformer.transform(*(xy + ORIGIN).T))

    layers = {
        "cover": [
            ("a", shapely.box(-20, 8, 20, 20), {"use": "Woodland"}),
            ("b", shapely.box(-20, -4, 20, 4), {"use": "pond"}),
        ],
        "ways": [("c", shapely.box(-20, 4, 20, 8))],
        "zones": [("d", shapely.box(0, 0, 9, 9))],
    }
    topography = write_map(tmp_path / "m.gpkg", layers, "EPSG:4326", to_degrees)
    scheme = write_scheme(
        tmp_path,
        'ways = "road"\n[cover]\nfield = "use"\nvalues = { "wood*" = "forest", pond = "water" }',
    )
    output = tmp_path / "out.city.json"
    arguments = [inputs[0], topography, "-o", output]
    assert "with --scheme" in landscape(*arguments, "--crs", "EPSG:28992", status=1)
    assert "leaving out zones" in landscape(*arguments, "--crs", 28992, "--scheme", scheme)
    objects = objects_in(output)
    classes = {name: attributes["class"] for name, (attributes, _) in objects.items()}
    assert classes == {"a": "forest", "b": "water", "c": "road"}
    assert height(objects, "b", -9, 1) == -1
    assert height(objects, "c", 1, 6) == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('wegdeel = "lane"', "choose from water, road"),
        ('lanes = "road"', "has no layer 'lanes'"),
        ('[wegdeel]\nclass = "road"\nlevel = "z"', "has no field 'z'"),
        ('[wegdeel]\nklass = "road"', "has the key 'klass'"),
        ('[wegdeel]\nfield = "id"', "a field and its values"),
        ('[wegdeel]\nlevel = "id"', "has no class"),
        ("wegdeel road", "TOML scheme"),
    ],
)
def test_fault_in_a_scheme_is_named(inputs, tmp_path, text, message):
    scheme = write_scheme(tmp_path, text)
    output = tmp_path / "o.city.json"
    assert message in landscape(*inputs, "-o", output, "--scheme", scheme, status=1)


def test_scheme_keeps_the_known_field_of_levels(inputs, tmp_path):
    scheme = read_scheme(write_scheme(tmp_path, 'wegdeel = "forest"'))
    layers = {layer.source.name: layer for layer in open_topography(inputs[1], scheme, None)}
    assert layers["wegdeel"].classify({"relatieveHoogteligging": "1"}) == (LandClass.FOREST, 1)


def test_folder_of_shapefiles_is_not_overwritten_and_its_lines_are_no_roads(inputs, tmp_path):
    area = shapely.box(*ORIGIN, *ORIGIN + 9)
    for name, shape in (("wegdeel", area), ("ways", area.boundary)):
        how = {"geometry_type": shape.geom_type, "crs": "EPSG:28992"}
        pyogrio.raw.write(str(tmp_path / f"{name}.shp"), shapely.to_wkb([shape]), [], [], **how)
    scheme = write_scheme(tmp_path, 'ways = "road"')
    arguments = inputs[0], tmp_path, "-o", tmp_path / "wegdeel.dbf", "-f", "obj", "--overwrite"
    assert "is also an input" in landscape(*arguments, status=1)
    assert "only a wall may be a line" in landscape(*arguments, "--scheme", scheme, status=1)


@pytest.mark.slow
def test_feet_give_the_same_landscape(tmp_path):
    foot = 1200 / 3937
    layers, parts = town()
    cloud = write_cloud(tmp_path / "p.las", parts, foot)
    topography = write_map(
        tmp_path / "m.gpkg", layers, "EPSG:2263", lambda xy: (xy + ORIGIN) / foot
    )
    landscape(cloud, topography, "-o", tmp_path / "o.city.json")
    objects = objects_in(tmp_path / "o.city.json")
    assert height(objects, "canal", -9, 1) == pytest.approx(-1, abs=0.002)
    assert height(objects, "wall", 10.3, 14) == pytest.approx(3, abs=0.002)
    assert objects["house"][0]["h_roof_70p"] == pytest.approx(7, abs=0.01)


def test_dsm_needs_a_dtm_and_then_gives_the_levels_of_the_cloud(inputs, tmp_path):
    cloud, topography = inputs
    dsm, dtm = tmp_path / "dsm.tif", tmp_path / "dtm.tif"
    invoke("rasterize", cloud, "-o", dsm, "--classes", "1,2,6,9,26", "--crs", "EPSG:28992")
    invoke("rasterize", cloud, "-o", dtm, "--classes", "2", "--crs", "EPSG:28992")
    output = tmp_path / "o.city.json"
    assert "add --dtm" in landscape(dsm, topography, "-o", output, status=1)
    landscape(dsm, topography, "-o", output, "--dtm", dtm)
    objects = objects_in(output)
    assert height(objects, "canal", -9, 1) == pytest.approx(-1, abs=0.02)
    assert height(objects, "crossing", 6, 1) == pytest.approx(1, abs=0.02)
    assert height(objects, "wood", 15, -15) == pytest.approx(1, abs=0.02)
    assert not len(inner_open_edges(triangles_of(objects)))


@pytest.mark.slow
def test_bad_input_is_one_message(inputs, tmp_path):
    output = tmp_path / "o.city.json"
    unclassified = write_cloud(tmp_path / "p.las", [points(0, code=1)])
    elsewhere = write_map(tmp_path / "m.gpkg", town()[0], place=lambda xy: xy + ORIGIN + 5000)
    assert "has no ground" in landscape(unclassified, inputs[1], "-o", output, status=1)
    assert "does not overlap" in landscape(inputs[0], elsewhere, "-o", output, status=1)
    assert "cannot be CSV" in landscape(*inputs, "-o", tmp_path / "o.csv", status=1)
    assert not output.exists()


@pytest.mark.slow
def test_bgt_gml_is_known_by_its_layer(tmp_path):
    gml = shared("wild/footprints/bgt_pand-s.gml")
    shapes = [feature.geometry for chunk in open_layer(str(gml)).chunks() for _, feature in chunk]
    middle = shapely.get_coordinates(shapes[0])[0] - ORIGIN
    cloud = write_cloud(tmp_path / "p.las", [np.add(points(0), [*middle, 0, 0])])
    landscape(cloud, gml, "-o", tmp_path / "o.city.json", "--crs", "EPSG:28992")
    assert any(name.endswith("-ground") for name in objects_in(tmp_path / "o.city.json"))


def test_arcs_become_short_sides(inputs, tmp_path):
    x, y = ORIGIN
    circle = f"CURVEPOLYGON (CIRCULARSTRING ({x - 3} {y}, {x + 3} {y}, {x - 3} {y}))"
    topography = tmp_path / "bgt_waterdeel.csv"
    topography.write_text(f'id,WKT\npond,"{circle}"\n')
    output = tmp_path / "o.city.json"
    landscape(inputs[0], topography, "-o", output)
    _, pond = objects_in(output)["pond"]
    assert measures.areas(pond).sum() / 2e6 == pytest.approx(9 * np.pi, rel=0.01)


@pytest.mark.slow
def test_delft_is_whole_closed_and_close_to_its_ground_points(tmp_path):
    site = shared("sites/delft")
    output = tmp_path / "d.city.json"
    assert "742 objects" in landscape(site / "points.laz", site / "topography.gpkg", "-o", output)
    objects = objects_in(output)
    land = triangles_of(objects, measures.GROUND)
    cloud = laspy.read(site / "points.laz")
    ground = 1000 * cloud.xyz[cloud.classification == 2]
    median, p95 = np.percentile(measures.distances(land, ground), [50, 95])
    assert median <= 25
    assert p95 <= 120
    assert len(land) <= 30_000
    assert not len(inner_open_edges(triangles_of(objects)))
    assert "skipped" not in {attributes.get("status") for attributes, _ in objects.values()}
