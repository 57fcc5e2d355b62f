"""Find the tree crowns that hang over an outline.

In a crown no plane grows, and cell after cell is a peak or a pit, where a step or a slope only
rises. A cluttered roof terrace looks much the same, but only a crown carries on beyond the outline.
A crown in leaf can be nearly smooth on top. That one gives itself away by standing over the roof.
"""

import functools

import cv2
import numpy as np

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats, Mask
from dsmbuild.quantiles import quantiles
from dsmbuild.raster.grow import plane_areas
from dsmbuild.raster.placement import Placement

RADIUS = 1.5  # m, and at least two cells, over which the shares below are taken
PEAK = 0.4  # cells: how far a peak or pit stands out from both of its neighbours
SPIKY, FAINTLY_SPIKY = 0.3, 0.1  # of the directions show a peak or a pit: in a thin crown, and in any
CORE, FRINGE, CLEAN = 0.9, 0.5, 0.15  # of the cells belong to no plane: in a crown, on its fringe, on a clean roof
FACET = 5.0  # m²: planes smaller than this grow on a dense crown too
FRINGE_WIDTH = 2.0  # m
LOWEST = 2.0  # m above the ground
OVER_ROOF = 1.0  # m by which a dense crown tops the median of the clean roof
OUTSIDE_AREA, OUTSIDE_CELLS = 3.0, 8  # m² and cells of a crown's core that must lie outside the outline


def crowns(z: Floats, above_ground: Floats, place: Placement, cell: float) -> Mask:
    """Which cells inside the outline show a tree. `z` (rows, cols) has its gaps, and `above_ground` has none."""
    window, fringe = disc(max(round(RADIUS / cell), 2)), disc(max(round(FRINGE_WIDTH / cell), 1))
    raised, fewest = above_ground > LOWEST, max(OUTSIDE_AREA / cell**2, OUTSIDE_CELLS)
    beyond, nothing = raised & (place.depth < -1), np.zeros(z.shape, bool)

    def reach(core: Mask) -> Mask:
        """The cells inside that are near, and not far above, a patch of `core` with enough of it outside."""
        if np.count_nonzero(core & beyond) < fewest:
            return nothing
        count, patches = cv2.connectedComponents(core.view(np.uint8))
        core = core & (np.bincount(patches[beyond], minlength=count) >= fewest).take(patches)
        top = above_ground[core & beyond].max(initial=-np.inf) + FRINGE_WIDTH
        return cv2.dilate(core.view(np.uint8), fringe).view(bool) & place.inside & (above_ground < top)

    spikiness = spiky_share(z, cell, len(window) // 2)
    if np.count_nonzero(beyond & (spikiness > FAINTLY_SPIKY)) < fewest:  # no need to search for planes
        return nothing
    measured, areas = ~np.isnan(z), plane_areas(z, place, cell, raised)
    unexplained = measured & (areas == 0)
    around = _share(unexplained.view(np.uint8), measured.view(np.uint8), window, 0.5)
    thin = reach((spikiness > SPIKY) & (around > CORE)) & unexplained & (around > FRINGE)

    clean = above_ground[place.inside & measured & (around < CLEAN)]
    if len(clean) < fewest or areas.max() < FACET:
        return thin
    # Cluttered roofs run on over the neighbours too, but they stay among the planes around them.
    towering = above_ground > quantiles(above_ground[areas >= FACET], 0.95)[0] + OVER_ROOF
    if np.count_nonzero(beyond & towering) < 2 * fewest:
        return thin
    unexplained = measured & (areas < FACET)
    around = _share(unexplained.view(np.uint8), measured.view(np.uint8), window, 0.5)
    if np.count_nonzero(core := beyond & towering & (around > CORE)) < 2 * fewest:
        return thin
    over = (above_ground > quantiles(clean, 0.5)[0] + OVER_ROOF) & (around > CLEAN) & (unexplained | (around > FRINGE))
    count, patches = cv2.connectedComponents(over.view(np.uint8), connectivity=4)
    core_outside = np.bincount(patches[over & core], minlength=count)
    is_crown = core_outside >= np.maximum(2 * fewest, np.bincount(patches[place.inside], minlength=count) / 4)
    return thin | (over & place.inside & is_crown[patches])


def spiky_share(z: Floats, cell: float, radius: int) -> Floats:
    """How much of all that lies within `radius` cells of each cell (rows, cols) is a peak or a pit."""
    return _share(*_peaks_and_pits(z, PEAK * cell), disc(radius), 1.2)


@kernel
def _share(part: np.ndarray, whole: np.ndarray, window: np.ndarray, least: float) -> Floats:
    """The sum of `part` over that of `whole` in a convex window around each cell, with the edges mirrored.

    `whole` counts as `least` on average, or more. Each row of the window is a difference of two running sums.
    """
    (rows, cols), radius = part.shape, len(window) // 2
    running = np.zeros((rows, cols + 2 * radius + 1), np.int64)  # of both at once: `whole` in the high bits
    for row in range(rows):
        for k in range(cols + 2 * radius):
            col = _mirrored(k - radius, cols)
            running[row, k + 1] = running[row, k] + part[row, col] + (np.int64(whole[row, col]) << 32)
    sums, size = np.zeros((rows, cols), np.int64), 0
    for down in range(len(window)):
        width = 0
        for is_in in window[down]:
            width, size = width + (is_in > 0), size + (is_in > 0)
        for row in range(rows):
            line = running[_mirrored(row + down - radius, rows)]
            before, after, total = line[radius - width // 2 :], line[radius + width // 2 + 1 :], sums[row]
            for col in range(cols):
                total[col] += after[col] - before[col]
    share = np.empty((rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            share[row, col] = (sums[row, col] & 0xFFFFFFFF) / max(sums[row, col] >> 32, least * size)
    return share


@helper
def _mirrored(k: int, size: int) -> int:
    return max(min(abs(k), 2 * (size - 1) - k), 0)


@functools.cache
def disc(radius: int) -> np.ndarray:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


@kernel
def _peaks_and_pits(z: Floats, height: float) -> tuple[np.ndarray, np.ndarray]:
    """In how many of the four directions each cell stands out, and in how many it has both neighbours."""
    rows, cols = z.shape
    extremes, directions = np.zeros((rows, cols), np.uint8), np.zeros((rows, cols), np.uint8)
    for r, c in ((0, 1), (1, 0), (1, 1), (1, -1)):
        for row in range(1, rows - 1):
            here, ahead, behind = z[row, 1:], z[row + r, 1 + c :], z[row - r, 1 - c :]
            its_extremes, its_directions = extremes[row, 1:], directions[row, 1:]
            for k in range(cols - 2):  # without branches, so that the compiler can do many cells at once
                one, other = ahead[k] - here[k], behind[k] - here[k]
                its_directions[k] += one + other < np.inf
                its_extremes[k] += ((one > height) & (other > height)) | ((one < -height) & (other < -height))
    return extremes, directions
