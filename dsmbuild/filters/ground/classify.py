"""Tell the ground from what stands on it, first on coarse cells and then on the raster's own.

Both steps are progressive openings with a slope threshold, as in the simple morphological filter
(SMRF) of Pingel, Clarke and McBride (2013).
"""

from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.filters.gaps import fill_gaps, nearest_cells
from dsmbuild.filters.ground.banks import restore_banks
from dsmbuild.filters.ground.islands import island_roofs
from dsmbuild.filters.ground.outliers import low_outliers
from dsmbuild.filters.ground.walls import remove_roofs
from dsmbuild.filters.interpolation import interpolate
from dsmbuild.filters.morphology import (
    FAR_HEIGHT,
    dilate_mask,
    in_cells,
    openings,
    square,
    with_empty_rim,
)
from dsmbuild.model import Floats, Mask

#: The terrain is found in the lowest heights of cells that are about this many metres wide.
GROUND_FILTER_CELL = 2.0
#: Openings up to this radius in metres remove houses and trees. Wider objects have walls.
MAX_OBJECT_RADIUS = 16.0
#: An opening has removed an object if it lowers a cell by more than this many metres.
OBJECT_HEIGHT_THRESHOLD = 0.3
#: That threshold grows by this many metres per metre of the opening's radius, to spare hills.
OBJECT_SLOPE_THRESHOLD = 0.15
#: A gap with at most this radius in metres, such as a canal, lies within the data.
MAX_SURVEYED_GAP_RADIUS = 10.0
#: A coarse cell is ground if it is less than this many metres above the ground beside it.
MAX_RISE_BESIDE_GROUND = 0.2

#: A cell may be ground if it is this close to the coarse terrain, in metres.
BARE_CELL_TOLERANCE = 0.2
#: On a slope that tolerance grows by the rise of the terrain over this many coarse cells.
BARE_CELL_SLOPE_REACH = 2.0
#: Among those cells, openings up to this radius in metres remove cars and shrubs.
MAX_CLUTTER_RADIUS = 3.0
#: An opening has removed such clutter if it lowers a cell by more than this many metres.
CLUTTER_HEIGHT_THRESHOLD = 0.05
#: That threshold grows by this many metres per metre of the opening's radius.
CLUTTER_SLOPE_THRESHOLD = 0.08
#: It also grows by this share of the terrain's rise over one cell.
CLUTTER_RISE_SHARE = 0.2


@dataclass(frozen=True)
class CoarseGround:
    """The ground on coarse cells.

    Attributes
    ----------
    terrain : (rows, cols) array
        The height of the ground, also under what stands on it. It is NaN if there are no heights.
    undecided : (rows, cols) bool array
        The cells that may be part of a roof or of a terrace. A wider window may tell which.
    """

    terrain: Floats
    undecided: Mask


def coarse_ground(lowest: Floats, cell: float) -> CoarseGround:
    """Find the terrain in the lowest heights of coarse cells.

    Parameters
    ----------
    lowest : (rows, cols) array
        The lowest height in each coarse cell in metres, or NaN where there is none.
    cell : float
        The width of a coarse cell in metres.

    Returns
    -------
    CoarseGround
    """
    # A rim of empty cells gives every region a border, also at the edge of the array.
    lowest = with_empty_rim(lowest)
    measured = ~np.isnan(lowest)
    if not measured.any():
        return CoarseGround(lowest[1:-1, 1:-1], measured[1:-1, 1:-1])
    surveyed = _surveyed_cells(measured, cell)
    trusted = measured & ~low_outliers(lowest, cell)
    # Gaps and outliers take the height of the nearest trusted cell.
    z = lowest.take(nearest_cells(trusted))

    radius = in_cells(MAX_OBJECT_RADIUS, cell)
    objects = _find_objects(
        z, surveyed, radius, height=OBJECT_HEIGHT_THRESHOLD, rise=OBJECT_SLOPE_THRESHOLD * cell
    )
    ground, undecided = remove_roofs(z, surveyed & ~objects, surveyed, cell)
    ground = restore_banks(z, ground, surveyed, cell)
    # An octagon does not fit into the corners of a terrace.
    ground |= z < _highest_beside(z, ground & trusted) + MAX_RISE_BESIDE_GROUND
    ground &= trusted
    ground &= ~island_roofs(z, ground, measured, cell)

    terrain = interpolate(np.where(ground, z, np.float32(np.nan)), cell)
    return CoarseGround(terrain[1:-1, 1:-1], undecided[1:-1, 1:-1])


def _surveyed_cells(measured: Mask, cell: float) -> Mask:
    """Return the measured cells with the narrow gaps between them, except the outermost cells."""
    gap = square(in_cells(MAX_SURVEYED_GAP_RADIUS, cell))
    closed = cv2.morphologyEx(measured.view(np.uint8), cv2.MORPH_CLOSE, gap).view(bool)
    surveyed = np.zeros_like(measured)
    surveyed[1:-1, 1:-1] = dilate_mask(closed, square(1))[1:-1, 1:-1]
    return surveyed


def bare_cells(z: Floats, terrain: Floats, trend: Floats, slope: Floats, cell: float) -> Mask:
    """Find the cells that show the bare ground, among those near the coarse terrain.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    terrain, trend, slope : (rows, cols) array
        The coarse terrain at those cells, the same after smoothing, and its rise per metre.
    cell : float
        The width of a cell in metres.

    Returns
    -------
    (rows, cols) bool array
        The result for a cell depends on those up to `bare_reach` cells away.
    """
    tolerance = BARE_CELL_TOLERANCE + BARE_CELL_SLOPE_REACH * max(GROUND_FILTER_CELL, cell) * slope
    near_terrain = np.abs(z - terrain) < tolerance
    candidates = np.where(near_terrain, z, np.float32(np.nan))
    # Gaps are filled from their higher side, or the openings would cut back every edge of a step.
    candidates = -fill_gaps(-candidates, reach=1)

    # Level openings cut off a crest, and those along the trend cut off the edge of a terrace.
    # Only clutter is removed by both.
    clutter = np.ones(z.shape, bool)
    for heights in (candidates, candidates - trend):
        clutter &= _find_objects(
            heights,
            ~np.isnan(candidates),
            in_cells(MAX_CLUTTER_RADIUS, cell),
            height=CLUTTER_HEIGHT_THRESHOLD + CLUTTER_RISE_SHARE * cell * slope,
            rise=CLUTTER_SLOPE_THRESHOLD * cell,
        )
    bare = near_terrain & ~clutter
    # A cell that is no higher than a bare neighbour is bare too, unless it is a low outlier.
    return bare | ((z > terrain - tolerance) & (z <= _highest_beside(z, bare)))


def bare_reach(cell: float) -> int:
    """Return the number of cells around a cell that `bare_cells` takes into account."""
    return 2 * in_cells(MAX_CLUTTER_RADIUS, cell) + 2


def _highest_beside(z: Floats, cells: Mask) -> Floats:
    """Return the greatest height of the given cells among each cell and its neighbours."""
    return cv2.dilate(np.where(cells, z, -FAR_HEIGHT), square(1))


def _find_objects(
    z: Floats, domain: Mask, max_radius: int, *, height: float | Floats, rise: float
) -> Mask:
    """Return the cells that an opening lowers by more than a threshold.

    The threshold is `height` plus `rise` for each cell of the opening's radius. Each opening is
    compared with the one before, so a hill comes down in small steps, but an object all at once.
    """
    removed = np.zeros(z.shape, bool)
    previous = z
    for radius, opened in openings(z, domain, max_radius):
        removed |= previous - opened > height + rise * radius
        previous = opened
    return removed
