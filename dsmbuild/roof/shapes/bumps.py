"""Find the bumps on a sloping face: patches of cells that rise from it, and may be dormers."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints2D, Mask, Mask2D, Patches2D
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
    xyz : (n, 3) array
        Their points.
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
    xyz: Floats
    area: float
    across: float
    up: float
    front: float
    back: float
    top: float


def slope_axes(overlay: Overlay, face: int) -> tuple[Floats, Floats]:
    """Return the unit vectors across a sloping face and up it."""
    a, b, _ = overlay.planes[face].tolist()
    pitch = overlay.pitches.item(face)
    return np.array([b / pitch, -a / pitch]), np.array([a / pitch, b / pitch])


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
    cell_area = overlay.cell**2
    min_size = max(MIN_BUMP_AREA / cell_area, MIN_BUMP_CELLS)
    if np.count_nonzero(is_raised) < min_size:
        return

    count, patches = cv2.connectedComponents(is_raised.view(np.uint8))
    counts = np.zeros((count, 4), np.int64)
    _count_patch_cells(patches, is_misfit, overlay.faces, host, counts)
    for patch, (size, misfit_count, roof_count, host_count) in enumerate(counts.tolist()):
        if (
            min_size <= size < MAX_BUMP_AREA / cell_area
            and misfit_count >= MIN_BUMP_MISFIT_SHARE * size
            and host_count > MIN_BUMP_HOST_SHARE * roof_count
        ):
            yield _measure_bump(overlay, host, patches == patch, heights)


def _measure_bump(overlay: Overlay, host: int, cells: Mask, heights: Floats) -> Bump:
    """Return the bump of some cells, given the heights (rows, cols) above the host face."""
    xyz = overlay.xyz[cells]
    weights = heights[cells]
    across, up = slope_axes(overlay, host)
    xy = xyz[:, :2]
    runs = (xy @ up).tolist()
    return Bump(
        cells=cells,
        xyz=xyz,
        area=len(xyz) * overlay.cell**2,
        across=float(weights @ xy @ across) / sum(weights.tolist()),
        up=sum(runs) / len(runs),
        front=min(runs),
        back=max(runs),
        top=sorted(xyz[:, 2].tolist())[-2],
    )


@kernel
def _count_patch_cells(
    patches: Patches2D, is_misfit: Mask2D, faces: Ints2D, host: int, counts: Ints2D
) -> None:
    """Count the cells in and around each patch.

    `patches` (rows, cols) has labels from 1 on, and 0 between the patches. `faces` is that of the
    overlay. The blank `counts` get four columns for each label: its cells, those of them that
    misfit, the roof cells that touch it without being in any patch, and those that show the host.
    """
    rows, cols = patches.shape
    for row in range(rows):
        for col in range(cols):
            if patches[row, col] != 0:
                counts[patches[row, col], 0] += 1
                counts[patches[row, col], 1] += is_misfit[row, col]
                continue
            if faces[row, col] < 0:
                continue
            # A cell that touches several cells of one patch in a row counts once.
            previous = 0
            for near_row in range(max(row - 1, 0), min(row + 2, rows)):
                for near_col in range(max(col - 1, 0), min(col + 2, cols)):
                    patch = patches[near_row, near_col]
                    if patch != 0 and patch != previous:
                        counts[patch, 2] += 1
                        counts[patch, 3] += faces[row, col] == host
                        previous = patch
