"""Give empty cells a rough height from the cells around them."""

import itertools

import cv2
import numpy as np

from dsmbuild.filters.morphology import FAR_HEIGHT, replace_empty, square
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Ints1D, Mask, Singles2D

#: An empty cell with this many measured neighbours is a missed return, and not a shadow.
MIN_SPECKLE_NEIGHBOURS = 5


def fill_gaps(z: Floats, where: Mask | None = None, *, reach: int | None = None) -> Floats:
    """Fill missed returns with the median of their neighbours, and wider gaps with the lowest.

    A scan shadow lies at the foot of a wall, so it hides the lower of the surfaces around it.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    where : (rows, cols) bool array, optional
        The cells that may be filled. All may be by default.
    reach : int, optional
        The number of cells that are filled inwards from the edge of a gap. By default there is
        no limit.

    Returns
    -------
    (rows, cols) array
        The heights, with NaN in the cells that were not reached.
    """
    filled = replace_empty(z, FAR_HEIGHT)
    empty = filled == FAR_HEIGHT
    if where is not None:
        empty &= where
    # The gaps are filled one ring of cells at a time. Cells are given as flat indices.
    (waiting,) = empty.ravel().nonzero()
    rings = itertools.count() if reach is None else range(reach)
    for ring in rings:
        if not len(waiting):
            break
        lowest_beside = cv2.erode(filled, square(1)).take(waiting)
        is_reached = lowest_beside < FAR_HEIGHT
        reached = waiting[is_reached]
        if not len(reached):
            break
        if ring == 0:
            filled.put(reached, _first_ring(filled, reached, float(FAR_HEIGHT)))
        else:
            filled.put(reached, lowest_beside[is_reached])
        waiting = waiting[~is_reached]
    filled[filled == FAR_HEIGHT] = np.nan
    return filled


@kernel
def _first_ring(z: Singles2D, cells: Ints1D, empty: float) -> Floats:
    """Return the median neighbour of each missed return, and the lowest neighbour of other cells.

    `cells` are the flat indices of empty cells that have a measured neighbour. In `z`, all empty
    cells hold the height `empty`, which is above all others.
    """
    rows, cols = z.shape
    heights = np.empty(len(cells), np.float32)
    ranked = np.empty(9, np.float32)
    for i in range(len(cells)):
        centre_row = cells[i] // cols
        centre_col = cells[i] % cols
        measured = 0
        for row in range(max(centre_row - 1, 0), min(centre_row + 2, rows)):
            for col in range(max(centre_col - 1, 0), min(centre_col + 2, cols)):
                height = z[row, col]
                if height < empty:
                    # The height is put at its rank, as in an insertion sort.
                    for rank in range(measured):
                        lower = min(ranked[rank], height)
                        height = max(ranked[rank], height)
                        ranked[rank] = lower
                    ranked[measured] = height
                    measured += 1
        heights[i] = ranked[(measured - 1) // 2 if measured >= MIN_SPECKLE_NEIGHBOURS else 0]
    return heights


def nearest_cells(mask: Mask) -> Ints:
    """Return for each cell the flat index of the nearest cell of a mask, which must have one."""
    _, numbers = cv2.distanceTransformWithLabels(
        (~mask).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    # OpenCV numbers the cells of the mask from 1, row by row.
    return np.flatnonzero(mask).take(numbers - 1)
