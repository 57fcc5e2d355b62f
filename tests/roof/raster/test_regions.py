"""Region growing, plane fitting and repair on the cells of one outline."""

import numpy as np
import pytest
from shapely import box

from dsmbuild.model import Planes
from dsmbuild.params import Params
from dsmbuild.roof.partition import CellLabeller
from dsmbuild.roof.plane_fit import fit_planes, refit_planes
from dsmbuild.roof.raster.borders import ridge_lines, step_points
from dsmbuild.roof.raster.region_growing import grow_regions
from dsmbuild.roof.raster.regions import roof_regions
from dsmbuild.roof.raster.repair import propose_planes
from tests.support import field_of, level_ground, paint, scene

OUTLINE = box(0, 0, 12, 8)
BOX_ANGLES = np.array([0.0])


def gable(x, y):
    return 9 - 0.8 * np.abs(y - 4.1)


def regions_of(grid, settings=()):
    field, jumps = field_of(grid, OUTLINE)
    barrier = jumps.thin[field.index >= 0]
    params = Params().updated(dict(settings))
    return roof_regions(field, barrier, BOX_ANGLES, level_ground(grid), params), jumps


def plane_of(height):
    field, _ = field_of(scene(height, OUTLINE), OUTLINE)
    return fit_planes(field, np.zeros(len(field.xyz), int), BOX_ANGLES)


def test_gable_is_split_though_its_ridge_is_no_jump():
    regions, jumps = regions_of(scene(gable, OUTLINE))
    np.testing.assert_array_equal(
        regions.labels == regions.labels[0], regions.field.xyz[:, 1] > 4.1
    )
    ((_, y1, _, y2),) = ridge_lines(regions)
    assert (y1, y2) == pytest.approx((4.1, 4.1), abs=0.02)
    assert not len(step_points(regions, jumps).xy)


def test_empty_cells_get_the_plane_around_them():
    grid = scene(gable, OUTLINE)
    grid.z[np.random.default_rng(1).random(grid.z.shape) < 0.35] = np.nan
    regions, _ = regions_of(grid)
    x, y, _ = regions.field.xyz.T
    a, b, c = regions.planes.abc[regions.labels].T
    residuals = np.abs(a * x + b * y + c - gable(x, y))
    assert residuals[np.abs(y - 4.1) > 0.5].max() < 0.05


def test_region_does_not_grow_through_a_jump_edge():
    field, _ = field_of(scene(lambda x, y: 5, OUTLINE), OUTLINE)
    x = field.xyz[:, 0]
    regions = grow_regions(field, np.abs(x - 6) < 0.5)
    assert set(regions[x < 5]).isdisjoint(regions[x > 7])


def test_nearly_flat_roof_is_exactly_level():
    assert plane_of(lambda x, y: 5 + 0.01 * x).abc[0, :2].tolist() == [0, 0]


def test_slope_turns_to_the_box_angle_only_where_the_fit_allows():
    assert plane_of(lambda x, y: 5 + 0.012 * x + 0.5 * y).abc[0, 0] == pytest.approx(0, abs=1e-9)
    assert plane_of(lambda x, y: 5 + 0.2 * x + 0.5 * y).abc[0, 0] == pytest.approx(0.2, abs=0.01)


def test_nearly_equal_pitches_are_made_equal():
    regions, _ = regions_of(
        scene(lambda x, y: 9 - np.where(y > 4, 0.8, 0.82) * np.abs(y - 4), OUTLINE)
    )
    assert regions.planes.abc[0, 1] == pytest.approx(-regions.planes.abc[1, 1], abs=1e-9)


def test_misfit_strip_proposes_a_level_plane():
    field, _ = field_of(paint(scene(lambda x, y: 5, OUTLINE), box(2, 3, 9, 3.5), 5.7), OUTLINE)
    labels = np.zeros(len(field.xyz), int)
    proposed = propose_planes(field, plane_of(lambda x, y: 5), labels, BOX_ANGLES)
    np.testing.assert_allclose(proposed.abc, [[0, 0, 5.7]], atol=1e-6)


@pytest.fixture
def cuts(monkeypatch):
    """The number of planes in each graph cut on the cells."""
    counts = []
    label_cells = CellLabeller.__call__

    def counted(self, field, planes):
        counts.append(len(planes))
        return label_cells(self, field, planes)

    monkeypatch.setattr(CellLabeller, "__call__", counted)
    return counts


def test_roof_that_fits_to_the_noise_is_labelled_once(cuts):
    regions, _ = regions_of(scene(lambda x, y: 9 - 0.8 * np.abs(y - 5.6), OUTLINE))
    x, y, z = regions.field.xyz.T
    a, b, c = regions.planes.abc[regions.labels].T
    assert len(cuts) == 1
    assert np.abs(a * x + b * y + c - z).max() < 0.15


def test_roof_with_a_misfit_strip_is_labelled_again(cuts):
    regions, _ = regions_of(paint(scene(lambda x, y: 5, OUTLINE), box(2, 3, 9, 3.5), 5.7))
    assert len(cuts) > 1
    assert regions.planes.abc[regions.labels, 2].max() == pytest.approx(5.7, abs=0.05)


def test_without_repair_the_refitted_planes_get_their_cut(cuts):
    regions_of(scene(gable, OUTLINE), {"repair.rounds": 0})
    assert len(cuts) == 2


def test_refit_tells_where_each_previous_plane_went():
    field, _ = field_of(scene(lambda x, y: np.where(x < 3, 4, 7), OUTLINE), OUTLINE)
    levels = np.array([[0, 0, 4], [0, 0, 20], [0, 0, 7], [0, 0, 7]], float)
    previous = Planes(levels, np.ones(4, int), np.zeros((4, 6)))
    labels = np.array([0, 2, 3])[np.digitize(field.xyz[:, 0], [3, 8])]
    planes, new_labels = refit_planes(field, labels, BOX_ANGLES, previous)
    np.testing.assert_allclose(planes.abc[:, 2], [7, 4], atol=0.02)
    assert new_labels.tolist() == [1, -1, 0, 0]
