"""Prepare the terrain and the roofs as grids that can be asked for a height anywhere.

A cell depends on nothing further off than `surface_reach`, so any window with that much of a rim
gives the same heights.
"""

import math
from dataclasses import replace

import cv2
import numpy as np
from scipy import ndimage

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.morphology import dilate_mask, in_cells, square
from dsmbuild.jit import kernel
from dsmbuild.label.footprint_distance import nearest_footprint
from dsmbuild.model import MIN_EARTH_ELEVATION, Bounds, Floats, Floats2D, Grid, Singles2D
from dsmbuild.solid.fit import roof_heights

#: A hole in a DTM is filled this many metres inwards: under a car or a crown, but not over a lake.
DTM_FILL_DISTANCE = 5.0
#: A terrain that was found in a DSM is carried this many metres into the water beside it.
FOUND_TERRAIN_FILL_DISTANCE = 0.5
#: Such a terrain is smoothed over this many metres around each cell.
FOUND_TERRAIN_SMOOTHING_RADIUS = 0.5
#: A patch of roof without returns is filled this many metres inwards.
ROOF_SURFACE_FILL_DISTANCE = 2.0
#: A roof takes the highest height within this many metres. A cell has one height, but a slope, a
#: step or a parapet within it has several.
ROOF_SURFACE_DILATION = 0.5
#: The roofs of a 3D model are sampled on cells of this many metres.
MODEL_SURFACE_CELL = 0.25


def surface_reach(cell: float) -> float:
    """Return the distance in metres around a place that the heights there depend on."""
    return max(DTM_FILL_DISTANCE, ROOF_SURFACE_FILL_DISTANCE + ROOF_SURFACE_DILATION) + 4 * cell


def terrain_surface(dtm: Grid) -> Grid:
    """Fill the rims of a DTM's holes from the lowest side, so that a quay lifts no water."""
    return replace(dtm, z=_fill_rims(dtm.z, in_cells(DTM_FILL_DISTANCE, dtm.cell)))


def found_terrain_surface(terrain: Grid) -> Grid:
    """Smooth a terrain that was found in a DSM, since the points themselves give the detail."""
    z = _fill_rims(terrain.z, in_cells(FOUND_TERRAIN_FILL_DISTANCE, terrain.cell))
    window = np.ones(2 * in_cells(FOUND_TERRAIN_SMOOTHING_RADIUS, terrain.cell) + 1)

    def window_sums(values: np.ndarray) -> Floats:
        down = ndimage.correlate1d(values.astype(float), window, axis=0)
        return ndimage.correlate1d(down, window, axis=1)

    counts = np.maximum(window_sums(~np.isnan(z)), 1)
    smoothed = window_sums(np.nan_to_num(z)) / counts
    return replace(terrain, z=np.where(np.isnan(z), z, smoothed.astype(np.float32)))


def roof_surface(dsm: Grid, outlines: list[Floats]) -> Grid:
    """Return the highest height of a DSM around each cell.

    Only the cells within the outlines count, so a tree beside a house does not.
    """
    distance, _ = nearest_footprint(_cell_centres(dsm), outlines, 0.0)
    is_inside = distance.reshape(dsm.z.shape) == 0
    return _upper_envelope(replace(dsm, z=np.where(is_inside, dsm.z, np.float32(np.nan))))


def model_surface(triangles: Floats, bounds: Bounds) -> Grid:
    """Return the highest height of a model's triangles (t, 3, 3) around each cell in `bounds`."""
    grid = Grid.empty(bounds, MODEL_SURFACE_CELL)
    z = roof_heights(_cell_centres(grid), triangles).reshape(grid.z.shape)
    return _upper_envelope(replace(grid, z=z))


def heights_at(grid: Grid, places: Floats) -> Floats:
    """Interpolate a grid bilinearly at some places (n, 2 or more).

    Of the four nearest cells, only those with a height count. Without any, the result is NaN.
    """
    z = np.ascontiguousarray(grid.z, np.float32)
    frame = float(grid.x), float(grid.y), float(grid.cell)
    return _bilinear(z, frame, grid.row, grid.col, np.ascontiguousarray(places))


def _fill_rims(z: Floats, cells: int) -> Floats:
    """Fill each gap from its lowest side, up to this many cells inwards."""
    return fill_gaps(z, dilate_mask(~np.isnan(z), square(cells)))


def _upper_envelope(roofs: Grid) -> Grid:
    """Fill the gaps in roofs from their highest side, and give each cell the highest nearby."""
    z = -_fill_rims(-roofs.z, in_cells(ROOF_SURFACE_FILL_DISTANCE, roofs.cell))
    element = square(in_cells(ROOF_SURFACE_DILATION, roofs.cell))
    z = cv2.dilate(np.nan_to_num(z, nan=MIN_EARTH_ELEVATION), element)
    return replace(roofs, z=np.where(z > MIN_EARTH_ELEVATION, z, np.float32(np.nan)))


def _cell_centres(grid: Grid) -> Floats:
    """Return the centres of the cells, row by row, as points (n, 3) at a height of 0."""
    x, y = grid.centres()
    xyz = np.zeros((*grid.z.shape, 3))
    xyz[..., 0] = x
    xyz[..., 1] = y[:, None]
    return xyz.reshape(-1, 3)


@kernel
def _bilinear(
    z: Singles2D, frame: tuple[float, float, float], top: int, left: int, places: Floats2D
) -> Floats:
    """Compute `heights_at`.

    Parameters
    ----------
    z : (rows, cols) array
        The heights, with NaN in the empty cells.
    frame : (float, float, float)
        The x and y from which rows and columns are counted, and the width of a cell.
    top, left : int
        The first row and column of `z`.
    places : (n, 2 or more) array
        The x and y of each place.
    """
    x, y, cell = frame
    rows, cols = z.shape
    heights = np.empty(len(places))
    for i in range(len(places)):
        # The place in columns and rows, which are whole at the centre of a cell.
        across = (places[i, 0] - x) / cell - 0.5
        down = (y - places[i, 1]) / cell - 0.5
        first_col = math.floor(across)
        first_row = math.floor(down)
        total = 0.0
        total_weight = 0.0
        for row in range(max(first_row, top), min(first_row + 2, top + rows)):
            for col in range(max(first_col, left), min(first_col + 2, left + cols)):
                height = z[row - top, col - left]
                if not math.isnan(height):
                    weight = (1 - abs(down - row)) * (1 - abs(across - col))
                    total += weight * height
                    total_weight += weight
        # Without any height this is 0 / 0, which is NaN.
        heights[i] = total / total_weight
    return heights
