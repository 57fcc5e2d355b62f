"""The terrain and the roofs as grids that can be asked for a height anywhere.

A cell depends on nothing further off than `context` says, so any window that large gives the same heights.
"""

import math
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.jit import kernel
from dsmbuild.label.footprint_distance import nearest_footprint
from dsmbuild.model import LOWEST, Bounds, Floats, Grid
from dsmbuild.solid.fit import roof_heights

TERRAIN_FILL = 5.0  # m into a hole: under a car or a crown, but not across a lake
FOUND_FILL = 0.5  # m into the water beside a terrain that was found in a DSM
FOUND_SMOOTHING = 0.5  # m
ROOF_FILL = 2.0  # m into a patch without returns
ROOF_SPREAD = (
    0.5  # m: a cell has one height, but a slope, a step or a parapet within it has several
)
MODEL_CELL = 0.25  # m


def context(cell: float) -> float:
    """The metres around a place that its heights depend on."""
    return max(TERRAIN_FILL, ROOF_FILL + ROOF_SPREAD) + 4 * cell


def terrain_surface(dtm: Grid) -> Grid:
    """With the rims of its holes filled from the lowest side, so that a quay does not lift the water."""
    return replace(dtm, z=filled(dtm.z, _cells(TERRAIN_FILL, dtm)))


def found_terrain_surface(terrain: Grid) -> Grid:
    """Smooth a terrain that was found in a DSM, since the points themselves give the detail."""
    z = filled(terrain.z, _cells(FOUND_FILL, terrain))
    window = np.ones(2 * _cells(FOUND_SMOOTHING, terrain) + 1)

    def summed(values: Floats) -> Floats:
        return ndimage.correlate1d(ndimage.correlate1d(values, window, axis=0), window, axis=1)

    weights = np.maximum(summed((~np.isnan(z)).astype(float)), 1)
    smoothed = summed(np.nan_to_num(z).astype(float)) / weights
    return replace(terrain, z=np.where(np.isnan(z), z, smoothed.astype(np.float32)))


def roof_surface(dsm: Grid, outlines: list[Floats]) -> Grid:
    """The highest height around each cell. Only cells within the outlines count, so a tree beside a house does not."""
    is_inside = nearest_footprint(_centres(dsm), outlines, 0.0)[0].reshape(dsm.z.shape) == 0
    return _highest(replace(dsm, z=np.where(is_inside, dsm.z, np.float32(np.nan))))


def model_surface(triangles: Floats, bounds: Bounds) -> Grid:
    """The same from the triangles (t, 3, 3) of a model."""
    grid = Grid.empty(bounds, MODEL_CELL)
    return _highest(replace(grid, z=roof_heights(_centres(grid), triangles).reshape(grid.z.shape)))


def heights_at(grid: Grid, places: Floats) -> Floats:
    """At each place (n, 2 or more), bilinear between those of the four nearest cells that have a height."""
    frame = float(grid.x), float(grid.y), float(grid.cell)
    return _bilinear(
        np.ascontiguousarray(grid.z, np.float32),
        frame,
        grid.row,
        grid.col,
        np.ascontiguousarray(places),
    )


def filled(z: Floats, cells: int) -> Floats:
    """Up to this many cells into each gap."""
    return fill_gaps(z, cv2.dilate((~np.isnan(z)).view(np.uint8), _square(cells)).view(bool))


def _highest(roofs: Grid) -> Grid:
    z = np.nan_to_num(-filled(-roofs.z, _cells(ROOF_FILL, roofs)), nan=LOWEST)
    z = cv2.dilate(z, _square(_cells(ROOF_SPREAD, roofs)))
    return replace(roofs, z=np.where(z > LOWEST, z, np.float32(np.nan)))


def _cells(length: float, grid: Grid) -> int:
    return max(round(length / grid.cell), 1)


def _square(cells: int) -> np.ndarray:
    return np.ones((2 * cells + 1,) * 2, np.uint8)


def _centres(grid: Grid) -> Floats:
    xyz, (x, y) = np.zeros((*grid.z.shape, 3)), grid.centres()
    xyz[..., 0], xyz[..., 1] = x, y[:, None]
    return xyz.reshape(-1, 3)


@kernel
def _bilinear(
    z: Floats, frame: tuple[float, float, float], top: int, left: int, places: Floats
) -> Floats:
    (x, y, cell), heights = frame, np.empty(len(places))
    for i in range(len(places)):
        across, down = (places[i, 0] - x) / cell - 0.5, (y - places[i, 1]) / cell - 0.5
        col, row, total, weights = math.floor(across), math.floor(down), 0.0, 0.0
        for r in range(max(row, top), min(row + 2, top + z.shape[0])):
            for c in range(max(col, left), min(col + 2, left + z.shape[1])):
                if not math.isnan(z[r - top, c - left]):
                    weight = (1 - abs(down - r)) * (1 - abs(across - c))
                    total, weights = total + weight * z[r - top, c - left], weights + weight
        heights[i] = total / weights  # NaN without any
    return heights
