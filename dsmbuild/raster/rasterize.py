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


def cell_size_for(points: Floats) -> float:
    """A cell size that suits the density of these points, where there are any."""
    square = np.floor(points[:, :2] / 2).astype(np.int64)
    counts = np.unique((square[:, 0] << 32) + square[:, 1], return_counts=True)[1]
    size = math.sqrt(POINTS_PER_CELL / (np.median(counts) / 4)) if len(counts) else 0.5
    return float(CELL_SIZES[np.abs(np.log(CELL_SIZES / size)).argmin()])


def highest_points(points: Floats, grid: Grid) -> Grid:
    """`grid` with the highest point in each cell, at that point's true position."""
    z, winner = np.full(grid.z.size, np.nan, np.float32), np.full(grid.z.size, -1)
    cells, shift = _locate(points, grid)
    _raise(z, winner, cells, np.ascontiguousarray(points[:, 2]))
    shifts = np.vstack([shift, [0, 0]]).astype(np.float32)[winner]
    return replace(grid, z=z.reshape(grid.z.shape), shift=shifts.reshape(*grid.z.shape, 2))


def grid_chunks(chunks: Iterable[Floats], grid: Grid, *, mean: bool = False) -> Grid:
    """`grid` with each cell's highest point, or the mean of its points by inverse squared distance to its centre."""
    z, weights = np.full(grid.z.size, np.nan, np.float32), np.zeros(grid.z.size if mean else 0, np.float32)
    for points in chunks:
        cells, shift = _locate(points, grid)
        heights = np.ascontiguousarray(points[:, 2])
        if mean:
            _average(z, weights, cells, heights, 1 / np.maximum((shift**2).sum(axis=1), (NEAREST * grid.cell) ** 2))
        else:
            _raise(z, np.zeros(0, np.int64), cells, heights)
    return replace(grid, z=z.reshape(grid.z.shape))


def _locate(points: Floats, grid: Grid) -> tuple[Ints, Floats]:
    """Each point's cell as a flat index, -1 off the grid, and its place relative to that cell's centre."""
    across, down = (points[:, 0] - grid.x) / grid.cell, (grid.y - points[:, 1]) / grid.cell
    col, row = np.floor(across), np.floor(down)
    shift = np.column_stack([across - col - 0.5, row + 0.5 - down]) * grid.cell
    (rows, cols), row, col = grid.z.shape, row.astype(np.int64) - grid.row, col.astype(np.int64) - grid.col
    return np.where((row >= 0) & (row < rows) & (col >= 0) & (col < cols), row * cols + col, -1), shift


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
                heights[k] if math.isnan(z[cell]) else z[cell] + (heights[k] - z[cell]) * weights[k] / totals[cell]
            )
