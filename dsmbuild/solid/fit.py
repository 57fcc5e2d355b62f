"""How well a model fits measured heights, by the acceptance rule of Vosselman et al. (section 3.5)."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints

MAX_DEVIATION = 0.3  # m from the model: a point further off misfits
MAX_PATCH_AREA = 3.0  # m²: a building with no larger patch of misfits is accepted
SQUARE = 3.0  # m: the points in a square of this size share their search for triangles
#: With more triangles than this, the points are taken a tile of this many metres at a time.
FEW_TRIANGLES = 2000
TILE = 48.0

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class Fit:
    """One model against the points above and below it."""

    rmse: float  # m, to the nearest face, walls included
    worst_patch: float  # m²

    @property
    def accepted(self) -> bool:
        return self.worst_patch <= MAX_PATCH_AREA


def measure_fit(points: Floats, triangles: Floats, cell: float, corner: tuple[float, float]) -> Fit:
    """Fit of `triangles` (t, 3, 3) to `points` (n, 3). Patches are counted in cells with a corner at `corner`."""
    gaps = triangle_distances(points, triangles)
    return fit_of(gaps, misfit_patches(points, gaps, cell, corner)[1])


def fit_of(gaps: Floats, patch_areas: Floats) -> Fit:
    return Fit(math.sqrt((gaps * gaps).sum() / len(gaps)), float(patch_areas.max()))


def misfit_patches(
    points: Floats, gaps: Floats, cell: float, corner: tuple[float, float]
) -> tuple[Ints, Floats]:
    """Each point's patch, and the m² of each patch. Patch 0, with no area, is all that fits."""
    cells, rows, cols = _cells(points, cell, float(corner[0]), float(corner[1]))
    votes = np.bincount(cells, (gaps > MAX_DEVIATION) - 0.5, rows * cols)
    patches = cv2.connectedComponents(
        (votes > 0).view(np.uint8).reshape(rows, cols), connectivity=4
    )[1].ravel()
    areas = np.bincount(patches) * cell**2
    areas[0] = 0
    return patches.take(cells), areas


def signed_distances(points: Floats, triangles: Floats) -> Floats:
    """As `distances`, and negative below the roof."""
    return np.where(points[:, 2] < roof_heights(points, triangles), -1, 1) * triangle_distances(
        points, triangles
    )


def triangle_distances(points: Floats, triangles: Floats) -> Floats:
    """Each point's distance to the nearest triangle."""
    # The roof straight above or below is a good first guess, and rules out most other triangles.
    if len(triangles) <= FEW_TRIANGLES:
        search = _search(points, triangles)
        return _distances(*search, _roof_heights(*search))
    roof = roof_heights(points, triangles)
    gaps = np.empty(len(points))
    for members, near in _tiles(
        points, triangles, np.nan_to_num(np.abs(points[:, 2] - roof), nan=np.inf)
    ):
        gaps[members] = _distances(*_search(points[members], near), roof[members])
    return gaps


def roof_heights(points: Floats, triangles: Floats) -> Floats:
    """The height of the highest upward triangle at each point's x and y, NaN where there is none."""
    if len(triangles) <= FEW_TRIANGLES:
        return _roof_heights(*_search(points, triangles))
    heights = np.empty(len(points))
    for members, near in _tiles(points, triangles, np.zeros(len(points))):
        heights[members] = _roof_heights(*_search(points[members], near))
    return heights


def _tiles(points: Floats, triangles: Floats, reach: Floats) -> Iterator[tuple[Ints, Floats]]:
    """Yield the points in each tile, and the triangles within the `reach` of any of them, seen from above."""
    if not len(points):
        return
    boxes = _boxes(np.ascontiguousarray(triangles))
    tiles, rows, cols = _cells(np.ascontiguousarray(points), TILE, 0.0, 0.0)
    order, first = group_by_key(tiles, rows * cols)
    for members in filter(len, np.split(order, first[1:-1])):
        xy, margin = points[members, :2], reach[members].max()
        (left, bottom), (right, top) = xy.min(axis=0) - margin, xy.max(axis=0) + margin
        near = np.flatnonzero((boxes[:, 0] <= right) & (boxes[:, 3] >= left))
        yield members, triangles[near[(boxes[near, 1] <= top) & (boxes[near, 4] >= bottom)]]


def _search(points: Floats, triangles: Floats) -> tuple[Floats, Ints, Ints, Floats, Floats]:
    """The points, grouped by square, and the triangles with their boxes."""
    points, triangles = np.ascontiguousarray(points), np.ascontiguousarray(triangles)
    squares, rows, cols = _cells(points, SQUARE, 0.0, 0.0)
    return points, *group_by_key(squares, rows * cols), triangles, _boxes(triangles)


@kernel
def _cells(points: Floats, cell: float, x: float, y: float) -> tuple[Ints, int, int]:
    """Each point's flat index in the smallest grid that holds them all and has a corner at `x, y`, and its shape."""
    left, bottom, right, top = np.inf, np.inf, -np.inf, -np.inf
    for i in range(len(points)):
        left, right = min(left, points[i, 0]), max(right, points[i, 0])
        bottom, top = min(bottom, points[i, 1]), max(top, points[i, 1])
    first_col, first_row = math.floor((left - x) / cell), math.floor((bottom - y) / cell)
    cols, rows = (
        math.floor((right - x) / cell) - first_col + 1,
        math.floor((top - y) / cell) - first_row + 1,
    )
    cells = np.zeros(len(points), np.int64)
    for i in range(len(points)):
        col, row = math.floor((points[i, 0] - x) / cell), math.floor((points[i, 1] - y) / cell)
        cells[i] = (row - first_row) * cols + col - first_col
    return cells, rows, cols


@kernel
def _boxes(triangles: Floats) -> Floats:
    boxes = np.empty((len(triangles), 6))
    for t in range(len(triangles)):
        for axis in range(3):
            a, b, c = triangles[t, 0, axis], triangles[t, 1, axis], triangles[t, 2, axis]
            boxes[t, axis], boxes[t, axis + 3] = min(a, b, c), max(a, b, c)
    return boxes


@kernel
def _near(points: Floats, members: Ints, reach: float, boxes: Floats, found: Ints) -> Ints:
    """The triangles within `reach` of some points, seen from above."""
    left, bottom, right, top, count = np.inf, np.inf, -np.inf, -np.inf, 0
    for i in members:
        left, right = min(left, points[i, 0] - reach), max(right, points[i, 0] + reach)
        bottom, top = min(bottom, points[i, 1] - reach), max(top, points[i, 1] + reach)
    for t in range(len(boxes) if len(members) else 0):
        found[count] = t
        count += (
            (boxes[t, 0] <= right)
            & (boxes[t, 3] >= left)
            & (boxes[t, 1] <= top)
            & (boxes[t, 4] >= bottom)
        )
    return found[:count]


@kernel
def _roof_heights(
    points: Floats, order: Ints, first: Ints, triangles: Floats, boxes: Floats
) -> Floats:
    heights, found = np.empty(len(points)), np.zeros(len(boxes), np.int64)
    for square in range(len(first) - 1):
        members = order[first[square] : first[square + 1]]
        for i in members:
            heights[i] = np.nan
        for t in _near(points, members, 0.0, boxes, found):
            a = _corner(triangles, t, 0)
            u, v = _minus(_corner(triangles, t, 1), a), _minus(_corner(triangles, t, 2), a)
            area = u[0] * v[1] - u[1] * v[0]
            if area < 1e-7:
                continue
            for i in members:
                x, y = points[i, 0] - a[0], points[i, 1] - a[1]
                p, q = (x * v[1] - y * v[0]) / area, (y * u[0] - x * u[1]) / area
                z = a[2] + p * u[2] + q * v[2]
                if min(p, q, 1 - p - q) >= -1e-9 and not heights[i] > z:
                    heights[i] = z
    return heights


@kernel
def _distances(
    points: Floats, order: Ints, first: Ints, triangles: Floats, boxes: Floats, roof: Floats
) -> Floats:
    gaps, found = np.empty(len(points)), np.zeros(len(boxes), np.int64)
    for square in range(len(first) - 1):
        members, reach = order[first[square] : first[square + 1]], 0.0
        for i in members:
            gaps[i] = np.inf if math.isnan(roof[i]) else abs(points[i, 2] - roof[i])
            reach = max(reach, gaps[i])
        for t in _near(points, members, reach, boxes, found):
            a, b, c = _corner(triangles, t, 0), _corner(triangles, t, 1), _corner(triangles, t, 2)
            left, bottom, low = boxes[t, 0], boxes[t, 1], boxes[t, 2]
            right, top, high = boxes[t, 3], boxes[t, 4], boxes[t, 5]
            for i in members:
                x, y, z = points[i, 0], points[i, 1], points[i, 2]
                if max(left - x, x - right, bottom - y, y - top, low - z, z - high) <= gaps[i]:
                    gaps[i] = _to_triangle((x, y, z), a, b, c, gaps[i])
    return gaps


@kernel
def _to_triangle(p: Vector, a: Vector, b: Vector, c: Vector, limit: float) -> float:
    """The distance, or `limit` if that is less."""
    u, v, w = _minus(b, a), _minus(c, a), _minus(p, a)
    uu, uv, vv, wu, wv = _dot(u, u), _dot(u, v), _dot(v, v), _dot(w, u), _dot(w, v)
    size = uu * vv - uv * uv
    if size > 1e-18:
        s, t = (wu * vv - wv * uv) / size, (wv * uu - wu * uv) / size
        to_plane = math.sqrt(max(_dot(w, w) - s * wu - t * wv, 0.0))
        if to_plane >= limit or min(s, t, 1 - s - t) >= 0:
            return min(to_plane, limit)
    return min(_to_segment(p, a, b), _to_segment(p, b, c), _to_segment(p, c, a), limit)


@kernel
def _to_segment(p: Vector, a: Vector, b: Vector) -> float:
    u, w = _minus(b, a), _minus(p, a)
    s = min(max(_dot(w, u) / max(_dot(u, u), 1e-18), 0.0), 1.0)
    return math.sqrt(max(_dot(w, w) - 2 * s * _dot(w, u) + s * s * _dot(u, u), 0.0))


@kernel
def _corner(triangles: Floats, t: int, k: int) -> Vector:
    return triangles[t, k, 0], triangles[t, k, 1], triangles[t, k, 2]


@kernel
def _minus(a: Vector, b: Vector) -> Vector:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
