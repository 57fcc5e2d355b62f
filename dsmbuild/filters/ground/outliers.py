"""Find the heights that lie under the ground: multipath returns, and blunders of image matching."""

import cv2
import numpy as np
from scipy import ndimage

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.morphology import FAR_HEIGHT, block_minimum, in_cells, replace_empty, square
from dsmbuild.model import Floats, Mask

#: A pit is at least this many metres deep, has at most this radius and covers at most this area.
PIT_DEPTH = 1.5
PIT_RADIUS = 3.0
PIT_AREA = 60.0
#: The lowest point of its rim is at least this many metres higher.
RIM_HEIGHT = 0.5
#: A cell is smooth if it lies within this many metres of the median of its neighbours.
SMOOTH_RESIDUAL = 0.15
#: Around a speck, this many of 25 cells lie within this many metres of that median.
SPECK_SURROUNDINGS = 18
SPECK_RESIDUAL = 0.08
#: So a speck depends on the cells up to this many away.
SPECK_REACH = 3
#: The surroundings of a pit are this many cells, or this many blocks, along each side.
SURROUNDINGS = 7
#: A pit is not alone if this many of the blocks around it reach as deep. A block is this wide in m.
COMPANIONS = 5
BLOCK_WIDTH = 4.0


def without_specks(z: Floats) -> Floats:
    """Empty the lone cells that lie under a smooth surface, before they pass for the lowest."""
    surface = replace_empty(z, FAR_HEIGHT)
    depth = cv2.medianBlur(surface, 3) - surface
    is_smooth = (np.abs(depth) < SPECK_RESIDUAL) & (surface < FAR_HEIGHT)
    smooth_cells = cv2.boxFilter(is_smooth.view(np.uint8), -1, (5, 5), normalize=False)
    is_speck = (depth > SMOOTH_RESIDUAL) & (smooth_cells >= SPECK_SURROUNDINGS)
    return np.where(is_speck, np.float32(np.nan), z)


def low_outliers(z: Floats, cell: float) -> Mask:
    """Return the cells that lie too low to be ground.

    The ground that shows through a wood is a scatter of pits as well. It differs in that the
    surface around it is rough, and that other pits nearby are as deep.
    """
    surface = z.take(nearest_cells(~np.isnan(z)))
    closed = cv2.morphologyEx(surface, cv2.MORPH_CLOSE, square(in_cells(PIT_RADIUS, cell)))
    is_pit = closed - surface > PIT_DEPTH
    if not is_pit.any():
        return is_pit
    _, pits = cv2.connectedComponents(is_pit.view(np.uint8))
    is_small = np.bincount(pits.ravel()) * cell**2 < PIT_AREA
    # The trench between a house and the slope behind it is open at its ends, and so is no pit.
    beside = cv2.erode(np.where(is_pit, FAR_HEIGHT, surface), square(1))
    rims = np.full(len(is_small), FAR_HEIGHT)
    np.minimum.at(rims, pits[is_pit], beside[is_pit])
    is_pit &= is_small.take(pits) & (surface < rims.take(pits) - RIM_HEIGHT)
    return is_pit & (_is_amid_smooth_cells(surface) | _is_alone(z, cell))


def _is_amid_smooth_cells(z: Floats) -> Mask:
    is_smooth = np.abs(z - cv2.medianBlur(z, 3)) < SMOOTH_RESIDUAL
    return cv2.blur(is_smooth.astype(np.float32), (SURROUNDINGS, SURROUNDINGS)) > 0.5


def _is_alone(z: Floats, cell: float) -> Mask:
    size = in_cells(BLOCK_WIDTH, cell)
    lowest = replace_empty(block_minimum(z, size), FAR_HEIGHT)
    level = ndimage.rank_filter(
        lowest, COMPANIONS, size=SURROUNDINGS, mode="constant", cval=FAR_HEIGHT
    )
    level = level.repeat(size, axis=0).repeat(size, axis=1)[: z.shape[0], : z.shape[1]]
    return (z < level - PIT_DEPTH) & (level < FAR_HEIGHT)
