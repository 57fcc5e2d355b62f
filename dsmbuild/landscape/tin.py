"""Triangulate one piece, with only as many interior points as a height tolerance needs.

GEOS triangulates the piece's border. The interior points are then inserted greedily: a triangle
that misses its worst point by too much is split at that point, and edge flips make the triangles
Delaunay again. The result is a triangulated irregular network (TIN).

The insertion is written out here because neither library can do it. `scipy.spatial.Delaunay` adds
points, but does not keep the edges of a border that is concave or has holes.
`shapely.constrained_delaunay_triangles` keeps the border, but takes no interior points.
"""

from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Ints2D, Mask

#: Stands for the neighbour across a side on the border.
BEYOND_TIN_BORDER = -1
#: Ends a linked list of points.
END_OF_POINT_LIST = -1
#: The in-circle test must pass by this share of the size of its terms. Four points that are on one
#: circle but for rounding are so left alone.
IN_CIRCLE_TOLERANCE = 1e-12


class _Tin(NamedTuple):
    """A triangulation that grows. Its arrays have room for all the triangles that it can get.

    Each candidate point lies in one triangle, and those of a triangle form a linked list.

    Attributes
    ----------
    xyz : (n, 3) array
        The nodes of the border and then the candidate points, in whole millimetres.
    corners : (t, 3) array
        The points of each triangle, anticlockwise. Side i runs from corner i to the next corner.
    neighbours : (t, 3) array
        The triangle across each side.
    first_point : (t,) array
        The start of each triangle's list of points.
    next_point : (n,) array
        The point that follows each point in its list.
    """

    xyz: Floats2D
    corners: Ints2D
    neighbours: Ints2D
    first_point: Ints1D
    next_point: Ints1D


def triangulate_border(polygon: shapely.Polygon) -> tuple[Ints, Ints]:
    """Return the constrained Delaunay triangulation of a polygon with whole coordinates.

    Returns
    -------
    nodes : (n, 2) array
        The vertices of the polygon.
    triangles : (t, 3) array
        The nodes of each triangle, anticlockwise.
    """
    rings = shapely.get_coordinates(shapely.constrained_delaunay_triangles(polygon))
    # Each ring repeats its first corner.
    corners = rings.reshape(-1, 4, 2)[:, :3]
    nodes, indices = np.unique(corners.reshape(-1, 2).astype(np.int64), axis=0, return_inverse=True)
    triangles = indices.reshape(-1, 3)

    # GEOS turns all triangles the same way, so the sign of their total area tells which way.
    u = corners[:, 1] - corners[:, 0]
    v = corners[:, 2] - corners[:, 0]
    doubled_areas = u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    if doubled_areas.sum() < 0:
        triangles = triangles[:, ::-1]
    return nodes, triangles


def refine_tin(nodes: Ints, triangles: Ints, points: Floats, *, tolerance: float) -> Ints:
    """Insert points into a triangulation until it is close to all of them.

    Parameters
    ----------
    nodes : (n, 3) array
        The x, y and z of the nodes on the border, in whole millimetres.
    triangles : (t, 3) array
        The nodes of each triangle, anticlockwise.
    points : (m, 3) array
        The candidate points in millimetres.
    tolerance : float
        No point may lie more than this many millimetres above or below the result.

    Returns
    -------
    (t, 3, 3) array
        The x, y and z of each triangle's corners, in whole millimetres.
    """
    xyz = np.vstack([nodes, np.rint(points)])
    count = len(triangles)
    # Each point that is inserted turns one triangle into three.
    capacity = count + 2 * len(points)
    tin = _Tin(
        # Relative to one node the coordinates are small, which keeps the areas exact.
        xyz=np.ascontiguousarray(xyz - xyz[0], float),
        corners=np.full((capacity, 3), -1, np.int64),
        neighbours=np.full((capacity, 3), BEYOND_TIN_BORDER, np.int64),
        first_point=np.full(capacity, END_OF_POINT_LIST, np.int64),
        next_point=np.full(len(xyz), END_OF_POINT_LIST, np.int64),
    )
    tin.corners[:count] = triangles
    tin.neighbours[:count] = _neighbouring_triangles(triangles)
    count = _insert_points(tin, len(nodes), count, float(tolerance))
    return xyz[tin.corners[:count]].astype(np.int64)


def _neighbouring_triangles(triangles: Ints) -> Ints:
    """Return the triangle across each side. It has the same side in the opposite direction."""
    starts = triangles.ravel().tolist()
    ends = np.roll(triangles, -1, axis=1).ravel().tolist()
    triangle_by_side = {side: index // 3 for index, side in enumerate(zip(starts, ends))}
    neighbours = [triangle_by_side.get(side, BEYOND_TIN_BORDER) for side in zip(ends, starts)]
    return np.reshape(neighbours, (-1, 3))


@kernel
def _insert_points(tin: _Tin, node_count: int, triangle_count: int, tolerance: float) -> int:
    """Insert points until all are within the tolerance, and return the number of triangles.

    Each sweep over the triangles inserts the points whose error is above a threshold, which then
    halves. That comes to nearly the order of a priority queue: the worst point first.
    """
    unchecked = list(range(triangle_count))
    is_unchecked = np.zeros(len(tin.corners), np.bool_)
    _restore_delaunay(tin, unchecked, is_unchecked)
    _locate_points(tin, node_count, triangle_count)

    threshold = np.inf
    while True:
        largest_error = 0.0
        # Triangles that are added during a sweep wait for the next one.
        for triangle in range(triangle_count):
            point, error = _worst_point(tin, triangle)
            largest_error = max(largest_error, error)
            if error > threshold:
                second, third = triangle_count, triangle_count + 1
                triangle_count += 2
                _split_triangle(tin, point, triangle, second, third)
                for changed in (triangle, second, third):
                    unchecked.append(changed)
                _restore_delaunay(tin, unchecked, is_unchecked)
        if largest_error <= tolerance:
            return triangle_count
        threshold = max(min(threshold, largest_error) / 2, tolerance)


@subkernel
def _doubled_area(xyz: Floats, a: int, b: int, c: int) -> float:
    """Return twice the area of three points from above, which is positive if they turn left.

    It is exact, since the coordinates are small whole numbers.
    """
    ux, uy = xyz[b, 0] - xyz[a, 0], xyz[b, 1] - xyz[a, 1]
    vx, vy = xyz[c, 0] - xyz[a, 0], xyz[c, 1] - xyz[a, 1]
    return ux * vy - uy * vx


@subkernel
def _triple(rows: Ints, triangle: int, start: int) -> tuple[int, int, int]:
    """Return a triangle's three corners or neighbours, going round from the one at `start`."""
    return rows[triangle, start], rows[triangle, (start + 1) % 3], rows[triangle, (start + 2) % 3]


@subkernel
def _contains_point(xyz: Floats, corners: Ints, triangle: int, point: int) -> bool:
    """Return whether a point lies in a triangle or on one of its sides."""
    a, b, c = _triple(corners, triangle, 0)
    return (
        _doubled_area(xyz, a, b, point) >= 0
        and _doubled_area(xyz, b, c, point) >= 0
        and _doubled_area(xyz, c, a, point) >= 0
    )


@subkernel
def _locate_points(tin: _Tin, node_count: int, triangle_count: int) -> None:
    """Put each candidate point on the list of the first triangle that contains it."""
    for point in range(node_count, len(tin.xyz)):
        for triangle in range(triangle_count):
            if _contains_point(tin.xyz, tin.corners, triangle, point):
                tin.next_point[point] = tin.first_point[triangle]
                tin.first_point[triangle] = point
                break


@subkernel
def _distribute_points(tin: _Tin, point: int, triangles: tuple[int, ...]) -> None:
    """Move each point of the list that starts at `point` to the triangle that contains it."""
    while point != END_OF_POINT_LIST:
        following = tin.next_point[point]
        target = triangles[-1]
        for triangle in triangles[:-1]:
            if _contains_point(tin.xyz, tin.corners, triangle, point):
                target = triangle
                break
        tin.next_point[point] = tin.first_point[target]
        tin.first_point[target] = point
        point = following


@subkernel
def _worst_point(tin: _Tin, triangle: int) -> tuple[int, float]:
    """Return the point that is furthest above or below a triangle, and its vertical distance.

    A point on a corner or on the border cannot be inserted, and is passed over. Without any other
    point the distance is 0.
    """
    xyz = tin.xyz
    a, b, c = _triple(tin.corners, triangle, 0)
    across_ab, across_bc, across_ca = _triple(tin.neighbours, triangle, 0)
    worst = END_OF_POINT_LIST
    largest_error = 0.0
    point = tin.first_point[triangle]
    while point != END_OF_POINT_LIST:
        # These are barycentric weights. That of a corner is 0 on the opposite side.
        weight_a = _doubled_area(xyz, b, c, point)
        weight_b = _doubled_area(xyz, c, a, point)
        weight_c = _doubled_area(xyz, a, b, point)
        # No weight is negative, so this sum is 0 only if two of them are.
        is_on_corner = weight_a * weight_b + weight_b * weight_c + weight_c * weight_a <= 0
        is_on_border = (
            (weight_c == 0 and across_ab == BEYOND_TIN_BORDER)
            or (weight_a == 0 and across_bc == BEYOND_TIN_BORDER)
            or (weight_b == 0 and across_ca == BEYOND_TIN_BORDER)
        )
        if not is_on_corner and not is_on_border:
            weighted_sum = weight_a * xyz[a, 2] + weight_b * xyz[b, 2] + weight_c * xyz[c, 2]
            error = abs(weighted_sum / (weight_a + weight_b + weight_c) - xyz[point, 2])
            if error > largest_error:
                worst = point
                largest_error = error
        point = tin.next_point[point]
    return worst, largest_error


@subkernel
def _set_triangle(
    tin: _Tin, triangle: int, corners: tuple[int, int, int], neighbours: tuple[int, int, int]
) -> None:
    """Store a triangle without any points, and make its neighbours point back at it."""
    tin.first_point[triangle] = END_OF_POINT_LIST
    for side in range(3):
        tin.corners[triangle, side] = corners[side]
        tin.neighbours[triangle, side] = neighbours[side]
    for side in range(3):
        neighbour = neighbours[side]
        if neighbour == BEYOND_TIN_BORDER:
            continue
        for neighbour_side in range(3):
            start, end, _ = _triple(tin.corners, neighbour, neighbour_side)
            if start == corners[(side + 1) % 3] and end == corners[side]:
                tin.neighbours[neighbour, neighbour_side] = triangle


@subkernel
def _split_triangle(tin: _Tin, point: int, triangle: int, second: int, third: int) -> None:
    """Split a triangle into three that meet at a point. `second` and `third` are unused rows.

    A point on a side leaves one triangle without area, which `_restore_delaunay` then flips away.
    A side on the border cannot be flipped, which is why no point on the border is inserted.
    """
    a, b, c = _triple(tin.corners, triangle, 0)
    across_ab, across_bc, across_ca = _triple(tin.neighbours, triangle, 0)
    points = tin.first_point[triangle]
    _set_triangle(tin, triangle, (a, b, point), (across_ab, second, third))
    _set_triangle(tin, second, (b, c, point), (across_bc, third, triangle))
    _set_triangle(tin, third, (c, a, point), (across_ca, triangle, second))
    _distribute_points(tin, points, (triangle, second, third))


@subkernel
def _restore_delaunay(tin: _Tin, unchecked: list[int], is_unchecked: Mask) -> None:
    """Flip sides until all triangles are Delaunay, working outwards from the `unchecked` ones.

    That stack is empty afterwards. `is_unchecked` is scratch space, which is all False before and
    after, and keeps a triangle from being on the stack twice.
    """
    for triangle in unchecked:
        is_unchecked[triangle] = True
    while unchecked:
        triangle = unchecked.pop()
        is_unchecked[triangle] = False
        for side in range(3):
            neighbour = tin.neighbours[triangle, side]
            if neighbour != BEYOND_TIN_BORDER and _flip_if_illegal(tin, triangle, side):
                for changed in (triangle, neighbour):
                    if not is_unchecked[changed]:
                        is_unchecked[changed] = True
                        unchecked.append(changed)
                break


@subkernel
def _flip_if_illegal(tin: _Tin, triangle: int, side: int) -> bool:
    """Flip a side that is not Delaunay, and return whether it was flipped.

    The triangle a, b, c and its neighbour b, a, d become a, d, c and d, b, c.
    """
    a, b, c = _triple(tin.corners, triangle, side)
    neighbour, across_bc, across_ca = _triple(tin.neighbours, triangle, side)
    neighbour_side = 0
    while tin.corners[neighbour, neighbour_side] != b:
        neighbour_side += 1
    _, _, d = _triple(tin.corners, neighbour, neighbour_side)
    _, across_ad, across_db = _triple(tin.neighbours, neighbour, neighbour_side)
    if not _is_illegal(tin.xyz, a, b, c, d):
        return False

    own_points = tin.first_point[triangle]
    neighbour_points = tin.first_point[neighbour]
    _set_triangle(tin, triangle, (a, d, c), (across_ad, neighbour, across_ca))
    _set_triangle(tin, neighbour, (d, b, c), (across_db, across_bc, triangle))
    _distribute_points(tin, own_points, (triangle, neighbour))
    _distribute_points(tin, neighbour_points, (triangle, neighbour))
    return True


@subkernel
def _is_illegal(xyz: Floats, a: int, b: int, c: int, d: int) -> bool:
    """Return whether the side from a to b should give way to the diagonal from c to d.

    It should if the four points form a convex shape, and d lies inside the circle through a, b, c.
    """
    if _doubled_area(xyz, a, d, c) <= 0 or _doubled_area(xyz, d, b, c) <= 0:
        return False
    determinant = 0.0
    magnitude = 0.0
    for first, second, third in ((a, b, c), (b, c, a), (c, a, b)):
        squared_distance = (xyz[first, 0] - xyz[d, 0]) ** 2 + (xyz[first, 1] - xyz[d, 1]) ** 2
        term = squared_distance * _doubled_area(xyz, d, second, third)
        determinant += term
        magnitude += abs(term)
    return determinant > IN_CIRCLE_TOLERANCE * magnitude
