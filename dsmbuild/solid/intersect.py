"""Whether the faces of a mesh run through each other. Exact: the vertices are integers."""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Ints
from dsmbuild.solid.triangulate import Mesh

Vector = tuple[int, int, int]


def self_intersects(vertices: Ints, mesh: Mesh) -> bool:
    """Whether two faces meet anywhere but in the vertices and edges that they share."""
    corners = vertices.take(mesh.triangles.T, axis=0)
    low, high = np.minimum.reduce(corners), np.maximum.reduce(corners)
    return _sweep(vertices, mesh.triangles, mesh.owners, low, high, low[:, 0].argsort())


@kernel
def _sweep(
    vertices: Ints, triangles: Ints, owners: Ints, low: Ints, high: Ints, by_x: Ints
) -> bool:
    for first in range(len(by_x)):
        for second in range(first + 1, len(by_x)):
            i, j = by_x[first], by_x[second]
            if low[j, 0] > high[i, 0]:
                break
            apart = (
                low[j, 1] > high[i, 1]
                or low[i, 1] > high[j, 1]
                or low[j, 2] > high[i, 2]
                or low[i, 2] > high[j, 2]
            )
            if apart or owners[i] == owners[j]:
                continue
            one = (triangles[i, 0], triangles[i, 1], triangles[i, 2])
            other = (triangles[j, 0], triangles[j, 1], triangles[j, 2])
            if _keeps_to_one_side(vertices, one, other) or _keeps_to_one_side(vertices, other, one):
                continue
            if _an_edge_enters(vertices, one, other) or _an_edge_enters(vertices, other, one):
                return True
    return False


@kernel
def _keeps_to_one_side(vertices: Ints, one: Vector, other: Vector) -> bool:
    """Whether one triangle reaches the other's plane only in vertices that they share."""
    a, b, c = _at(vertices, other[0]), _at(vertices, other[1]), _at(vertices, other[2])
    above = below = shared = 0
    for vertex in one:
        if vertex == other[0] or vertex == other[1] or vertex == other[2]:
            shared += 1
        else:
            side = _volume(a, b, c, _at(vertices, vertex))
            above, below = above + (side > 0), below + (side < 0)
    return max(above, below) + shared == 3 and shared < 3


@kernel
def _an_edge_enters(vertices: Ints, one: Vector, other: Vector) -> bool:
    a, b, c = _at(vertices, other[0]), _at(vertices, other[1]), _at(vertices, other[2])
    for k in range(3):
        start, end, apex = one[k], one[(k + 1) % 3], one[(k + 2) % 3]
        shared = 0
        for vertex in other:
            shared += (vertex == start) + (vertex == end)
        p, q = _at(vertices, start), _at(vertices, end)
        if shared == 0 and _pierces(p, q, a, b, c):
            return True
        if shared == 2 and _volume(a, b, c, _at(vertices, apex)) == 0:
            # Hinged on one edge and in one plane: they overlap if they open to the same side.
            eye, tip = (
                _off_plane(a, b, c),
                _at(vertices, other[0] + other[1] + other[2] - start - end),
            )
            if _volume(p, q, eye, _at(vertices, apex)) == _volume(p, q, eye, tip):
                return True
    return False


@kernel
def _pierces(p: Vector, q: Vector, a: Vector, b: Vector, c: Vector) -> bool:
    """Whether the closed segment pq touches the closed triangle abc."""
    at_p, at_q = _volume(a, b, c, p), _volume(a, b, c, q)
    if at_p != at_q:
        ab, bc, ca = _volume(p, q, a, b), _volume(p, q, b, c), _volume(p, q, c, a)
        return ab * bc >= 0 and bc * ca >= 0 and ca * ab >= 0
    if at_p != 0:
        return False
    # All in one plane. Seen from a point off it, one of the four lines must part them.
    eye = _off_plane(a, b, c)
    for start, end, inner in ((a, b, c), (b, c, a), (c, a, b)):
        outer = -_volume(start, end, eye, inner)
        if _volume(start, end, eye, p) == outer and _volume(start, end, eye, q) == outer:
            return False
    return abs(_volume(p, q, eye, a) + _volume(p, q, eye, b) + _volume(p, q, eye, c)) != 3


@kernel
def _off_plane(a: Vector, b: Vector, c: Vector) -> Vector:
    for eye in ((a[0] + 1, a[1], a[2]), (a[0], a[1] + 1, a[2])):
        if _volume(a, b, c, eye) != 0:
            return eye
    return a[0], a[1], a[2] + 1


@kernel
def _at(vertices: Ints, k: int) -> Vector:
    return vertices[k, 0], vertices[k, 1], vertices[k, 2]


@kernel
def _volume(a: Vector, b: Vector, c: Vector, d: Vector) -> int:
    """The sign of a tetrahedron's volume."""
    ux, uy, uz = b[0] - a[0], b[1] - a[1], b[2] - a[2]
    vx, vy, vz = c[0] - a[0], c[1] - a[1], c[2] - a[2]
    wx, wy, wz = d[0] - a[0], d[1] - a[1], d[2] - a[2]
    x, y, z = float(ux), float(uy), float(uz)
    rough = (y * vz - z * vy) * wx + (z * vx - x * vz) * wy + (x * vy - y * vx) * wz
    if abs(rough) > 1e18:
        return 1 if rough > 0 else -1
    # Integer products may wrap around, but a sum that fits 64 bits comes out right all the same.
    exact = (uy * vz - uz * vy) * wx + (uz * vx - ux * vz) * wy + (ux * vy - uy * vx) * wz
    return 1 if exact > 0 else -1 if exact < 0 else 0
