import json
from pathlib import Path

import numpy as np
import pytest

import dsmbuild
from dsmbuild.filters.sensor import _small_windows, _window_roughness, estimate_sensor
from dsmbuild.sample import houses
from dsmbuild.sensor import Sensor
from tests.roof.shapes.scenes import ANGLES, cloud, dsm, rebuilt, turned
from tests.support import AREA, FOOTPRINTS


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize(
    ("kind", "cell"), [("mean", 0.5), ("mean", 1), ("max", 0.5), ("max", 1), ("stereo", 0.5)]
)
def test_the_kind_of_sensor_is_recognised(kind, cell, angle):
    sensor = estimate_sensor(dsm(turned(houses.L_WING, angle), kind, cell, seed=angle).z, cell)
    assert (sensor.kind, sensor.step) == (kind, 0)


@pytest.mark.parametrize(("blur", "noise"), [(0.4, 0.1), (0.6, 0.2), (0.8, 0.1)])
def test_the_blur_and_the_noise_of_image_matching_are_measured(blur, noise):
    sensor = estimate_sensor(dsm(turned(houses.FLAT, 30), "stereo", blur=blur, noise=noise).z, 0.5)
    assert sensor.blur == pytest.approx(blur, rel=0.25)
    assert sensor.noise == pytest.approx(noise, rel=0.35)


def test_white_noise_on_blurred_heights_is_not_taken_for_smooth():
    z = dsm(turned(houses.FLAT, 30), "stereo", blur=0.4, noise=0).z
    sensor = estimate_sensor(z + np.random.default_rng(0).normal(0, 0.1, z.shape), 0.5)
    assert sensor.kind == "stereo"
    assert sensor.sample_area(0.5) == pytest.approx(0.5, abs=0.2)
    assert sensor.noise == pytest.approx(0.1, rel=0.2)


@pytest.mark.parametrize("step", [1, 0.5, 0.3048])
def test_the_step_of_rounded_heights_is_found(step):
    assert estimate_sensor(dsm(houses.GABLE, "mean", step=step).z, 0.5).step == step


@pytest.mark.parametrize("z", [np.zeros((50, 50)), np.full((50, 50), np.nan), np.ones((1, 1))])
def test_heights_without_walls_are_taken_for_means(z):
    assert estimate_sensor(z, 0.5) == Sensor("mean")
    assert estimate_sensor(z, 0.5, kind="stereo").kind == "stereo"


def test_the_summary_and_the_report_say_what_was_assumed(cli):
    result = cli(
        "run", AREA, FOOTPRINTS, "-o", "a.city.json", "--report", "a.json", "--sensor", "max"
    )
    assert "Heights taken for: cell maxima (20)" in result.stderr
    assert json.loads(Path("a.json").read_text())["summary"]["sensors"] == {"cell maxima": 20}
    result = cli("run", AREA, FOOTPRINTS, "-o", "b.city.json")
    assert "Heights taken for: cell means (20)" in result.stderr


def test_an_unknown_sensor_and_a_sensor_for_a_cloud_are_refused(tmp_path):
    with pytest.raises(dsmbuild.ParameterError, match="choose from auto, mean, max, stereo"):
        dsmbuild.reconstruct(AREA, FOOTPRINTS, sensor="radar")
    with pytest.raises(dsmbuild.ParameterError, match="is a cloud"):
        rebuilt(houses.FLAT, cloud(houses.FLAT, tmp_path / "a.las"), sensor="max", crs="EPSG:28992")


def test_assess_compares_through_the_sensor_as_a_run_does(tmp_path):
    house = turned(houses.GABLE, 30)
    grid = dsm(house, "stereo")
    building = rebuilt(house, grid)
    model = tmp_path / "a.city.json"
    dsmbuild.write(building, model)
    (through,) = dsmbuild.assess(model, grid)
    (plain,) = dsmbuild.assess(model, grid, sensor="mean")
    assert through.rmse == pytest.approx(building.attributes["rmse_lod22"], abs=0.005)
    assert through.rmse < plain.rmse / 1.5


def test_windows_have_the_rise_and_the_residual_of_a_least_squares_plane():
    z = np.random.default_rng(0).normal(2000, 0.3, (6, 7)).astype(np.float32)
    z[0, 0] = np.nan
    terms = np.column_stack([*np.indices((3, 3)).reshape(2, 9), np.ones(9)])
    windows = np.lib.stride_tricks.sliding_window_view(z, (3, 3)).reshape(-1, 9)[1:]
    planes, squares, _, _ = np.linalg.lstsq(terms, windows.T.astype(float))

    rise, roughness = _small_windows(z, np.ones((4, 5), bool))
    np.testing.assert_allclose(rise, np.hypot(*planes[:2]), atol=1e-5)
    np.testing.assert_allclose(roughness, np.sqrt(squares / 6), atol=1e-5)
    # The window around the cell in row 2 and column 3 is among those of the whole raster.
    assert np.abs(_window_roughness(z, 3) - np.sqrt(squares[6] / 6)).min() < 1e-6
