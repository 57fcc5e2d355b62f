"""Turn lidar points into a grid of heights, and choose a cell size for that."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats1D, Floats2D, Grid, Ints, Ints1D, Singles1D

#: A cell should hold this many points. Fewer leave too many cells empty, more throw detail away.
GRIDDING_POINTS_PER_CELL = 1.3
#: The cell size is one of these, in metres.
GRIDDING_CELL_SIZES = np.array([0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.75, 1.0, 1.25, 1.5, 2.0])
#: The cell size in metres where nothing calls for another.
DEFAULT_GRIDDING_CELL = 0.5
#: The density of points is counted in squares of this many metres.
DENSITY_SQUARE_WIDTH = 2.0
#: In a weighted mean, points that are closer to the centre than this many cells weigh no more.
MIN_WEIGHTING_DISTANCE = 0.1


def point_density(points: Floats) -> float:
    """Return the median number of points (n, 3) per m², over the places that have any.

    Without points, the result is the density that suits the default cell size.
    """
    if not len(points):
        return GRIDDING_POINTS_PER_CELL / DEFAULT_GRIDDING_CELL**2
    col = np.floor(points[:, 0] / DENSITY_SQUARE_WIDTH).astype(np.int64)
    row = np.floor(points[:, 1] / DENSITY_SQUARE_WIDTH).astype(np.int64)
    cols = np.ptp(col) + 1
    counts = np.bincount((row - row.min()) * cols + col - col.min())
    return float(np.median(counts[counts > 0])) / DENSITY_SQUARE_WIDTH**2


def cell_size_for_density(density: float) -> float:
    """Return the round cell size in metres that best suits a density in points per m²."""
    ideal = math.sqrt(GRIDDING_POINTS_PER_CELL / density)
    mismatch = np.abs(np.log(GRIDDING_CELL_SIZES / ideal))
    return float(GRIDDING_CELL_SIZES[mismatch.argmin()])


def highest_points(points: Floats, grid: Grid) -> Grid:
    """Return `grid` with the highest point in each cell, and that point's position as `shift`."""
    cells, shifts = _locate(points, grid)
    z = np.full(grid.z.size, np.nan, np.float32)
    highest = np.full(grid.z.size, -1)
    _update_maxima(z, highest, cells, np.ascontiguousarray(points[:, 2]))
    # The index -1 of an empty cell selects the extra row of zeros.
    cell_shifts = np.concatenate([shifts, [[0, 0]]], dtype=np.float32).take(highest, axis=0)
    return replace(grid, z=z.reshape(grid.z.shape), shift=cell_shifts.reshape(*grid.z.shape, 2))


def lowest_points(points: Floats, grid: Grid) -> Grid:
    """Return `grid` with the height of the lowest point in each cell."""
    upside_down = points * (1, 1, -1)
    return replace(grid, z=-grid_chunks([upside_down], grid).z)


def grid_chunks(chunks: Iterable[Floats], grid: Grid, *, mean: bool = False) -> Grid:
    """Grid a cloud that comes in chunks, of which only one is in memory at a time.

    Parameters
    ----------
    chunks : iterable of (n, 3) arrays
        The points. Those beyond the grid are ignored.
    grid : Grid
        The cells to fill. Its heights are not used.
    mean : bool
        Give each cell the mean of its points, weighted by the inverse squared distance to its
        centre. By default a cell gets the height of its highest point.

    Returns
    -------
    Grid
        The same cells with their heights, which are NaN where there is no point.
    """
    z = _cell_means(chunks, grid) if mean else _cell_maxima(chunks, grid)
    return replace(grid, z=z.reshape(grid.z.shape))


def _cell_maxima(chunks: Iterable[Floats], grid: Grid) -> Floats:
    """Return the height of the highest point in each cell, as a flat array."""
    z = np.full(grid.z.size, np.nan, np.float32)
    no_indices = np.zeros(0, np.int64)
    for points in chunks:
        cells, _ = _locate(points, grid)
        _update_maxima(z, no_indices, cells, np.ascontiguousarray(points[:, 2]))
    return z


def _cell_means(chunks: Iterable[Floats], grid: Grid) -> Floats:
    """Return the weighted mean height of the points in each cell, as a flat array."""
    z = np.full(grid.z.size, np.nan, np.float32)
    total_weights = np.zeros(grid.z.size, np.float32)
    for points in chunks:
        cells, shifts = _locate(points, grid)
        squared_distances = (shifts**2).sum(axis=1)
        weights = 1 / np.maximum(squared_distances, (MIN_WEIGHTING_DISTANCE * grid.cell) ** 2)
        _update_means(z, total_weights, cells, np.ascontiguousarray(points[:, 2]), weights)
    return z


def _locate(points: Floats, grid: Grid) -> tuple[Ints, Floats]:
    """Return the cell of each point and its offset from the cell's centre. See `_find_cells`."""
    rows, cols = grid.z.shape
    points = np.ascontiguousarray(points)
    return _find_cells(points, grid.x, grid.y, grid.cell, grid.row, grid.col, rows, cols)


@kernel
def _find_cells(
    points: Floats2D, x: float, y: float, cell: float, top: int, left: int, rows: int, cols: int
) -> tuple[Ints, Floats]:
    """Find the cell of each point.

    Parameters
    ----------
    points : (n, 3) array
        The points.
    x, y, cell : float
        The corner from which rows and columns are counted, and the width of a cell.
    top, left, rows, cols : int
        The first row and column of the grid, and the number of each.

    Returns
    -------
    cells : (n,) int array
        The flat index of each point's cell, or -1 beyond the grid.
    shifts : (n, 2) array
        The x and y of each point, measured from the centre of its cell.
    """
    cells = np.empty(len(points), np.int64)
    shifts = np.empty((len(points), 2))
    for i in range(len(points)):
        across = (points[i, 0] - x) / cell
        down = (y - points[i, 1]) / cell
        col = math.floor(across)
        row = math.floor(down)
        shifts[i, 0] = (across - col - 0.5) * cell
        shifts[i, 1] = (row + 0.5 - down) * cell
        if top <= row < top + rows and left <= col < left + cols:
            cells[i] = (row - top) * cols + col - left
        else:
            cells[i] = -1
    return cells, shifts


@kernel
def _update_maxima(z: Singles1D, highest: Ints1D, cells: Ints1D, heights: Floats1D) -> None:
    """Raise each cell to the highest of its points.

    Parameters
    ----------
    z : (rows * cols,) array
        The heights so far, with NaN in the empty cells. They are updated in place.
    highest : (rows * cols,) or (0,) int array
        Receives the index of the point that gave each cell its height, unless it is empty.
    cells, heights : (n,) array
        The cell of each point, or -1, and its height.
    """
    for i in range(len(cells)):
        cell = cells[i]
        if cell < 0 or z[cell] >= heights[i]:
            continue
        z[cell] = heights[i]
        if len(highest):
            highest[cell] = i


@kernel
def _update_means(
    z: Singles1D, total_weights: Singles1D, cells: Ints1D, heights: Floats1D, weights: Floats1D
) -> None:
    """Add points to the running weighted mean of each cell.

    Parameters
    ----------
    z, total_weights : (rows * cols,) array
        The means so far, with NaN in the empty cells, and their weights. Both are updated in place.
    cells, heights, weights : (n,) array
        The cell of each point, or -1, its height and its weight.
    """
    for i in range(len(cells)):
        cell = cells[i]
        if cell < 0:
            continue
        total_weights[cell] += weights[i]
        if math.isnan(z[cell]):
            z[cell] = heights[i]
        else:
            z[cell] = z[cell] + (heights[i] - z[cell]) * weights[i] / total_weights[cell]
