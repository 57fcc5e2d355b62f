"""Workers that write their own tiles."""

import os
from pathlib import Path

import pytest

import dsmbuild
from dsmbuild.io.models.formats import FORMATS, WriterSettings
from dsmbuild.tiling import tile_task
from dsmbuild.tiling.tile_task import TileTask, TileWriter, WrittenTile
from tests.support import AREA, FOOTPRINTS, ORTHO


def every_file(folder):
    return {path.name: path.read_bytes() for path in Path(folder).iterdir()}


@pytest.fixture
def moved(monkeypatch):
    """The tiles that workers have written."""
    tiles = []
    move_to = WrittenTile.move_to
    monkeypatch.setattr(
        WrittenTile, "move_to", lambda tile, path: tiles.append(tile) or move_to(tile, path)
    )
    return tiles


@pytest.mark.slow
@pytest.mark.parametrize(
    ("format", "ortho"), [("CityJSON", None), ("3DTiles", None), ("GTiff", None), ("OBJ", ORTHO)]
)
def test_workers_write_the_same_files_and_the_same_journal(tmp_path, moved, format, ortho):
    def write(name, jobs):
        buildings = dsmbuild.reconstruct(AREA, FOOTPRINTS, tile_size=3, jobs=jobs, ortho=ortho)
        return buildings.write(f"{tmp_path / name}/", format=format)

    alone = write("alone", jobs=1)
    assert not moved
    assert write("workers", jobs=2) == alone
    assert len(moved) > 3
    assert every_file(tmp_path / "workers") == every_file(tmp_path / "alone")


@pytest.mark.slow
def test_tiles_without_a_solid_get_no_mesh_file_from_a_worker(tmp_path, town, moved):
    # A footprint without an area is skipped.
    lines = [house.outline.exterior for house in town.houses.values()]
    buildings = dsmbuild.reconstruct(AREA, lines, tile_size=2, jobs=2)
    assert buildings.write(tmp_path, format="GLB").skipped == len(lines)
    assert moved
    assert sorted(os.listdir(tmp_path)) == [".dsmbuild-run", "index.geojson"]


def test_worker_that_cannot_see_the_folder_returns_the_buildings(tmp_path):
    writer = TileWriter("out", str(tmp_path / "elsewhere"), FORMATS["CityJSON"], WriterSettings())
    task = TileTask("tile_0_0_8", [lambda: ["a", "b"], lambda: ["c"]], writer)
    assert task() == ["a", "b", "c"]
    assert not os.listdir(tmp_path)


def test_scratch_folder_of_a_killed_run_is_removed(tmp_path):
    left_over = tmp_path / tile_task.WORKER_SCRATCH_FOLDER / "old"
    left_over.mkdir(parents=True)
    with tile_task.tile_writer(str(tmp_path), FORMATS["CityJSON"], WriterSettings()):
        assert not left_over.exists()
    assert not os.listdir(tmp_path)
