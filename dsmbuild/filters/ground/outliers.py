"""Find the low outliers: multipath returns of lidar, and blunders of image matching.

The ground filter trusts the lowest heights, so it must not see any that lie under the ground. A
speck is one low cell of the raster itself, and a pit is a small group of low coarse cells.
"""

import cv2
import numpy as np
from scipy import ndimage

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import FAR_HEIGHT, block_minimum, in_cells, replace_empty, square
from dsmbuild.model import Floats, Mask

#: A cell is smooth if it lies within this many metres of the median of its neighbours. A speck lies
#: deeper under that median.
MAX_SMOOTH_CELL_RESIDUAL = 0.15
#: The cells around a speck lie within this many metres of the median of their own neighbours.
MAX_SPECK_NEIGHBOUR_RESIDUAL = 0.08
#: That holds for at least this many of the 5 by 5 cells around it.
MIN_SMOOTH_SPECK_NEIGHBOURS = 18
#: Whether a cell is a speck therefore depends on the cells up to this many away.
SPECK_REACH = 3

#: A pit of outliers is more than this many metres deep.
MIN_OUTLIER_PIT_DEPTH = 1.5
#: It has at most this radius in metres.
MAX_OUTLIER_PIT_RADIUS = 3.0
#: It covers less than this many m².
MAX_OUTLIER_PIT_AREA = 60.0
#: The lowest point of its rim is more than this many metres higher.
MIN_OUTLIER_RIM_HEIGHT = 0.5
#: The surroundings of a pit are this many cells, or this many blocks, along each side.
OUTLIER_WINDOW_SIZE = 7
#: Such a block is this many metres wide.
OUTLIER_BLOCK_WIDTH = 4.0
#: A pit is not alone if this many of the other blocks around it reach as deep.
MIN_COMPANION_PITS = 5


def without_specks(z: Floats) -> Floats:
    """Empty the lone cells that lie under a smooth surface, before they pass for the lowest."""
    surface = replace_empty(z, FAR_HEIGHT)
    depth = cv2.medianBlur(surface, 3) - surface
    is_smooth = (np.abs(depth) < MAX_SPECK_NEIGHBOUR_RESIDUAL) & (surface < FAR_HEIGHT)
    smooth_cells = cv2.boxFilter(is_smooth.view(np.uint8), -1, (5, 5), normalize=False)
    is_speck = (depth > MAX_SMOOTH_CELL_RESIDUAL) & (smooth_cells >= MIN_SMOOTH_SPECK_NEIGHBOURS)
    return np.where(is_speck, np.float32(np.nan), z)


def low_outliers(z: Floats, cell: float) -> Mask:
    """Return the coarse cells that lie too low to be ground.

    The ground that shows through a wood is a scatter of pits as well. It differs in that the
    surface around it is rough, and that other pits nearby are as deep.
    """
    surface = z.take(nearest_cells(~np.isnan(z)))
    element = square(in_cells(MAX_OUTLIER_PIT_RADIUS, cell))
    closed = cv2.morphologyEx(surface, cv2.MORPH_CLOSE, element)
    is_pit = closed - surface > MIN_OUTLIER_PIT_DEPTH
    if not is_pit.any():
        return is_pit

    count, pits = cv2.connectedComponents(is_pit.view(np.uint8))
    is_small = np.bincount(pits.ravel()) * cell**2 < MAX_OUTLIER_PIT_AREA
    # The trench between a house and the slope behind it is open at its ends, and so is no pit.
    lowest_beside = cv2.erode(np.where(is_pit, FAR_HEIGHT, surface), square(1))
    rim_heights = np.full(count, FAR_HEIGHT)
    np.minimum.at(rim_heights, pits[is_pit], lowest_beside[is_pit])
    is_pit &= is_small[pits] & (surface < rim_heights[pits] - MIN_OUTLIER_RIM_HEIGHT)
    return is_pit & (_is_amid_smooth_cells(surface) | _is_alone(z, cell))


def _is_amid_smooth_cells(z: Floats) -> Mask:
    """Return the cells around which most of the surface is smooth."""
    is_smooth = np.abs(z - cv2.medianBlur(z, 3)) < MAX_SMOOTH_CELL_RESIDUAL
    window = (OUTLIER_WINDOW_SIZE, OUTLIER_WINDOW_SIZE)
    return cv2.blur(is_smooth.astype(np.float32), window) > 0.5


def _is_alone(z: Floats, cell: float) -> Mask:
    """Return the cells that lie well below all but a few of the blocks around them."""
    size = in_cells(OUTLIER_BLOCK_WIDTH, cell)
    lowest = replace_empty(block_minimum(z, size), FAR_HEIGHT)
    level = ndimage.rank_filter(
        lowest, MIN_COMPANION_PITS, size=OUTLIER_WINDOW_SIZE, mode="constant", cval=FAR_HEIGHT
    )
    level = level.repeat(size, axis=0).repeat(size, axis=1)[: z.shape[0], : z.shape[1]]
    return (z < level - MIN_OUTLIER_PIT_DEPTH) & (level < FAR_HEIGHT)
