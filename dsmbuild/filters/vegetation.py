"""Find vegetation by its texture.

In a crown, cell after cell is a peak or a pit. A step or a slope only rises.
"""

import cv2
import numpy as np

from dsmbuild.filters.morphology import disc, with_empty_rim
from dsmbuild.model import Floats

#: Peaks and pits are counted within this many metres of a cell, and within at least two cells.
TEXTURE_RADIUS = 1.5
#: A peak or a pit stands out from both of its neighbours by this share of a cell's width.
MIN_PEAK_SLOPE = 0.4
#: Amid gaps a cell counts as measured in at least this many of the four directions, so that a lone
#: peak does not make a crown.
MIN_MEASURED_DIRECTIONS = 1.2
#: Peaks and pits are looked for along these steps in rows and columns.
PEAK_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


def texture_radius(cell: float) -> int:
    """Return the radius in cells over which texture is measured."""
    return max(round(TEXTURE_RADIUS / cell), 2)


def spikiness(z: Floats, cell: float) -> Floats:
    """Return the share of peaks and pits around each cell, from 0 to 1.

    The heights should be smoothed, or a noisy roof looks like a crown. Empty cells do not count.
    """
    rows, cols = z.shape
    padded = with_empty_rim(z)
    extremes = np.zeros(z.shape, np.uint8)
    directions = np.zeros(z.shape, np.uint8)
    for down, across in PEAK_DIRECTIONS:
        ahead = padded[1 + down :, 1 + across :][:rows, :cols] - z
        behind = padded[1 - down :, 1 - across :][:rows, :cols] - z
        lower = np.minimum(ahead, behind)
        higher = np.maximum(ahead, behind)
        directions += ~np.isnan(lower)
        is_pit = lower > MIN_PEAK_SLOPE * cell
        is_peak = higher < -MIN_PEAK_SLOPE * cell
        extremes += is_pit | is_peak
    return local_share(extremes, directions, texture_radius(cell), least=MIN_MEASURED_DIRECTIONS)


def local_share(part: np.ndarray, whole: np.ndarray, radius: int, *, least: float) -> Floats:
    """Return the sum of `part` over the sum of `whole` within `radius` cells of each cell.

    Both hold small counts as bytes. The mean of `whole` is taken to be `least` where it is lower.
    """
    window = disc(radius)
    part_sum = cv2.filter2D(part, cv2.CV_16S, window)
    whole_sum = cv2.filter2D(whole, cv2.CV_16S, window)
    return part_sum / np.maximum(whole_sum, np.float32(least * np.count_nonzero(window)))
