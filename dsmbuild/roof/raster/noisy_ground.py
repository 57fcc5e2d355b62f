"""Tell a low building from ground whose noise is as high as one."""

import numpy as np

from dsmbuild.filters.morphology import dilate_mask, in_cells, square
from dsmbuild.model import Grid
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.placement import CellPlacement

#: Open ground may be this many times the noise above the terrain, which follows the noise's dips.
MAX_NOISY_GROUND_FACTOR = 7.0
#: A building is this many times the noise higher than its surroundings.
MIN_BUILDING_CONTRAST_FACTOR = 4.0
#: The surroundings reach this many metres beyond the outline.
CONTRAST_RIM_WIDTH = 4.0
#: This quantile of the heights in an outline stands for it.
CONTRAST_INSIDE_QUANTILE = 0.6
#: This quantile of the heights around an outline stands for its surroundings.
CONTRAST_RIM_QUANTILE = 0.25


def is_noisy_ground(grid: Grid, place: CellPlacement, ground: LocalGround, noise: float) -> bool:
    """Return whether the heights in an outline are low, and much like those around it.

    `noise` is the standard deviation of the sensor's heights in metres.
    """
    heights = grid.z - ground.under(grid, place.x, place.y)
    is_measured = ~np.isnan(heights)
    inside = heights[place.inside & is_measured]
    highest_ground = MAX_NOISY_GROUND_FACTOR * noise
    if not len(inside) or inside.max() > 2 * highest_ground:
        return False

    is_near = dilate_mask(place.inside, square(in_cells(CONTRAST_RIM_WIDTH, grid.cell)))
    around = heights[is_near & ~place.inside & is_measured]
    if not len(around):
        return False
    height = np.quantile(inside, CONTRAST_INSIDE_QUANTILE)
    contrast = height - np.quantile(around, CONTRAST_RIM_QUANTILE)
    return bool(height < highest_ground and contrast < MIN_BUILDING_CONTRAST_FACTOR * noise)
