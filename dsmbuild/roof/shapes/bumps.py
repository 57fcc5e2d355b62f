"""Find the bumps on a sloping face: patches of cells that rise from it, and may be dormers."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.shapes.overlay import Overlay

#: A cell is part of a bump if it is more than this many metres above the face.
MIN_BUMP_HEIGHT = 0.25
#: A bump has at least this many m², or it is too small for a dormer.
MIN_BUMP_AREA = 1.0
#: A bump has at least this many cells, however large they are.
MIN_BUMP_CELLS = 4
#: A bump has fewer m² than this, or its slopes would have grown as planes.
MAX_BUMP_AREA = 16.0
#: The plan explains a bump already if it misfits less than this share of the bump's cells.
MIN_BUMP_MISFIT_SHARE = 0.2
#: More than this share of the roof cells around a bump lie on the face that it rises from.
MIN_BUMP_HOST_SHARE = 0.5


class Bump(NamedTuple):
    """A patch of cells above a slope. Its positions are in metres along the `slope_axes`.

    Attributes
    ----------
    cells : (rows, cols) bool array
        The cells of the patch.
    area : float
        Their area in m².
    across : float
        The position of its middle across the slope, weighted by the height above the slope.
    up : float
        The position of its middle up the slope.
    front, back : float
        The positions of its first and its last cell up the slope.
    top : float
        The height of its second highest cell, since the highest may be an outlier.
    """

    cells: Mask
    area: float
    across: float
    up: float
    front: float
    back: float
    top: float


def slope_axes(overlay: Overlay, face: int) -> tuple[Floats, Floats]:
    """Return the unit vectors across a sloping face and up it."""
    up = overlay.planes[face, :2] / overlay.pitches[face]
    return np.array([up[1], -up[0]]), up


def find_bumps(overlay: Overlay, host: int, is_usable: Mask, is_misfit: Mask) -> Iterator[Bump]:
    """Yield the bumps that lie within a face, and that the plan does not explain.

    Parameters
    ----------
    overlay : Overlay
        The plan and the heights.
    host : int
        The sloping face.
    is_usable : (rows, cols) bool array
        The cells that may be part of a bump.
    is_misfit : (rows, cols) bool array
        The cells that the plan does not explain.
    """
    heights = overlay.heights_above(host)
    is_raised = is_usable & (heights > MIN_BUMP_HEIGHT)
    count, patches = cv2.connectedComponents(is_raised.view(np.uint8))
    sizes = np.bincount(patches[is_raised], minlength=count)
    misfit_counts = np.bincount(patches[is_raised & is_misfit], minlength=count)
    roof_counts = _count_surrounding_cells(patches, count, overlay.is_roof)
    host_counts = _count_surrounding_cells(patches, count, overlay.faces == host)

    cell_area = overlay.cell**2
    is_bump = (
        (sizes >= max(MIN_BUMP_AREA / cell_area, MIN_BUMP_CELLS))
        & (sizes < MAX_BUMP_AREA / cell_area)
        & (misfit_counts >= MIN_BUMP_MISFIT_SHARE * sizes)
        & (host_counts > MIN_BUMP_HOST_SHARE * roof_counts)
    )
    for patch in np.flatnonzero(is_bump):
        yield _measure_bump(overlay, host, patches == patch, heights)


def _measure_bump(overlay: Overlay, host: int, cells: Mask, heights: Floats) -> Bump:
    """Return the bump of some cells, given the heights (rows, cols) above the host face."""
    xyz = overlay.xyz[cells]
    weights = heights[cells]
    across, up = np.array(slope_axes(overlay, host)) @ xyz[:, :2].T
    runs = up.tolist()
    return Bump(
        cells=cells,
        area=len(xyz) * overlay.cell**2,
        across=across @ weights / weights.sum(),
        up=sum(runs) / len(runs),
        front=min(runs),
        back=max(runs),
        top=sorted(xyz[:, 2].tolist())[-2],
    )


@kernel
def _count_surrounding_cells(patches: Ints, count: int, is_counted: Mask) -> Ints:
    """Return for each patch how many cells of a mask touch it without being in any patch.

    `patches` (rows, cols) has the labels 1 to `count` - 1, and 0 between the patches.
    """
    rows, cols = patches.shape
    counts = np.zeros(count, np.int64)
    for row in range(rows):
        for col in range(cols):
            if patches[row, col] != 0 or not is_counted[row, col]:
                continue
            # A cell that touches several cells of one patch in a row counts once.
            previous = 0
            for near_row in range(max(row - 1, 0), min(row + 2, rows)):
                for near_col in range(max(col - 1, 0), min(col + 2, cols)):
                    patch = patches[near_row, near_col]
                    if patch != 0 and patch != previous:
                        counts[patch] += 1
                        previous = patch
    return counts
