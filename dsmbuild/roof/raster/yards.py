"""Tell open ground inside an outline from ground that shows along its edge, or through glass.

A yard is a patch of low cells that is both wide and large. A narrow strip only shows that the
outline is a little off, and ground that is scattered all over a roof was seen through glass.
"""

import cv2
import numpy as np

from dsmbuild.filters.morphology import CROSS, dilate_mask, square
from dsmbuild.model import Floats, Mask
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import plane_areas

#: A yard is at least this many metres wide. A narrower strip is an outline that is off.
MIN_RASTER_YARD_WIDTH = 1.5
#: A yard is also at least this many cells wide.
MIN_RASTER_YARD_CELLS = 3
#: A yard has at least this many m² of low cells.
MIN_RASTER_YARD_AREA = 4.0
#: A yard that reaches this share of the outline's greatest depth has reached its middle.
OUTLINE_MIDDLE_DEPTH_SHARE = 0.8

#: A roof is glass if this share of its inner cells show scattered ground.
MIN_GLASS_GROUND_SHARE = 0.15
#: The inner cells lie more than this many cells from the outline.
MIN_INNER_DEPTH_CELLS = 1.5
#: A roof counts as having at least this many inner cells, so that one low cell makes no glass.
MIN_INNER_CELLS = 20

#: With this share of open ground, an outline may be that of an underground garage.
MIN_GARAGE_OPEN_SHARE = 0.25
#: Such an outline also has this many m² of open ground.
MIN_GARAGE_OPEN_AREA = 25.0
#: A car is no higher than this many metres, and a roof that one can stand under is.
MAX_CAR_HEIGHT = 2.0
#: An object is a row of cars if less than this share of it is higher than that.
MAX_CAR_TALL_SHARE = 0.15
#: A tree on a garage has more than this spikiness on average.
MIN_GARAGE_TREE_SPIKINESS = 0.2
#: Less than this share of such a tree lies in planes.
MAX_GARAGE_TREE_PLANAR_SHARE = 0.5


def find_yards(low: Mask, roof: Mask, place: CellPlacement, cell: float) -> Mask:
    """Return the cells of the yards in an outline. A glass roof has none.

    `low` marks the cells inside that are too low to be a roof, and `roof` those that are measured
    and high. Both are (rows, cols).
    """
    yards = _wide_ground(low, roof, place, cell)
    if not np.count_nonzero(yards):
        return yards
    inner = place.depth > MIN_INNER_DEPTH_CELLS
    scattered_cells = np.count_nonzero(low & ~yards & inner)
    inner_cells = max(int(inner.sum()), MIN_INNER_CELLS)
    is_glass = scattered_cells >= MIN_GLASS_GROUND_SHARE * inner_cells
    return np.zeros_like(yards) if is_glass else yards


def _wide_ground(low: Mask, roof: Mask, place: CellPlacement, cell: float) -> Mask:
    """Return the patches of low cells that are wide and large enough to be a yard."""
    if np.count_nonzero(low) * cell**2 < MIN_RASTER_YARD_AREA / 2:
        return np.zeros(low.shape, bool)
    # The empty cells and the crowns beside low cells count towards the width.
    open_air = dilate_mask(low, square(1)) & ~roof & place.inside

    # This is an opening. The opposite anchors keep a square of even width from shifting the result.
    width = max(round(MIN_RASTER_YARD_WIDTH / cell), MIN_RASTER_YARD_CELLS)
    element = np.ones((width, width), np.uint8)
    eroded = cv2.erode(open_air.view(np.uint8), element, anchor=(0, 0))
    wide = cv2.dilate(eroded, element, anchor=(width - 1, width - 1))

    count, patches = cv2.connectedComponents(wide, connectivity=4)
    is_large = np.bincount(patches[low], minlength=count) * cell**2 >= MIN_RASTER_YARD_AREA
    yards = (wide > 0) & is_large[patches]
    # What the opening has cut off a patch in the corners of the outline belongs to it.
    return yards | (dilate_mask(yards, element) & low)


def deep_patches(cells: Mask, inside: Mask, depth: float) -> Mask:
    """Return the patches of some cells that reach `depth` cells into an outline, or its middle."""
    depths = cv2.distanceTransform(inside.view(np.uint8), cv2.DIST_L2, 5)
    count, patches = cv2.connectedComponents(cells.view(np.uint8))
    is_deep = cells & (depths >= min(depth, OUTLINE_MIDDLE_DEPTH_SHARE * depths.max()))
    has_deep_cell = np.bincount(patches[is_deep], minlength=count) > 0
    return has_deep_cell[patches]


def find_clutter(
    z: Floats, spikiness: Floats, above_ground: Floats, low: Mask, place: CellPlacement, cell: float
) -> Mask:
    """Return the parked cars and the trees in an outline that is largely open ground.

    Such an outline is that of an underground garage. Cars are too low to stand under, and a crown
    is spiky and has few planes. All arrays are (rows, cols), and `z` holds the smoothed heights.
    """
    min_open_cells = max(
        MIN_GARAGE_OPEN_SHARE * np.count_nonzero(place.inside), MIN_GARAGE_OPEN_AREA / cell**2
    )
    if np.count_nonzero(low) < min_open_cells / 2:
        return np.zeros(low.shape, bool)
    standing = place.inside & ~np.isnan(z) & ~low
    if np.count_nonzero(_wide_ground(low, standing, place, cell)) < min_open_cells:
        return np.zeros_like(low)

    count, objects = cv2.connectedComponents((place.inside & ~low).view(np.uint8))
    sizes = np.bincount(objects[standing], minlength=count).clip(1)

    def mean_by_object(values: np.ndarray) -> Floats:
        return np.bincount(objects[standing], values[standing], count) / sizes

    is_planar = plane_areas(np.where(standing, z, np.float32(np.nan)), place, cell, standing) > 0
    is_car = mean_by_object(above_ground > MAX_CAR_HEIGHT) < MAX_CAR_TALL_SHARE
    is_tree = mean_by_object(spikiness) > MIN_GARAGE_TREE_SPIKINESS
    is_tree &= mean_by_object(is_planar) < MAX_GARAGE_TREE_PLANAR_SHARE
    # The roof of a house may be as rough as a crown, but its walls follow the outline.
    beside_ground = mean_by_object(dilate_mask(low, CROSS))
    beside_outline = mean_by_object(dilate_mask(~place.inside, CROSS))
    is_tree &= beside_ground > beside_outline
    return standing & (is_car | is_tree)[objects]
