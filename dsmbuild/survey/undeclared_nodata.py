"""Values that a raster gives where it has no height, without saying so.

GDAL's tools fill with 0, which elsewhere is a true height: that of all the ground in a normalised DSM. So it is
judged for each building, by what lies around it.
"""

import numpy as np
import shapely

from dsmbuild.model import Cloud, grown
from dsmbuild.roof.raster.placement import cell_positions
from dsmbuild.survey.observation import GROUND_CONTEXT, Origin, bounds_on_map
from dsmbuild.survey.survey import MaskedHeights, Survey

FILLS = (0.0, -1.0)
SURFACE_GAP, TERRAIN_GAP = (
    10.0,
    1.0,
)  # m above a fill value within which there is next to no other height
PLAIN_GAP, ODDS = (
    100.0,
    4,
)  # with a smaller gap, it takes this much more ground than fill: it may be neighbours' roofs
RING = 4.0  # m around the outline
LEVEL = 1.5  # m above the lowest cells of that ring within which the others are ground too
DEEPEST = 15.0  # m under a building's floor: a lower cell is no height


def without_fill(
    survey: Survey, outline: shapely.Geometry, origin: Origin, floor: float
) -> Survey | None:
    """The survey without the value that gave this floor, if that is a fill value. The true ground is then higher."""
    if floor not in FILLS:
        return None
    source = survey.terrain or survey
    grid = source.window(grown(bounds_on_map(outline.bounds, origin), GROUND_CONTEXT))
    if isinstance(grid, Cloud) or not len(others := grid.z[grid.z > floor]):
        return None
    if (gap := np.percentile(others, 1) - floor) < (TERRAIN_GAP if survey.terrain else SURFACE_GAP):
        return None
    x, y = cell_positions(grid.relative_to(*origin))
    inside, near = (
        shapely.contains_xy(area, x, y)
        for area in (outline, outline.buffer(max(RING, 2 * grid.cell)))
    )
    ring, roof = grid.z[near & ~inside], grid.z[inside & (grid.z > floor)]
    lowest = ring[ring > floor].min(initial=np.inf)
    odds = 1 if survey.terrain or gap > PLAIN_GAP else ODDS
    if np.count_nonzero((ring > floor) & (ring < lowest + LEVEL)) <= odds * np.count_nonzero(
        ring == floor
    ):
        return None
    if survey.terrain:
        return survey.with_terrain(MaskedHeights(source, floor))
    if len(roof) and np.median(roof) <= lowest + LEVEL:
        return None
    return survey.above(floor)
