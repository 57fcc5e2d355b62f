"""How far each point lies from the nearest footprint, seen from above."""

import math

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints

SQUARE = 2.0  # m: the points in a square of this size share their search for sides


def nearest_footprint(
    points: Floats, outlines: list[Floats], reach: float
) -> tuple[Floats, Floats]:
    """The distance (n,) to the nearest outline, and the place (n, 2) on it. Each outline is its sides (m, 4).

    A point inside one is at 0 and its own place. Beyond `reach` the distance is infinite.
    """
    distance, place = np.full(len(points), np.inf), points[:, :2].copy()
    if len(points) and outlines:
        col, row = (np.floor(points[:, axis] / SQUARE).astype(np.int64) for axis in (0, 1))
        left, bottom, right, top = frame = (
            int(col.min()),
            int(row.min()),
            int(col.max()),
            int(row.max()),
        )
        cols = right - left + 1
        order, first = group_by_key((row - bottom) * cols + col - left, cols * (top - bottom + 1))
        for sides in outlines:
            _approach(
                np.ascontiguousarray(points),
                order,
                first,
                frame,
                sides,
                float(reach),
                distance,
                place,
            )
    return distance, place


@kernel
def _approach(
    points: Floats, order: Ints, first: Ints, frame: tuple[int, int, int, int], sides: Floats, reach: float,
    distance: Floats, place: Floats,
) -> None:  # fmt: skip
    """Lower the distances to those from one outline."""
    (left, bottom, right, top), (west, east), (south, north) = (
        frame,
        _span(sides, 0, reach),
        _span(sides, 1, reach),
    )
    level, near = np.empty(len(sides), np.int64), np.empty(len(sides), np.int64)
    for row in range(max(south, bottom), min(north, top) + 1):
        count = 0
        for k in range(len(sides)):
            level[count], count = k, count + _meets(sides, k, 1, row, 0.0)
        for col in range(max(west, left), min(east, right) + 1):
            square, found = (row - bottom) * (right - left + 1) + col - left, 0
            if first[square] == first[square + 1]:
                continue
            for k in range(len(sides)):
                near[found], found = (
                    k,
                    found + (_meets(sides, k, 1, row, reach) & _meets(sides, k, 0, col, reach)),
                )
            for i in order[first[square] : first[square + 1]]:
                x, y = points[i, 0], points[i, 1]
                if distance[i] > 0 and _is_inside(x, y, sides, level, count):
                    distance[i], place[i, 0], place[i, 1] = 0.0, x, y
                for j in range(found * (distance[i] > 0)):
                    dx, dy = _to_side(x, y, sides, near[j])
                    gap = math.sqrt(dx * dx + dy * dy)
                    if gap <= reach and gap < distance[i]:
                        distance[i], place[i, 0], place[i, 1] = gap, x + dx, y + dy


@kernel
def _span(sides: Floats, axis: int, reach: float) -> tuple[int, int]:
    low, high = np.inf, -np.inf
    for k in range(len(sides)):
        low, high = min(low, sides[k, axis]), max(high, sides[k, axis])
    return math.floor((low - reach) / SQUARE), math.floor((high + reach) / SQUARE)


@kernel
def _meets(sides: Floats, k: int, axis: int, strip: int, reach: float) -> bool:
    one, other = sides[k, axis], sides[k, axis + 2]
    return (
        min(one, other) - reach <= (strip + 1) * SQUARE
        and max(one, other) + reach >= strip * SQUARE
    )


@kernel
def _is_inside(x: float, y: float, sides: Floats, level: Ints, count: int) -> bool:
    inside = False
    for j in range(count):
        x1, y1, x2, y2 = (
            sides[level[j], 0],
            sides[level[j], 1],
            sides[level[j], 2],
            sides[level[j], 3],
        )
        if (y1 > y) != (y2 > y) and x - x1 < (y - y1) * (x2 - x1) / (y2 - y1):
            inside = not inside
    return inside


@kernel
def _to_side(x: float, y: float, sides: Floats, k: int) -> tuple[float, float]:
    dx, dy, u, v = (
        sides[k, 0] - x,
        sides[k, 1] - y,
        sides[k, 2] - sides[k, 0],
        sides[k, 3] - sides[k, 1],
    )
    along = min(max(-(dx * u + dy * v) / max(u * u + v * v, 1e-18), 0.0), 1.0)
    return dx + along * u, dy + along * v
