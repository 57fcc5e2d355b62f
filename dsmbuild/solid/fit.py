"""Measure how well a model fits measured heights (Vosselman et al., section 3.5).

The residual of a point is its distance to the nearest triangle. A model is accepted if the points
with a large residual form no large connected patch.

To find the nearest triangles, the points are grouped into small squares, and each square looks only
at the triangles whose boxes are near it. Throughout, `points` is an (n, 3) array and `triangles` is
a (t, 3, 3) array of corners, both in metres.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Floats3D, Indices1D, Ints

#: A point further than this many metres from the model is a misfit.
MAX_POINT_DEVIATION = 0.3
#: A building is accepted if no patch of misfits covers more than this many m².
MAX_MISFIT_PATCH_AREA = 3.0
#: The points in a square of this many metres share their search for triangles.
TRIANGLE_SEARCH_SQUARE = 3.0
#: With more triangles than this, the points are taken a tile at a time, which keeps the search
#: close to linear.
MAX_UNTILED_TRIANGLES = 2000
#: The width of such a tile in metres.
TRIANGLE_SEARCH_TILE = 48.0
#: A triangle looks upwards if twice its area in m², seen from above, is at least this.
MIN_UPWARD_DOUBLED_AREA = 1e-7
#: A barycentric coordinate may be this far below zero, so that no point slips between triangles.
BARYCENTRIC_TOLERANCE = 1e-9

#: A point or a vector in metres. A kernel handles a tuple faster than a small array.
XyzTuple = tuple[float, float, float]


@dataclass(frozen=True)
class Fit:
    """How well one model fits the points above and below it.

    Attributes
    ----------
    rmse : float
        The root mean square distance to the nearest face, walls included, in metres.
    worst_patch : float
        The area of the largest patch of misfits in m².
    """

    rmse: float
    worst_patch: float

    @property
    def accepted(self) -> bool:
        """Whether the model passes the acceptance rule."""
        return self.worst_patch <= MAX_MISFIT_PATCH_AREA


class _TriangleSearch(NamedTuple):
    """Points and triangles, prepared for the kernels.

    Attributes
    ----------
    points, triangles : array
        The points (n, 3) and the corners of the triangles (t, 3, 3).
    order, first : int array
        Square s holds the points ``order[first[s]:first[s + 1]]``.
    low, high : (t, 3) array
        The lowest and the highest corner of the box around each triangle.
    """

    points: Floats2D
    triangles: Floats3D
    order: Indices1D
    first: Indices1D
    low: Floats2D
    high: Floats2D


def measure_fit(points: Floats, triangles: Floats, cell: float, corner: tuple[float, float]) -> Fit:
    """Return the fit of triangles to points. See `misfit_patches` for `cell` and `corner`."""
    distances = triangle_distances(points, triangles)
    _, patch_areas = misfit_patches(points, distances, cell, corner)
    return summarise_fit(distances, patch_areas)


def summarise_fit(gaps: Floats, patch_areas: Floats) -> Fit:
    """Summarise the distances of the points in metres and the areas of the patches in m²."""
    rmse = math.sqrt((gaps * gaps).sum() / len(gaps))
    return Fit(rmse=rmse, worst_patch=float(patch_areas.max()))


def misfit_patches(
    points: Floats, gaps: Floats, cell: float, corner: tuple[float, float]
) -> tuple[Ints, Floats]:
    """Find the connected patches of cells in which most points misfit.

    Parameters
    ----------
    points : (n, 3) array
        The points in metres.
    gaps : (n,) array
        The distance from each point to the model in metres.
    cell : float
        The width in metres of the cells in which patches are counted.
    corner : (float, float)
        The x and y of a corner of any one of those cells.

    Returns
    -------
    patches : (n,) int array
        The patch of each point. Patch 0 holds all that fits.
    areas : array
        The area of each patch in m², which is zero for patch 0.
    """
    cells, rows, cols = _grid_cells(points, cell, corner)
    votes = np.where(gaps > MAX_POINT_DEVIATION, 1.0, -1.0)
    is_misfit = np.bincount(cells, votes, minlength=rows * cols).reshape(rows, cols) > 0
    _, patch_image = cv2.connectedComponents(is_misfit.view(np.uint8), connectivity=4)
    cell_patches = patch_image.ravel()
    areas = np.bincount(cell_patches) * cell**2
    areas[0] = 0
    return cell_patches[cells], areas


def signed_distances(points: Floats, triangles: Floats) -> Floats:
    """Return each point's distance to the nearest triangle, negative for points below the roof."""
    is_below = points[:, 2] < roof_heights(points, triangles)
    return np.where(is_below, -1, 1) * triangle_distances(points, triangles)


def triangle_distances(points: Floats, triangles: Floats) -> Floats:
    """Return each point's distance to the nearest triangle in metres."""
    # The roof straight above or below is a good first guess, and rules out most other triangles.
    if len(triangles) <= MAX_UNTILED_TRIANGLES:
        search = _prepare_search(points, triangles)
        return _nearest_distances(search, _vertical_gaps(points, _highest_roofs(search)))
    limits = _vertical_gaps(points, roof_heights(points, triangles))
    distances = np.empty(len(points))
    for members, nearby in _split_into_tiles(points, triangles, limits):
        search = _prepare_search(points[members], nearby)
        distances[members] = _nearest_distances(search, limits[members])
    return distances


def roof_heights(points: Floats, triangles: Floats) -> Floats:
    """Return the height of the highest upward triangle at each point's x and y, or else NaN."""
    if len(triangles) <= MAX_UNTILED_TRIANGLES:
        return _highest_roofs(_prepare_search(points, triangles))
    heights = np.empty(len(points))
    for members, nearby in _split_into_tiles(points, triangles, np.zeros(len(points))):
        heights[members] = _highest_roofs(_prepare_search(points[members], nearby))
    return heights


def _vertical_gaps(points: Floats, roof: Floats) -> Floats:
    """Return how far each point is above or below the roof, or infinity where there is none."""
    return np.where(np.isnan(roof), np.inf, np.abs(points[:, 2] - roof))


def _split_into_tiles(
    points: Floats, triangles: Floats, reach: Floats
) -> Iterator[tuple[Ints, Floats]]:
    """Yield the indices of each tile's points, and the triangles within their `reach` (n,)."""
    low, high = _bounding_boxes(triangles)
    tiles, rows, cols = _grid_cells(points, TRIANGLE_SEARCH_TILE)
    order, first = group_by_key(tiles, rows * cols)
    for members in np.split(order, first[1:-1]):
        if not len(members):
            continue
        xy = points[members, :2]
        # A point without a height has a reach of NaN, which must not hide the triangles.
        margin = np.nan_to_num(reach[members].max(), nan=np.inf)
        left, bottom = xy.min(axis=0) - margin
        right, top = xy.max(axis=0) + margin
        nearby = np.flatnonzero((low[:, 0] <= right) & (high[:, 0] >= left))
        nearby = nearby[(low[nearby, 1] <= top) & (high[nearby, 1] >= bottom)]
        yield members, triangles[nearby]


def _prepare_search(points: Floats, triangles: Floats) -> _TriangleSearch:
    squares, rows, cols = _grid_cells(points, TRIANGLE_SEARCH_SQUARE)
    order, first = group_by_key(squares, rows * cols)
    triangles = np.ascontiguousarray(triangles)
    low, high = _bounding_boxes(triangles)
    return _TriangleSearch(
        points=np.ascontiguousarray(points),
        triangles=triangles,
        order=order,
        first=first,
        low=low,
        high=high,
    )


def _bounding_boxes(triangles: Floats) -> tuple[Floats, Floats]:
    """Return the lowest and the highest corner (t, 3) of the box around each triangle."""
    # numpy reduces much faster along the first axis than along a short later one.
    corners = np.ascontiguousarray(triangles.swapaxes(0, 1))
    return corners.min(axis=0), corners.max(axis=0)


def _grid_cells(
    points: Floats, cell: float, corner: tuple[float, float] = (0.0, 0.0)
) -> tuple[Ints, int, int]:
    """Return each point's flat index in the smallest grid around them, and its rows and columns."""
    if not len(points):
        return np.zeros(0, np.int64), 1, 1
    x, y = corner
    return _number_cells(np.ascontiguousarray(points, float), float(cell), float(x), float(y))


@kernel
def _number_cells(points: Floats2D, cell: float, x: float, y: float) -> tuple[Ints, int, int]:
    """Do the work of `_grid_cells` for one point or more, given the x and y of the corner."""
    left = bottom = np.inf
    right = top = -np.inf
    for i in range(len(points)):
        left = min(left, points[i, 0])
        right = max(right, points[i, 0])
        bottom = min(bottom, points[i, 1])
        top = max(top, points[i, 1])
    first_col = math.floor((left - x) / cell)
    first_row = math.floor((bottom - y) / cell)
    cols = math.floor((right - x) / cell) - first_col + 1
    rows = math.floor((top - y) / cell) - first_row + 1

    cells = np.empty(len(points), np.int64)
    for i in range(len(points)):
        col = math.floor((points[i, 0] - x) / cell) - first_col
        row = math.floor((points[i, 1] - y) / cell) - first_row
        cells[i] = row * cols + col
    return cells, rows, cols


@kernel
def _highest_roofs(search: _TriangleSearch) -> Floats:
    """Return the height of the highest upward triangle at each point, or NaN."""
    points, triangles, order, first, low, high = search
    heights = np.full(len(points), np.nan)
    buffer = np.empty(len(triangles), np.int64)
    for square in range(len(first) - 1):
        members = order[first[square] : first[square + 1]]
        if len(members) == 0:
            continue
        for triangle in _triangles_near(points, members, 0.0, low, high, buffer):
            a, b, c = _corners(triangles, triangle)
            ux, uy, uz = _subtract(b, a)
            vx, vy, vz = _subtract(c, a)
            doubled_area = ux * vy - uy * vx
            if doubled_area < MIN_UPWARD_DOUBLED_AREA:
                continue
            for i in members:
                # Seen from above, the point is at a + s u + t v.
                x, y = points[i, 0] - a[0], points[i, 1] - a[1]
                s = (x * vy - y * vx) / doubled_area
                t = (y * ux - x * uy) / doubled_area
                if min(s, t, 1 - s - t) >= -BARYCENTRIC_TOLERANCE:
                    z = a[2] + s * uz + t * vz
                    if math.isnan(heights[i]) or z >= heights[i]:
                        heights[i] = z
    return heights


@kernel
def _nearest_distances(search: _TriangleSearch, limits: Floats1D) -> Floats:
    """Return each point's distance to the nearest triangle, given an upper limit (n,) for each."""
    points, triangles, order, first, low, high = search
    distances = limits.copy()
    buffer = np.empty(len(triangles), np.int64)
    for square in range(len(first) - 1):
        members = order[first[square] : first[square + 1]]
        if len(members) == 0:
            continue
        reach = 0.0
        for i in members:
            reach = max(reach, limits[i])
        for triangle in _triangles_near(points, members, reach, low, high, buffer):
            a, b, c = _corners(triangles, triangle)
            box_low = _row(low, triangle)
            box_high = _row(high, triangle)
            normal = _unit_normal(a, b, c)
            for i in members:
                point = _row(points, i)
                # Neither the triangle's plane nor its box is further away than the triangle.
                to_plane = abs(_dot(normal, _subtract(point, a)))
                if max(to_plane, _gap_to_box(point, box_low, box_high)) < distances[i]:
                    distances[i] = _distance_to_triangle(point, a, b, c, distances[i])
    return distances


@subkernel
def _triangles_near(
    points: Floats, members: Ints, reach: float, low: Floats, high: Floats, buffer: Ints
) -> Ints:
    """Return the triangles whose boxes are within `reach` of some points, seen from above.

    The result is a part of the `buffer` (t,).
    """
    left = bottom = np.inf
    right = top = -np.inf
    for i in members:
        left = min(left, points[i, 0] - reach)
        right = max(right, points[i, 0] + reach)
        bottom = min(bottom, points[i, 1] - reach)
        top = max(top, points[i, 1] + reach)
    count = 0
    for i in range(len(low)):
        if low[i, 0] <= right and high[i, 0] >= left and low[i, 1] <= top and high[i, 1] >= bottom:
            buffer[count] = i
            count += 1
    return buffer[:count]


@subkernel
def _unit_normal(a: XyzTuple, b: XyzTuple, c: XyzTuple) -> XyzTuple:
    """Return the normal of the triangle abc, which shrinks to zero if the triangle has no area."""
    ux, uy, uz = _subtract(b, a)
    vx, vy, vz = _subtract(c, a)
    x = uy * vz - uz * vy
    y = uz * vx - ux * vz
    z = ux * vy - uy * vx
    length = max(math.sqrt(x * x + y * y + z * z), 1e-9)
    return x / length, y / length, z / length


@subkernel
def _gap_to_box(point: XyzTuple, low: XyzTuple, high: XyzTuple) -> float:
    """Return a lower bound on the distance from a point to a box: the largest gap on any axis."""
    x, y, z = point
    return max(low[0] - x, x - high[0], low[1] - y, y - high[1], low[2] - z, z - high[2])


@subkernel
def _distance_to_triangle(
    point: XyzTuple, a: XyzTuple, b: XyzTuple, c: XyzTuple, limit: float
) -> float:
    """Return the distance from a point to the triangle abc, or `limit` if that is less."""
    u = _subtract(b, a)
    v = _subtract(c, a)
    w = _subtract(point, a)
    uu = _dot(u, u)
    uv = _dot(u, v)
    vv = _dot(v, v)
    wu = _dot(w, u)
    wv = _dot(w, v)
    determinant = uu * vv - uv * uv
    # A triangle without area has no plane, and only its sides count.
    if determinant <= 1e-18:
        s = t = rest = -1.0
    else:
        # The nearest point of the plane is a + s u + t v.
        s = (wu * vv - wv * uv) / determinant
        t = (wv * uu - wu * uv) / determinant
        rest = 1 - s - t
        if min(s, t, rest) >= 0:
            return min(math.sqrt(max(_dot(w, w) - s * wu - t * wv, 0.0)), limit)

    # The nearest point of the triangle is on a side beyond which the point lies.
    if t < 0:
        limit = min(_distance_to_segment(point, a, b), limit)
    if rest < 0:
        limit = min(_distance_to_segment(point, b, c), limit)
    if s < 0:
        limit = min(_distance_to_segment(point, c, a), limit)
    return limit


@subkernel
def _distance_to_segment(point: XyzTuple, start: XyzTuple, end: XyzTuple) -> float:
    u = _subtract(end, start)
    w = _subtract(point, start)
    share = min(max(_dot(w, u) / max(_dot(u, u), 1e-18), 0.0), 1.0)
    squared = _dot(w, w) - 2 * share * _dot(w, u) + share * share * _dot(u, u)
    return math.sqrt(max(squared, 0.0))


@subkernel
def _corners(triangles: Floats, i: int) -> tuple[XyzTuple, XyzTuple, XyzTuple]:
    return (
        (triangles[i, 0, 0], triangles[i, 0, 1], triangles[i, 0, 2]),
        (triangles[i, 1, 0], triangles[i, 1, 1], triangles[i, 1, 2]),
        (triangles[i, 2, 0], triangles[i, 2, 1], triangles[i, 2, 2]),
    )


@subkernel
def _row(table: Floats, i: int) -> XyzTuple:
    return table[i, 0], table[i, 1], table[i, 2]


@subkernel
def _subtract(a: XyzTuple, b: XyzTuple) -> XyzTuple:
    return a[0] - b[0], a[1] - b[1], a[2] - b[2]


@subkernel
def _dot(a: XyzTuple, b: XyzTuple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]
