"""Gather the cells inside an outline, and weigh how much each says about the roof."""

import math

import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, HeightField, Mask
from dsmbuild.raster.edges import JumpEdges

MIXED = 0.15  # the weight of a cell that mixes two roofs, or roof and wall
MIXED_GAP = 0.5  # m: such a cell is at least this far from the heights on both sides
RIM = 0.5  # cells: this close to the outline a cell may see the wall, the ground or the neighbour
RIM_WEIGHT = 0.4
TOLERANCE = 0.15  # m


def cell_positions(grid: Grid) -> tuple[Floats, Floats]:
    """Where each height was measured: x and y, both (rows, cols)."""
    x, y = np.meshgrid(*grid.centres())
    return (x, y) if grid.shift is None else (x + grid.shift[..., 0], y + grid.shift[..., 1])


def height_field(grid: Grid, filled: Floats, jumps: JumpEdges, outline: shapely.Polygon, sides: Floats) -> HeightField:
    x, y = cell_positions(grid)
    inside = shapely.contains_xy(outline, x, y)
    if not inside.any():  # an outline narrower than a cell takes the nearest one
        centre = outline.point_on_surface()
        inside.flat[np.argmin(np.hypot(x - centre.x, y - centre.y))] = True
    index = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    xyz = np.column_stack([x[inside], y[inside], grid.z[inside]])
    weight = np.where(_near_sides(xyz, sides, RIM * grid.cell), RIM_WEIGHT, 1.0)
    weight[_mixed(filled, jumps.band & inside, jumps.dx, jumps.dy, MIXED_GAP)[inside]] = MIXED
    weight[np.isnan(xyz[:, 2])] = 0
    east, south = inside[:, :-1] & inside[:, 1:], inside[:-1] & inside[1:]
    links = np.column_stack(
        [
            np.concatenate([index[:, :-1][east], index[:-1][south]]),
            np.concatenate([index[:, 1:][east], index[1:][south]]),
        ]
    )
    return HeightField(xyz, weight * grid.cell**2, filled[inside].astype(float), index, links, grid.cell, TOLERANCE)


@kernel
def _near_sides(xyz: Floats, sides: Floats, distance: float) -> Mask:
    near = np.zeros(len(xyz), np.bool_)
    for k in range(len(sides)):
        ex, ey = sides[k, 2] - sides[k, 0], sides[k, 3] - sides[k, 1]
        scale = 1 / (ex * ex + ey * ey)
        for i in range(len(xyz)):
            x, y = xyz[i, 0] - sides[k, 0], xyz[i, 1] - sides[k, 1]
            along = min(max((x * ex + y * ey) * scale, 0.0), 1.0)
            near[i] |= (x - along * ex) ** 2 + (y - along * ey) ** 2 < distance * distance
    return near


@kernel
def _mixed(z: Floats, band: Mask, dx: Floats, dy: Floats, gap: float) -> Mask:
    """The cells halfway up a jump: they continue neither the surface below nor the one above."""
    rows, cols = z.shape
    mixed = np.zeros((rows, cols), np.bool_)
    for row in range(2, rows - 2):
        for col in range(2, cols - 2):
            if band[row, col]:
                size = math.hypot(dx[row, col], dy[row, col])
                r, c = -round(dy[row, col] / size), round(dx[row, col] / size)
                above, below = z[row + r, col + c], z[row - r, col - c]
                rise = above - z[row, col] - max(z[row + 2 * r, col + 2 * c] - above, 0)
                fall = z[row, col] - below - max(below - z[row - 2 * r, col - 2 * c], 0)
                mixed[row, col] = min(rise, fall) > gap
    return mixed
