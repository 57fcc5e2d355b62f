"""Bring heights onto another grid: a coarser one, or one that is north-up and square."""

import numpy as np

from dsmbuild.model import Floats, Grid

FINEST, WORKING = 0.29, 0.44  # m: a grid under the first is coarsened to about the second
ON_EDGE = (
    1e-3  # cells: a place this close to the next cell is in it, so that rounding decides nothing
)
STEEPEST = 2.5  # rise per m: a larger difference between neighbours is a step


def heights_at(z: Floats, row: Floats, col: Floats, size: tuple[float, float]) -> Floats:
    """The heights at places that are counted in cells, none of them in the outer two. `size` is a cell's, in m.

    Interpolation would blur the steps, and the nearest cell alone would roughen the slopes. So the nearest cell is
    continued with the slope of whichever side is straighter.
    """
    r, c = (np.floor(place + ON_EDGE).astype(np.int64) for place in (row, col))
    heights = z[r, c]
    for down, right, offset, length in (
        (1, 0, row - r - 0.5, size[0]),
        (0, 1, col - c - 0.5, size[1]),
    ):
        rises = np.diff([z[r + k * down, c + k * right] for k in range(-2, 3)], axis=0)
        bends = (
            np.abs(np.where(np.isnan(far), near, far - near))
            for far, near in (rises[:2], rises[:1:-1])
        )
        before, after = (np.nan_to_num(bend, nan=np.inf) for bend in bends)
        rise = np.where(before < after, rises[1], rises[2])
        heights = heights + np.where(
            (np.abs(rise) < STEEPEST * length) & (np.abs(offset) > ON_EDGE), rise * offset, 0
        )
    return heights


def coarsening_factor(cell: float) -> int:
    """How many cells of this size go into the side of one that is worked on."""
    return 1 if cell >= FINEST else round(WORKING / cell)


def coarsen_grid(grid: Grid, n: int) -> Grid:
    """The median of each `n` by `n` cells. That removes noise, keeps steps sharp, and narrows a blurred edge to a cell.

    Blocks are counted from the raster's own corner, so they are the same in every window.
    """
    row, col = -(-grid.row // n), -(-grid.col // n)
    z = grid.z[row * n - grid.row :, col * n - grid.col :]
    rows, cols = z.shape[0] // n, z.shape[1] // n
    coarse = np.empty((rows, cols), np.float32)
    for r in range(rows):
        blocks = np.sort(
            z[r * n : r * n + n, : cols * n].reshape(n, cols, n).swapaxes(0, 1).reshape(cols, n * n)
        )
        count, each = np.count_nonzero(~np.isnan(blocks), axis=1), np.arange(cols)  # NaN sorts last
        coarse[r] = (blocks[each, (count - 1) // 2] + blocks[each, count // 2]) / 2
    return Grid(coarse, grid.x, grid.y, grid.cell * n, row, col)
