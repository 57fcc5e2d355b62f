import numpy as np
import pytest
import shapely
from shapely import Polygon, box

from dsmbuild.model import ROOF, RoofPlan
from dsmbuild.roof.lod1 import flatten_roof
from dsmbuild.roof.regularise import regularise
from dsmbuild.solid.clean import enforce_clearance
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.validate import validate


def regular_solid(polygons, planes):
    graph = PlanGraph.from_plan(RoofPlan.from_polygons(polygons, planes))
    enforce_clearance(graph)
    graph.straighten(1e-6)
    solid = extrude(regularise(graph, np.zeros(1)).to_plan(), 0.0)
    assert validate(solid) == []
    return solid


def positive_half_plane(a, b, c):
    """Return a large rectangle in which a x + b y + c is positive."""
    on_line = -c * np.array([a, b]) / (a * a + b * b)
    along = 99 * np.array([-b, a])
    up = 99 * np.array([a, b])
    return Polygon([on_line - along, on_line + along, on_line + along + up, on_line - along + up])


def lower_envelope(outline, planes):
    """Return the face of each plane in the roof that lies under all these planes."""
    faces = []
    for plane in planes:
        face = outline
        for other_plane in planes:
            if other_plane != plane:
                a, b, c = np.subtract(other_plane, plane)
                face &= positive_half_plane(a, b, c)
        faces.append(face)
    return faces


def test_four_planes_that_nearly_meet_become_a_pyramid_with_hips_in_the_corners():
    planes = [(0.7, 0, 5.05), (-0.7, 0, 12), (0, 0.7, 4.93), (0, -0.7, 12.02)]
    solid = regular_solid(lower_envelope(box(0, 0, 10, 10), planes), planes)
    assert len(solid.vertices) == 9
    assert len(solid.faces) == 9
    # The only heights are those of the floor, the level eaves and the apex.
    assert len(set(solid.vertices[:, 2])) == 3


def test_short_but_real_ridge_is_kept():
    planes = [(0.7, 0, 5), (-0.7, 0, 12.7), (0, 0.7, 5), (0, -0.7, 12)]
    solid = regular_solid(lower_envelope(box(0, 0, 11, 10), planes), planes)
    assert len(solid.vertices) == 10


def test_small_jog_in_a_step_is_straightened_and_the_step_stays_square():
    low = box(0, 0, 5, 4) | box(0, 4, 5.2, 8)
    solid = regular_solid([low, box(0, 0, 10, 8) - low], [(0, 0, 3), (0, 0, 7)])
    assert sorted(set(solid.vertices[:, 0])) == [0, 5100, 10000]


def test_low_step_beside_a_ridge_is_closed():
    solid = regular_solid([box(0, 0, 10, 4.05), box(0, 4.05, 10, 8)], [(0, 1, 3), (0, -1, 11)])
    assert len(solid.faces) == 7


def levels(plan, **options):
    samples = np.mgrid[0.25:12:0.5, 0.25:4:0.5].reshape(2, -1).T
    solid = extrude(flatten_roof(plan, samples, **options), 0.0)
    return sorted(
        solid.xyz[face[0][0], 2] for face, kind in zip(solid.faces, solid.surfaces) if kind == ROOF
    )


def test_lod13_merges_closest_medians_first_and_lod12_merges_all():
    strips = shapely.box([0, 3, 6, 9], 0, [3, 6, 9, 12], 4)
    plan = RoofPlan.from_polygons(list(strips), [(0, 0, 3), (0, 0, 5.8), (0, 0, 7), (0, 0, 12)])
    assert levels(plan) == pytest.approx([3, 7, 12])
    assert levels(plan, step=np.inf) == pytest.approx([7])


def test_lod12_is_at_the_70th_percentile_of_a_slope():
    shed = RoofPlan.from_polygons([box(0, 0, 12, 4)], [(0.5, 0, 3)])
    assert levels(shed) == pytest.approx([7.2], abs=0.1)
