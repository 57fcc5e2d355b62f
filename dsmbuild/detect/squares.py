"""Cut the map into fixed squares of cells, and join the shapes that cross their borders.

A *frame* is a grid without cells, which only fixes their size and their origin. A square is given
by its column and row in that frame. A shape is in cells too, with its rows going down.
"""

import math
from itertools import product

import numpy as np
import shapely
from numpy.typing import ArrayLike

from dsmbuild.model import Bounds, Grid, Ints, overlap
from dsmbuild.outline import extract_polygons
from dsmbuild.zorder import z_keys

#: A square has this many cells along each side.
DETECTION_SQUARE_CELLS = 512

#: The column and the row of a square.
SquareIndex = tuple[int, int]


def frame_like(grid: Grid, cell: float) -> Grid:
    """Return a frame whose cells line up with a grid's corner, and start beside the map's origin.

    The extent of a file then moves no square.
    """
    # The quarter keeps a corner on a whole or a half cell clear of rounding.
    x = grid.x - math.floor(grid.x / cell + 0.25) * cell
    y = grid.y - math.floor(grid.y / cell + 0.25) * cell
    return Grid(grid.z[:0, :0], x, y, cell)


def square_bounds(frame: Grid, square: SquareIndex) -> Bounds:
    """Return the bounds of a square in metres."""
    col, row = square
    width = DETECTION_SQUARE_CELLS * frame.cell
    left, right = frame.x + col * width, frame.x + (col + 1) * width
    bottom, top = frame.y - (row + 1) * width, frame.y - row * width
    return left, bottom, right, top


def squares_covering(frame: Grid, extents: list[Bounds], wanted: Bounds) -> list[SquareIndex]:
    """Return the squares that cover the `wanted` part of some extents, in Z-order."""
    found: set[SquareIndex] = set()
    for extent in extents:
        if not overlap(extent, wanted):
            continue
        left, bottom = np.maximum(extent[:2], wanted[:2])
        right, top = np.minimum(extent[2:], wanted[2:])
        row, col, rows, cols = frame.span((left, bottom, right, top))
        square_cols = range(
            col // DETECTION_SQUARE_CELLS, (col + cols - 1) // DETECTION_SQUARE_CELLS + 1
        )
        square_rows = range(
            row // DETECTION_SQUARE_CELLS, (row + rows - 1) // DETECTION_SQUARE_CELLS + 1
        )
        found.update(product(square_cols, square_rows))
    squares = list(found)
    return [squares[i] for i in square_keys(squares).argsort()]


def square_keys(squares: ArrayLike) -> Ints:
    """Return the Z-order key of one square, or of each of some (n, 2).

    The keys rise to the right and upwards. So the last square that a box touches is the one at its
    top right corner.
    """
    return z_keys(np.reshape(squares, (-1, 2)) * (1.0, -1.0))


def touches_square_border(shape: shapely.Polygon) -> bool:
    """Return whether a shape within one square reaches its border, and so may go on beyond it."""
    return any(edge % DETECTION_SQUARE_CELLS == 0 for edge in shape.bounds)


class SeamJoiner:
    """Hold the shapes that touch the border of a square until the squares beyond it are done.

    Attributes
    ----------
    waiting : array of Polygon
        The shapes that may still grow.
    """

    def __init__(self) -> None:
        self.waiting = np.zeros(0, object)

    def join(self, pieces: list[shapely.Polygon], square: SquareIndex) -> list[shapely.Polygon]:
        """Add the pieces of the next square in Z-order, and return the shapes that are complete."""
        col, row = square
        box = shapely.box(
            col * DETECTION_SQUARE_CELLS,
            row * DETECTION_SQUARE_CELLS,
            (col + 1) * DETECTION_SQUARE_CELLS,
            (row + 1) * DETECTION_SQUARE_CELLS,
        )
        is_near = shapely.intersects(self.waiting, box)
        joined = extract_polygons(shapely.union_all([*self.waiting[is_near], *pieces]))
        shapes = np.array([*self.waiting[~is_near], *joined], object)

        # A shape is complete once the square of the cell beyond its top right corner is done.
        _, first_row, end_col, _ = shapely.bounds(shapes).reshape(-1, 4).T
        last_squares = np.column_stack([end_col, first_row - 1]) // DETECTION_SQUARE_CELLS
        is_complete = square_keys(last_squares) <= square_keys(square)
        self.waiting = shapes[~is_complete]
        return list(shapes[is_complete])
