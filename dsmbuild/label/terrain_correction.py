"""Correct a terrain that was found in a DSM by the cloud's own lowest points."""

from dataclasses import replace

import cv2
import numpy as np

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.morphology import CROSS, FAR_HEIGHT, replace_empty
from dsmbuild.label.surfaces import heights_at
from dsmbuild.model import Floats, Grid, grown

#: A DSM rides over low plants, so the ground may lie this many metres under its terrain.
UNDERGROWTH = 1.0
#: The ground may lie this many metres above that terrain, which may be of another survey.
OVERSHOOT = 0.3
#: The lowest points are taken on cells with about this many points, within these widths in metres.
CELL_POINTS = 2.0
FINEST_CELL = 0.5
COARSEST_CELL = 0.7
#: Gaps between those cells are filled this many cells inwards.
FILL_REACH = 2


def height_above_ground(points: Floats, height: Floats, density: float) -> Floats:
    """Turn the `height` of points (n, 3) above a found terrain into that above the lowest points.

    The `density` is in points per m². The result for a point depends on those up to 4 m away.
    """
    is_near = (height > -UNDERGROWTH) & (height < OVERSHOOT)
    if not is_near.any():
        return height
    cell = min(max((CELL_POINTS / density) ** 0.5, FINEST_CELL), COARSEST_CELL)
    x, y = points[is_near, :2].T
    grid = Grid.empty(grown((x.min(), y.min(), x.max(), y.max()), (FILL_REACH + 4) * cell), cell)
    lowest = np.full(grid.z.shape, FAR_HEIGHT)
    rows = np.floor(-y / cell).astype(int) - grid.row
    cols = np.floor(x / cell).astype(int) - grid.col
    np.minimum.at(lowest, (rows, cols), height[is_near].astype(np.float32))

    # An opening takes off the cells in which only a plant was hit.
    lowest = fill_gaps(lowest, reach=FILL_REACH)
    is_empty = np.isnan(lowest)
    eroded = np.where(is_empty, -FAR_HEIGHT, cv2.erode(replace_empty(lowest, FAR_HEIGHT), CROSS))
    opened = np.where(is_empty, lowest, cv2.dilate(eroded, CROSS))
    return height - np.nan_to_num(heights_at(replace(grid, z=opened), points))
