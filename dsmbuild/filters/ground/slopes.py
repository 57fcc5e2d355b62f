"""Measure the mean slope of the ground around each coarse cell."""

from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.filters.morphology import with_empty_rim
from dsmbuild.model import Floats, Mask

#: Ground rises at most this many metres per metre from one cell to the next.
MAX_GROUND_SLOPE = 0.8
#: The gradient of the ground is a Gaussian mean with this standard deviation in metres.
GROUND_GRADIENT_SIGMA = 12.0
#: Only cells at which the slope changes by less than this many metres per metre count towards it.
MAX_GROUND_BEND = 0.3
#: The steepness of the ground is a Gaussian mean with this standard deviation in metres.
GROUND_STEEPNESS_SIGMA = 6.0
#: Only cells that rise less than this many metres per metre count towards it.
MAX_BANK_SLOPE = 1.2
#: Both means fade to 0 where less than this share of the cells counts.
MIN_SLOPE_SUPPORT = 0.01


class GridRise(NamedTuple):
    """The rise in metres from each row to the next, and from each column to the next."""

    per_row: Floats
    per_col: Floats


def ground_gradient(z: Floats, ground: Mask, cell: float) -> GridRise:
    """Return the mean rise of the `ground` around each cell, as two arrays of the shape of `z`."""
    heights = with_empty_rim(np.where(ground, z, np.float32(np.nan)))

    def mean_rise(before: Floats, after: Floats) -> Floats:
        rise = (after - before) / 2
        is_straight = np.abs(before + after - 2 * z) < MAX_GROUND_BEND * cell
        counted = ground & is_straight & (np.abs(rise) < MAX_GROUND_SLOPE * cell)
        return _local_mean(rise, counted, GROUND_GRADIENT_SIGMA / cell)

    return GridRise(
        per_row=mean_rise(heights[:-2, 1:-1], heights[2:, 1:-1]),
        per_col=mean_rise(heights[1:-1, :-2], heights[1:-1, 2:]),
    )


def ground_steepness(z: Floats, ground: Mask, cell: float) -> Floats:
    """Return the mean rise per metre of the `ground` around each cell, in whichever direction."""
    per_row, per_col = np.gradient(np.where(ground, z, np.float32(np.nan)))
    slope = np.fmax(np.abs(per_row), np.abs(per_col)) / cell
    return _local_mean(slope, slope < MAX_BANK_SLOPE, GROUND_STEEPNESS_SIGMA / cell)


def _local_mean(values: Floats, counted: Mask, sigma: float) -> Floats:
    """Return the Gaussian mean of the counted values, which fades to 0 where there are few."""
    total = cv2.GaussianBlur(np.where(counted, values, np.float32(0)), (0, 0), sigma)
    share = cv2.GaussianBlur(counted.astype(np.float32), (0, 0), sigma)
    return total / (share + MIN_SLOPE_SUPPORT)
