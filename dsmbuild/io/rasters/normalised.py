"""Recognise a raster of heights above the ground (an nDSM) in which the ground is empty.

Such a raster has 0 for nodata, or was masked at a low height. All that is left of it is islands of
roofs and crowns, which the ground filter would take for the ground. The test reads a sample of
patches. It asks for wide empty spaces, for islands of heights between them, and for heights that
start near 0 without a level ground at the bottom.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from itertools import product

import cv2
import numpy as np

from dsmbuild.model import Bounds, Floats, Grid, Mask

#: The sample is a lattice of this many patches each way in a file.
NDSM_PATCHES_PER_SIDE = 6
#: At most this many files are sampled.
MAX_NDSM_SAMPLE_FILES = 4
#: A patch is this many metres wide, unless it would have too many cells.
NDSM_PATCH_WIDTH = 48.0
#: A patch is at most this many cells wide.
MAX_NDSM_PATCH_CELLS = 200
#: After this many patches, a sample that is nearly full settles that the ground is there.
MIN_NDSM_FULL_PATCHES = 4
#: A sample is nearly full if more than this share of its cells have a height.
MAX_NDSM_MEASURED_SHARE = 0.9
#: An empty cell is open ground if no height lies within this many metres.
MIN_NDSM_OPEN_DISTANCE = 2.0
#: At least this share of the sample is open ground.
MIN_NDSM_OPEN_SHARE = 0.15
#: A height lies beside open ground if that is within this many metres.
MAX_NDSM_SHORE_DISTANCE = 15.0
#: At least this share of the heights lie beside open ground. On a coast, few do.
MIN_NDSM_SHORE_SHARE = 0.7
#: An island of heights counts if it has at least this many m².
MIN_NDSM_ISLAND_AREA = 4.0
#: The patches hold at least this many whole islands, which a strip of land does not.
MIN_NDSM_ISLANDS = 3
#: The low and the high end of the heights are taken at these percentiles.
NDSM_HEIGHT_PERCENTILES = (1, 90)
#: The low end is at most this many metres.
MAX_NDSM_LOW_HEIGHT = 3.0
#: The high end is at most this many metres.
MAX_NDSM_HIGH_HEIGHT = 100.0
#: Any ground would lie within this many metres of the low end.
NDSM_GROUND_BAND = 1.0
#: Less than this share of the heights lie in that band.
MAX_NDSM_GROUND_SHARE = 0.25
#: It takes this many heights to judge by.
MIN_NDSM_SAMPLE_HEIGHTS = 200


def lacks_ground(read: Callable[[Bounds], Grid], extents: Sequence[Bounds], cell: float) -> bool:
    """Return whether a raster seems to hold only the heights of objects above an empty ground.

    Parameters
    ----------
    read : callable
        Returns the heights within some bounds.
    extents : sequence of Bounds
        The bounds of each file.
    cell : float
        The cell size in metres.
    """
    heights: list[Floats] = []
    cells = 0
    open_cells = 0
    shore_cells = 0
    islands = 0
    for patch_count, bounds in enumerate(_sample_patches(extents, cell), start=1):
        z = read(bounds).z
        is_measured = ~np.isnan(z)
        heights.append(z[is_measured])
        cells += z.size
        is_nearly_full = sum(map(len, heights)) > MAX_NDSM_MEASURED_SHARE * cells
        if patch_count >= MIN_NDSM_FULL_PATCHES and is_nearly_full:
            return False
        if (z < 0).any():
            return False

        is_open = _distance_to(is_measured) > MIN_NDSM_OPEN_DISTANCE / cell
        is_beside_open = _distance_to(is_open) < MAX_NDSM_SHORE_DISTANCE / cell
        open_cells += int(np.count_nonzero(is_open))
        shore_cells += int(np.count_nonzero(is_beside_open & is_measured))
        islands += _count_islands(is_measured, cell)

    sample = np.concatenate(heights)
    return (
        len(sample) >= MIN_NDSM_SAMPLE_HEIGHTS
        and open_cells >= MIN_NDSM_OPEN_SHARE * cells
        and shore_cells >= MIN_NDSM_SHORE_SHARE * len(sample)
        and islands >= MIN_NDSM_ISLANDS
        and _are_object_heights(sample)
    )


def _are_object_heights(heights: Floats) -> bool:
    """Return whether some heights have the range of roofs and crowns, with no ground among them."""
    low, high = np.percentile(heights, NDSM_HEIGHT_PERCENTILES)
    ground_share = np.mean(heights < low + NDSM_GROUND_BAND)
    is_in_range = low <= MAX_NDSM_LOW_HEIGHT and high <= MAX_NDSM_HIGH_HEIGHT
    return bool(is_in_range and ground_share < MAX_NDSM_GROUND_SHARE)


def _sample_patches(extents: Sequence[Bounds], cell: float) -> Iterator[Bounds]:
    """Yield the bounds of the patches, those nearest to the middle of a file first."""
    half = min(NDSM_PATCH_WIDTH, MAX_NDSM_PATCH_CELLS * cell) / 2
    shares = (np.arange(NDSM_PATCHES_PER_SIDE) + 0.5) / NDSM_PATCHES_PER_SIDE
    positions = list(product(shares, repeat=2))
    positions.sort(key=lambda position: abs(position[0] - 0.5) + abs(position[1] - 0.5))
    file_stride = math.ceil(len(extents) / MAX_NDSM_SAMPLE_FILES)
    sampled_extents = sorted(extents)[::file_stride]
    for east, north in positions:
        for left, bottom, right, top in sampled_extents:
            x = left + east * (right - left)
            y = bottom + north * (top - bottom)
            yield (
                max(x - half, left),
                max(y - half, bottom),
                min(x + half, right),
                min(y + half, top),
            )


def _count_islands(is_measured: Mask, cell: float) -> int:
    """Return the number of large groups of measured cells that do not reach a patch's edge."""
    framed = np.pad(is_measured, 1, constant_values=True)
    _, _, statistics, _ = cv2.connectedComponentsWithStats(framed.view(np.uint8))
    # The first two groups are the empty cells and the frame with all that touches it.
    areas = statistics[2:, cv2.CC_STAT_AREA] * cell**2
    return int(np.count_nonzero(areas >= MIN_NDSM_ISLAND_AREA))


def _distance_to(mask: Mask) -> Floats:
    """Return the distance in cells to the nearest cell of a mask, which is huge without any."""
    return cv2.distanceTransform((~mask).view(np.uint8), cv2.DIST_L2, 3)
