"""Find the roofs that stand alone amid empty cells, such as that of a house in the water.

The walls of such a house do not show, because the cells beside it have no heights. Each island of
measured cells is therefore compared with the ground on the far side of the gap around it.
"""

import cv2
import numpy as np

from dsmbuild.filters.gaps import nearest_cells
from dsmbuild.filters.ground.walls import MIN_HALL_HEIGHT, MIN_OPEN_GROUND_AREA, MIN_WALLED_RATIO
from dsmbuild.filters.morphology import dilate_mask, in_cells, neighbour_pairs, square
from dsmbuild.model import Floats, Mask

#: A gap parts two islands if it is wider than this many metres.
MIN_ISLAND_GAP = 8.0
#: An island is compared with the ground across gaps of up to this many metres.
MAX_ISLAND_GAP = 60.0
#: That ground may lie lower by this many metres per metre of gap, without a wall between the two.
MAX_SHORE_SLOPE = 0.05


def island_roofs(z: Floats, ground: Mask, measured: Mask, cell: float) -> Mask:
    """Return the small islands of measured cells whose `ground` is a storey above that around."""
    joined = dilate_mask(measured, square(in_cells(MIN_ISLAND_GAP / 2, cell)))
    count, islands = cv2.connectedComponents(joined.view(np.uint8))
    # Label 0 stands for the gaps, and a comparison takes two islands.
    if count <= 2 or not ground.any():
        return np.zeros_like(ground)
    is_small = np.bincount(islands.ravel()) * cell**2 < MIN_OPEN_GROUND_AREA
    if not is_small[1:].any():
        return np.zeros_like(ground)

    # Where the nearest ground changes from one island to another, two shores face each other.
    # All cells are given as flat indices.
    first, second = neighbour_pairs(nearest_cells(ground))
    is_across = islands.take(first) != islands.take(second)
    shore = np.concatenate([first[is_across], second[is_across]])
    opposite = np.concatenate([second[is_across], first[is_across]])

    shore_row, shore_col = np.unravel_index(shore, z.shape)
    opposite_row, opposite_col = np.unravel_index(opposite, z.shape)
    gap = np.hypot(shore_row - opposite_row, shore_col - opposite_col) * cell
    is_near = gap <= MAX_ISLAND_GAP
    is_wall = z.take(shore) - z.take(opposite) > MIN_HALL_HEIGHT + MAX_SHORE_SLOPE * gap
    walled = np.bincount(islands.take(shore), weights=is_near & is_wall, minlength=count)
    level = np.bincount(islands.take(shore), weights=is_near & ~is_wall, minlength=count)
    is_roof = is_small & (walled > MIN_WALLED_RATIO * level)
    return is_roof[islands]
