"""What the writers of CityJSON, OBJ and GLB put in their files."""

import json
from dataclasses import replace

import jsonschema
import numpy as np
import pytest
import trimesh
from shapely import MultiPolygon, box

import dsmbuild
from dsmbuild.io.models.cityjson_read import open_model
from tests.support import paint, scene, shared

HOSTILE = 'a "b"\n</c>\u2028v 1 2 3 ü'


@pytest.fixture(scope="module")
def odd():
    """A building of two parts with an awkward id, and two that are skipped."""
    parts = MultiPolygon([box(0, 0, 6, 6), box(9, 0, 14, 6)])
    footprints = [dsmbuild.Footprint(HOSTILE, parts, {"note": HOSTILE}), None, box(-9, -9, -4, -4)]
    grid = paint(scene(lambda x, y: 5, parts), box(9, 0, 14, 6), 8)
    return list(dsmbuild.reconstruct(grid, footprints, lod="all"))


def written(buildings, path):
    dsmbuild.write(buildings, path)
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def schema_errors(name, document):
    schema = json.loads(shared(f"schemas/cityjson-2.0.2/{name}.min.schema.json").read_text())
    return list(jsonschema.Draft7Validator(schema).iter_errors(document))


def test_both_encodings_pass_the_schemas(buildings, odd, tmp_path):
    some = [buildings["courtyard-1"], buildings["dormers-1"], *odd]
    header, *features = written(some, tmp_path / "a.city.jsonl")
    dsmbuild.write(some, tmp_path / "a.city.json")
    assert schema_errors("cityjson", header) == []
    assert schema_errors("cityjson", json.loads((tmp_path / "a.city.json").read_bytes())) == []
    assert [schema_errors("cityjsonfeature", feature) for feature in features] == [[]] * 5


def test_cityjson_has_crs_lods_and_typed_roofs(buildings, tmp_path):
    (model,) = written(buildings.values(), tmp_path / "a.json")
    assert model["metadata"]["referenceSystem"].endswith("/EPSG/0/7415")
    shed = model["CityObjects"]["shed-1"]
    assert [geometry["lod"] for geometry in shed["geometry"]] == ["0", "1.2", "1.3", "2.2"]
    ground, wall, roof = shed["geometry"][-1]["semantics"]["surfaces"]
    assert ground["type"] == "GroundSurface"
    assert wall["type"] == "WallSurface"
    assert roof["type"] == "RoofSurface"
    assert (roof["slope"], roof["azimuth"]) == pytest.approx((15, 215), abs=0.5)
    assert shed["attributes"]["status"] == "ok"
    assert "reason" not in shed["attributes"]


@pytest.mark.parametrize("name", ["a.city.json", "a.CITY.JSONL"])
def test_solids_come_back_as_they_were(buildings, tmp_path, name):
    dsmbuild.write(buildings.values(), tmp_path / name)
    solids = [geometry for geometry in open_model(str(tmp_path / name)) if geometry.closed]
    assert len(solids) == 3 * len(buildings)
    for geometry in solids:
        (ours,) = buildings[geometry.id].solids[geometry.lod]
        (theirs,) = geometry.shells
        np.testing.assert_allclose(theirs.xyz, ours.xyz, atol=1e-6, rtol=0)
        assert (theirs.faces, theirs.surfaces) == (ours.faces, ours.surfaces)


def test_separate_parts_become_children_and_text_stays_text(odd, tmp_path):
    _, *features = written(odd, tmp_path / "a.jsonl")
    objects = next(feature for feature in features if feature["id"] == HOSTILE)["CityObjects"]
    assert objects[HOSTILE]["attributes"]["note"] == HOSTILE
    assert [objects[child]["parents"] for child in objects[HOSTILE]["children"]] == [[HOSTILE]] * 2


def test_obj_has_a_watertight_object_per_building_and_its_origin(buildings, tmp_path):
    dsmbuild.write(buildings.values(), tmp_path / "a.obj")
    meshes = trimesh.load(
        tmp_path / "a.obj", split_objects=True, group_material=False, force="scene"
    ).geometry
    origin = np.array((tmp_path / "a.obj").read_text().split()[2:5], float)
    for name, building in buildings.items():
        assert meshes[name].is_watertight
        assert meshes[name].volume == pytest.approx(building.attributes["volume_lod22"], abs=0.02)
        np.testing.assert_allclose(
            meshes[name].bounds[0] + origin, building.solids["2.2"][0].xyz.min(axis=0), rtol=1e-9
        )


def test_id_cannot_add_lines_to_an_obj(odd, tmp_path):
    dsmbuild.write(odd, tmp_path / "a.obj")
    lines = (tmp_path / "a.obj").read_text().splitlines()
    assert sum(line.startswith("v ") for line in lines) == 16


def test_glb_is_y_up_near_its_origin_with_a_node_per_building(buildings, tmp_path):
    dsmbuild.write(buildings.values(), tmp_path / "a.glb")
    model = trimesh.load(tmp_path / "a.glb")
    assert set(buildings) <= set(model.graph.nodes)
    assert model.bounds[1, 1] == pytest.approx(
        buildings["tower-1"].attributes["h_roof_max"], abs=0.01
    )
    assert np.abs(model.bounds).max() < 500
    assert model.metadata["crs"] == "EPSG:7415"
    volume = sum(building.attributes["volume_lod22"] for building in buildings.values())
    assert model.to_mesh().volume == pytest.approx(volume, rel=1e-4)


def test_failure_halfway_leaves_the_old_file_and_nothing_else(buildings, tmp_path):
    def failing():
        yield replace(buildings["flat-1"])
        raise KeyboardInterrupt

    (tmp_path / "a.json").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        dsmbuild.write(failing(), tmp_path / "a.json", overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.json", "old")]
