"""Find the roofs that stand alone amid empty cells, such as that of a house in the water."""

import cv2
import numpy as np

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.ground.walls import HALL_HEIGHT, LAND_AREA, WALLED_RATIO
from dsmbuild.filters.morphology import dilate_mask, in_cells, square
from dsmbuild.model import Floats, Mask

#: An island is compared with the ground across gaps that are between these widths in metres.
NARROWEST_GAP = 8.0
WIDEST_GAP = 60.0
#: That ground may lie lower by this many metres per metre of gap, without a wall between the two.
SHORE_SLOPE = 0.05


def island_roofs(z: Floats, ground: Mask, measured: Mask, cell: float) -> Mask:
    """Return the small islands of measured cells whose `ground` is a storey above that around."""
    joined = dilate_mask(measured, square(in_cells(NARROWEST_GAP / 2, cell)))
    count, islands, statistics, _ = cv2.connectedComponentsWithStats(joined.view(np.uint8))
    is_small = statistics[:, cv2.CC_STAT_AREA] * cell**2 < LAND_AREA
    if count <= 2 or not is_small[1:].any() or not ground.any():
        return np.zeros_like(ground)

    # Where the nearest ground changes from one island to another, two shores face each other.
    nearest = nearest_cells(ground)
    first = np.concatenate([nearest[:-1].ravel(), nearest[:, :-1].ravel()])
    second = np.concatenate([nearest[1:].ravel(), nearest[:, 1:].ravel()])
    is_across = islands.take(first) != islands.take(second)
    shore = np.concatenate([first[is_across], second[is_across]])
    opposite = np.concatenate([second[is_across], first[is_across]])

    offsets = np.subtract(np.divmod(shore, z.shape[1]), np.divmod(opposite, z.shape[1]))
    gap = np.hypot(*offsets) * cell
    is_wall = z.take(shore) - z.take(opposite) > HALL_HEIGHT + SHORE_SLOPE * gap
    walled = np.bincount(islands.take(shore), is_wall & (gap <= WIDEST_GAP), count)
    level = np.bincount(islands.take(shore), ~is_wall & (gap <= WIDEST_GAP), count)
    return (is_small & (walled > WALLED_RATIO * level)).take(islands)
