"""Measure how level a surface is along its most level direction.

Eaves and ridges are level and straight, so a roof has a direction along which its heights do not
change. A crown has none, however smooth image matching has made it.
"""

import math

import cv2
import numpy as np

from dsmbuild.model import Floats

#: Strips are tried in this many directions over half a turn.
STRIP_DIRECTIONS = 16
#: Anything steeper, such as a wall, counts as a slope of this many metres per metre.
MAX_STRIP_SLOPE = 1.0


def least_slope(z: Floats, cell: float, *, length: float, width: float) -> Floats:
    """Return the mean slope along the most level strip that covers each cell.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres. An empty cell counts as a wall.
    cell : float
        The width of a cell in metres.
    length, width : float
        The size of a strip in metres. The slope is measured along its length.

    Returns
    -------
    (rows, cols) array
        The slope in metres per metre.

    Examples
    --------
    >>> gable = -np.abs(np.arange(-20.0, 20)) * np.ones((40, 1))
    >>> round(float(least_slope(gable, 1, length=10, width=4).max()), 3)
    0.0
    """
    slope_south, slope_east = np.gradient(z.astype(np.float32), cell)
    reach = math.ceil(math.hypot(length, width) / 2 / cell)
    y, x = cell * np.mgrid[-reach : reach + 1, -reach : reach + 1]
    least = np.full(z.shape, MAX_STRIP_SLOPE, np.float32)
    for angle in np.linspace(0, np.pi, STRIP_DIRECTIONS, endpoint=False).tolist():
        cos, sin = math.cos(angle), math.sin(angle)
        along = x * cos + y * sin
        across = y * cos - x * sin
        strip = (np.abs(along) <= length / 2) & (np.abs(across) <= width / 2)
        slopes = np.fmin(np.abs(slope_east * cos + slope_south * sin), MAX_STRIP_SLOPE)
        means = cv2.filter2D(slopes, -1, strip / np.count_nonzero(strip))
        least = np.minimum(least, cv2.erode(means, strip.view(np.uint8)))
    return least
