"""Squares of cells that are fixed on the map, and the shapes that cross their borders.

A square's place is its column and row. A shape is in cells, with rows going down.
"""

import math
from itertools import product
from typing import Any

import numpy as np
import shapely

from dsmbuild.model import Bounds, Grid, Ints, overlap
from dsmbuild.outline import polygons_of
from dsmbuild.zorder import z_keys

SQUARE = 512  # cells

Place = tuple[int, int]


def frame_like(grid: Grid, cell: float) -> Grid:
    """Cells on the lines of a grid's that start beside the map's origin, so that a file's extent moves no square."""
    x, y = (value - math.floor(value / cell + 0.25) * cell for value in (grid.x, grid.y))
    return Grid(grid.z[:0, :0], x, y, cell)


def bounds_of(frame: Grid, place: Place) -> Bounds:
    (col, row), size = place, SQUARE * frame.cell
    return (
        frame.x + col * size,
        frame.y - (row + 1) * size,
        frame.x + (col + 1) * size,
        frame.y - row * size,
    )


def places_in(frame: Grid, extents: list[Bounds], wanted: Bounds) -> list[Place]:
    """The squares that cover what is `wanted` of the extents, in Z-order."""
    found: set[Place] = set()
    for extent in (each for each in extents if overlap(each, wanted)):
        row, col, rows, cols = frame.span(
            (*np.maximum(extent, wanted)[:2], *np.minimum(extent, wanted)[2:])
        )
        across, down = (
            range(k // SQUARE, (k + n - 1) // SQUARE + 1) for k, n in ((col, cols), (row, rows))
        )
        found.update(product(across, down))
    places = list(found)
    return [places[k] for k in keys_of(places).argsort()]


def keys_of(places: Any) -> Ints:
    """These rise to the right and upwards, so the last square that a box touches is the one at that corner."""
    return z_keys(np.reshape(places, (-1, 2)) * (1.0, -1.0))


def is_cut(shape: shapely.Polygon) -> bool:
    return any(edge % SQUARE == 0 for edge in shape.bounds)


class Seams:
    """Holds the shapes that touch a border until the squares beyond it are done."""

    def __init__(self) -> None:
        self.waiting = np.zeros(0, object)

    def join(self, pieces: list[shapely.Polygon], place: Place) -> list[shapely.Polygon]:
        """Take the next square's, and give back those that are whole now."""
        is_near = shapely.intersects(
            self.waiting, shapely.box(*np.multiply(place, SQUARE), *np.add(place, 1) * SQUARE)
        )
        joined = polygons_of(shapely.union_all([*self.waiting[is_near], *pieces]))
        every = np.array([*self.waiting[~is_near], *joined], object)
        is_whole = keys_of(
            (shapely.bounds(every).reshape(-1, 4)[:, [2, 1]] - (0, 1)) // SQUARE
        ) <= keys_of(place)
        self.waiting = every[~is_whole]
        return list(every[is_whole])
