"""Where each cell of a window lies, relative to the outline."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, Mask

DEEP = 3.0  # cells: distances to the outline are not measured beyond this


@dataclass(frozen=True)
class CellPlacement:
    """All arrays are (rows, cols)."""

    x: Floats  # where the height was measured
    y: Floats
    inside: Mask
    depth: Floats  # cells from the outline, negative outside
    inward: Floats  # (rows, cols, 2): the direction in which the depth grows
    regular: bool  # whether each height was measured at its cell's centre


def cell_positions(grid: Grid) -> tuple[Floats, Floats]:
    """Where each height was measured: x and y, both (rows, cols)."""
    x, y = _centres(len(grid.z), grid.z.shape[1], grid.row, grid.col, grid.x, grid.y, grid.cell)
    return (x, y) if grid.shift is None else (x + grid.shift[..., 0], y + grid.shift[..., 1])


def place_cells(grid: Grid, outline: shapely.Polygon, sides: Floats) -> CellPlacement:
    x, y = cell_positions(grid)
    inside = inside_outline(sides, x, y)
    if not np.count_nonzero(inside):  # an outline narrower than a cell takes the nearest one
        centre = outline.point_on_surface()
        inside.flat[np.argmin(np.hypot(x - centre.x, y - centre.y))] = True
    left, _, _, top = grid.bounds
    depth, inward = _from_sides(x, y, inside, sides, (left, top), grid.cell)
    return CellPlacement(x, y, inside, depth, inward, grid.shift is None)


@kernel
def inside_outline(sides: Floats, x: Floats, y: Floats) -> Mask:
    """Which places (rows, cols) are inside the outline with these `sides`, and not on it. A row is narrow in y."""
    inside, on_side = np.zeros(x.shape, np.bool_), np.zeros(x.shape, np.bool_)
    for row in range(x.shape[0]):
        low, high = np.inf, -np.inf
        for col in range(x.shape[1]):
            low, high = min(low, y[row, col]), max(high, y[row, col])
        for k in range(len(sides)):
            x1, y1, x2, y2 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
            for col in range(x.shape[1] if min(y1, y2) <= high and max(y1, y2) >= low else 0):
                ux, uy, vx, vy = (
                    x1 - x[row, col],
                    y1 - y[row, col],
                    x2 - x[row, col],
                    y2 - y[row, col],
                )
                inside[row, col] ^= ((uy > 0) != (vy > 0)) & ((ux * vy > uy * vx) == (y2 > y1))
                on_side[row, col] |= (ux * vy == uy * vx) & (ux * vx + uy * vy <= 0)
        for col in range(x.shape[1]):
            inside[row, col] &= not on_side[row, col]
    return inside


@kernel
def _centres(
    rows: int, cols: int, top: int, left: int, x0: float, y0: float, cell: float
) -> tuple[Floats, Floats]:
    x, y = np.empty((rows, cols)), np.empty((rows, cols))
    for row in range(rows):
        for col in range(cols):
            x[row, col], y[row, col] = x0 + (left + col + 0.5) * cell, y0 - (top + row + 0.5) * cell
    return x, y


@kernel
def _from_sides(
    x: Floats, y: Floats, inside: Mask, sides: Floats, corner: tuple[float, float], cell: float
) -> tuple[Floats, Floats]:
    rows, cols = x.shape
    depth, inward = np.empty((rows, cols)), np.zeros((rows, cols, 2))
    for row in range(rows):
        for col in range(cols):
            depth[row, col] = DEEP if inside[row, col] else -DEEP
    for k in range(len(sides)):
        x1, y1, x2, y2 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
        top, bottom = (
            (corner[1] - max(y1, y2)) / cell - DEEP,
            (corner[1] - min(y1, y2)) / cell + DEEP,
        )
        left, right = (
            (min(x1, x2) - corner[0]) / cell - DEEP,
            (max(x1, x2) - corner[0]) / cell + DEEP,
        )
        scale = 1 / ((x2 - x1) ** 2 + (y2 - y1) ** 2)
        for row in range(max(int(top), 0), min(int(bottom) + 1, rows)):
            for col in range(max(int(left), 0), min(int(right) + 1, cols)):
                along = min(
                    max(
                        ((x[row, col] - x1) * (x2 - x1) + (y[row, col] - y1) * (y2 - y1)) * scale,
                        0.0,
                    ),
                    1.0,
                )
                dx, dy = x[row, col] - x1 - along * (x2 - x1), y[row, col] - y1 - along * (y2 - y1)
                length = math.sqrt(dx * dx + dy * dy) + 1e-12
                if length < abs(depth[row, col]) * cell:
                    length = length if inside[row, col] else -length
                    depth[row, col], inward[row, col, 0], inward[row, col, 1] = (
                        length / cell,
                        dx / length,
                        dy / length,
                    )
    return depth, inward
