import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.io.clouds import read as cloud
from dsmbuild.io.clouds import scratch as spill
from dsmbuild.io.vectors import footprints, selection
from dsmbuild.io.vectors.write import write_footprints
from dsmbuild.model import Footprint
from dsmbuild.tiling.tiles import quadtree
from dsmbuild.zorder import z_keys
from tests.support import AREA, FOOTPRINTS, quarters, scene


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """An empty folder that takes the place of the system's temporary one."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr("tempfile.tempdir", str(folder))
    return folder


def stored(buildings, path):
    """Write a run to a file, and return the file's bytes."""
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
            assert len(tile.places) <= most
            assert width <= widest


def test_footprints_without_a_position_get_a_tile_of_their_own():
    keys = z_keys(np.array([(155_000.5, 463_000.5)] * 3 + [(np.nan, np.nan)] * 2))
    for most in (2, 100):
        assert quadtree(keys, most) == [
            ("tile_155000_463000_1", range(3)),
            ("tile_nowhere", range(3, 5)),
        ]


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a.city.json", "a.city.jsonl", "a.obj", "a.glb"])
def test_output_is_the_same_for_any_jobs_and_tile_size(tmp_path, name):
    whole = stored(dsmbuild.reconstruct(AREA, FOOTPRINTS), tmp_path / name)
    for jobs, tile_size in ((2, 1), (3, 7)):
        buildings = dsmbuild.reconstruct(AREA, FOOTPRINTS, jobs=jobs, tile_size=tile_size)
        assert stored(buildings, tmp_path / name) == whole
    dsmbuild.write(dsmbuild.reconstruct(AREA, FOOTPRINTS), tmp_path / name, overwrite=True)
    assert (tmp_path / name).read_bytes() == whole


@pytest.mark.parametrize("kind", ["raster", "cloud", "points"])
def test_building_is_the_same_whichever_others_there_are(laz, kind):
    heights = AREA if kind == "raster" else laz
    method = "points" if kind == "points" else "raster"
    for together in list(dsmbuild.reconstruct(heights, FOOTPRINTS, method=method))[::4]:
        (alone,) = dsmbuild.reconstruct(
            heights, FOOTPRINTS, where=f"id = '{together.id}'", method=method
        )
        differing = {
            key for key, value in alone.attributes.items() if together.attributes[key] != value
        }
        # Only these two depend on the neighbours.
        assert differing <= {"area_wall_party", "area_wall_outer"}
        np.testing.assert_array_equal(
            alone.solids["2.2"][0].vertices, together.solids["2.2"][0].vertices
        )


def test_buildings_see_across_the_borders_of_raster_files(tmp_path):
    parts = quarters(AREA, tmp_path)
    output = tmp_path / "a.jsonl"
    whole = stored(dsmbuild.reconstruct(AREA, FOOTPRINTS), output)
    assert stored(dsmbuild.reconstruct(parts, FOOTPRINTS, tile_size=3), output) == whole


@pytest.mark.slow
def test_cloud_files_are_decompressed_once_and_only_if_they_are_near(
    laz, tmp_path, scratch, monkeypatch
):
    near = quarters(laz, tmp_path)
    far = quarters(laz, tmp_path / "far", shift=5000)
    output = tmp_path / "a.jsonl"
    whole = stored(dsmbuild.reconstruct(laz, FOOTPRINTS), output)
    paths_read = []

    def recording_read(file, *rest):
        paths_read.append(file.path)
        return cloud.read_points(file, *rest)

    monkeypatch.setattr(cloud, "LAS_CHUNK_POINTS", 10_000)
    monkeypatch.setattr(spill, "read_points", recording_read)
    buildings = dsmbuild.reconstruct(near + far, FOOTPRINTS, tile_size=2, jobs=2)
    assert stored(buildings, output) == whole
    assert sorted(paths_read) == sorted(near)
    assert not list(scratch.iterdir())


def test_scratch_file_of_a_cloud_goes_once_the_run_has_passed_it(laz, town, tmp_path, scratch):
    outline = town.houses["hip-1"].outline
    far_outline = shapely.transform(outline, lambda xy: xy + 50_000)
    files = [laz, *quarters(laz, tmp_path, shift=50_000)]
    buildings = dsmbuild.reconstruct(files, [outline, far_outline], tile_size=1)
    assert next(buildings).status == "ok"
    assert list(scratch.glob("*/0"))
    assert next(buildings).status == "ok"
    assert not list(scratch.glob("*/0"))


def test_large_layer_is_read_by_box_and_in_chunks(town, tmp_path, monkeypatch):
    near = [Footprint(name, house.outline, {"n": 1}) for name, house in town.houses.items()]
    far = [Footprint(f"far-{i}", shapely.box(i, 0, i + 1, 1), {"n": 1}) for i in range(50)]
    path = str(tmp_path / "country.gpkg")
    write_footprints(far + near, "EPSG:28992", path)
    whole = stored(dsmbuild.reconstruct(AREA, path), tmp_path / "a.jsonl")
    chunk_sizes = []
    read = footprints.VectorLayer._read

    def recording_read(*args, **kwargs):
        chunk = read(*args, **kwargs)
        chunk_sizes.append(len(chunk))
        return chunk

    monkeypatch.setattr(selection, "MAX_WHOLE_LAYER_FEATURES", 10)
    monkeypatch.setattr(footprints, "FEATURE_CHUNK", 8)
    monkeypatch.setattr(footprints.VectorLayer, "_read", recording_read)
    assert stored(dsmbuild.reconstruct(AREA, path, where="n = 1"), tmp_path / "a.jsonl") == whole
    assert chunk_sizes == [8, 8, 4]
    with pytest.raises(dsmbuild.InputError, match="lies in --bbox"):
        dsmbuild.reconstruct(AREA, path, bbox=(1000, 1000, 1001, 1001))
    with pytest.raises(dsmbuild.InputError, match="does not overlap"):
        dsmbuild.reconstruct(AREA, path, where="id = 'far-1'")


def test_missing_and_repeated_ids_become_unique_whichever_are_selected():
    grid = scene(lambda x, y: 5, shapely.box(0, 0, 50, 6))
    given = [
        Footprint(name, shapely.box(10 * i, 0, 10 * i + 6, 6))
        for i, name in enumerate(("a", "a", None, "a-1", "a-part1"))
    ]
    ids = [building.id for building in dsmbuild.reconstruct(grid, given)]
    assert ids == ["a", "a-1-1", "feature-2", "a-1", "a-part1-4"]
    selected = dsmbuild.reconstruct(grid, given, bbox=(11, 1, 12, 2))
    assert [building.id for building in selected] == ["a-1-1"]
