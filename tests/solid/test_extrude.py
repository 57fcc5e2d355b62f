import numpy as np
import pytest
import shapely
from hypothesis import given, settings
from hypothesis import strategies as st
from shapely import box

from dsmbuild.errors import GeometryError
from dsmbuild.model import ROOF, WALL, RoofPlan
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.measure import measure_faces, volume
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.solid.validate import validate

ANGLES = [0, 17, 45, 90, 203]


def rotated_plan(polygons, planes, angle):
    cos, sin = np.cos(np.radians(angle)), np.sin(np.radians(angle))
    turn = np.array([[cos, sin], [-sin, cos]])
    planes = np.array(planes, float)
    planes[:, :2] = planes[:, :2] @ turn
    return RoofPlan.from_polygons(
        [shapely.transform(polygon, lambda xy: xy @ turn) for polygon in polygons], planes
    )


def valid_solid(plan):
    solid = extrude(plan, 0.0)
    assert validate(solid) == []
    return solid


def solid_volume(solid):
    return volume(solid, triangulate(solid))


@pytest.mark.parametrize("angle", ANGLES)
def test_gable_shares_its_ridge_and_has_one_wall_per_side(angle):
    plan = rotated_plan([box(0, 0, 10, 4), box(0, 4, 10, 8)], [(0, 1, 3), (0, -1, 11)], angle)
    solid = valid_solid(plan)
    assert len(solid.faces) == 7
    assert len(solid.vertices) == 10
    assert solid_volume(solid) == pytest.approx(400, rel=1e-3)


@pytest.mark.parametrize("angle", ANGLES)
def test_planes_that_cross_along_an_edge_give_two_walls(angle):
    plan = rotated_plan([box(0, 0, 10, 4), box(0, 4, 10, 8)], [(0.4, 0, 3), (-0.4, 0, 7)], angle)
    solid = valid_solid(plan)
    assert solid.surfaces.count(WALL) == 6


@pytest.mark.parametrize("angle", ANGLES)
def test_chequerboard_is_opened_at_its_pinch(angle):
    squares = [box(0, 0, 4, 4), box(4, 0, 8, 4), box(4, 4, 8, 8), box(0, 4, 4, 8)]
    solid = valid_solid(rotated_plan(squares, [(0, 0, z) for z in (9, 3, 8, 4)], angle))
    assert solid_volume(solid) == pytest.approx(16 * 24, rel=0.01)


@pytest.mark.parametrize("angle", ANGLES)
def test_courtyard_and_tower_make_holes(angle):
    yard = box(2, 2, 5, 5)
    tower = box(7, 7, 9, 9)
    plan = rotated_plan([box(0, 0, 10, 10) - yard - tower, tower], [(0, 0, 5), (0, 0, 9)], angle)
    solid = valid_solid(plan)
    assert solid_volume(solid) == pytest.approx(91 * 5 + 4 * 4, rel=1e-3)
    assert measure_faces(solid).area[0] == pytest.approx(91, rel=1e-3)


@pytest.mark.parametrize("angle", ANGLES)
def test_roof_that_dives_under_the_floor_is_clipped(angle):
    solid = valid_solid(rotated_plan([box(0, 0, 10, 4)], [(-1, 0, 6)], angle))
    assert solid.surfaces.count(ROOF) == 2
    assert solid.vertices[:, 2].min() == 0


def test_sliver_between_two_faces_is_dropped():
    strips = [box(0, 0, 4, 5), box(4, 0, 4.005, 5), box(4.005, 0, 8, 5)]
    solid = valid_solid(rotated_plan(strips, [(0, 0, 3), (0, 0, 20), (0, 0, 5)], 0))
    assert solid.surfaces.count(ROOF) == 2


def test_separate_pieces_are_refused():
    with pytest.raises(GeometryError, match="one connected piece"):
        extrude(rotated_plan([box(0, 0, 1, 1), box(2, 0, 3, 1)], [(0, 0, 3), (0, 0, 4)], 0), 0.0)


def random_plan(seed):
    """Cut an outline by random lines, and give the pieces planes that cross and repeat.

    The lines on a lattice meet in pinches.
    """
    rng = np.random.default_rng(seed)
    outline = box(0, 0, 12, 10)
    if rng.random() < 0.5:
        outline -= box(8, 6, 12, 10)
    if rng.random() < 0.5:
        outline -= box(2, 2, 4, 4)
    cuts = [outline.boundary]
    for _ in range(rng.integers(1, 7)):
        on_lattice = rng.random() < 0.6
        point = 2 * rng.integers(1, 5, 2) if on_lattice else rng.uniform(0, 10, 2)
        angle = rng.integers(4) * np.pi / 4 if on_lattice else rng.uniform(0, np.pi)
        arm = 30 * np.array([np.cos(angle), np.sin(angle)]).round(12)
        cuts.append(shapely.LineString([point - arm, point + arm]))
    lines = shapely.get_parts(shapely.union_all(cuts, grid_size=1e-6))
    pieces = shapely.get_parts(shapely.polygonize(lines))
    pieces = [piece for piece in pieces if outline.contains(piece.point_on_surface())]
    slopes = rng.uniform(-1, 1, (5, 2)) * (rng.random((5, 1)) < 0.7)
    choices = np.column_stack([slopes, rng.uniform(4, 9, 5) - slopes @ (6, 5)])
    planes = choices[rng.integers(5, size=len(pieces))]
    return rotated_plan(pieces, planes, rng.choice([0, rng.uniform(0, 360)]))


@pytest.mark.slow
@settings(max_examples=400, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**32))
def test_random_plans_extrude_to_valid_solids_on_their_outline(seed):
    plan = random_plan(seed)
    solid = valid_solid(plan)
    floor_area = measure_faces(solid).area[0]
    assert floor_area == pytest.approx(shapely.area(plan.polygons()).sum(), rel=0.005)
