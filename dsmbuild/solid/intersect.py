"""Find out whether the faces of a mesh run through each other.

A sweep along x finds the pairs of triangles whose boxes overlap. Each pair is then tested with one
predicate alone: the side of a plane on which a point lies. The vertices are integers, so that
predicate, and with it the whole test, is exact.
"""

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Ints, Ints1D, Ints2D
from dsmbuild.solid.triangulate import Mesh

#: A determinant up to this size fits a 64-bit integer. A larger one has a sure sign as a float.
MAX_EXACT_DETERMINANT = 1e18

#: The x, y and z of a point in grid units.
GridPoint = tuple[int, int, int]
#: The indices of the three vertices of a triangle.
VertexTriple = tuple[int, int, int]


def self_intersects(vertices: Ints, mesh: Mesh) -> bool:
    """Return whether two faces meet anywhere but in the vertices and edges that they share."""
    corners = vertices.take(mesh.triangles.T, axis=0)
    low = corners.min(axis=0)
    high = corners.max(axis=0)
    return _sweep_triangles(vertices, mesh.triangles, mesh.owners, low, high, low[:, 0].argsort())


@kernel
def _sweep_triangles(
    vertices: Ints2D, triangles: Ints2D, owners: Ints1D, low: Ints2D, high: Ints2D, order: Ints1D
) -> bool:
    """Return whether any two triangles of different faces intersect.

    Parameters
    ----------
    vertices : (n, 3) int array
        The vertices in grid units.
    triangles, owners : int array
        The vertices (t, 3) and the face (t,) of each triangle.
    low, high : (t, 3) int array
        The lowest and the highest corner of the box around each triangle.
    order : (t,) int array
        The triangles in the order of their smallest x.
    """
    for rank in range(len(order)):
        i = order[rank]
        for later in range(rank + 1, len(order)):
            j = order[later]
            if low[j, 0] > high[i, 0]:
                break
            apart_in_y = low[j, 1] > high[i, 1] or low[i, 1] > high[j, 1]
            apart_in_z = low[j, 2] > high[i, 2] or low[i, 2] > high[j, 2]
            if apart_in_y or apart_in_z or owners[i] == owners[j]:
                continue
            first = _row(triangles, i)
            second = _row(triangles, j)
            if _keeps_to_one_side(vertices, first, second):
                continue
            if _keeps_to_one_side(vertices, second, first):
                continue
            if _an_edge_enters(vertices, first, second) or _an_edge_enters(vertices, second, first):
                return True
    return False


@subkernel
def _keeps_to_one_side(vertices: Ints, triangle: VertexTriple, target: VertexTriple) -> bool:
    """Return whether a triangle reaches the plane of a target only in vertices that they share."""
    a, b, c = _corners(vertices, target)
    above = below = shared = 0
    for vertex in triangle:
        if _has_vertex(target, vertex):
            shared += 1
            continue
        side = _orientation(a, b, c, _row(vertices, vertex))
        if side > 0:
            above += 1
        elif side < 0:
            below += 1
    return shared < 3 and max(above, below) + shared == 3


@subkernel
def _an_edge_enters(vertices: Ints, triangle: VertexTriple, target: VertexTriple) -> bool:
    """Return whether an edge of a triangle touches a target, or folds the triangle onto it."""
    a, b, c = _corners(vertices, target)
    for i in range(3):
        start = triangle[i]
        end = triangle[(i + 1) % 3]
        p = _row(vertices, start)
        q = _row(vertices, end)
        apex = _row(vertices, triangle[(i + 2) % 3])
        shares_start = _has_vertex(target, start)
        shares_end = _has_vertex(target, end)
        if not shares_start and not shares_end and _segment_touches(p, q, a, b, c):
            return True
        if shares_start and shares_end and _orientation(a, b, c, apex) == 0:
            # The two are hinged on this edge and lie in one plane, so they overlap if they open
            # to the same side.
            target_apex = _row(vertices, target[0] + target[1] + target[2] - start - end)
            eye = _point_off_plane(a, b, c)
            if _orientation(p, q, eye, apex) == _orientation(p, q, eye, target_apex):
                return True
    return False


@subkernel
def _segment_touches(p: GridPoint, q: GridPoint, a: GridPoint, b: GridPoint, c: GridPoint) -> bool:
    """Return whether the closed segment pq touches the closed triangle abc."""
    side_of_p = _orientation(a, b, c, p)
    side_of_q = _orientation(a, b, c, q)
    if side_of_p != side_of_q:
        # The segment reaches the plane. It hits the triangle if it passes all sides the same way.
        ab = _orientation(p, q, a, b)
        bc = _orientation(p, q, b, c)
        ca = _orientation(p, q, c, a)
        return ab * bc >= 0 and bc * ca >= 0 and ca * ab >= 0
    if side_of_p != 0:
        return False

    # All five points lie in one plane, in which a point off that plane tells left from right.
    # The shapes are apart only if a side of the triangle, or else the segment, separates them.
    eye = _point_off_plane(a, b, c)
    for start, end, apex in ((a, b, c), (b, c, a), (c, a, b)):
        outer = -_orientation(start, end, eye, apex)
        if _orientation(start, end, eye, p) == outer and _orientation(start, end, eye, q) == outer:
            return False
    sides = _orientation(p, q, eye, a) + _orientation(p, q, eye, b) + _orientation(p, q, eye, c)
    return abs(sides) != 3


@subkernel
def _point_off_plane(a: GridPoint, b: GridPoint, c: GridPoint) -> GridPoint:
    """Return a grid point next to a that does not lie in the plane of the triangle abc."""
    x, y, z = a
    for point in ((x + 1, y, z), (x, y + 1, z)):
        if _orientation(a, b, c, point) != 0:
            return point
    return x, y, z + 1


@subkernel
def _orientation(a: GridPoint, b: GridPoint, c: GridPoint, d: GridPoint) -> int:
    """Return 1 if d is in front of the anticlockwise triangle abc, -1 if behind it, and else 0."""
    ux, uy, uz = _subtract(b, a)
    vx, vy, vz = _subtract(c, a)
    wx, wy, wz = _subtract(d, a)
    x, y, z = float(ux), float(uy), float(uz)
    estimate = (y * vz - z * vy) * wx + (z * vx - x * vz) * wy + (x * vy - y * vx) * wz
    if abs(estimate) > MAX_EXACT_DETERMINANT:
        return 1 if estimate > 0 else -1
    # Integer products may wrap around, but a sum that fits 64 bits comes out right all the same.
    exact = (uy * vz - uz * vy) * wx + (uz * vx - ux * vz) * wy + (ux * vy - uy * vx) * wz
    return np.sign(exact)


@subkernel
def _subtract(a: GridPoint, b: GridPoint) -> GridPoint:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@subkernel
def _has_vertex(triangle: VertexTriple, vertex: int) -> bool:
    return vertex == triangle[0] or vertex == triangle[1] or vertex == triangle[2]


@subkernel
def _corners(vertices: Ints, triangle: VertexTriple) -> tuple[GridPoint, GridPoint, GridPoint]:
    return _row(vertices, triangle[0]), _row(vertices, triangle[1]), _row(vertices, triangle[2])


@subkernel
def _row(table: Ints, i: int) -> tuple[int, int, int]:
    """Return a row of three columns as a tuple, which costs less than a slice."""
    return table[i, 0], table[i, 1], table[i, 2]
