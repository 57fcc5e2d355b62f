"""Find where each cell of a window lies, relative to an outline."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Floats3D, Grid, Mask, Mask2D

#: Distances to the outline are measured up to this many cells. No stage needs more.
MAX_DEPTH_CELLS = 3.0


@dataclass(frozen=True)
class CellPlacement:
    """Where the cells of a window lie, relative to an outline.

    Attributes
    ----------
    x, y : (rows, cols) array
        The place at which each height was measured, in metres.
    inside : (rows, cols) bool array
        Whether that place is inside the outline.
    depth : (rows, cols) array
        Its distance from the outline in cells, up to `MAX_DEPTH_CELLS`. It is negative outside.
    inward : (rows, cols, 2) array
        The unit vector along which the depth grows, or zeros far from the outline.
    regular : bool
        Whether each height was measured at the centre of its cell.
    """

    x: Floats
    y: Floats
    inside: Mask
    depth: Floats
    inward: Floats
    regular: bool


def cell_positions(grid: Grid) -> tuple[Floats, Floats]:
    """Return the x and the y, both (rows, cols), at which each height was measured."""
    col_x, row_y = grid.centres()
    x = col_x[None, :].repeat(len(row_y), axis=0)
    y = row_y[:, None].repeat(len(col_x), axis=1)
    if grid.shift is None:
        return x, y
    return x + grid.shift[..., 0], y + grid.shift[..., 1]


def place_cells(grid: Grid, outline: shapely.Polygon, sides: Floats) -> CellPlacement:
    """Place the cells of a grid relative to an outline, which has these sides (n, 4)."""
    x, y = cell_positions(grid)
    inside = inside_outline(sides, x, y)
    if not np.count_nonzero(inside):
        # An outline that is narrower than a cell takes the nearest one.
        centre = outline.point_on_surface()
        inside.flat[np.argmin(np.hypot(x - centre.x, y - centre.y))] = True
    depth = np.where(inside, MAX_DEPTH_CELLS, -MAX_DEPTH_CELLS)
    inward = np.zeros((*inside.shape, 2))
    _measure_depth(x, y, inside, sides, grid.corner, grid.cell, depth, inward)
    return CellPlacement(x, y, inside, depth, inward, regular=grid.shift is None)


@kernel
def inside_outline(sides: Floats2D, x: Floats2D, y: Floats2D) -> Mask:
    """Return which places are inside an outline, and not on it.

    A place is inside if a ray from it to the east crosses an odd number of sides.

    Parameters
    ----------
    sides : (n, 4) array
        The sides of all rings of the outline, as x1, y1, x2, y2.
    x, y : (rows, cols) array
        The places. Those of one row should be close in y, so that few sides pass through the row.
    """
    rows, cols = x.shape
    inside = np.zeros((rows, cols), np.bool_)
    on_side = np.zeros((rows, cols), np.bool_)
    for row in range(rows):
        south, north = np.inf, -np.inf
        for col in range(cols):
            south = min(south, y[row, col])
            north = max(north, y[row, col])

        for side in range(len(sides)):
            x1, y1 = sides[side, 0], sides[side, 1]
            x2, y2 = sides[side, 2], sides[side, 3]
            if min(y1, y2) > north or max(y1, y2) < south:
                continue
            for col in range(cols):
                # The vectors u and v lead from the place to the two ends of the side.
                ux, uy = x1 - x[row, col], y1 - y[row, col]
                vx, vy = x2 - x[row, col], y2 - y[row, col]
                straddles_ray = (uy > 0) != (vy > 0)
                passes_east = (ux * vy > uy * vx) == (y2 > y1)
                inside[row, col] ^= straddles_ray & passes_east
                is_collinear = ux * vy == uy * vx
                is_between_ends = ux * vx + uy * vy <= 0
                on_side[row, col] |= is_collinear & is_between_ends

        for col in range(cols):
            inside[row, col] &= not on_side[row, col]
    return inside


@kernel
def _measure_depth(
    x: Floats2D,
    y: Floats2D,
    inside: Mask2D,
    sides: Floats2D,
    corner: tuple[float, float],
    cell: float,
    depth: Floats2D,
    inward: Floats3D,
) -> None:
    """Fill in the `depth` and `inward` of a `CellPlacement` for the cells near its outline.

    Each side visits only the cells around its own bounds. `corner` is the top left of the grid.
    """
    rows, cols = x.shape
    left, top = corner
    for side in range(len(sides)):
        x1, y1, x2, y2 = sides[side, 0], sides[side, 1], sides[side, 2], sides[side, 3]
        first_row = int((top - max(y1, y2)) / cell - MAX_DEPTH_CELLS)
        last_row = int((top - min(y1, y2)) / cell + MAX_DEPTH_CELLS)
        first_col = int((min(x1, x2) - left) / cell - MAX_DEPTH_CELLS)
        last_col = int((max(x1, x2) - left) / cell + MAX_DEPTH_CELLS)
        for row in range(max(first_row, 0), min(last_row + 1, rows)):
            for col in range(max(first_col, 0), min(last_col + 1, cols)):
                dx, dy = _vector_from_side(x[row, col] - x1, y[row, col] - y1, x2 - x1, y2 - y1)
                # The tiny term saves a place on the side from a division by zero.
                distance = math.sqrt(dx * dx + dy * dy) + 1e-12
                if distance < abs(depth[row, col]) * cell:
                    signed_distance = distance if inside[row, col] else -distance
                    depth[row, col] = signed_distance / cell
                    inward[row, col, 0] = dx / signed_distance
                    inward[row, col, 1] = dy / signed_distance


@subkernel
def _vector_from_side(x: float, y: float, end_x: float, end_y: float) -> tuple[float, float]:
    """Return the vector to (x, y) from the nearest point of a side that starts at the origin."""
    scale = 1 / (end_x**2 + end_y**2)
    share = min(max((x * end_x + y * end_y) * scale, 0.0), 1.0)
    return x - share * end_x, y - share * end_y
