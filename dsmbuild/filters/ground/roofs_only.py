"""Recognise heights from which all but the roofs have been removed.

Such heights form separate islands with wide gaps between them. Heights that were clipped to plots
do too, but there an island has a flat rim of ground, with the walls of a house inside it.
"""

import cv2
import numpy as np

from dsmbuild.filters.morphology import CROSS, in_cells, square
from dsmbuild.model import Grid, Mask

#: Gaps up to twice this many metres wide lie between the points of one surface, and are closed.
ROOF_ISLAND_CLOSING_RADIUS = 1.0
#: Without the ground, at least this share of the area around the heights is empty.
MIN_ROOFS_ONLY_EMPTY_SHARE = 0.35
#: The heights then form at least this many islands.
MIN_ROOF_ISLANDS = 3
#: An island counts if it covers this many m².
MIN_ROOF_ISLAND_AREA = 10.0
#: No island holds more than this share of the heights.
MAX_ROOF_ISLAND_SHARE = 0.7

#: On an island that shows the ground, the rim lies within this many metres of one plane.
MAX_ISLAND_RIM_RESIDUAL = 1.0
#: That holds for at least this share of the rim.
MIN_ISLAND_RIM_INLIER_SHARE = 0.8
#: Walls of more than this many metres stand within such an island.
MIN_ISLAND_WALL_HEIGHT = 2.0
#: Their length is at least this share of the length of the rim.
MIN_ISLAND_WALL_SHARE = 0.2
#: Less than this share of the heights may lie on islands that show the ground.
MAX_GROUNDED_ISLAND_SHARE = 0.3


def has_only_roofs(grid: Grid) -> bool:
    """Return whether a surface is made of islands in which no ground surrounds the walls."""
    is_measured = ~np.isnan(grid.z)
    if not is_measured.any():
        return False
    element = square(in_cells(ROOF_ISLAND_CLOSING_RADIUS, grid.cell))
    covered = cv2.morphologyEx(is_measured.view(np.uint8), cv2.MORPH_CLOSE, element)
    if not _has_wide_gaps(covered):
        return False

    _, labels = cv2.connectedComponents(covered)
    sizes = np.bincount(labels[covered > 0])
    islands = np.flatnonzero(sizes * grid.cell**2 >= MIN_ROOF_ISLAND_AREA)
    if len(islands) < MIN_ROOF_ISLANDS or sizes.max() > MAX_ROOF_ISLAND_SHARE * sizes.sum():
        return False

    is_rim = (covered > cv2.erode(covered, CROSS)) & is_measured
    lowest = cv2.erode(np.where(is_measured, grid.z, np.float32(np.inf)), CROSS)
    is_wall = grid.z > lowest + MIN_ISLAND_WALL_HEIGHT
    grounded = [
        island for island in islands if _shows_ground(grid, is_rim, is_wall, labels == island)
    ]
    return bool(sizes[grounded].sum() < MAX_GROUNDED_ISLAND_SHARE * sizes.sum())


def _has_wide_gaps(covered: np.ndarray) -> bool:
    """Return whether enough is empty, both of the array and of the covered cells' convex hull."""
    covered_cells = np.count_nonzero(covered)
    max_share = 1 - MIN_ROOFS_ONLY_EMPTY_SHARE
    if covered_cells > max_share * covered.size:
        return False
    contours, _ = cv2.findContours(covered, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
    hull = cv2.convexHull(np.concatenate(contours))
    return bool(covered_cells <= max_share * cv2.contourArea(hull))


def _shows_ground(grid: Grid, is_rim: Mask, is_wall: Mask, island: Mask) -> bool:
    """Return whether an island has walls inside it and a rim that lies in one plane."""
    rows, cols = np.nonzero(island & is_rim)
    wall_cells = np.count_nonzero(island & is_wall & ~is_rim)
    if not len(rows) or wall_cells < MIN_ISLAND_WALL_SHARE * len(rows):
        return False

    heights = grid.z[rows, cols]
    terms = np.column_stack([rows, cols, np.ones(len(rows))])
    plane = np.linalg.lstsq(terms, heights)[0]
    residuals = heights - terms @ plane
    # The lower half is fitted again, so that a tree on the rim does not tilt the plane.
    is_low = residuals <= np.median(residuals)
    plane = np.linalg.lstsq(terms[is_low], heights[is_low])[0]
    is_inlier = np.abs(heights - terms @ plane) < MAX_ISLAND_RIM_RESIDUAL
    return bool(is_inlier.mean() >= MIN_ISLAND_RIM_INLIER_SHARE)
