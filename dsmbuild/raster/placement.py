"""Where each cell of a window lies, relative to the outline."""

import math
from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, Mask

DEEP = 3.0  # cells: distances to the outline are not measured beyond this


@dataclass(frozen=True)
class Placement:
    """All arrays are (rows, cols)."""

    x: Floats  # where the height was measured
    y: Floats
    inside: Mask
    depth: Floats  # cells from the outline, negative outside
    inward: Floats  # (rows, cols, 2): the direction in which the depth grows


def cell_positions(grid: Grid) -> tuple[Floats, Floats]:
    """Where each height was measured: x and y, both (rows, cols)."""
    x, y = np.meshgrid(*grid.centres())
    return (x, y) if grid.shift is None else (x + grid.shift[..., 0], y + grid.shift[..., 1])


def place_cells(grid: Grid, outline: shapely.Polygon, sides: Floats) -> Placement:
    x, y = cell_positions(grid)
    inside = shapely.contains_xy(outline, x, y)
    if not inside.any():  # an outline narrower than a cell takes the nearest one
        centre = outline.point_on_surface()
        inside.flat[np.argmin(np.hypot(x - centre.x, y - centre.y))] = True
    distance, away = _from_sides(x, y, sides, (grid.bounds[0], grid.bounds[3]), grid.cell)
    sign = np.where(inside, 1.0, -1.0)
    return Placement(x, y, inside, sign * distance, sign[..., None] * away)


@kernel
def _from_sides(x: Floats, y: Floats, sides: Floats, corner: tuple[float, float], cell: float) -> tuple[Floats, Floats]:
    rows, cols = x.shape
    distance, away = np.full((rows, cols), DEEP), np.zeros((rows, cols, 2))
    for k in range(len(sides)):
        x1, y1, x2, y2 = sides[k, 0], sides[k, 1], sides[k, 2], sides[k, 3]
        top, bottom = (corner[1] - max(y1, y2)) / cell - DEEP, (corner[1] - min(y1, y2)) / cell + DEEP
        left, right = (min(x1, x2) - corner[0]) / cell - DEEP, (max(x1, x2) - corner[0]) / cell + DEEP
        scale = 1 / ((x2 - x1) ** 2 + (y2 - y1) ** 2)
        for row in range(max(int(top), 0), min(int(bottom) + 1, rows)):
            for col in range(max(int(left), 0), min(int(right) + 1, cols)):
                along = min(max(((x[row, col] - x1) * (x2 - x1) + (y[row, col] - y1) * (y2 - y1)) * scale, 0.0), 1.0)
                dx, dy = x[row, col] - x1 - along * (x2 - x1), y[row, col] - y1 - along * (y2 - y1)
                length = math.sqrt(dx * dx + dy * dy) + 1e-12
                if length < distance[row, col] * cell:
                    distance[row, col], away[row, col, 0], away[row, col, 1] = length / cell, dx / length, dy / length
    return distance, away
