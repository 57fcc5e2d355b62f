"""Recognise heights from which all but the roofs have been removed."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import CROSS, in_cells, square
from dsmbuild.model import Grid, Mask

#: Gaps up to twice this many metres wide lie between the points of one surface.
GAP = 1.0
#: Without the ground, at least this share of the area around the heights is empty.
EMPTY_SHARE = 0.35
#: The heights then form at least this many islands of this many m², and none holds over this share.
FEWEST_ISLANDS = 3
ISLAND_AREA = 10.0
LARGEST_SHARE = 0.7
#: An island shows the ground if nearly all of its rim lies within this many metres of one plane,
RIM_TOLERANCE = 1.0
RIM_SHARE = 0.8
#: and walls of this many metres stand within it, for this share of the length of that rim.
WALL_HEIGHT = 2.0
WALL_SHARE = 0.2
#: Less than this share of the heights may lie on such islands.
GROUND_SHARE = 0.3


def has_only_roofs(grid: Grid) -> bool:
    """Return whether a surface is made of islands in which no ground surrounds the walls."""
    is_measured = ~np.isnan(grid.z)
    if not is_measured.any():
        return False
    covered = cv2.morphologyEx(
        is_measured.view(np.uint8), cv2.MORPH_CLOSE, square(in_cells(GAP, grid.cell))
    )
    if np.count_nonzero(covered) > (1 - EMPTY_SHARE) * covered.size:
        return False
    if np.count_nonzero(covered) > (1 - EMPTY_SHARE) * cv2.contourArea(
        cv2.convexHull(cv2.findNonZero(covered))
    ):
        return False
    _, labels = cv2.connectedComponents(covered)
    cells = np.bincount(labels[covered > 0])
    islands = np.flatnonzero(cells * grid.cell**2 >= ISLAND_AREA)
    if len(islands) < FEWEST_ISLANDS or cells.max() > LARGEST_SHARE * cells.sum():
        return False

    is_rim = (covered > cv2.erode(covered, CROSS)) & is_measured
    lowest = cv2.erode(np.where(is_measured, grid.z, np.float32(np.inf)), CROSS)
    is_wall = grid.z > lowest + WALL_HEIGHT
    grounded = [
        island for island in islands if _shows_ground(grid, is_rim, is_wall, labels == island)
    ]
    return bool(cells[grounded].sum() < GROUND_SHARE * cells.sum())


def _shows_ground(grid: Grid, is_rim: Mask, is_wall: Mask, island: Mask) -> bool:
    rows, cols = np.nonzero(island & is_rim)
    if not len(rows) or np.count_nonzero(island & is_wall & ~is_rim) < WALL_SHARE * len(rows):
        return False
    heights = grid.z[rows, cols]
    terms = np.column_stack([rows, cols, np.ones(len(rows))])
    # The lower half is fitted, so that a tree on the rim does not tilt the plane.
    residuals = heights - terms @ np.linalg.lstsq(terms, heights)[0]
    is_low = residuals <= np.median(residuals)
    residuals = heights - terms @ np.linalg.lstsq(terms[is_low], heights[is_low])[0]
    return bool(np.mean(np.abs(residuals) < RIM_TOLERANCE) >= RIM_SHARE)
