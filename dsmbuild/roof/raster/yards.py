"""Tell open ground inside an outline from ground that shows along its edge, or through glass."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import CROSS, dilate_mask
from dsmbuild.model import Floats, Mask
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import plane_areas

NARROWEST = 1.5  # m, and at least three cells: a narrower strip is an outline that is off
SMALLEST = 4.0  # m²
GLASS = 0.15  # of the inner cells: with this much scattered ground the roof is glass

#: With this share and this many m² of open ground, an outline may be that of an underground garage.
OPEN_SHARE = 0.25
OPEN_AREA = 25.0
#: An object is a row of cars if less than this share of it is higher than this many metres.
TALL_SHARE = 0.15
HEADROOM = 2.0
#: A crown has more than this spikiness on average, and less than this share of it lies in planes.
CROWN_SPIKINESS = 0.2
PLANAR_SHARE = 0.5


def yards(low: Mask, roof: Mask, place: CellPlacement, cell: float) -> Mask:
    """The patches of `low` cells that are wide and large enough to be a yard. `roof` cells are measured and high."""
    yard = wide_ground(low, roof, place, cell)
    inner = place.depth > 1.5
    scattered = np.count_nonzero(low & ~yard & inner)
    return yard & (scattered < GLASS * max(int(inner.sum()), 20))


def wide_ground(low: Mask, roof: Mask, place: CellPlacement, cell: float) -> Mask:
    """As `yards`, whether or not the roof may be glass."""
    if np.count_nonzero(low) * cell**2 < SMALLEST / 2:
        return np.zeros(low.shape, bool)
    size = max(round(NARROWEST / cell), 3)
    near_low = cv2.dilate(low.astype(np.uint8), np.ones((3, 3), np.uint8)) > 0
    square, open_air = (
        np.ones((size, size), np.uint8),
        (near_low & ~roof & place.inside).astype(np.uint8),
    )
    wide = cv2.dilate(
        cv2.erode(open_air, square, anchor=(0, 0)), square, anchor=(size - 1, size - 1)
    )
    count, patches = cv2.connectedComponents(wide, connectivity=4)
    large = np.bincount(patches[low], minlength=count) * cell**2 >= SMALLEST
    yard = (wide > 0) & large[patches]
    # What is left of a patch in the corners of the outline belongs to it.
    return yard | ((cv2.dilate(yard.astype(np.uint8), square) > 0) & low)


def deep_patches(cells: Mask, inside: Mask, depth: float) -> Mask:
    """Return the patches of some cells that reach this many cells into an outline, or its middle."""
    depths = cv2.distanceTransform(inside.view(np.uint8), cv2.DIST_L2, 5)
    count, patches = cv2.connectedComponents(cells.view(np.uint8))
    is_deep = cells & (depths >= min(depth, 0.8 * depths.max()))
    return (np.bincount(patches[is_deep], minlength=count) > 0).take(patches)


def clutter(
    z: Floats, spikiness: Floats, above_ground: Floats, low: Mask, place: CellPlacement, cell: float
) -> Mask:
    """Return the parked cars and the trees in an outline that is largely open ground.

    Such an outline is that of an underground garage. Cars are too low to stand under, and a crown
    is spiky and has few planes.
    """
    standing = place.inside & ~np.isnan(z) & ~low
    least_open = max(OPEN_SHARE * np.count_nonzero(place.inside), OPEN_AREA / cell**2)
    if np.count_nonzero(low) < least_open / 2:
        return np.zeros_like(low)
    if np.count_nonzero(wide_ground(low, standing, place, cell)) < least_open:
        return np.zeros_like(low)
    count, objects = cv2.connectedComponents((place.inside & ~low).view(np.uint8))
    cells = np.bincount(objects[standing], minlength=count).clip(1)

    def mean(values: np.ndarray) -> Floats:
        return np.bincount(objects[standing], values[standing], count) / cells

    is_planar = plane_areas(np.where(standing, z, np.float32(np.nan)), place, cell, standing) > 0
    is_car = mean(above_ground > HEADROOM) < TALL_SHARE
    is_tree = (mean(spikiness) > CROWN_SPIKINESS) & (mean(is_planar) < PLANAR_SHARE)
    # The roof of a house may be as rough as a crown, but its walls follow the outline.
    is_free = mean(dilate_mask(low, CROSS)) > mean(dilate_mask(~place.inside, CROSS))
    return standing & (is_car | (is_tree & is_free)).take(objects)
