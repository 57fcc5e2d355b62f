"""Bring heights onto another grid: a coarser one, or one that is north-up and square."""

import math

import numpy as np

from dsmbuild.model import Floats, Grid

#: A grid whose cells are narrower than this many metres is coarsened before the work.
MIN_WORKING_CELL = 0.29
#: The coarser cells are about this many metres wide.
COARSENED_CELL_SIZE = 0.44
#: A position this many cells short of the next cell counts as in it, so that rounding decides
#: nothing. Likewise, a position this close to a cell's centre counts as on it.
CELL_POSITION_TOLERANCE = 1e-3
#: A rise per metre of this size between neighbouring cells is a step, and is not interpolated.
MAX_INTERPOLATED_GRADIENT = 2.5
#: `sample_heights` reads up to this many cells on either side of the nearest cell.
RESAMPLING_REACH = 2


def sample_heights(z: Floats, row: Floats, col: Floats, cell_size: tuple[float, float]) -> Floats:
    """Return the heights at fractional positions in a raster.

    Bilinear interpolation would blur the steps, and the nearest cell alone would roughen the
    slopes. So the nearest cell is continued along each axis with the slope of whichever side is
    straighter.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, NaN in an empty cell.
    row, col : array
        The positions in cells from the top left corner. None may lie in the outer
        `RESAMPLING_REACH` cells.
    cell_size : (float, float)
        The height and the width of a cell in metres.
    """
    cell_height, cell_width = cell_size
    nearest_row = np.floor(row + CELL_POSITION_TOLERANCE).astype(np.int64)
    nearest_col = np.floor(col + CELL_POSITION_TOLERANCE).astype(np.int64)
    shifts = range(-RESAMPLING_REACH, RESAMPLING_REACH + 1)

    column_profile = [z[nearest_row + shift, nearest_col] for shift in shifts]
    rise_down = _rise_from_centre(column_profile, row - nearest_row - 0.5, cell_height)
    row_profile = [z[nearest_row, nearest_col + shift] for shift in shifts]
    rise_across = _rise_from_centre(row_profile, col - nearest_col - 0.5, cell_width)
    return z[nearest_row, nearest_col] + rise_down + rise_across


def _rise_from_centre(profile: list[Floats], offset: Floats, spacing: float) -> Floats:
    """Return the rise along one axis from the centre of a cell to a position in it.

    Parameters
    ----------
    profile : list of five arrays
        The heights of five cells in a line, with the cell itself in the middle.
    offset : array
        The position in cells from the centre, from -0.5 to 0.5.
    spacing : float
        The distance between the cells in metres.
    """
    far_before, near_before, near_after, far_after = np.diff(profile, axis=0)
    is_straighter_before = _bend(near_before, far_before) < _bend(near_after, far_after)
    rise_per_cell = np.where(is_straighter_before, near_before, near_after)
    is_slope = np.abs(rise_per_cell) < MAX_INTERPOLATED_GRADIENT * spacing
    is_off_centre = np.abs(offset) > CELL_POSITION_TOLERANCE
    return np.where(is_slope & is_off_centre, rise_per_cell * offset, 0)


def _bend(near_rise: Floats, far_rise: Floats) -> Floats:
    """Return how much two successive rises differ.

    A missing far rise counts as level. A missing near rise gives infinity, so the other side wins.
    """
    change = np.where(np.isnan(far_rise), near_rise, far_rise - near_rise)
    return np.nan_to_num(np.abs(change), nan=np.inf)


def coarsening_factor(cell: float) -> int:
    """Return how many cells of this size lie along the side of a cell that is worked on."""
    if cell >= MIN_WORKING_CELL:
        return 1
    return round(COARSENED_CELL_SIZE / cell)


def coarsen_grid(grid: Grid, n: int) -> Grid:
    """Return a grid with the median of each block of `n` by `n` cells.

    The median removes noise, keeps steps sharp, and narrows a blurred edge to one cell. Blocks are
    counted from the raster's own corner, so they are the same in every window. A block that is only
    partly in the grid is left out.
    """
    first_row = math.ceil(grid.row / n)
    first_col = math.ceil(grid.col / n)
    fine = grid.z[first_row * n - grid.row :, first_col * n - grid.col :]
    rows = fine.shape[0] // n
    cols = fine.shape[1] // n
    coarse = np.empty((rows, cols), np.float32)
    for row in range(rows):
        strip = fine[row * n : (row + 1) * n, : cols * n]
        blocks = strip.reshape(n, cols, n).swapaxes(0, 1).reshape(cols, n * n)
        coarse[row] = _row_medians(blocks)
    return Grid(coarse, x=grid.x, y=grid.y, cell=grid.cell * n, row=first_row, col=first_col)


def _row_medians(values: Floats) -> Floats:
    """Return the median of each row without its NaNs, as `np.nanmedian` does more slowly."""
    # NaN sorts last.
    ordered = np.sort(values, axis=1)
    counts = np.count_nonzero(~np.isnan(ordered), axis=1)
    rows = np.arange(len(ordered))
    return (ordered[rows, (counts - 1) // 2] + ordered[rows, counts // 2]) / 2
