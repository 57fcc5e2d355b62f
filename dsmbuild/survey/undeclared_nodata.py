"""Detect undeclared nodata values.

GDAL's tools fill empty cells with 0, which elsewhere is a true height: that of all the ground in a
normalised DSM. So such a value is judged for each building, by the heights around it. It is nodata
if no other height comes near it, and if the true ground shows beside the building.
"""

import numpy as np
import shapely

from dsmbuild.model import Cloud, expand_bounds
from dsmbuild.roof.raster.placement import cell_positions
from dsmbuild.survey.measurements import Origin, bounds_on_map
from dsmbuild.survey.observation import GROUND_CONTEXT
from dsmbuild.survey.survey import MaskedHeights, Survey

#: The values with which rasters are commonly filled.
COMMON_FILL_VALUES = (0.0, -1.0)
#: Next to no height lies within this many metres above a fill value, in a DSM and in a DTM.
MIN_DSM_FILL_GAP = 10.0
MIN_DTM_FILL_GAP = 1.0
#: Up to this many metres above the value, what seems to be ground may be the neighbours' roofs.
AMBIGUOUS_FILL_GAP = 100.0
#: In that case there must be this many times as much of that ground as there is of the value.
AMBIGUOUS_GROUND_RATIO = 4
#: The true ground is looked for in a ring of this many metres around the outline.
FILL_RING_WIDTH = 4.0
#: The cells within this many metres above the lowest of that ring are ground too.
FILL_RING_TOLERANCE = 1.5


def mask_undeclared_nodata(
    survey: Survey, outline: shapely.Geometry, origin: Origin, floor: float
) -> Survey | None:
    """Return the survey without the value that gave this floor, unless that is a true height."""
    if floor not in COMMON_FILL_VALUES:
        return None
    heights = survey.terrain or survey
    grid = heights.window(expand_bounds(bounds_on_map(outline.bounds, origin), GROUND_CONTEXT))
    if isinstance(grid, Cloud):
        return None
    is_higher = grid.z > floor
    if not is_higher.any():
        return None
    gap = np.percentile(grid.z[is_higher], 1) - floor
    if gap < (MIN_DTM_FILL_GAP if survey.terrain else MIN_DSM_FILL_GAP):
        return None

    x, y = cell_positions(grid.relative_to(*origin))
    is_inside = shapely.contains_xy(outline, x, y)
    is_near = shapely.contains_xy(outline.buffer(max(FILL_RING_WIDTH, 2 * grid.cell)), x, y)
    ring = grid.z[is_near & ~is_inside]
    top_of_ground = ring[ring > floor].min(initial=np.inf) + FILL_RING_TOLERANCE
    ground_count = np.count_nonzero((ring > floor) & (ring < top_of_ground))
    ratio = 1 if survey.terrain or gap > AMBIGUOUS_FILL_GAP else AMBIGUOUS_GROUND_RATIO
    if ground_count <= ratio * np.count_nonzero(ring == floor):
        return None
    if survey.terrain:
        return survey.with_terrain(MaskedHeights(heights, floor))

    # If the roof does not rise above the supposed ground, that ground is a neighbour's roof.
    roof = grid.z[is_inside & is_higher]
    if len(roof) and np.median(roof) <= top_of_ground:
        return None
    return survey.above(floor)
