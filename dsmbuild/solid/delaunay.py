"""Constrained Delaunay triangles of the faces that are small, without holes and plainly simple: nearly all of them.

GEOS does the same for any face, but takes twenty times as long over these.
"""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask

MOST_CORNERS = 48  # the work grows with the cube of this
APART = 1e-5  # m: in a plainly simple ring, no corner is this close to a side that it is no end of
FLAT = 1e-10  # m²: a doubled area that is only rounding


@kernel
def simple_triangles(uv: Floats, first_corner: Ints, first_ring: Ints) -> tuple[Ints, Ints, Mask]:
    """Triangles of corners, the face of each, and which faces were left out. Outer rings must run anticlockwise."""
    triangles, owners, count = np.empty((len(uv), 3), np.int64), np.empty(len(uv), np.int64), 0
    left_out, chains = (
        np.zeros(len(first_ring) - 1, np.bool_),
        np.empty((MOST_CORNERS, 2), np.int64),
    )
    for face in range(len(left_out)):
        start, end = first_corner[first_ring[face]], first_corner[first_ring[face] + 1]
        has_holes = first_ring[face + 1] > first_ring[face] + 1
        left_out[face] = has_holes or end - start > MOST_CORNERS or not _is_simple(uv, start, end)
        chains[0, 0], chains[0, 1], waiting, before = start, end - 1, 1, count
        while (
            waiting and not left_out[face]
        ):  # a chain of corners, closed by a base from its last to its first
            first, last, waiting = chains[waiting - 1, 0], chains[waiting - 1, 1], waiting - 1
            apex = _apex(uv, first, last)
            triangles[count, 0], triangles[count, 1], triangles[count, 2], owners[count] = (
                first,
                apex,
                last,
                face,
            )
            left_out[face], count = apex < 0, before if apex < 0 else count + 1
            for low, high in ((first, apex), (apex, last)):
                if high - low > 1:
                    chains[waiting, 0], chains[waiting, 1], waiting = low, high, waiting + 1
    return triangles[:count], owners[:count], left_out


@kernel
def _area(uv: Floats, a: int, b: int, c: int) -> float:
    """Doubled, and positive if anticlockwise."""
    return (uv[b, 0] - uv[a, 0]) * (uv[c, 1] - uv[a, 1]) - (uv[b, 1] - uv[a, 1]) * (
        uv[c, 0] - uv[a, 0]
    )


@kernel
def _dot(uv: Floats, at: int, a: int, b: int) -> float:
    return (uv[a, 0] - uv[at, 0]) * (uv[b, 0] - uv[at, 0]) + (uv[a, 1] - uv[at, 1]) * (
        uv[b, 1] - uv[at, 1]
    )


@kernel
def _cross(uv: Floats, a: int, b: int, p: int, q: int) -> bool:
    return _area(uv, a, b, p) * _area(uv, a, b, q) < -(FLAT**2) and _area(uv, p, q, a) * _area(
        uv, p, q, b
    ) < -(FLAT**2)


@kernel
def _is_simple(uv: Floats, start: int, end: int) -> bool:
    for b in range(start, end):
        a = b - 1 if b > start else end - 1
        squared = _dot(uv, a, b, b)
        for q in range(start, end):
            p, along = q - 1 if q > start else end - 1, _dot(uv, a, b, q)
            if q == a or q == b:  # noqa: SIM109 (numba compiles this much faster)
                continue
            beside = 0 <= along <= squared and _area(uv, a, b, q) ** 2 <= APART**2 * squared
            if beside or _dot(uv, b, q, q) < APART**2 or (p != b and _cross(uv, a, b, p, q)):
                return False
    return True


@kernel
def _apex(uv: Floats, first: int, last: int) -> int:
    """Of the corners in between that make an empty triangle with the base, the one with the widest angle, or -1."""
    best, least = -1, np.inf
    for apex in range(first + 1, last):
        area = _area(uv, first, apex, last)
        cotangent = _dot(uv, apex, first, last) / area if area > FLAT else np.inf
        is_best = cotangent < least
        for k in range(first, last if is_best else first):
            inside = (
                min(_area(uv, first, apex, k), _area(uv, apex, last, k), _area(uv, last, first, k))
                > -FLAT
            )
            crossed = _cross(uv, first, apex, k, k + 1) or _cross(uv, apex, last, k, k + 1)
            if crossed or (inside and k != first and k != apex):
                is_best = False
                break
        if is_best:
            best, least = apex, cotangent
    return best
