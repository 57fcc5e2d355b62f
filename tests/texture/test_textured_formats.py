"""Others' readers find the photo in its true place on every roof, in every format."""

import json
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
import shapely
import trimesh
from lxml import etree
from rasterio.transform import from_origin

import dsmbuild
from dsmbuild.model import ROOF, Units
from dsmbuild.texture.atlas import pack_shelves
from tests.landscape import scenes
from tests.support import citygml_schema, contents, node, shared
from tests.texture.photos import (
    TOLERANCE,
    TOWN,
    colour_errors,
    position_photo,
    sample,
    texture_shift,
    textured_rings,
    write_raster,
)

NAMES = ["a.glb", "a.obj", "a.city.json", "a.city.jsonl", "a.gml"]
TILESET = pytest.param("tileset.json", marks=pytest.mark.slow)


def covered_area(rings):
    return shapely.union_all([shapely.Polygon(xy).buffer(0) for xy, _, _ in rings])


def block(name, *outlines):
    """A building with a flat part on each outline."""
    plans = [dsmbuild.RoofPlan.from_polygons([outline], [(0, 0, 5)]) for outline in outlines]
    solids = {"2.2": [dsmbuild.extrude(plan, 0.0) for plan in plans]}
    return dsmbuild.Building(name, None, outline=list(outlines), solids=solids, crs="EPSG:7415")


@pytest.fixture
def small_atlases(monkeypatch):
    for module in ("atlas", "patches", "drape"):
        monkeypatch.setattr(f"dsmbuild.texture.{module}.MAX_ATLAS_PIXELS", 256)


@pytest.fixture(scope="module")
def models(buildings, photo, tmp_path_factory):
    """The town with a building in two parts that has an awkward id, and one without a solid."""
    folder = tmp_path_factory.mktemp("models")
    sheds = [shapely.box(x, 463_100, x + 5, 463_104) for x in (154_980, 155_130)]
    odd = [block('%d "a"\nv 0 <b>', *sheds), dsmbuild.Building("none", None, crs="EPSG:7415")]
    for name in NAMES:
        dsmbuild.write([*buildings.values(), *odd], folder / name, ortho=photo)
    return folder


@pytest.mark.parametrize("name", NAMES)
def test_every_roof_shows_its_own_place_in_the_photo(buildings, models, name):
    rings = textured_rings(models / name)
    roofs = shapely.union_all([each.outline[0] for each in buildings.values()])
    assert (roofs - covered_area(rings)).area < 0.5
    assert np.abs(texture_shift(rings)).max() < 0.02
    assert colour_errors(rings).max() <= TOLERANCE


@pytest.mark.slow
def test_tiles_are_valid_and_show_their_own_place_in_the_photo(buildings, photo, tmp_path):
    dsmbuild.write(buildings.values(), tmp_path / "tileset.json", ortho=photo, tile_size=8)
    rings = textured_rings(tmp_path / "tileset.json")
    area = sum(building.outline[0].area for building in buildings.values())
    assert covered_area(rings).area == pytest.approx(area, rel=0.001)
    assert np.abs(texture_shift(rings)).max() < 0.02
    assert colour_errors(rings).max() <= TOLERANCE
    assert node("gltf.cjs", *tmp_path.glob("*.glb")) == []
    tiles = node("tileset.cjs", tmp_path / "tileset.json")["tiles"]
    assert sorted(name for tile in tiles for name in tile["properties"]["id"]) == sorted(buildings)


@pytest.mark.slow
def test_files_pass_their_validators(models):
    assert node("gltf.cjs", models / "a.glb") == []
    citygml_schema().assertValid(etree.parse(models / "a.gml"))
    schemas = shared("schemas/cityjson-2.0.2")
    whole = json.loads((schemas / "cityjson.min.schema.json").read_text())
    city = json.loads((models / "a.city.json").read_text())
    # The schema is slow, so it sees only the last few objects.
    city["CityObjects"] = dict(list(city["CityObjects"].items())[-6:])
    jsonschema.Draft7Validator(whole).validate(city)
    feature = json.loads((schemas / "cityjsonfeature.min.schema.json").read_text())
    for line in (models / "a.city.jsonl").read_text().splitlines()[-3:]:
        jsonschema.Draft7Validator(feature).validate(json.loads(line))


@pytest.mark.parametrize("name", ["a.city.json", "a.city.jsonl", "a.gml"])
def test_textures_change_no_geometry_and_no_attribute(buildings, models, tmp_path, name):
    dsmbuild.write(buildings.values(), tmp_path / name)
    for plain, textured in zip(dsmbuild.read(tmp_path / name), dsmbuild.read(models / name)):
        assert (plain.id, plain.attributes) == (textured.id, textured.attributes)
        assert np.array_equal(plain.mesh().triangles, textured.mesh().triangles)


def test_glb_has_a_closed_node_with_attributes_for_each_building(buildings, models):
    scene = trimesh.load_scene(models / "a.glb")
    children = [name for name in scene.graph.nodes_geometry if name.startswith("hip-1 ")]
    parts = [scene.geometry[scene.graph[name][1]] for name in children]
    triangles = np.concatenate([part.triangles for part in parts])
    hip = trimesh.Trimesh(**trimesh.triangles.to_kwargs(triangles))
    assert hip.is_watertight
    assert hip.volume == pytest.approx(buildings["hip-1"].attributes["volume_lod22"], rel=0.001)
    assert b'"extras":{"id":"hip-1","attributes":{' in (models / "a.glb").read_bytes()


@pytest.mark.parametrize("name", [*NAMES, TILESET])
def test_a_large_file_gets_several_atlases(buildings, photo, tmp_path, small_atlases, name):
    dsmbuild.write(buildings.values(), tmp_path / name, ortho=photo)
    rings = textured_rings(tmp_path / name)
    images = {image.tobytes(): image for _, _, image in rings}.values()
    assert len(images) > 2
    assert max(max(image.shape) for image in images) <= 256
    assert colour_errors(rings).max() <= TOLERANCE


def test_a_roof_larger_than_an_atlas_is_scaled_down(photo, tmp_path, small_atlases):
    hall = block("hall", shapely.box(154_980.1, 463_000, 155_130.3, 463_040))
    dsmbuild.write(hall, tmp_path / "a.glb", ortho=photo)
    rings = textured_rings(tmp_path / "a.glb")
    assert max(rings[0][2].shape) == 256
    assert colour_errors(rings).max() <= 2 * TOLERANCE


def test_atlases_are_written_while_buildings_still_come(buildings, photo, tmp_path, small_atlases):
    counts = []

    def watched():
        for building in buildings.values():
            counts.append(len(list(tmp_path.glob(".*/*.jpg"))))
            yield building

    dsmbuild.write(watched(), tmp_path / "a.obj", ortho=photo)
    assert counts[-1] >= 2


def test_packed_patches_never_overlap():
    shapes = [tuple(shape) for shape in np.random.default_rng(0).integers(1, 60, (400, 2)) * 8]
    places = pack_shelves(shapes)
    uses = np.zeros((4096, 4096), np.uint8)
    for index, (row, col, rows, cols) in places.items():
        assert uses[row : row + rows, col : col + cols].shape == shapes[index]
        uses[row : row + rows, col : col + cols] += 1
    assert uses.max() == 1
    assert uses.mean() > 0.85


def test_the_photo_goes_on_around_each_roof_so_that_no_colour_bleeds(models):
    for xy, uv, image in textured_rings(models / "a.glb"):
        height, width, _ = image.shape
        for step in [(7, 7), (7, -7), (-7, 7), (-7, -7)]:
            moved = (xy + np.multiply(step, 0.25), uv + np.divide(step, (width, height)), image)
            assert colour_errors([moved]).max() <= TOLERANCE


def test_far_parts_of_a_building_get_a_patch_each(photo, tmp_path):
    sheds = [shapely.box(155_000 + d, 463_000 + d, 155_004 + d, 463_004 + d) for d in (0, 100)]
    dsmbuild.write(block("farm", *sheds), tmp_path / "a.glb", ortho=photo)
    assert max(textured_rings(tmp_path / "a.glb")[0][2].shape) <= 64


def test_a_roof_has_the_same_pixels_in_any_tile(buildings, photo, models, tmp_path):
    dsmbuild.write(buildings["tower-1"], tmp_path / "a.gml", ortho=photo)
    in_town = {xy.tobytes(): (uv, image) for xy, uv, image in textured_rings(models / "a.gml")}
    for xy, uv, image in textured_rings(tmp_path / "a.gml"):
        town_uv, town_image = in_town[xy.tobytes()]
        assert sample(image, uv) == pytest.approx(sample(town_image, town_uv), abs=0.02)


def test_a_model_in_feet_takes_a_photo_in_metres(buildings, photo, tmp_path):
    crs = "+proj=sterea +lat_0=52.1561605555556 +lon_0=5.38763888888889 +k=0.9999079 "
    crs += "+x_0=155000 +y_0=463000 +ellps=bessel +units=ft"
    in_feet = [
        replace(building, crs=crs, vertical_crs=None).in_units(Units(0.3048, 0.3048))
        for building in buildings.values()
    ]
    dsmbuild.write(in_feet, tmp_path / "a.obj", ortho=photo)
    assert colour_errors(textured_rings(tmp_path / "a.obj"), 0.3048).max() <= TOLERANCE


def test_untyped_faces_are_draped_if_they_look_up(buildings, photo, tmp_path):
    (solid,) = buildings["hip-1"].parts()
    untyped = replace(solid, surfaces=[None] * len(solid.faces), closed=False)
    house = replace(buildings["hip-1"], solids={"2": [untyped]})
    for name, count in [("a.city.json", solid.surfaces.count(ROOF)), ("a.gml", 4), ("a.glb", 6)]:
        dsmbuild.write(house, tmp_path / name, ortho=photo)
        assert len(textured_rings(tmp_path / name)) == count


def test_what_lies_beyond_the_photo_keeps_the_plain_materials(buildings, tmp_path, caplog):
    # The photo ends in the middle of the first gable, whose ridge runs east.
    west = position_photo(tmp_path / "west.tif", (*TOWN[:2], 155_060, TOWN[3]))
    dsmbuild.write(buildings.values(), tmp_path / "a.glb", ortho=west)
    dsmbuild.write(buildings.values(), tmp_path / "plain.glb")
    assert "no data for 6 of 20" in caplog.text

    def colours(path):
        scene = trimesh.load_scene(path)
        names = ("hip-1 roof", "hip-1 wall")
        meshes = [scene.geometry[scene.graph[name][1]] for name in names]
        return [mesh.visual.material.baseColorFactor.tolist() for mesh in meshes]

    assert colours(tmp_path / "a.glb") == colours(tmp_path / "plain.glb")
    rings = textured_rings(tmp_path / "a.glb")
    beyond = np.concatenate([sample(image, uv[xy[:, 0] > 155_063]) for xy, uv, image in rings])
    assert len(beyond) > 3
    assert np.abs(beyond - (213, 116, 89)).max() <= TOLERANCE


def test_specks_of_nodata_are_filled_from_around_them(buildings, tmp_path):
    bands = np.full((3, 400, 400), 40, np.uint8)
    bands[:, ::5, ::3] = 0
    grid = from_origin(TOWN[0], TOWN[3], 0.5, 0.5)
    photo = write_raster(tmp_path / "specks.tif", bands, grid, nodata=0)
    dsmbuild.write(buildings["hip-1"], tmp_path / "a.glb", ortho=photo)
    _, _, atlas = textured_rings(tmp_path / "a.glb")[0]
    assert (atlas == 40).all()


@pytest.mark.parametrize(
    ("roof", "paint"),
    [((205, 115, 80), "cream"), ((60, 62, 70), "white"), ((210,) * 3, "concrete")],
)
def test_walls_get_a_colour_that_suits_their_roof(buildings, tmp_path, roof, paint):
    bands = np.full((200, 200, 3), roof, np.uint8).transpose(2, 0, 1)
    photo = write_raster(tmp_path / "plain.tif", bands, from_origin(TOWN[0], TOWN[3], 1, 1))
    dsmbuild.write(buildings["hip-1"], tmp_path / "a.city.json", ortho=photo)
    materials = json.loads((tmp_path / "a.city.json").read_text())["appearance"]["materials"]
    assert [material["name"] for material in materials] == [f"wall {paint}"]


@pytest.fixture(scope="module")
def landscape_inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("landscape")
    layers, parts = scenes.town()
    cloud = scenes.write_cloud(folder / "points.las", parts)
    return cloud, scenes.write_map(folder / "map.gpkg", layers)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "reach"), [("a.glb", 140), ("a.obj", 100), ("a.city.json", 140), ("a.city.jsonl", 100)]
)
def test_a_landscape_is_draped_from_edge_to_edge(landscape_inputs, tmp_path, name, reach):
    # A photo that covers whole squares gives shared patches, and a smaller one does not.
    bounds = (128_000 - reach, 384_000 - reach, 128_000 + reach, 384_000 + reach)
    photo = position_photo(tmp_path / "photo.tif", bounds)
    dsmbuild.build_landscape(*landscape_inputs, tmp_path / name, ortho=photo)
    rings = textured_rings(tmp_path / name)
    area = covered_area(rings)
    assert area.area == pytest.approx(area.envelope.area, rel=0.001)
    assert np.abs(texture_shift(rings)).max() < 0.02
    assert colour_errors(rings).max() <= TOLERANCE


@pytest.mark.slow
def test_a_textured_landscape_can_be_resumed(cli, landscape_inputs, tmp_path):
    position_photo("photo.tif", (127_900, 383_900, 128_100, 384_100), cell=1)
    command = ["landscape", *landscape_inputs, "-o", "tiles/", "--tile-size", 1, "--resume"]
    assert cli(*command, "--ortho", "photo.tif").exit_code == 0
    before = contents("tiles")
    next(tmp_path.glob("tiles/*.jpg")).unlink()
    assert "3 of 4 tiles" in cli(*command, "--ortho", "photo.tif").stderr
    assert contents("tiles") == before
    assert "--ortho was a photo" in cli(*command).stderr
