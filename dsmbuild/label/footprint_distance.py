"""Measure how far each point lies from the nearest footprint, seen from above.

The points are sorted into the square bins of a grid. Each outline visits the bins within its reach,
and the points in a bin are compared only with the sides that pass near that bin.
"""

import math

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Indices1D, Ints

#: The points in a bin of this many metres each way share their search for sides.
SIDE_SEARCH_BIN_WIDTH = 2.0


def nearest_footprint(
    points: Floats, outlines: list[Floats], reach: float
) -> tuple[Floats, Floats]:
    """Find the nearest place in any footprint for each point.

    Parameters
    ----------
    points : (n, 3) array
        The points, in metres. Their heights are not used.
    outlines : list of (m, 4) arrays
        The sides of each footprint, including those of its holes, as x1, y1, x2, y2.
    reach : float
        The distance in metres up to which footprints are looked for.

    Returns
    -------
    distance : (n,) array
        The distance in metres. It is 0 inside a footprint, and infinite beyond `reach`.
    nearest : (n, 2) array
        The nearest place on an outline, or the point's own place in those two cases.
    """
    distance = np.full(len(points), np.inf)
    nearest = points[:, :2].copy()
    if not len(points) or not outlines:
        return distance, nearest

    points = np.ascontiguousarray(points)
    col = np.floor(points[:, 0] / SIDE_SEARCH_BIN_WIDTH).astype(np.int64)
    row = np.floor(points[:, 1] / SIDE_SEARCH_BIN_WIDTH).astype(np.int64)
    extent = int(col.min()), int(row.min()), int(col.max()), int(row.max())
    left, bottom, right, top = extent
    cols = right - left + 1
    rows = top - bottom + 1
    order, starts = group_by_key((row - bottom) * cols + col - left, rows * cols)
    for sides in outlines:
        _update_distances(points, order, starts, extent, sides, float(reach), distance, nearest)
    return distance, nearest


@kernel
def _update_distances(
    points: Floats2D,
    order: Indices1D,
    starts: Indices1D,
    extent: tuple[int, int, int, int],
    sides: Floats2D,
    reach: float,
    distance: Floats1D,
    nearest: Floats2D,
) -> None:
    """Update the points that lie closer to this outline than to any before it.

    Parameters
    ----------
    points : (n, 3) array
        The points.
    order, starts : int array
        The points in bin `b` are ``order[starts[b]:starts[b + 1]]``. Bins are numbered row by row.
    extent : (int, int, int, int)
        The first column and row of the bins, and the last.
    sides : (m, 4) array
        The outline.
    reach, distance, nearest
        As for `nearest_footprint`. The two arrays are updated in place.
    """
    left, bottom, right, top = extent
    first_col, last_col = _bin_range(sides, 0, reach)
    first_row, last_row = _bin_range(sides, 1, reach)
    side_indices = np.arange(len(sides))
    for row in range(max(first_row, bottom), min(last_row, top) + 1):
        # Only the sides that cross this row matter to the test for being inside.
        crossing_sides = _sides_near_strip(sides, side_indices, 1, row, 0.0)
        row_sides = _sides_near_strip(sides, side_indices, 1, row, reach)
        for col in range(max(first_col, left), min(last_col, right) + 1):
            bin_index = (row - bottom) * (right - left + 1) + col - left
            if starts[bin_index] == starts[bin_index + 1]:
                continue
            near_sides = _sides_near_strip(sides, row_sides, 0, col, reach)
            for point in order[starts[bin_index] : starts[bin_index + 1]]:
                if distance[point] == 0:
                    continue
                x, y = points[point, 0], points[point, 1]
                if _is_inside(x, y, sides, crossing_sides):
                    distance[point] = 0.0
                    nearest[point, 0] = x
                    nearest[point, 1] = y
                    continue
                for side in near_sides:
                    dx, dy = _offset_to_side(x, y, sides, side)
                    gap = math.sqrt(dx * dx + dy * dy)
                    if gap <= reach and gap < distance[point]:
                        distance[point] = gap
                        nearest[point, 0] = x + dx
                        nearest[point, 1] = y + dy


@subkernel
def _bin_range(sides: Floats, axis: int, reach: float) -> tuple[int, int]:
    """Return the first and the last bin within `reach` of an outline, along x (0) or y (1)."""
    low = sides[:, axis].min() - reach
    high = sides[:, axis].max() + reach
    return math.floor(low / SIDE_SEARCH_BIN_WIDTH), math.floor(high / SIDE_SEARCH_BIN_WIDTH)


@subkernel
def _sides_near_strip(sides: Floats, among: Ints, axis: int, strip: int, reach: float) -> Ints:
    """Return the sides in `among` within `reach` of a column (axis 0) or a row (axis 1) of bins."""
    strip_start = strip * SIDE_SEARCH_BIN_WIDTH
    strip_end = (strip + 1) * SIDE_SEARCH_BIN_WIDTH
    found = np.empty_like(among)
    count = 0
    for side in among:
        start, end = sides[side, axis], sides[side, axis + 2]
        if min(start, end) - reach <= strip_end and max(start, end) + reach >= strip_start:
            found[count] = side
            count += 1
    return found[:count]


@subkernel
def _is_inside(x: float, y: float, sides: Floats, among: Ints) -> bool:
    """Return whether a ray from a place to the east crosses an odd number of these sides."""
    inside = False
    for side in among:
        x1, y1 = sides[side, 0], sides[side, 1]
        x2, y2 = sides[side, 2], sides[side, 3]
        if (y1 > y) != (y2 > y) and x - x1 < (y - y1) * (x2 - x1) / (y2 - y1):
            inside = not inside
    return inside


@subkernel
def _offset_to_side(x: float, y: float, sides: Floats, side: int) -> tuple[float, float]:
    """Return the vector from a place to the nearest place on one side."""
    start_x = sides[side, 0] - x
    start_y = sides[side, 1] - y
    along_x = sides[side, 2] - sides[side, 0]
    along_y = sides[side, 3] - sides[side, 1]
    squared_length = max(along_x * along_x + along_y * along_y, 1e-18)
    fraction = -(start_x * along_x + start_y * along_y) / squared_length
    fraction = min(max(fraction, 0.0), 1.0)
    return start_x + fraction * along_x, start_y + fraction * along_y
