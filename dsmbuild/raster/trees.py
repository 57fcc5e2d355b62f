"""Find the tree crowns that hang over an outline.

In a crown no plane grows, and cell after cell is a peak or a pit, where a step or a slope only
rises. A cluttered roof terrace looks much the same, but only a crown carries on beyond the outline.
A crown in leaf can be nearly smooth on top. That one gives itself away by standing over the roof.
"""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Mask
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
    window, fringe = _disc(max(round(RADIUS / cell), 2)), _disc(max(round(FRINGE_WIDTH / cell), 1))
    beyond, fewest = (place.depth < -1) & (above_ground > LOWEST), max(OUTSIDE_AREA / cell**2, OUTSIDE_CELLS)

    def reach(core: Mask) -> Mask:
        """The cells inside that are near, and not far above, a patch of `core` with enough of it outside."""
        count, patches = cv2.connectedComponents(core.astype(np.uint8))
        core = core & (np.bincount(patches[beyond], minlength=count) >= fewest)[patches]
        top = above_ground[core & beyond].max(initial=-np.inf) + FRINGE_WIDTH
        return (cv2.dilate(core.astype(np.uint8), fringe) > 0) & place.inside & (above_ground < top)

    spikiness = _share(*_peaks_and_pits(z, PEAK * cell), window, least=1.2)
    if not reach(spikiness > FAINTLY_SPIKY).any():  # no need to search for planes
        return np.zeros(z.shape, bool)
    measured = ~np.isnan(z)
    areas = plane_areas(z, place.x, place.y, cell, above_ground > LOWEST)
    unexplained = measured & (areas == 0)
    around = _share(unexplained, measured, window, least=0.5)
    thin = reach((spikiness > SPIKY) & (around > CORE)) & unexplained & (around > FRINGE)

    clean = above_ground[place.inside & measured & (around < CLEAN)]
    if len(clean) < fewest or areas.max() < FACET:
        return thin
    unexplained = measured & (areas < FACET)
    around = _share(unexplained, measured, window, least=0.5)
    over = (above_ground > np.median(clean) + OVER_ROOF) & (around > CLEAN) & (unexplained | (around > FRINGE))
    count, patches = cv2.connectedComponents(over.astype(np.uint8), connectivity=4)
    # Cluttered roofs run on over the neighbours too, but they stay among the planes around them.
    towering = above_ground > np.percentile(above_ground[~unexplained & measured], 95) + OVER_ROOF
    core_outside = np.bincount(patches[over & beyond & towering & (around > CORE)], minlength=count)
    is_crown = core_outside >= np.maximum(2 * fewest, np.bincount(patches[place.inside], minlength=count) / 4)
    return thin | (over & place.inside & is_crown[patches])


def _share(part: np.ndarray, whole: np.ndarray, window: np.ndarray, least: float) -> Floats:
    """The sum of `part` over that of `whole` around each cell. `whole` counts as `least` on average, or more."""
    part, whole = (cv2.filter2D(values.astype(np.float32), -1, window) for values in (part, whole))
    return part / np.maximum(whole, least * window.sum())


def _disc(radius: int) -> np.ndarray:
    return cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * radius + 1, 2 * radius + 1))


@kernel
def _peaks_and_pits(z: Floats, height: float) -> tuple[Floats, Floats]:
    """In how many of the four directions each cell stands out, and in how many it has both neighbours."""
    rows, cols = z.shape
    extremes, directions = np.zeros((rows, cols), np.float32), np.zeros((rows, cols), np.float32)
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            for r, c in ((0, 1), (1, 0), (1, 1), (1, -1)):
                one, other = z[row + r, col + c] - z[row, col], z[row - r, col - c] - z[row, col]
                if not math.isnan(one + other):
                    directions[row, col] += 1
                    extremes[row, col] += min(one, other) > height or max(one, other) < -height
    return extremes, directions
