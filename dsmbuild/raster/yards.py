"""Tell open ground inside an outline from ground that shows along its edge, or through glass."""

import cv2
import numpy as np

from dsmbuild.model import Mask
from dsmbuild.raster.placement import Placement

NARROWEST = 1.5  # m, and at least three cells: a narrower strip is an outline that is off
SMALLEST = 4.0  # m²
GLASS = 0.15  # of the inner cells: with this much scattered ground the roof is glass


def yards(low: Mask, roof: Mask, place: Placement, cell: float) -> Mask:
    """The patches of `low` cells that are wide and large enough to be a yard. `roof` cells are measured and high."""
    if np.count_nonzero(low) * cell**2 < SMALLEST / 2:
        return np.zeros(low.shape, bool)
    size = max(round(NARROWEST / cell), 3)
    near_low = cv2.dilate(low.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    square, open_air = np.ones((size, size), np.uint8), (near_low & ~roof & place.inside).astype(np.uint8)
    wide = cv2.dilate(cv2.erode(open_air, square, anchor=(0, 0)), square, anchor=(size - 1, size - 1))
    count, patches = cv2.connectedComponents(wide, connectivity=4)
    large = np.bincount(patches[low], minlength=count) * cell**2 >= SMALLEST
    yard = (wide > 0) & large[patches]
    # What is left of a patch in the corners of the outline belongs to it.
    yard |= (cv2.dilate(yard.astype(np.uint8), square) > 0) & low
    inner = place.depth > 1.5
    scattered = np.count_nonzero(low & ~yard & inner)
    return yard & (scattered < GLASS * max(int(inner.sum()), 20))
