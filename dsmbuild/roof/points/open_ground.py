"""Find the open ground within an outline (3D BAG, "Groundparts")."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import dilate_mask, disc
from dsmbuild.model import Floats, Grid, Mask, Planes
from dsmbuild.roof.points.alpha_shapes import AlphaShape, alpha_shape
from dsmbuild.roof.points.heightfield import draw_planes

#: A yard is at least this many metres wide. A narrower strip of ground is an outline that is off.
MIN_POINT_YARD_WIDTH = 1.2
#: A yard has at least this many m².
MIN_POINT_YARD_AREA = 3.0


def level_plane(z: float, xy: Floats | None = None) -> Planes:
    """Return one level plane with the extent of some points (n, 2), or else open to every place."""
    if xy is None:
        left = bottom = -np.inf
        right = top = np.inf
    else:
        left, bottom = xy.min(axis=0)
        right, top = xy.max(axis=0)
    return Planes(
        abc=np.array([[0.0, 0.0, z]]),
        freedom=np.array([1]),
        extent=np.array([[left, bottom, z, right, top, z]]),
    )


def open_ground(
    grid: Grid, xy: Floats, roofed: Mask, spacing: float
) -> tuple[Mask, AlphaShape | None]:
    """Find the wide patches of ground points that have no roof over them.

    Ground that was seen through glass has a roof over it, and so is no yard.

    Parameters
    ----------
    grid : Grid
        The cells of the height field.
    xy : (n, 2) array
        The ground points inside the outline.
    roofed : (rows, cols) bool array
        The cells that a roof plane covers.
    spacing : float
        The metres between the points, seen from above.

    Returns
    -------
    yards : (rows, cols) bool array
        The cells of the patches.
    shape : AlphaShape or None
        The alpha shape of the ground points, or None if there is no such patch.
    """
    if len(xy) * spacing**2 < MIN_POINT_YARD_AREA / 2:
        return np.zeros(grid.z.shape, bool), None
    shape = alpha_shape(xy, spacing)
    bare = (draw_planes(grid, [shape], level_plane(0.0)) >= 0) & ~roofed

    element = disc(round(MIN_POINT_YARD_WIDTH / grid.cell) // 2)
    wide = cv2.morphologyEx(bare.view(np.uint8), cv2.MORPH_OPEN, element)
    count, patches = cv2.connectedComponents(wide)
    is_large = np.bincount(patches.ravel(), minlength=count) * grid.cell**2 >= MIN_POINT_YARD_AREA
    yards = (patches > 0) & is_large[patches]
    if not yards.any():
        return yards, None
    # The dilation gives back the corners that the opening has rounded off.
    return dilate_mask(yards, element) & bare, shape
