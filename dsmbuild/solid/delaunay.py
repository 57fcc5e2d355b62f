"""Find the constrained Delaunay triangles of the faces that are small, simple and without holes.

That is nearly every face. GEOS triangulates the others, and could do these too, with the same
solids as the result. This kernel exists for two reasons. With GEOS alone, validating a solid takes
about three times as long. And where the Delaunay triangulation is not unique, as in a rectangle,
GEOS may pick the other diagonal. Mesh files, and to a small degree the area of party walls, depend
on that.

A ring is treated as a chain of corners, closed by a base from its last corner to its first. The
Delaunay triangle on the base splits the chain into two shorter chains, which are treated alike.
"""

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Mask

#: A face with more corners is left to GEOS, since the work grows with the cube of their number.
MAX_SIMPLE_FACE_CORNERS = 48
#: In a simple ring, each corner is more than this many metres from all sides but its own.
MIN_SIMPLE_RING_CLEARANCE = 1e-5
#: A doubled area of at most this many m² is only rounding.
DOUBLED_AREA_TOLERANCE = 1e-10


@kernel
def simple_triangles(
    uv: Floats2D, first_corner: Ints1D, first_ring: Ints1D
) -> tuple[Ints, Ints, Mask]:
    """Triangulate the simple faces among some flat faces.

    Parameters
    ----------
    uv : (n, 2) or (n, 3) array
        The corners in metres. Outer rings run anticlockwise.
    first_corner, first_ring : int array
        Where each ring and each face starts, as in `PackedRings`.

    Returns
    -------
    triangles : (t, 3) int array
        The corners of each triangle.
    owners : (t,) int array
        The face of each triangle.
    left_out : (faces,) bool array
        The faces that got no triangles.
    """
    triangles = np.empty((len(uv), 3), np.int64)
    owners = np.empty(len(uv), np.int64)
    left_out = np.empty(len(first_ring) - 1, np.bool_)
    count = 0
    for face in range(len(left_out)):
        start = first_corner[first_ring[face]]
        end = first_corner[first_ring[face] + 1]
        has_holes = first_ring[face + 1] > first_ring[face] + 1
        if has_holes or end - start > MAX_SIMPLE_FACE_CORNERS or not _is_simple(uv, start, end):
            left_out[face] = True
            continue
        added = _triangulate_ring(uv, start, end, triangles[count:])
        for triangle in range(count, count + added):
            owners[triangle] = face
        left_out[face] = added == 0
        count += added
    return triangles[:count], owners[:count], left_out


@subkernel
def _triangulate_ring(uv: Floats, start: int, end: int, triangles: Ints) -> int:
    """Write a ring's triangles to `triangles` and return their number, or 0 on failure."""
    chains = [(start, end - 1)]
    count = 0
    while chains:
        first, last = chains.pop()
        apex = _find_apex(uv, first, last)
        if apex < 0:
            return 0
        triangles[count, 0] = first
        triangles[count, 1] = apex
        triangles[count, 2] = last
        count += 1
        if apex - first > 1:
            chains.append((first, apex))
        if last - apex > 1:
            chains.append((apex, last))
    return count


@subkernel
def _find_apex(uv: Floats, first: int, last: int) -> int:
    """Return the corner of a chain whose empty triangle on the base has the widest angle, or -1.

    The widest angle at the apex gives the circle through the base that holds no other visible
    corner of the chain, and so the Delaunay triangle. It is the angle with the smallest cotangent.
    """
    best = -1
    best_cotangent = np.inf
    for apex in range(first + 1, last):
        area = _doubled_area(uv, first, apex, last)
        if area <= DOUBLED_AREA_TOLERANCE:
            continue
        cotangent = _dot_at(uv, apex, first, last) / area
        if cotangent < best_cotangent and _is_empty(uv, first, apex, last):
            best = apex
            best_cotangent = cotangent
    return best


@subkernel
def _is_empty(uv: Floats, first: int, apex: int, last: int) -> bool:
    """Return whether no corner of a chain lies in a triangle, and no side of it crosses it."""
    for i in range(first, last):
        if _sides_cross(uv, first, apex, i, i + 1) or _sides_cross(uv, apex, last, i, i + 1):
            return False
        depth = min(
            _doubled_area(uv, first, apex, i),
            _doubled_area(uv, apex, last, i),
            _doubled_area(uv, last, first, i),
        )
        if depth > -DOUBLED_AREA_TOLERANCE and i != first and i != apex:
            return False
    return True


@subkernel
def _is_simple(uv: Floats, start: int, end: int) -> bool:
    """Return whether a ring neither crosses nor nearly touches itself."""
    squared_clearance = MIN_SIMPLE_RING_CLEARANCE**2
    # Each side ab is compared with each other side pq.
    for b in range(start, end):
        a = b - 1 if b > start else end - 1
        squared_length = _dot_at(uv, a, b, b)
        for q in range(start, end):
            if q == a or q == b:  # noqa: SIM109 (numba compiles this much faster)
                continue
            p = q - 1 if q > start else end - 1
            is_beside = 0 <= _dot_at(uv, a, b, q) <= squared_length
            is_on_line = _doubled_area(uv, a, b, q) ** 2 <= squared_clearance * squared_length
            if (is_beside and is_on_line) or _dot_at(uv, b, q, q) < squared_clearance:
                return False
            if p != b and _sides_cross(uv, a, b, p, q):
                return False
    return True


@subkernel
def _sides_cross(uv: Floats, a: int, b: int, p: int, q: int) -> bool:
    """Return whether the segments ab and pq cross, beyond rounding."""
    limit = -(DOUBLED_AREA_TOLERANCE**2)
    if _doubled_area(uv, a, b, p) * _doubled_area(uv, a, b, q) >= limit:
        return False
    return _doubled_area(uv, p, q, a) * _doubled_area(uv, p, q, b) < limit


@subkernel
def _doubled_area(uv: Floats, a: int, b: int, c: int) -> float:
    """Return twice the area of a triangle, which is positive if it runs anticlockwise."""
    bx, by = uv[b, 0] - uv[a, 0], uv[b, 1] - uv[a, 1]
    cx, cy = uv[c, 0] - uv[a, 0], uv[c, 1] - uv[a, 1]
    return bx * cy - by * cx


@subkernel
def _dot_at(uv: Floats, origin: int, a: int, b: int) -> float:
    """Return the dot product of the vectors from one corner to two others."""
    ax, ay = uv[a, 0] - uv[origin, 0], uv[a, 1] - uv[origin, 1]
    bx, by = uv[b, 0] - uv[origin, 0], uv[b, 1] - uv[origin, 1]
    return ax * bx + ay * by
