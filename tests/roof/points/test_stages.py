"""The stages of the point method, each by itself."""

import math

import numpy as np
import pytest
import shapely

from dsmbuild.model import Grid, Planes
from dsmbuild.outline import outline_sides
from dsmbuild.roof.points.alpha_shapes import (
    alpha_shape,
    alpha_shapes,
    boundary_lines,
    intersection_lines,
)
from dsmbuild.roof.points.heightfield import draw_planes, fill_heights
from dsmbuild.roof.points.lines import regularise_lines
from dsmbuild.roof.points.plane_detection import (
    ON_WALL,
    detect_planes,
    estimate_normals,
    nearest_neighbours,
)

SPACING = 0.25
BOX_ANGLES = np.zeros(1)
NO_LINES = np.zeros((0, 4))
SIDES = outline_sides(shapely.box(0, 0, 12, 8))


def scattered(area, height=lambda x, y: 0 * x, seed=0):
    """Return random points in an area, on a surface with a little noise."""
    random = np.random.default_rng(seed)
    left, bottom, right, top = area.bounds
    count = round(area.envelope.area / SPACING**2)
    x, y = random.uniform((left, bottom), (right, top), (count, 2)).T
    z = height(x, y) + random.normal(0, 0.02, count)
    return np.column_stack([x, y, z])[shapely.contains_xy(area, x, y)]


def detected(xyz):
    return detect_planes(xyz, SPACING, BOX_ANGLES, distance=0.15, min_area=0.7)


def test_normals_are_those_of_an_eigen_decomposition():
    xyz = scattered(shapely.box(0, 0, 4, 4), lambda x, y: np.sin(x) + y)
    near = nearest_neighbours(xyz, 15)
    spreads, axes = np.linalg.eigh([np.cov(xyz[members].T, bias=True) for members in near])
    normal, roughness = estimate_normals(xyz, near)
    np.testing.assert_allclose(np.abs((normal * axes[..., 0]).sum(axis=1)), 1, atol=1e-4)
    np.testing.assert_allclose(roughness, np.sqrt(spreads[:, 0]), rtol=1e-2)


def test_gable_gives_two_planes_and_its_ridge_and_its_facade_is_a_wall():
    roof = scattered(shapely.box(0, 0, 12, 8), lambda x, y: 9 - np.abs(y - 4))
    facade = scattered(shapely.box(0, 0, 12, 4.5))[:, [0, 2, 1]]
    segments = detected(np.vstack([roof, facade]))
    np.testing.assert_allclose(
        sorted(segments.planes.abc.tolist(), key=lambda p: p[1]),
        [(0, -1, 13), (0, 1, 5)],
        atol=0.02,
    )
    assert np.mean(segments.labels[: len(roof)] >= 0) > 0.98
    assert np.mean(segments.labels[len(roof) :] == ON_WALL) > 0.95
    ((x1, y1, x2, y2),) = intersection_lines(segments, alpha_shapes(segments))
    assert (y1, y2) == pytest.approx((4, 4), abs=0.02)
    assert abs(x2 - x1) > 11


def test_planes_that_are_a_step_apart_have_no_intersection_line():
    segments = detected(
        scattered(shapely.box(0, 0, 12, 8), lambda x, y: np.where(x < 6, 8 + y / 4, 4))
    )
    assert len(segments.planes) == 2
    assert not len(intersection_lines(segments, alpha_shapes(segments)))


def test_alpha_shape_keeps_a_courtyard_and_its_lines_follow_the_walls():
    area = shapely.box(0, 0, 12, 8).difference(shapely.box(4, 2, 8, 6))
    shape = alpha_shape(scattered(area)[:, :2], SPACING)
    outer, hole = sorted(map(shapely.LinearRing, shape.rings), key=lambda ring: -ring.length)[:2]
    assert outer.is_ccw
    assert not hole.is_ccw
    covered = shapely.area(shapely.polygons(shape.triangles)).sum()
    assert covered == pytest.approx(area.area, rel=0.15)
    lines = shapely.linestrings(boundary_lines([shape], SPACING).reshape(-1, 2, 2))
    long = lines[shapely.length(lines) > 2]
    assert shapely.length(long).sum() > 0.5 * area.length
    assert area.boundary.buffer(0.35).covers(shapely.union_all(long))


@pytest.mark.parametrize("count", [0, 1, 2, 9])
def test_points_in_a_line_have_no_shape(count):
    assert not alpha_shape(np.arange(2.0 * count).reshape(-1, 2), SPACING).rings


def test_lines_are_clustered_by_angle_then_by_distance():
    lines = np.array(
        [(5.9, 1, 6.1, 7), (6.2, 6, 6.1, 3), (9, 2, 9.1, 5), (1, 0.1, 11, 0.15), (1, 2, 4, 5)]
    )
    step, diagonal, other = regularise_lines(lines, NO_LINES, SIDES, BOX_ANGLES, SPACING)
    np.testing.assert_allclose([step, other], [(6.05, 1, 6.05, 7), (9.05, 2, 9.05, 5)], atol=0.01)
    assert math.atan2(*(diagonal[2:] - diagonal[:2])) == pytest.approx(math.pi / 4)


def test_boundary_along_a_ridge_is_that_ridge():
    boundaries = np.array([(1, 4.1, 11, 3.9)])
    ridges = np.array([(0.0, 4, 12, 4)])
    assert not len(regularise_lines(boundaries, ridges, SIDES, BOX_ANGLES, SPACING))


def test_height_field_takes_the_highest_plane_and_fills_gaps_from_their_sides():
    areas = [shapely.box(0, 0, 5, 8), shapely.box(3, 0, 7, 8), shapely.box(9, 0, 12, 8)]
    levels = (6, 9, 3)
    extent = [(*area.bounds[:2], z, *area.bounds[2:], z) for area, z in zip(areas, levels)]
    planes = Planes(np.array([(0.0, 0, z) for z in levels]), np.ones(3, int), np.array(extent))
    grid = Grid.empty((0, 0, 12, 8), 0.125)
    labels = draw_planes(
        grid, [alpha_shape(scattered(area)[:, :2], SPACING) for area in areas], planes
    )
    z, gap = fill_heights(grid, labels, np.ones(labels.shape, bool), planes, SPACING)
    assert not np.isnan(z).any()
    profile = [np.median(z[:, round(8 * x)]) for x in (1.5, 4, 6, 7.4, 8.5, 10.5)]
    assert profile == [6, 9, 9, 9, 3, 3]
    assert gap[:, 64].all()
    assert gap[:, 32].mean() < 0.2
