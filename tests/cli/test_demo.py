from pathlib import Path

import numpy as np
import pytest
import rasterio

import dsmbuild
from dsmbuild.cli.demo import DEMO_FILES
from tests.support import AREA, ORTHO, contents


@pytest.mark.slow
def test_demo_writes_the_sample_and_points_to_each_result(cli):
    result = cli("demo", "my town")
    assert result.exit_code == 0
    assert set(contents("my town")) == set(DEMO_FILES)
    assert all(str(Path("my town", name)) in result.stderr for name in DEMO_FILES)
    assert [each.status for each in dsmbuild.read("my town/town.city.json")] == ["ok"] * 20
    with rasterio.open("my town/area.tif") as ours, rasterio.open(AREA) as committed:
        assert np.allclose(ours.read(1), committed.read(1), atol=0.011, equal_nan=True)
    with rasterio.open("my town/ortho.tif") as ours, rasterio.open(ORTHO) as committed:
        assert ours.bounds == committed.bounds
        assert np.abs(ours.read().astype(int) - committed.read()).mean() < 1
    assert b"image/jpeg" in Path("my town/town.glb").read_bytes()


def test_demo_replaces_nothing_unasked(cli):
    Path("town.html").write_text("mine")
    result = cli("demo", ".")
    assert result.exit_code == 1
    assert "--overwrite" in result.stderr
    assert contents(".") == {"town.html": b"mine"}
