"""Read the part of an orthophoto that the view shows, and choose the colours of the walls."""

import math
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.io.rasters.ortho import Orthophoto
from dsmbuild.model import Bounds, Ints, scale_bounds
from dsmbuild.texture.walls import WALL_PAINTS, choose_paint
from dsmbuild.viewer.map_raster import MapRaster, building_numbers
from dsmbuild.viewer.render import WALL_RGB

#: The photo has at most this many pixels along a side, which nearly every graphics chip can hold.
MAX_VIEW_PHOTO_PIXELS = 4096
#: A photo whose median is darker than this, of 255, is brightened, since shadows darken it again.
MIN_VIEW_PHOTO_MEDIAN = 95
#: The gamma that does so is at least this. A lower one would show the noise of the dark parts.
MIN_VIEW_PHOTO_GAMMA = 0.55


class DrawnPhoto(NamedTuple):
    """An orthophoto as the view shows it.

    Attributes
    ----------
    image : MapRaster
        The photo in RGBA. It is transparent where it has no pixels, which includes its border.
    wall_colours : (n, 3) array
        The red, green and blue of the walls of each building.
    """

    image: MapRaster
    wall_colours: Ints


def read_photo(
    photo: Orthophoto, bounds: Bounds, xy_unit: float, buildings: list[Building]
) -> DrawnPhoto:
    """Read an orthophoto around some buildings.

    Parameters
    ----------
    photo : Orthophoto
        The photo, in the CRS and the units of the buildings.
    bounds : Bounds
        The area to show in metres, which must overlap the photo.
    xy_unit : float
        The unit of the map in metres.
    buildings : list of Building
        The model.

    Returns
    -------
    DrawnPhoto

    Raises
    ------
    InputError
        If the photo is empty in that area.
    """
    wanted = scale_bounds(bounds, 1 / xy_unit)
    left, bottom = np.maximum(wanted[:2], photo.bounds[:2])
    right, top = np.minimum(wanted[2:], photo.bounds[2:])
    # Two pixels each way are left for the border, and one for rounding.
    cell = max(photo.cell, max(right - left, top - bottom) / (MAX_VIEW_PHOTO_PIXELS - 3))
    rows = max(math.ceil((top - bottom) / cell), 1)
    cols = max(math.ceil((right - left) / cell), 1)
    right = left + cols * cell
    bottom = top - rows * cell
    rgba = photo.read((left, bottom, right, top), (rows, cols))
    if not rgba[..., 3].any():
        raise InputError(
            f"{photo.name}: has only empty pixels around the model; give a photo of that place"
        )

    # The outer pixels of an image run on for ever, so a transparent border ends the photo.
    rgba = np.pad(_brightened(rgba), ((1, 1), (1, 1), (0, 0)))
    with_border = (left - cell, bottom - cell, right + cell, top + cell)
    image = MapRaster(rgba, scale_bounds(with_border, xy_unit))
    return DrawnPhoto(image, _wall_colours(image, buildings))


def _brightened(rgba: np.ndarray) -> np.ndarray:
    """Lift the middle tones of a dark photo. Black, white and the alpha stay as they are."""
    brightest_band = rgba[..., :3].max(axis=2)
    median = max(float(np.median(brightest_band[rgba[..., 3] > 0])), 1)
    if median >= MIN_VIEW_PHOTO_MEDIAN:
        return rgba
    gamma = math.log(MIN_VIEW_PHOTO_MEDIAN / 255) / math.log(median / 255)
    curve = 255 * np.linspace(0, 1, 256) ** max(gamma, MIN_VIEW_PHOTO_GAMMA)
    return cv2.LUT(rgba, np.rint(curve).astype(np.uint8))


def _wall_colours(image: MapRaster, buildings: list[Building]) -> Ints:
    """Paint each building's walls as a textured model does, unless it lies beyond the photo."""
    numbers = building_numbers(buildings, image.bounds, image.values.shape)
    is_roof = (numbers >= 0) & (image.values[..., 3] > 0)
    owners = numbers[is_roof]
    by_owner = image.values[is_roof][owners.argsort(kind="stable"), :3]
    ends = np.bincount(owners, minlength=len(buildings)).cumsum()
    wall_colours = np.tile(WALL_RGB, (len(buildings), 1))
    for number, roof_colours in enumerate(np.split(by_owner, ends[:-1])):
        if len(roof_colours):
            wall_colours[number] = WALL_PAINTS[choose_paint(roof_colours)].wall
    return wall_colours
