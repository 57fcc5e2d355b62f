"""A constrained Delaunay triangulation of one piece, with just the interior points that a tolerance asks for.

Points go in greedily, the worst fitting first.
"""

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask

NONE = -1
ROUNDING = 1e-12  # of the terms of the circle test: four points that are this nearly on a circle are left alone


def border_triangles(polygon: shapely.Polygon) -> tuple[Ints, Ints]:
    """Its nodes (n, 2), and anticlockwise triangles (t, 3) of those."""
    corners = shapely.get_coordinates(shapely.constrained_delaunay_triangles(polygon)).reshape(
        -1, 4, 2
    )[:, :3]
    nodes, numbers = np.unique(corners.reshape(-1, 2).astype(np.int64), axis=0, return_inverse=True)
    u, v = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    is_clockwise = (
        u[:, 0] * v[:, 1] - u[:, 1] * v[:, 0]
    ).sum() < 0  # GEOS turns them all the same way
    return nodes, numbers.reshape(-1, 3)[:, :: -1 if is_clockwise else 1]


def refined(nodes: Ints, triangles: Ints, points: Floats, *, tolerance: float) -> Ints:
    """Triangles (t, 3, 3) from which none of the `points` is further than `tolerance`. `nodes` are (n, 3)."""
    xyz, room = np.vstack([nodes, np.rint(points)]), np.full((2 * len(points), 3), NONE)
    starts, ends = triangles.ravel(), np.roll(triangles, -1, axis=1).ravel()
    sides = dict(zip((starts * len(nodes) + ends).tolist(), (np.arange(len(starts)) // 3).tolist()))
    beyond = np.reshape(
        [sides.get(side, NONE) for side in (ends * len(nodes) + starts).tolist()], (-1, 3)
    )
    mesh = np.ascontiguousarray(
        np.hstack([np.vstack([triangles, room]), np.vstack([beyond, room])]), np.int64
    )
    count = _insert(
        np.ascontiguousarray(xyz - xyz[0], float),
        len(nodes),
        mesh,
        len(triangles),
        float(tolerance),
    )
    return xyz[mesh[:count, :3]].astype(np.int64)


# A row of `mesh` is a triangle's corners, and then the triangle beyond the side that starts at each. The points that
# wait in a triangle are a linked list: from `first` of the triangle through `after` of each point.


@kernel
def _insert(xyz: Floats, nodes: int, mesh: Ints, count: int, tolerance: float) -> int:
    first, after = np.full(len(mesh), NONE), np.full(len(xyz), NONE)
    stack, is_stacked = np.arange(len(mesh)), np.zeros(len(mesh), np.bool_)
    _legalise(xyz, mesh, first, after, stack, is_stacked, count)
    for p in range(nodes, len(xyz)):
        for t in range(count):
            if _holds(xyz, mesh, t, p):
                after[p], first[t] = first[t], p
                break
    bar = np.inf  # it halves with each sweep, which comes to nearly the order of a priority queue
    while True:
        worst = 0.0
        for t in range(count):
            p, error = _worst(xyz, mesh, t, first, after)
            worst = max(worst, error)
            if error > bar:
                _split(xyz, mesh, first, after, t, p, count)
                stack[0], stack[1], stack[2], count = t, count, count + 1, count + 2
                _legalise(xyz, mesh, first, after, stack, is_stacked, 3)
        if worst <= tolerance:
            return count
        bar = max(min(bar, worst) / 2, tolerance)


@kernel
def _area(xyz: Floats, a: int, b: int, c: int) -> float:
    """Doubled. It is exact, since the coordinates are small whole numbers."""
    return (xyz[b, 0] - xyz[a, 0]) * (xyz[c, 1] - xyz[a, 1]) - (xyz[b, 1] - xyz[a, 1]) * (
        xyz[c, 0] - xyz[a, 0]
    )


@kernel
def _holds(xyz: Floats, mesh: Ints, t: int, p: int) -> bool:
    a, b, c = mesh[t, 0], mesh[t, 1], mesh[t, 2]
    return _area(xyz, a, b, p) >= 0 and _area(xyz, b, c, p) >= 0 and _area(xyz, c, a, p) >= 0


@kernel
def _worst(xyz: Floats, mesh: Ints, t: int, first: Ints, after: Ints) -> tuple[int, float]:
    """The point that is furthest above or below a triangle. One on a corner or on the border cannot go in."""
    a, b, c, p, worst, most = mesh[t, 0], mesh[t, 1], mesh[t, 2], first[t], NONE, 0.0
    while p != NONE:
        u, v, w = _area(xyz, b, c, p), _area(xyz, c, a, p), _area(xyz, a, b, p)
        on_border = (
            (w == 0 and mesh[t, 3] < 0)
            or (u == 0 and mesh[t, 4] < 0)
            or (v == 0 and mesh[t, 5] < 0)
        )
        if u * v + v * w + w * u > 0 and not on_border:
            error = abs((u * xyz[a, 2] + v * xyz[b, 2] + w * xyz[c, 2]) / (u + v + w) - xyz[p, 2])
            if error > most:
                worst, most = p, error
        p = after[p]
    return worst, most


@kernel
def _set(mesh: Ints, t: int, a: int, b: int, c: int, ab: int, bc: int, ca: int) -> None:
    """And tell the triangles beyond its sides."""
    mesh[t, 0], mesh[t, 1], mesh[t, 2], mesh[t, 3], mesh[t, 4], mesh[t, 5] = a, b, c, ab, bc, ca
    for k in range(3):
        other = mesh[t, 3 + k]
        for j in range(0 if other == NONE else 3):
            if mesh[other, j] == mesh[t, (k + 1) % 3] and mesh[other, (j + 1) % 3] == mesh[t, k]:
                mesh[other, 3 + j] = t


@kernel
def _deal(
    xyz: Floats, mesh: Ints, first: Ints, after: Ints, p: int, one: int, two: int, rest: int
) -> None:
    """Share out the list that starts at `p`."""
    while p != NONE:
        t = one if _holds(xyz, mesh, one, p) else two if _holds(xyz, mesh, two, p) else rest
        following = after[p]
        after[p], first[t] = first[t], p
        p = following


@kernel
def _split(xyz: Floats, mesh: Ints, first: Ints, after: Ints, t: int, p: int, new: int) -> None:
    a, b, c, ab, bc, ca = mesh[t, 0], mesh[t, 1], mesh[t, 2], mesh[t, 3], mesh[t, 4], mesh[t, 5]
    _set(mesh, t, a, b, p, ab, new, new + 1)
    _set(mesh, new, b, c, p, bc, new + 1, t)
    _set(mesh, new + 1, c, a, p, ca, t, new)
    waiting, first[t] = first[t], NONE
    _deal(xyz, mesh, first, after, waiting, t, new, new + 1)


@kernel
def _is_illegal(xyz: Floats, a: int, b: int, c: int, d: int) -> bool:
    """Whether the side from a to b, between c and d, should give way to the other diagonal."""
    if _area(xyz, a, d, c) <= 0 or _area(xyz, d, b, c) <= 0:
        return False
    total = size = 0.0
    for p, q, r in ((a, b, c), (b, c, a), (c, a, b)):
        term = ((xyz[p, 0] - xyz[d, 0]) ** 2 + (xyz[p, 1] - xyz[d, 1]) ** 2) * _area(xyz, d, q, r)
        total, size = total + term, size + abs(term)
    return total > ROUNDING * size


@kernel
def _legalise(
    xyz: Floats, mesh: Ints, first: Ints, after: Ints, stack: Ints, is_stacked: Mask, height: int
) -> None:
    """Flip sides, from those of the triangles on the stack outwards, until all are Delaunay."""
    for k in range(height):
        is_stacked[stack[k]] = True
    while height:
        t, height = stack[height - 1], height - 1
        is_stacked[t] = False
        for k in range(3):
            a, b, c, other, j = (
                mesh[t, k],
                mesh[t, (k + 1) % 3],
                mesh[t, (k + 2) % 3],
                mesh[t, 3 + k],
                0,
            )
            while other != NONE and mesh[other, j] != b:
                j += 1
            if other == NONE or not _is_illegal(xyz, a, b, c, mesh[other, (j + 2) % 3]):
                continue
            d, ad, db = (
                mesh[other, (j + 2) % 3],
                mesh[other, 3 + (j + 1) % 3],
                mesh[other, 3 + (j + 2) % 3],
            )
            bc, ca, mine, theirs = (
                mesh[t, 3 + (k + 1) % 3],
                mesh[t, 3 + (k + 2) % 3],
                first[t],
                first[other],
            )
            _set(mesh, t, a, d, c, ad, other, ca)
            _set(mesh, other, d, b, c, db, bc, t)
            first[t] = first[other] = NONE
            for waiting in (mine, theirs):
                _deal(xyz, mesh, first, after, waiting, t, t, other)
            for changed in (t, other):
                if not is_stacked[changed]:
                    stack[height], is_stacked[changed], height = changed, True, height + 1
            break
