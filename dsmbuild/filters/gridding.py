"""Grid lidar points."""

import math
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, Ints

POINTS_PER_CELL = 1.3  # fewer leave too many cells empty, more throw detail away
CELL_SIZES = np.array([0.25, 0.3, 0.35, 0.4, 0.5, 0.6, 0.75, 1.0, 1.25, 1.5, 2.0])  # m
NEAREST = 0.1  # cells: in a weighted mean, points closer to the centre weigh no more


def point_density(points: Floats) -> float:
    """Points per m², where there are any."""
    if not len(points):
        return 4 * POINTS_PER_CELL
    col, row = (np.floor(points[:, axis] / 2).astype(np.int64) for axis in (0, 1))
    counts = np.bincount((row - row.min()) * (np.ptp(col) + 1) + col - col.min())
    return float(np.quantile(counts[counts > 0], 0.5)) / 4


def cell_size_for_density(density: float) -> float:
    size = math.sqrt(POINTS_PER_CELL / density)
    return float(CELL_SIZES[np.abs(np.log(CELL_SIZES / size)).argmin()])


def highest_points(points: Floats, grid: Grid) -> Grid:
    """`grid` with the highest point in each cell, at that point's true position."""
    z, winner = np.full(grid.z.size, np.nan, np.float32), np.full(grid.z.size, -1)
    cells, shift = _locate(points, grid)
    _raise(z, winner, cells, np.ascontiguousarray(points[:, 2]))
    shifts = np.vstack([shift, [0, 0]]).astype(np.float32).take(winner, axis=0)
    return replace(grid, z=z.reshape(grid.z.shape), shift=shifts.reshape(*grid.z.shape, 2))


def lowest_points(points: Floats, grid: Grid) -> Grid:
    """Return `grid` with the height of the lowest point in each cell."""
    return replace(grid, z=-grid_chunks([points * (1, 1, -1)], grid).z)


def grid_chunks(chunks: Iterable[Floats], grid: Grid, *, mean: bool = False) -> Grid:
    """`grid` with each cell's highest point, or the mean of its points by inverse squared distance to its centre."""
    z, weights = (
        np.full(grid.z.size, np.nan, np.float32),
        np.zeros(grid.z.size if mean else 0, np.float32),
    )
    for points in chunks:
        cells, shift = _locate(points, grid)
        heights = np.ascontiguousarray(points[:, 2])
        if mean:
            _average(
                z,
                weights,
                cells,
                heights,
                1 / np.maximum((shift**2).sum(axis=1), (NEAREST * grid.cell) ** 2),
            )
        else:
            _raise(z, np.zeros(0, np.int64), cells, heights)
    return replace(grid, z=z.reshape(grid.z.shape))


def _locate(points: Floats, grid: Grid) -> tuple[Ints, Floats]:
    """Each point's cell as a flat index, -1 off the grid, and its place relative to that cell's centre."""
    rows, cols = grid.z.shape
    return _cells_of(
        np.ascontiguousarray(points), grid.x, grid.y, grid.cell, grid.row, grid.col, rows, cols
    )


@kernel
def _cells_of(
    points: Floats, x: float, y: float, cell: float, top: int, left: int, rows: int, cols: int
) -> tuple[Ints, Floats]:
    cells, shift = np.empty(len(points), np.int64), np.empty((len(points), 2))
    for k in range(len(points)):
        across, down = (points[k, 0] - x) / cell, (y - points[k, 1]) / cell
        col, row = math.floor(across), math.floor(down)
        shift[k, 0], shift[k, 1] = (across - col - 0.5) * cell, (row + 0.5 - down) * cell
        cells[k] = (
            (row - top) * cols + col - left
            if top <= row < top + rows and left <= col < left + cols
            else -1
        )
    return cells, shift


@kernel
def _raise(z: Floats, winner: Ints, cells: Ints, heights: Floats) -> None:
    for k in range(len(cells)):
        if cells[k] >= 0 and not z[cells[k]] >= heights[k]:
            z[cells[k]] = heights[k]
            if len(winner):
                winner[cells[k]] = k


@kernel
def _average(z: Floats, totals: Floats, cells: Ints, heights: Floats, weights: Floats) -> None:
    for k in range(len(cells)):
        cell = cells[k]
        if cell >= 0:
            totals[cell] += weights[k]
            z[cell] = (
                heights[k]
                if math.isnan(z[cell])
                else z[cell] + (heights[k] - z[cell]) * weights[k] / totals[cell]
            )
