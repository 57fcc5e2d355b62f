"""The grid of squares by which a landscape is cut. The grid is fixed on the map."""

from collections.abc import Iterable, Iterator
from itertools import product

import numpy as np

from dsmbuild.landscape.objects import MM_PER_METRE
from dsmbuild.model import Bounds
from dsmbuild.zorder import z_keys

#: The width of a square. As a power of two it makes the squares part of the quadtree of tiles.
MAP_SQUARE_METRES = 128
MAP_SQUARE_MM = MAP_SQUARE_METRES * MM_PER_METRE


def squares_covering(boxes: Iterable[Bounds]) -> list[Bounds]:
    """Return the squares that some boxes reach into, in Z-order."""
    corners = np.array(sorted({corner for box in boxes for corner in square_corners(box)}))
    order = z_keys(corners / MM_PER_METRE).argsort()
    return [(x, y, x + MAP_SQUARE_MM, y + MAP_SQUARE_MM) for x, y in corners[order].tolist()]


def square_corners(box: Bounds) -> Iterator[tuple[int, int]]:
    """Return the lower left corners of the squares that cover a box. There is at least one."""
    left, bottom, right, top = box
    return product(_grid_lines(left, right), _grid_lines(bottom, top))


def _grid_lines(low: float, high: float) -> range:
    """Return where the squares start that cover an interval along one axis."""
    first = int(low // MAP_SQUARE_MM)
    rounded_up = -int(-high // MAP_SQUARE_MM)
    stop = max(rounded_up, first + 1)
    return range(first * MAP_SQUARE_MM, stop * MAP_SQUARE_MM, MAP_SQUARE_MM)
