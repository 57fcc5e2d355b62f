"""Find the tree crowns that hang over an outline.

In a crown no plane grows, and cell after cell is a peak or a pit, where a step or a slope only
rises. A cluttered roof terrace looks much the same, but only a crown carries on beyond the outline.
"""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Mask
from dsmbuild.raster.grow import planar_cells
from dsmbuild.raster.placement import Placement

PEAK = 0.4  # cells: how far a peak or pit stands out from both of its neighbours
SPIKY = 0.3  # of the directions through a crown's cells show a peak or a pit
UNEXPLAINED = 0.9  # of its cells belong to no plane
RADIUS = 1.5  # m, and at least two cells, over which those shares are taken
LOWEST = 2.0  # m above the ground
CORE_AREA, CORE_CELLS = 3.0, 8  # m² and cells of such crown that must lie outside the outline
CLEAN = 0.15  # a roof with a smaller share of unexplained cells is seen clearly
ABOVE = 1.0  # m
TOUCHED = 0.2
FRINGE = 2.0  # m by which a crown is wider than that core,
FRINGE_UNEXPLAINED = 0.5  # where this share still belongs to no plane


def crowns(z: Floats, above_ground: Floats, place: Placement, cell: float) -> Mask:
    """Which cells inside the outline show a tree. `z` (rows, cols) has its gaps."""
    window, fringe = _disc(max(round(RADIUS / cell), 2)), _disc(max(round(FRINGE / cell), 1))
    none, fewest = np.zeros(z.shape, bool), max(CORE_AREA / cell**2, CORE_CELLS)
    beyond = (place.depth < -1) & (above_ground > LOWEST)

    def share(part: np.ndarray, whole: np.ndarray, least: float) -> Floats:
        sums = (cv2.filter2D(values.astype(np.float32), -1, window) for values in (part, whole))
        return next(sums) / np.maximum(next(sums), least * window.sum())

    def reach(core: Mask) -> Mask:
        count, patches = cv2.connectedComponents(core.astype(np.uint8))
        core = core & (np.bincount(patches[beyond], minlength=count) >= fewest)[patches]
        return (cv2.dilate(core.astype(np.uint8), fringe) > 0) & place.inside if core.any() else none

    spiky = share(*_peaks_and_pits(z, PEAK * cell), least=1.2) > SPIKY
    if not reach(spiky).any():  # most buildings are spared the search for planes
        return none
    measured = ~np.isnan(z)
    unexplained = measured & ~planar_cells(z, place.x, place.y, cell, above_ground > LOWEST)
    around = share(unexplained, measured, least=0.5)
    crown = reach(spiky & (around > UNEXPLAINED)) & unexplained & (around > FRINGE_UNEXPLAINED)
    return crown | _above_roofs(crown, z, around, place, cell) if crown.any() else crown


def _above_roofs(crown: Mask, z: Floats, around: Floats, place: Placement, cell: float) -> Mask:
    """The rest of a dense crown, whose top is nearly smooth: what joins it, and is higher than any clean roof."""
    clean = z[place.inside & (around < CLEAN) & ~np.isnan(z)]
    if len(clean) * cell**2 < CORE_AREA:
        return crown
    higher = place.inside & (z > np.percentile(clean, 95) + ABOVE)
    count, patches = cv2.connectedComponents(higher.astype(np.uint8))
    size, rough = np.bincount(patches.ravel()), np.bincount(patches.ravel(), around.ravel())
    return higher & ((np.bincount(patches[crown], minlength=count) > TOUCHED * size) & (rough > FRINGE_UNEXPLAINED * size))[patches]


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
