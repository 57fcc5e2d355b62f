"""Find the open ground within an outline (3D BAG, "Groundparts")."""

import cv2
import numpy as np

from dsmbuild.model import Floats, Grid, Mask, Planes
from dsmbuild.roof.points.alpha_shapes import AlphaShape, alpha_shape
from dsmbuild.roof.points.heightfield import draw_planes

NARROWEST = 1.2  # m: a narrower strip of ground is an outline that is off
SMALLEST = 3.0  # m²


def level_plane(z: float, xy: Floats | None = None) -> Planes:
    """With the extent of some points, or else offered everywhere."""
    low, high = ((-np.inf,) * 2, (np.inf,) * 2) if xy is None else (xy.min(axis=0), xy.max(axis=0))
    return Planes(np.array([[0.0, 0.0, z]]), np.array([1]), np.array([[*low, z, *high, z]]))


def open_ground(
    grid: Grid, xy: Floats, roofed: Mask, spacing: float
) -> tuple[Mask, AlphaShape | None]:
    """The cells of wide patches of ground points with no roof over them, and their shape. Under glass there is none."""
    if len(xy) * spacing**2 < SMALLEST / 2:
        return np.zeros(grid.z.shape, bool), None
    bare = (draw_planes(grid, [shape := alpha_shape(xy, spacing)], level_plane(0.0)) >= 0) & ~roofed
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (round(NARROWEST / grid.cell) | 1,) * 2)
    count, patches = cv2.connectedComponents(
        cv2.morphologyEx(bare.view(np.uint8), cv2.MORPH_OPEN, disc)
    )
    large = np.bincount(patches.ravel(), minlength=count) * grid.cell**2 >= SMALLEST
    yard = (patches > 0) & large[patches]
    return cv2.dilate(yard.view(np.uint8), disc).view(bool) & bare, shape if yard.any() else None
