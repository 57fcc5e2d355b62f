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
    return list(
        dsmbuild.reconstruct(
            paint(scene(lambda x, y: 5, parts), box(9, 0, 14, 6), 8), footprints, lod="all"
        )
    )


def written(buildings, path):
    dsmbuild.write(buildings, path)
    return [json.loads(line) for line in path.read_text(encoding="utf-8").splitlines()]


def test_both_encodings_pass_the_schemas(buildings, odd, tmp_path):
    whole, feature = (
        jsonschema.Draft7Validator(
            json.loads(shared(f"schemas/cityjson-2.0.2/{name}.min.schema.json").read_text())
        )
        for name in ("cityjson", "cityjsonfeature")
    )
    some = [buildings["courtyard-1"], buildings["dormers-1"], *odd]
    header, *features = written(some, tmp_path / "a.city.jsonl")
    dsmbuild.write(some, tmp_path / "a.city.json")
    documents = [(whole, header), (whole, json.loads((tmp_path / "a.city.json").read_bytes()))]
    assert [
        list(schema.iter_errors(doc))
        for schema, doc in documents + [(feature, f) for f in features]
    ] == [[]] * 7


def test_cityjson_has_crs_lods_and_typed_roofs(buildings, tmp_path):
    (model,) = written(buildings.values(), tmp_path / "a.json")
    assert model["metadata"]["referenceSystem"].endswith("/EPSG/0/7415")
    shed = model["CityObjects"]["shed-1"]
    assert [geometry["lod"] for geometry in shed["geometry"]] == ["0", "1.2", "1.3", "2.2"]
    ground, wall, roof = shed["geometry"][-1]["semantics"]["surfaces"]
    assert (ground["type"], wall["type"], roof["type"]) == (
        "GroundSurface",
        "WallSurface",
        "RoofSurface",
    )
    assert (roof["slope"], roof["azimuth"]) == pytest.approx((15, 215), abs=0.5)
    assert shed["attributes"]["status"] == "ok" and "reason" not in shed["attributes"]


@pytest.mark.parametrize("name", ["a.city.json", "a.CITY.JSONL"])
def test_solids_come_back_as_they_were(buildings, tmp_path, name):
    dsmbuild.write(buildings.values(), tmp_path / name)
    solids = [geometry for geometry in open_model(str(tmp_path / name)) if geometry.closed]
    assert len(solids) == 3 * len(buildings)
    for geometry in solids:
        (ours,), (theirs,) = buildings[geometry.id].solids[geometry.lod], geometry.shells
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
    assert (
        sum(line.startswith("v ") for line in (tmp_path / "a.obj").read_text().splitlines()) == 16
    )


def test_glb_is_y_up_near_its_origin_with_a_node_per_building(buildings, tmp_path):
    dsmbuild.write(buildings.values(), tmp_path / "a.glb")
    model = trimesh.load(tmp_path / "a.glb")
    assert set(buildings) <= set(model.graph.nodes)
    assert model.bounds[1, 1] == pytest.approx(
        buildings["tower-1"].attributes["h_roof_max"], abs=0.01
    )
    assert np.abs(model.bounds).max() < 500 and model.metadata["crs"] == "EPSG:7415"
    assert model.to_mesh().volume == pytest.approx(
        sum(b.attributes["volume_lod22"] for b in buildings.values()), rel=1e-4
    )


def test_failure_halfway_leaves_the_old_file_and_nothing_else(buildings, tmp_path):
    def failing():
        yield replace(buildings["flat-1"])
        raise KeyboardInterrupt

    (tmp_path / "a.json").write_text("old")
    with pytest.raises(KeyboardInterrupt):
        dsmbuild.write(failing(), tmp_path / "a.json", overwrite=True)
    assert [(file.name, file.read_text()) for file in tmp_path.iterdir()] == [("a.json", "old")]
