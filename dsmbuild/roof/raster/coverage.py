"""Tell the end of the data from a gap in it."""

import cv2
import numpy as np

from dsmbuild.model import Floats, Grid
from dsmbuild.roof.raster.placement import cell_positions, inside_outline

VOID = 9.0  # m: no scan shadow or slate roof leaves a square this wide without a single height


def uncovered_share(grid: Grid, sides: Floats) -> float:
    """The share of an outline that lies in a void. One that reaches the window's edge is taken to go on there."""
    size = max(round(VOID / grid.cell) | 1, 3)
    void = cv2.morphologyEx(
        np.isnan(grid.z).view(np.uint8), cv2.MORPH_OPEN, np.ones((size, size), np.uint8)
    )
    if not np.count_nonzero(void):
        return 0.0
    inside = inside_outline(sides, *cell_positions(grid))
    return float(void[inside].mean()) if inside.any() else 0.0
