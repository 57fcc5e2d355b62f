"""Coarsen a grid that is finer than a roof model can use."""

import numpy as np

from dsmbuild.model import Grid

FINEST, WORKING = 0.29, 0.44  # m: a grid under the first is coarsened to about the second


def coarsening(cell: float) -> int:
    """How many cells of this size go into the side of one that is worked on."""
    return 1 if cell >= FINEST else round(WORKING / cell)


def coarsened(grid: Grid, n: int) -> Grid:
    """The median of each `n` by `n` cells. That removes noise, keeps steps sharp, and narrows a blurred edge to a cell.

    Blocks are counted from the raster's own corner, so they are the same in every window.
    """
    row, col = -(-grid.row // n), -(-grid.col // n)
    z = grid.z[row * n - grid.row :, col * n - grid.col :]
    rows, cols = z.shape[0] // n, z.shape[1] // n
    coarse = np.empty((rows, cols), np.float32)
    for r in range(rows):
        blocks = np.sort(z[r * n : r * n + n, : cols * n].reshape(n, cols, n).swapaxes(0, 1).reshape(cols, n * n))
        count, each = np.count_nonzero(~np.isnan(blocks), axis=1), np.arange(cols)  # NaN sorts last
        coarse[r] = (blocks[each, (count - 1) // 2] + blocks[each, count // 2]) / 2
    return Grid(coarse, grid.x, grid.y, grid.cell * n, row, col)
