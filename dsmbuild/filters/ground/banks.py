"""Give back to the ground the banks that the openings cut off.

Openings remove whatever is steep and narrow, including ridges and embankments. Unlike a house, such
a bank is smooth and is reached from the ground without climbing a wall.
"""

import cv2
import numpy as np

from dsmbuild.filters.ground.slopes import MAX_GROUND_SLOPE, ground_steepness
from dsmbuild.filters.morphology import CROSS, FAR_HEIGHT, dilate_mask
from dsmbuild.model import Floats, Mask

#: Amid level ground, a bank rises or bends by at most this many metres per metre from cell to cell.
#: The limit is low so that no hedge leads up to a roof in a flat town.
MAX_LEVEL_BANK_SLOPE = 0.3
#: In hills that limit grows by this many times the steepness of the ground around.
BANK_STEEPNESS_FACTOR = 2.0
#: A bank joins the ground along more than this many times as much border as it has walls.
MIN_BANK_JOINED_RATIO = 0.4


def restore_banks(z: Floats, ground: Mask, surveyed: Mask, cell: float) -> Mask:
    """Return the ground together with the smooth patches that join it along enough of their border.

    The arguments are those of `walls.remove_roofs`.
    """
    max_slope = MAX_LEVEL_BANK_SLOPE + BANK_STEEPNESS_FACTOR * ground_steepness(z, ground, cell)
    max_rise = cell * np.minimum(max_slope, MAX_GROUND_SLOPE)

    second_difference = np.array([[-1, 2, -1]], np.float32)
    bend = np.maximum(
        cv2.filter2D(z, -1, second_difference, borderType=cv2.BORDER_REPLICATE),
        cv2.filter2D(z, -1, second_difference.T, borderType=cv2.BORDER_REPLICATE),
    )
    candidates = surveyed & ~ground
    on_wall = candidates & (z - cv2.erode(z, CROSS) > max_rise)
    is_smooth = candidates & ~on_wall & (bend <= max_rise)
    count, patches = cv2.connectedComponents(is_smooth.view(np.uint8), connectivity=4)

    ground_beside = cv2.dilate(np.where(ground, z, -FAR_HEIGHT), CROSS)
    joined_cells = np.bincount(patches[z - ground_beside < max_rise], minlength=count)
    walled_cells = np.bincount(patches[dilate_mask(on_wall, CROSS)], minlength=count)
    is_bank = joined_cells > MIN_BANK_JOINED_RATIO * walled_cells
    return ground | (is_smooth & is_bank[patches])
