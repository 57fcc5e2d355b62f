"""Group faces, and cut a patch around each group from the photo."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Protocol

import cv2
import numpy as np
from numpy.typing import NDArray

from dsmbuild.model import Bounds, Floats, Ints, Mask, bounds_area, enclosing_bounds
from dsmbuild.texture.atlas import MAX_ATLAS_PIXELS

#: A patch reaches at least this many pixels beyond its faces, so that a viewer which smooths or
#: shrinks the atlas does not mix in the next patch.
PATCH_PADDING_PIXELS = 8
#: The sides of a patch are multiples of this many pixels, so no block of a JPEG spans two patches.
PATCH_SIDE_MULTIPLE = 8
#: A group of faces is split if the patches of its halves have under this share of its own area.
MAX_SPLIT_AREA_SHARE = 0.7
#: A gap in the photo of under this many pixels wide is filled from around it. Such a gap is mostly
#: a deep shadow that happens to have the nodata value.
MIN_PHOTO_GAP_PIXELS = 7

Image = NDArray[np.uint8]


class PixelLattice(NamedTuple):
    """The pixels of a photo: the x and y of a corner of any one of them, and their width."""

    x: float
    y: float
    cell: float


class Photo(Protocol):
    """What draping needs of an orthophoto. All positions are in the model's map units."""

    def lattice_in(self, bounds: Bounds) -> PixelLattice | None:
        """Return the finest pixels within some bounds, or None if the photo is not there."""

    def read(self, bounds: Bounds, shape: tuple[int, int]) -> Image:
        """Return a north-up RGBA image, which is 0 in all channels where there is no data."""


class Patch(NamedTuple):
    """A north-up piece of the photo.

    Attributes
    ----------
    rgba : (rows, cols, 4) uint8 array
        The pixels.
    left, top, cell : float
        The position of its corner and the width of a pixel, in map units.
    """

    rgba: Image
    left: float
    top: float
    cell: float

    @property
    def has_data(self) -> Mask:
        """Which pixels the photo covers."""
        return self.rgba[..., 3] > 0

    def to_pixels(self, xy: Floats) -> Floats:
        """Return the column and the row (n, 2) of places on the map, from the patch's corner."""
        return (xy - (self.left, self.top)) / (self.cell, -self.cell)

    def reaches(self, boxes: Floats) -> Mask:
        """Return which of some boxes (n, 4) within the patch have a pixel with data."""
        if self.has_data.all():
            return np.ones(len(boxes), bool)
        counts = cv2.integral(self.has_data.view(np.uint8))
        left, top = np.floor(self.to_pixels(boxes[:, [0, 3]])).astype(int).T
        right, bottom = np.ceil(self.to_pixels(boxes[:, [2, 1]])).astype(int).T
        return counts[bottom, right] + counts[top, left] > counts[top, right] + counts[bottom, left]


def cut_patch(photo: Photo, bounds: Bounds) -> Patch | None:
    """Return the photo around some bounds, or None if it is not there.

    The patch has the photo's own pixels, unless it would then be larger than an atlas.
    """
    lattice = photo.lattice_in(bounds)
    if lattice is None:
        return None
    left, bottom, right, top = bounds
    # Snapping to the lattice may add a pixel on either side.
    usable_pixels = MAX_ATLAS_PIXELS - 2 * (PATCH_PADDING_PIXELS + 1)
    cell = max(lattice.cell, max(right - left, top - bottom) / usable_pixels)
    first_col, cols = _padded_range((left - lattice.x) / cell, (right - lattice.x) / cell)
    first_row, rows = _padded_range((lattice.y - top) / cell, (lattice.y - bottom) / cell)
    west = lattice.x + first_col * cell
    north = lattice.y - first_row * cell
    rgba = photo.read((west, north - rows * cell, west + cols * cell, north), (rows, cols))
    _fill_small_gaps(rgba)
    return Patch(rgba, west, north, cell)


def compact_groups(faces: Ints, boxes: Floats, margin: float) -> Iterator[Ints]:
    """Split some faces into groups whose patches waste little room.

    So the far parts of one building, or the stretches of a diagonal road, get a patch each.
    `faces` are indices into `boxes` (f, 4), and `margin` is the padding in map units.
    """

    def patch_area(group: Ints) -> float:
        left, bottom, right, top = enclosing_bounds(boxes[group])
        return bounds_area((left - margin, bottom - margin, right + margin, top + margin))

    centres = (boxes[faces, :2] + boxes[faces, 2:]) / 2
    along = centres[:, np.ptp(centres, axis=0).argmax()]
    is_first = along < (along.min() + along.max()) / 2
    halves = (faces[is_first], faces[~is_first])
    if is_first.any() and sum(map(patch_area, halves)) < MAX_SPLIT_AREA_SHARE * patch_area(faces):
        for half in halves:
            yield from compact_groups(half, boxes, margin)
    else:
        yield faces


def _fill_small_gaps(rgba: Image) -> None:
    """Give each pixel in a narrow gap the mean colour of the pixels with data around it."""
    alpha = rgba[..., 3]
    if alpha.all():
        return
    window = (MIN_PHOTO_GAP_PIXELS, MIN_PHOTO_GAP_PIXELS)
    is_small_gap = cv2.morphologyEx(alpha, cv2.MORPH_CLOSE, np.ones(window, np.uint8)) > alpha
    if is_small_gap.any():
        # A pixel without data is 0 in all four channels, so it adds nothing to the sums.
        sums = cv2.boxFilter(rgba, cv2.CV_16U, window, normalize=False)[is_small_gap]
        rgba[is_small_gap] = np.rint(sums / sums[:, 3:] * 255)


def _padded_range(start: float, stop: float) -> tuple[int, int]:
    """Return the first pixel and the number of pixels of a patch, along one axis."""
    first = math.floor(start) - PATCH_PADDING_PIXELS
    count = math.ceil(stop) + PATCH_PADDING_PIXELS - first
    return first, math.ceil(count / PATCH_SIDE_MULTIPLE) * PATCH_SIDE_MULTIPLE
