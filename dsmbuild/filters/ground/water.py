"""Find open water and the bridges over it.

Lidar gets no returns from water, so water is a wide gap. A bridge is a short strip of heights that
interrupts such a gap.
"""

import cv2
import numpy as np

from dsmbuild.filters.ground.terrain import coarse_size, read_lowest
from dsmbuild.filters.morphology import disc, in_cells, square
from dsmbuild.filters.reader import BlockReader
from dsmbuild.model import Block, Mask

#: A gap is water if a square with this radius in metres fits into it. Scan shadows are narrower.
MIN_WATER_RADIUS = 2.0
#: A bridge interrupts the water for at most this many metres.
MAX_BRIDGE_DECK_WIDTH = 30.0
#: A longer strip than this many metres is a dike or a field between two ditches.
MAX_BRIDGE_DECK_LENGTH = 50.0


def water_cells(read: BlockReader, block: Block, extent: Block, cell: float) -> Mask:
    """Return the cells of a block that are open water or a bridge deck.

    The raster's `extent` tells gaps from what lies beyond it. A cell gets the same result in every
    block.
    """
    size = coarse_size(cell)
    coarse_cell = size * cell
    core = block.coarser(size)
    reach = MAX_BRIDGE_DECK_LENGTH + MAX_BRIDGE_DECK_WIDTH + 2 * MIN_WATER_RADIUS
    window = core.grown(in_cells(reach, coarse_cell) + 2)
    within = window.intersection(extent.coarser(size))
    is_empty = np.zeros(window.shape, np.uint8)
    is_empty[within.place_in(window)] = np.isnan(read_lowest(read, within, size))

    narrowest = square(in_cells(MIN_WATER_RADIUS, coarse_cell))
    water = cv2.morphologyEx(is_empty, cv2.MORPH_OPEN, narrowest)
    widest_deck = disc(in_cells(MAX_BRIDGE_DECK_WIDTH / 2, coarse_cell))
    bridged = cv2.morphologyEx(water, cv2.MORPH_CLOSE, widest_deck)
    _, strips, statistics, _ = cv2.connectedComponentsWithStats(bridged & ~water)
    length = statistics[:, [cv2.CC_STAT_WIDTH, cv2.CC_STAT_HEIGHT]].max(axis=1) * coarse_cell
    is_deck = (strips > 0) & (length <= MAX_BRIDGE_DECK_LENGTH)[strips]

    found = (water.view(bool) | is_deck)[core.place_in(window)]
    return found.repeat(size, axis=0).repeat(size, axis=1)[block.place_in(core.finer(size))]
