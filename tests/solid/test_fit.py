"""The search for the nearest triangle, and the patches of misfits."""

import numpy as np
import pytest
import trimesh
from scipy import ndimage

from dsmbuild.solid.fit import MAX_POINT_DEVIATION, misfit_patches, triangle_distances


@pytest.mark.parametrize("seed", range(3))
def test_distances_agree_with_trimesh(seed):
    random = np.random.default_rng(seed)
    triangles = random.uniform(-8, 8, (12, 1, 3)) + random.uniform(-4, 4, (12, 3, 3))
    points = random.uniform(-10, 10, (400, 3))
    expected = np.full(len(points), np.inf)
    for triangle in triangles:
        nearest = trimesh.triangles.closest_point(np.tile(triangle, (len(points), 1, 1)), points)
        expected = np.minimum(expected, np.linalg.norm(nearest - points, axis=1))
    assert triangle_distances(points, triangles) == pytest.approx(expected, abs=1e-6)


def test_triangle_without_area_counts_as_a_line():
    line = np.array([[(0, 0, 0), (4, 0, 0), (1, 0, 0)]], float)
    points = np.array([(2, 3, 4), (7, 0, 4), (3, 0, 0)], float)
    assert triangle_distances(points, line) == pytest.approx([5, 5, 0], abs=1e-6)


@pytest.mark.parametrize("corner", [(0, 0), (-30.2, 17.1)])
def test_patches_agree_with_scipy_on_either_side_of_the_corner(corner):
    is_misfit = np.random.default_rng(0).random((9, 14)) < 0.4
    rows, cols = np.indices(is_misfit.shape).reshape(2, -1)
    points = np.column_stack([0.5 * cols - 3.25, 0.5 * rows - 1.25, 0 * rows])
    points[:, :2] += corner
    gaps = 2 * MAX_POINT_DEVIATION * is_misfit.ravel()
    patches, areas = misfit_patches(points, gaps, 0.5, corner)
    labels = ndimage.label(is_misfit)[0].ravel()
    expected = np.where(labels > 0, 0.25 * np.bincount(labels)[labels], 0)
    assert areas[patches].tolist() == expected.tolist()
