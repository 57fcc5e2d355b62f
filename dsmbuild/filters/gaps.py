"""Give empty cells a rough height from the cells around them."""

import itertools

import cv2
import numpy as np

from dsmbuild.filters.morphology import FAR_HEIGHT, replace_empty, square
from dsmbuild.model import Floats, Ints, Mask

#: An empty cell with this many measured neighbours is a missed return, and not a shadow.
SPECKLE_NEIGHBOURS = 5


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
    waiting = np.flatnonzero(empty if where is None else empty & where)
    for ring in itertools.islice(itertools.count(), reach):
        if not len(waiting):
            break
        heights = cv2.erode(filled, square(1)).take(waiting)
        is_reached = heights < FAR_HEIGHT
        if not is_reached.any():
            break
        reached = waiting[is_reached]
        filled.put(reached, heights[is_reached] if ring else _first_ring(filled, reached))
        waiting = waiting[~is_reached]
    filled[filled == FAR_HEIGHT] = np.nan
    return filled


def _first_ring(z: Floats, cells: Ints) -> Floats:
    """Return the heights for the empty cells, given as flat indices, that have a measured neighbour."""
    padded = cv2.copyMakeBorder(z, 1, 1, 1, 1, cv2.BORDER_CONSTANT, value=(float(FAR_HEIGHT),))
    width = padded.shape[1]
    corners = cells + 2 * (cells // z.shape[1])
    offsets = np.array([0, 1, 2, width, width + 2, 2 * width, 2 * width + 1, 2 * width + 2])
    neighbours = np.sort(padded.take(corners[:, None] + offsets))
    measured = np.count_nonzero(neighbours < FAR_HEIGHT, axis=1)
    ranks = np.where(measured >= SPECKLE_NEIGHBOURS, (measured - 1) // 2, 0)
    return neighbours[np.arange(len(cells)), ranks]


def nearest_cells(mask: Mask) -> Ints:
    """Return for each cell the flat index of the nearest cell of a mask, which must have one."""
    _, numbers = cv2.distanceTransformWithLabels(
        (~mask).view(np.uint8), cv2.DIST_L2, 5, labelType=cv2.DIST_LABEL_PIXEL
    )
    return np.flatnonzero(mask).take(numbers - 1)
