"""The installed plugin, run by `qgis_process`."""

import shutil
import subprocess
from pathlib import Path

import geopandas
import numpy as np
import pyproj
import pytest
import rasterio

from tests.qgis_plugin.scratch_profile import qgis_process
from tests.support import AREA, FOOTPRINTS

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def listing(profile):
    """What `qgis_process list` prints."""
    result = subprocess.run(
        [qgis_process(), "list"], env=profile.environment, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return result.stdout


@pytest.fixture
def process(profile, listing, tmp_path):
    return lambda algorithm, **parameters: profile.process(algorithm, tmp_path, **parameters)


def test_toolbox_has_the_four_algorithms(listing):
    for name in ("reconstruct", "detect", "ground", "assess"):
        assert f"dsmbuild:{name}\t" in listing


def test_extent_in_degrees_gives_the_same_buildings_as_the_library(process, tmp_path, buildings):
    shutil.copy(AREA, tmp_path / "-dsm é; $HOME.tif")
    centre = buildings["hip-1"].outline[0].centroid
    to_degrees = pyproj.Transformer.from_crs(28992, 4326, always_xy=True)
    west, south, east, north = to_degrees.transform_bounds(*centre.buffer(2).bounds)
    result = process(
        "dsmbuild:reconstruct",
        HEIGHTS=tmp_path / "-dsm é; $HOME.tif",
        FOOTPRINTS=FOOTPRINTS,
        EXTENT=f"{west},{east},{south},{north} [EPSG:4326]",
        JOBS=1,
        OUTLINES=tmp_path / "outlines.gpkg",
        SOLIDS=tmp_path / "solids.gpkg",
    )
    assert result.returncode == 0, result.stderr
    outlines = geopandas.read_file(tmp_path / "outlines.gpkg")
    assert outlines["id"].tolist() == ["hip-1"]
    assert outlines["volume_lod22"][0] == buildings["hip-1"].attributes["volume_lod22"]
    assert geopandas.read_file(tmp_path / "solids.gpkg").has_z.tolist() == [True]


def test_model_chains_detect_into_reconstruct_into_assess(process, tmp_path):
    outputs = {"reconstruct:roofs": tmp_path / "roofs.gpkg", "assess:fit": tmp_path / "fit.gpkg"}
    result = process(Path(__file__).with_name("chain.model3"), DSM=AREA, **outputs)
    assert result.returncode == 0, result.stderr
    roofs, fit = map(geopandas.read_file, outputs.values())
    assert len(fit) == 16
    assert set(roofs["id"]) == set(fit["id"])


def test_ground_in_an_extent_stays_on_the_grid_and_replaces_an_old_result(process, tmp_path):
    (tmp_path / "ground.tif").write_text("old")
    (tmp_path / "ground.tif.aux.xml").write_text("<PAMDataset/>")
    extent = "155000.2,155059.9,463000.2,463049.9 [EPSG:28992]"
    result = process("dsmbuild:ground", HEIGHTS=AREA, EXTENT=extent, OUTPUT=tmp_path / "ground.tif")
    assert result.returncode == 0, result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["ground.tif"]
    with rasterio.open(tmp_path / "ground.tif") as ground, rasterio.open(AREA) as dsm:
        assert ground.bounds == (155000, 463000, 155060, 463050)
        surface = dsm.read(1, window=dsm.window(*ground.bounds), masked=True)
        assert np.ma.max(surface - ground.read(1, masked=True)) > 5


def test_error_of_the_program_fails_the_algorithm(process, tmp_path):
    (tmp_path / "empty.laz").touch()
    result = process("dsmbuild:detect", HEIGHTS_PATH="empty.laz", OUTPUT=tmp_path / "found.gpkg")
    assert result.returncode != 0
    assert "empty.laz: the file is empty; download it again" in result.stdout + result.stderr
    assert [path.name for path in tmp_path.iterdir()] == ["empty.laz"]
