"""Tell the end of the data from a gap in it."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import square
from dsmbuild.model import Floats, Grid
from dsmbuild.roof.raster.placement import cell_positions, inside_outline

#: An empty square of this many metres lies beyond the data. No scan shadow or slate roof leaves so
#: wide a square without a single height.
MIN_VOID_WIDTH = 9.0


def uncovered_share(grid: Grid, sides: Floats) -> float:
    """Return the share of the outline with these sides (n, 4) that lies beyond the data.

    Empty cells that reach the edge of the grid are taken to go on beyond it.
    """
    # The square needs an odd width to have a centre.
    width = max(round(MIN_VOID_WIDTH / grid.cell) | 1, 3)
    is_empty = np.isnan(grid.z).view(np.uint8)
    element = square(width // 2)
    centres = cv2.erode(is_empty, element)
    if not np.count_nonzero(centres):
        return 0.0
    void = cv2.dilate(centres, element)
    x, y = cell_positions(grid)
    inside = inside_outline(sides, x, y)
    return float(void[inside].mean()) if inside.any() else 0.0
