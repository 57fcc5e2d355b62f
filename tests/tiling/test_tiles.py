import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.io.clouds import read as cloud
from dsmbuild.io.clouds import scratch as spill
from dsmbuild.io.vectors import footprints, selection
from dsmbuild.io.vectors.footprints import write_footprints
from dsmbuild.model import Footprint
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys
from tests.support import AREA, FOOTPRINTS, quarters, scene


def stored(buildings, path):
    buildings.write(path, overwrite=True)
    return path.read_bytes()


def test_tiles_are_capped_squares_that_join_up_to_one_order():
    centres = np.random.default_rng(0).uniform(-900, 900, (2000, 2))
    centres = centres[np.argsort(z_keys(centres))]
    for most, widest in ((20, np.inf), (500, np.inf), (500, 128)):
        tiles = quadtree(z_keys(centres), most, widest)
        assert [place for tile in tiles for place in tile.places] == list(range(2000))
        for tile in tiles:
            x, y, width = map(int, tile.name.split("_")[1:])
            inside = ((centres >= (x, y)) & (centres < (x + width, y + width))).all(axis=1)
            assert np.flatnonzero(inside).tolist() == list(tile.places)
            assert len(tile.places) <= most and width <= widest


def test_footprints_without_a_position_get_a_tile_of_their_own():
    keys = z_keys(np.array([(155_000.5, 463_000.5)] * 3 + [(np.nan, np.nan)] * 2))
    for most in (2, 100):
        assert quadtree(keys, most) == [
            ("tile_155000_463000_1", range(3)),
            ("tile_nowhere", range(3, 5)),
        ]


@pytest.mark.parametrize("name", ["a.city.json", "a.city.jsonl", "a.obj", "a.glb"])
def test_output_is_the_same_for_any_jobs_and_tile_size(tmp_path, name):
    ways = [{}, {"jobs": 2, "tile_size": 1}, {"jobs": 3, "tile_size": 7}]
    (whole,) = {
        stored(dsmbuild.reconstruct(AREA, FOOTPRINTS, **way), tmp_path / name) for way in ways
    }
    dsmbuild.write(dsmbuild.reconstruct(AREA, FOOTPRINTS), tmp_path / name, overwrite=True)
    assert (tmp_path / name).read_bytes() == whole


@pytest.mark.parametrize("kind", ["raster", "cloud", "points"])
def test_building_is_the_same_whichever_others_there_are(laz, kind):
    heights, method = AREA if kind == "raster" else laz, kind.replace("cloud", "raster")
    for together in list(dsmbuild.reconstruct(heights, FOOTPRINTS, method=method))[::4]:
        (alone,) = dsmbuild.reconstruct(
            heights, FOOTPRINTS, where=f"id = '{together.id}'", method=method
        )
        shared = {"area_wall_party", "area_wall_outer"}  # only these depend on the neighbours
        assert {
            key for key, value in alone.attributes.items() if together.attributes[key] != value
        } <= shared
        np.testing.assert_array_equal(
            alone.solids["2.2"][0].vertices, together.solids["2.2"][0].vertices
        )


def test_buildings_see_across_the_borders_of_raster_files(tmp_path):
    parts, output = quarters(AREA, tmp_path), tmp_path / "a.jsonl"
    whole = stored(dsmbuild.reconstruct(AREA, FOOTPRINTS), output)
    assert stored(dsmbuild.reconstruct(parts, FOOTPRINTS, tile_size=3), output) == whole


def test_cloud_files_are_decompressed_once_and_only_if_they_are_near(laz, tmp_path, monkeypatch):
    parts, output = quarters(laz, tmp_path), tmp_path / "a.jsonl"
    far = quarters(laz, tmp_path / "far", shift=5000)
    whole, read = stored(dsmbuild.reconstruct(laz, FOOTPRINTS), output), []
    monkeypatch.setattr(cloud, "CHUNK", 10_000)
    monkeypatch.setattr(
        spill, "read_points", lambda f, *rest: read.append(f.path) or cloud.read_points(f, *rest)
    )
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    assert (
        stored(dsmbuild.reconstruct(parts + far, FOOTPRINTS, tile_size=2, jobs=2), output) == whole
    )
    assert sorted(read) == sorted(parts)
    assert not list(scratch.iterdir())


def test_scratch_file_of_a_cloud_goes_once_the_run_has_passed_it(laz, town, tmp_path, monkeypatch):
    outline = town.houses["hip-1"].outline
    files = [laz, *quarters(laz, tmp_path, shift=50_000)]
    monkeypatch.setattr("tempfile.tempdir", str(scratch := tmp_path / "scratch"))
    scratch.mkdir()
    buildings = dsmbuild.reconstruct(
        files, [outline, shapely.transform(outline, lambda xy: xy + 50_000)], tile_size=1
    )
    assert next(buildings).status == "ok" and list(scratch.glob("*/0"))
    assert next(buildings).status == "ok" and not list(scratch.glob("*/0"))


def test_large_layer_is_read_by_box_and_in_chunks(town, tmp_path, monkeypatch):
    near = [Footprint(name, house.outline, {"n": 1}) for name, house in town.houses.items()]
    far = [Footprint(f"far-{k}", shapely.box(k, 0, k + 1, 1), {"n": 1}) for k in range(50)]
    write_footprints(far + near, "EPSG:28992", path := str(tmp_path / "country.gpkg"))
    whole, sizes = stored(dsmbuild.reconstruct(AREA, path), tmp_path / "a.jsonl"), []
    monkeypatch.setattr(selection, "LARGE_LAYER", 10)
    monkeypatch.setattr(footprints, "FEATURE_CHUNK", 8)
    read = footprints.Layer._read
    monkeypatch.setattr(
        footprints.Layer, "_read", lambda *a, **k: sizes.append(len(got := read(*a, **k))) or got
    )
    assert stored(dsmbuild.reconstruct(AREA, path, where="n = 1"), tmp_path / "a.jsonl") == whole
    assert sizes == [8, 8, 4]
    with pytest.raises(dsmbuild.InputError, match="lies in --bbox"):
        dsmbuild.reconstruct(AREA, path, bbox=(1000, 1000, 1001, 1001))
    with pytest.raises(dsmbuild.InputError, match="does not overlap"):
        dsmbuild.reconstruct(AREA, path, where="id = 'far-1'")


def test_missing_and_repeated_ids_become_unique_whichever_are_selected():
    grid = scene(lambda x, y: 5, shapely.box(0, 0, 50, 6))
    given = [
        Footprint(name, shapely.box(10 * k, 0, 10 * k + 6, 6))
        for k, name in enumerate(("a", "a", None, "a-1", "a-part1"))
    ]
    assert [b.id for b in dsmbuild.reconstruct(grid, given)] == [
        "a",
        "a-1-1",
        "feature-2",
        "a-1",
        "a-part1-4",
    ]
    assert [b.id for b in dsmbuild.reconstruct(grid, given, bbox=(11, 1, 12, 2))] == ["a-1-1"]
