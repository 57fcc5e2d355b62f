"""Find the low outliers: multipath returns of lidar, and blunders of image matching.

The ground filter trusts the lowest heights, so it must not see any that lie under the ground. A
speck is one low cell of the raster itself, and a pit is a small group of low coarse cells.
"""

import cv2
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import FAR_HEIGHT, block_minimum, in_cells, replace_empty, square
from dsmbuild.model import Floats, Ints, Mask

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
    # These arrays are large, so they are changed in place.
    depth = cv2.medianBlur(surface, 3)
    depth -= surface
    is_speck = depth > MAX_SMOOTH_CELL_RESIDUAL
    is_smooth = np.abs(depth, out=depth) < MAX_SPECK_NEIGHBOUR_RESIDUAL
    is_empty = surface == FAR_HEIGHT
    is_smooth &= ~is_empty
    smooth_cells = cv2.boxFilter(is_smooth.view(np.uint8), -1, (5, 5), normalize=False)
    is_speck &= smooth_cells >= MIN_SMOOTH_SPECK_NEIGHBOURS
    surface[is_speck | is_empty] = np.nan
    return surface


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
    is_pit &= is_small.take(pits) & (surface < rim_heights.take(pits) - MIN_OUTLIER_RIM_HEIGHT)
    if not is_pit.any():
        return is_pit
    is_outlier = is_pit & _is_amid_smooth_cells(surface)
    rows, cols = np.nonzero(is_pit)
    is_outlier[rows, cols] |= _is_alone(z, rows, cols, cell)
    return is_outlier


def _is_amid_smooth_cells(z: Floats) -> Mask:
    """Return the cells around which most of the surface is smooth."""
    is_smooth = np.abs(z - cv2.medianBlur(z, 3)) < MAX_SMOOTH_CELL_RESIDUAL
    window = (OUTLIER_WINDOW_SIZE, OUTLIER_WINDOW_SIZE)
    return cv2.blur(is_smooth.astype(np.float32), window) > 0.5


def _is_alone(z: Floats, rows: Ints, cols: Ints, cell: float) -> Mask:
    """Return whether each of some cells lies well below all but a few of the blocks around it."""
    size = in_cells(OUTLIER_BLOCK_WIDTH, cell)
    rim = OUTLIER_WINDOW_SIZE // 2
    lowest = replace_empty(block_minimum(z, size), FAR_HEIGHT)
    lowest = cv2.copyMakeBorder(
        lowest, rim, rim, rim, rim, cv2.BORDER_CONSTANT, value=(float(FAR_HEIGHT),)
    )
    windows = sliding_window_view(lowest, (OUTLIER_WINDOW_SIZE, OUTLIER_WINDOW_SIZE))
    around = windows[rows // size, cols // size].reshape(len(rows), -1)
    level = np.sort(around)[:, MIN_COMPANION_PITS]
    return (z[rows, cols] < level - MIN_OUTLIER_PIT_DEPTH) & (level < FAR_HEIGHT)
