from dataclasses import replace

import numpy as np
import pytest

from dsmbuild.model import Solid
from dsmbuild.solid.fit import measure_fit, triangle_distances
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.solid.validate import Fault, validate, validate_shells

CORNERS = 1000 * np.array(
    [(0, 0, 0), (4, 0, 0), (4, 4, 0), (0, 4, 0), (0, 0, 4), (4, 0, 4), (4, 4, 4), (0, 4, 4)]
)
SIDES = [[0, 3, 2, 1], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]]
TOP = [4, 5, 6, 7]
HOLE = [(1000, 1000, 4000), (1000, 2000, 4000), (2000, 2000, 4000)]


def solid(rings, extra=(), top=None):
    """Build a solid on the cube's corners and any `extra` vertices. Only `top` may have holes."""
    faces = [[ring] for ring in rings]
    if top:
        faces.append(top)
    return Solid(np.array([*CORNERS, *extra]), faces, [None] * len(faces))


def fan(apex):
    return solid([*SIDES, [4, 5, 8], [5, 6, 8], [6, 7, 8], [7, 4, 8]], [apex])


def two_cubes(shift):
    return solid([*SIDES, TOP, *np.add([*SIDES, TOP], 8).tolist()], CORNERS + shift)


CUBE = solid([*SIDES, TOP])
BROKEN = {
    Fault.TOO_FEW_POINTS: solid([*SIDES, [4, 5]]),
    Fault.CONSECUTIVE_POINTS_SAME: solid([*SIDES, [4, 5, 8, 6, 7]], [CORNERS[5]]),
    Fault.RING_SELF_INTERSECTION: solid([*SIDES, [4, 6, 5, 7]]),
    Fault.INTERSECTION_RINGS: solid(SIDES, [*HOLE[:2], (6000, 2000, 4000)], [TOP, [8, 9, 10]]),
    Fault.NON_PLANAR_POLYGON_DISTANCE_PLANE: replace(
        CUBE, vertices=np.array([*CORNERS[:7], (0, 4000, 4050)])
    ),
    Fault.NON_PLANAR_POLYGON_NORMALS_DEVIATION: solid(
        [*SIDES, [4, 8, 9, 5, 6, 7]], [(5, -5, 4000), (10, -5, 4008)]
    ),
    Fault.INNER_RING_OUTSIDE: solid(SIDES, np.add(HOLE, (9000, 0, 0)), [TOP, [8, 9, 10]]),
    Fault.ORIENTATION_RINGS_SAME: solid(SIDES, HOLE, [TOP, [10, 9, 8]]),
    Fault.TOO_FEW_POLYGONS: solid(SIDES[:3]),
    Fault.SHELL_NOT_CLOSED: solid(SIDES),
    Fault.NON_MANIFOLD_CASE: two_cubes((4000, 4000, 0)),
    Fault.MULTIPLE_CONNECTED_COMPONENTS: two_cubes((9000, 0, 0)),
    Fault.SHELL_SELF_INTERSECTION: fan((2000, 1500, -1000)),
    Fault.POLYGON_WRONG_ORIENTATION: solid([*SIDES, TOP[::-1]]),
    Fault.WRONG_ORIENTATION_SHELL: solid([ring[::-1] for ring in [*SIDES, TOP]]),
}


@pytest.mark.parametrize("fault", BROKEN, ids=lambda fault: fault.name)
def test_each_fault_is_named(fault):
    assert validate(BROKEN[fault]) == [fault]


def test_cubes_that_share_only_a_corner_are_not_manifold():
    assert validate(two_cubes((4000, 4000, 4000))) == [Fault.NON_MANIFOLD_CASE]


@pytest.mark.parametrize("size", [1, 10_000])
def test_roof_may_come_within_a_grid_step_of_the_floor_but_not_touch_it(size):
    def dented(height):
        shape = fan((2000, 1500, 0))
        vertices = shape.vertices * size
        vertices[8, 2] = height
        return replace(shape, vertices=vertices)

    assert validate(dented(1)) == []
    assert validate(dented(0)) == [Fault.SHELL_SELF_INTERSECTION]


def test_open_surfaces_pass_unless_they_must_be_closed():
    assert validate(solid(SIDES), closed=False) == []


def test_cavity_faces_inwards():
    cavity = replace(BROKEN[Fault.WRONG_ORIENTATION_SHELL], vertices=CORNERS // 4 + 1000)
    assert validate_shells([CUBE, cavity]) == []
    facing_outwards = replace(CUBE, vertices=cavity.vertices)
    assert validate_shells([CUBE, facing_outwards]) == [Fault.WRONG_ORIENTATION_SHELL]


def test_azimuth_is_clockwise_from_north():
    measures = measure_faces(fan((2000, 2000, 6000)))
    assert measures.slope[5:] == pytest.approx([45] * 4)
    assert measures.azimuth[5:] == pytest.approx([180, 90, 0, 270])


def test_distance_is_to_the_nearest_face_edge_or_corner():
    points = np.array([(2, 2, 5), (0.5, 2, 2), (7, 2, 8), (5, 6, 6)], float)
    distances = triangle_distances(points, CUBE.xyz[triangulate(CUBE).triangles])
    assert distances == pytest.approx([1, 0.5, 5, 3])


@pytest.mark.parametrize(("columns", "accepted"), [(3, True), (4, False)])
def test_patch_over_three_square_metres_is_not_accepted(columns, accepted):
    x, y = np.mgrid[0.25:4:0.5, 0.25:4:0.5].reshape(2, -1)
    points = np.column_stack([x, y, np.where((x < columns / 2) & (y < 2), 4.4, 4.0)])
    fit = measure_fit(points, CUBE.xyz[triangulate(CUBE).triangles], 0.5, (0, 0))
    assert fit.worst_patch == columns
    assert fit.accepted == accepted
