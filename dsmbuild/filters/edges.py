"""Sobel jump edges, thinned to one cell (Li et al., section 2.2)."""

from dataclasses import dataclass

import cv2
import numpy as np
from scipy import ndimage
from skimage.morphology import thin

from dsmbuild.filters.morphology import replace_empty
from dsmbuild.model import Floats, Mask

#: The slope on either side of a jump is read this many cells away, where Sobel no longer feels it.
JUMP_SIDE_DISTANCE = 2
#: Each pass of thinning peels a cell off both sides of a band. Only a crown gives a thicker one.
THINNING_PASSES = 3
#: A thinned edge depends on the heights up to this many cells away.
EDGE_REACH = 1 + JUMP_SIDE_DISTANCE + 2 * THINNING_PASSES


@dataclass(frozen=True)
class JumpEdges:
    """The steps in some heights, as `jump_edges` finds them.

    Attributes
    ----------
    dx, dy : (rows, cols) array
        The rise per cell towards the east and towards the north, in metres.
    strength : (rows, cols) array
        The step as a share of a full jump, from 0 to 1.
    band : (rows, cols) bool array
        The cells on and beside a jump.
    thin : (rows, cols) bool array
        The centre line of the band.

    Examples
    --------
    A wall of 3 m that rises towards the east:

    >>> import numpy as np
    >>> from dsmbuild import jump_edges
    >>> z = np.zeros((9, 8))
    >>> z[:, 4:] = 3
    >>> edges = jump_edges(z)
    >>> edges.dx[4, 2:6].tolist()
    [0.0, 1.5, 1.5, 0.0]
    >>> int(edges.band[4].sum()), int(edges.thin[4].sum())
    (2, 1)
    """

    dx: Floats
    dy: Floats
    strength: Floats
    band: Mask
    thin: Mask


def jump_edges(z: Floats, *, jump: float = 0.8) -> JumpEdges:
    """Find the steps in smoothed heights.

    Steps show in the Sobel gradient, but a steep roof has a large gradient too. A cell is
    therefore on a jump only for the rise across it that the slope on either side does not explain.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres. No jump is found beside an empty cell.
    jump : float, default 0.8
        The lowest step that counts, in metres.

    Returns
    -------
    JumpEdges
        The gradient, and the cells on a jump before and after thinning.

    References
    ----------
    Li, Gong and Babu, "Automated 3D building geometrical modeling from DSM", section 2.2.

    Examples
    --------
    >>> import numpy as np
    >>> from dsmbuild import jump_edges
    >>> z = np.zeros((9, 8))
    >>> z[:, 4:] = 3
    >>> jump_edges(z).band[4].astype(int)
    array([0, 0, 0, 1, 1, 0, 0, 0])
    """
    z = np.asarray(z, np.float32)
    # OpenCV's Sobel is faster, but does not promise a cell the same rounding in every window.
    dx = ndimage.sobel(z, axis=1, mode="nearest") / 8
    dy = ndimage.sobel(z, axis=0, mode="nearest") / -8
    # Sobel spreads a step over two cells.
    step = 2 * _unexplained_rise(replace_empty(dx, 0), replace_empty(dy, 0))
    strength = np.clip(step / np.float32(jump), 0, 1)
    band = strength == 1
    centre_line = thin(band, max_num_iter=THINNING_PASSES)
    return JumpEdges(dx, dy, strength=strength, band=band, thin=centre_line)


def _unexplained_rise(dx: Floats, dy: Floats) -> Floats:
    """Return the gradient's size, less the steeper of the slopes ahead of a cell and behind it."""
    size = np.sqrt(dx * dx + dy * dy)
    divisor = np.maximum(size, np.finfo(np.float32).tiny)
    east = dx / divisor
    north = dy / divisor
    # With a rim, a step from any cell is one fixed difference of flat indices.
    rim = JUMP_SIDE_DISTANCE
    padded_dx = cv2.copyMakeBorder(dx, rim, rim, rim, rim, cv2.BORDER_REPLICATE)
    padded_dy = cv2.copyMakeBorder(dy, rim, rim, rim, rim, cv2.BORDER_REPLICATE)
    rows, cols = padded_dx.shape
    own_cells = np.arange(rim, rows - rim)[:, None] * cols + np.arange(rim, cols - rim)
    rows_ahead = np.rint(-JUMP_SIDE_DISTANCE * north)
    cols_ahead = np.rint(JUMP_SIDE_DISTANCE * east)
    ahead = (rows_ahead * cols + cols_ahead).astype(np.intp)

    slope = np.zeros_like(size)
    for cells in (own_cells - ahead, own_cells + ahead):
        side_slope = padded_dx.take(cells, mode="clip") * east
        side_slope += padded_dy.take(cells, mode="clip") * north
        np.maximum(slope, side_slope, out=slope)
    return size - slope
