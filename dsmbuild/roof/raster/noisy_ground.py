"""Tell a low building from ground whose noise is as high as one."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import in_cells, square
from dsmbuild.model import Grid
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.placement import CellPlacement

#: The terrain follows the dips of the noise, so open ground may be this many times the noise above it.
HIGHEST_GROUND = 7.0
#: A building is this many times the noise higher than the lowest quarter of its surroundings.
LEAST_CONTRAST = 4.0
#: Those reach this many metres beyond the outline.
SURROUNDINGS = 4.0
#: This share of the heights in an outline is lower than the height that stands for it.
QUANTILE = 0.6


def is_noisy_ground(grid: Grid, place: CellPlacement, ground: LocalGround, noise: float) -> bool:
    """Return whether the heights in an outline are low, and much like those around it."""
    heights = grid.z - ground.under(grid, place.x, place.y)
    is_measured = ~np.isnan(heights)
    is_near = cv2.dilate(
        place.inside.view(np.uint8), square(in_cells(SURROUNDINGS, grid.cell))
    ).view(bool)
    inside = heights[place.inside & is_measured]
    around = heights[is_near & ~place.inside & is_measured]
    if not len(inside) or not len(around) or inside.max() > 2 * HIGHEST_GROUND * noise:
        return False
    height = np.quantile(inside, QUANTILE)
    return bool(
        height < HIGHEST_GROUND * noise
        and height - np.quantile(around, 0.25) < LEAST_CONTRAST * noise
    )
