"""Dormers, spires and cones at many angles to the grid."""

import numpy as np
import pytest

from dsmbuild.roof.shapes.pyramid import Pyramid, fit_pyramid, regular_normals
from tests.roof.shapes import scenes
from tests.roof.shapes.scenes import (
    ANGLES,
    GROUND,
    church,
    cloud,
    dsm,
    pitches,
    rebuilt,
    turned,
    with_dormers,
)

every_angle = pytest.mark.parametrize("angle", ANGLES)


@every_angle
def test_flat_dormers_of_7_m2_are_found(angle):
    house = turned(with_dormers(2.7), angle)
    building = rebuilt(house, dsm(house, "mean", seed=angle))
    assert pitches(building) == pytest.approx([0] * 6 + [42] * 2, abs=2)


@every_angle
def test_small_gabled_dormers_have_two_slopes(angle):
    house = turned(with_dormers(2, pitch=42), angle)
    building = rebuilt(house, dsm(house, "mean", seed=angle))
    assert pitches(building) == pytest.approx([42] * 14, abs=8)


@every_angle
@pytest.mark.parametrize("pitch", [70, 79, 85])
@pytest.mark.parametrize("kind", ["mean", "max"])
def test_a_spire_has_four_equal_faces(kind, pitch, angle):
    house = turned(church(pitch), angle)
    building = rebuilt(house, dsm(house, kind, seed=angle))
    assert pitches(building) == pytest.approx([50, 50, *[pitch] * 4], abs=2)
    rise = 3 * np.tan(np.radians(pitch))
    assert building.attributes["h_roof_max"] == pytest.approx(GROUND + 20 + rise, abs=rise / 10)


@every_angle
@pytest.mark.parametrize("method", ["raster", "points"])
def test_a_sparsely_hit_tower_stands(method, angle, tmp_path):
    house = turned(church(79), angle)
    path = cloud(house, tmp_path / "a.las", tower_share=0.25)
    building = rebuilt(house, path, method=method, crs="EPSG:28992")
    assert pitches(building) == pytest.approx([50, 50, *[79] * 4], abs=2)
    assert building.attributes["h_roof_max"] == pytest.approx(GROUND + 35.4, abs=1)


@every_angle
def test_a_cone_has_equal_facets(angle):
    house = turned(scenes.ROUND_TOWER, angle)
    found = pitches(rebuilt(house, dsm(house, "mean", seed=angle)))
    assert len(found) >= 10
    assert found == pytest.approx([40] * 2 + [60] * (len(found) - 2), abs=2)


@every_angle
def test_a_round_bay_has_facets_of_its_pitch_and_no_shards(angle):
    house = turned(scenes.ROUND_BAY, angle)
    building = rebuilt(house, dsm(house, "mean", seed=angle))
    flat, *facets = pitches(building)
    assert flat == pytest.approx(0, abs=0.1)
    assert len(facets) >= 2
    assert facets == pytest.approx([35] * len(facets), abs=8)
    assert building.attributes["accepted"]


def test_an_oblong_pyramid_is_fitted_despite_outliers():
    random = np.random.default_rng(0)
    normals = regular_normals(4, 0.3)
    stretched = normals * [[1.2], [0.8], [1.2], [0.8]]
    true = Pyramid(centre=np.array([1.0, 2.0]), tip=30.0, pitch=2.0, normals=stretched)
    xy = random.uniform(-3, 5, (300, 2))
    xyz = np.column_stack([xy, true.tip - true.pitch * true.distances(xy)])
    xyz[:20, 2] -= 10
    start = Pyramid(centre=np.array([1.5, 1.5]), tip=29.0, pitch=1.5, normals=normals)
    fitted = fit_pyramid(start, xyz, dilation=0.0, noise=0.05, jitter=0.05, is_oblong=True)
    assert fitted.centre == pytest.approx(true.centre, abs=0.02)
    assert np.abs(fitted.residuals(xyz[20:], 0)).max() < 0.1
