"""Correct a terrain that was found in a DSM by the cloud's own lowest points."""

from dataclasses import replace

import cv2
import numpy as np

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.morphology import CROSS, FAR_HEIGHT, replace_empty
from dsmbuild.label.surfaces import heights_at
from dsmbuild.model import Floats, Grid, expand_bounds

#: A DSM rides over low plants, so the ground may lie this many metres under its terrain.
MAX_UNDERGROWTH_HEIGHT = 1.0
#: The ground may lie this many metres above that terrain, which may be of another survey.
MAX_GROUND_ABOVE_TERRAIN = 0.3
#: The lowest points are taken on cells with about this many points.
CORRECTION_POINTS_PER_CELL = 2.0
#: The width of those cells stays in this range of metres.
CORRECTION_CELL_RANGE = (0.5, 0.7)
#: Gaps between those cells are filled this many cells inwards.
CORRECTION_FILL_REACH = 2


def height_above_ground(points: Floats, height: Floats, density: float) -> Floats:
    """Turn the `height` of points (n, 3) above a found terrain into that above the lowest points.

    The `density` is in points per m². The result for a point depends on those up to 4 m away.
    """
    is_near = (height > -MAX_UNDERGROWTH_HEIGHT) & (height < MAX_GROUND_ABOVE_TERRAIN)
    if not is_near.any():
        return height
    cell = float(np.clip((CORRECTION_POINTS_PER_CELL / density) ** 0.5, *CORRECTION_CELL_RANGE))
    x, y = points[is_near, :2].T
    bounds = x.min(), y.min(), x.max(), y.max()
    grid = Grid.empty(expand_bounds(bounds, (CORRECTION_FILL_REACH + 4) * cell), cell)
    lowest = np.full(grid.z.shape, FAR_HEIGHT)
    rows = np.floor(-y / cell).astype(int) - grid.row
    cols = np.floor(x / cell).astype(int) - grid.col
    np.minimum.at(lowest, (rows, cols), height[is_near].astype(np.float32))
    lowest = fill_gaps(lowest, reach=CORRECTION_FILL_REACH)

    # An opening takes off the cells in which only a plant was hit.
    is_empty = np.isnan(lowest)
    eroded = np.where(is_empty, -FAR_HEIGHT, cv2.erode(replace_empty(lowest, FAR_HEIGHT), CROSS))
    opened = np.where(is_empty, lowest, cv2.dilate(eroded, CROSS))
    return height - np.nan_to_num(heights_at(replace(grid, z=opened), points))
