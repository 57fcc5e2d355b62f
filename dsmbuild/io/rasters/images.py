"""Recognise a building mask or a grey photo that was given as heights."""

import contextlib
from collections.abc import Sequence

import numpy as np
from rasterio.errors import RasterioError

from dsmbuild.errors import InputError
from dsmbuild.io.paths import polygonize_advice
from dsmbuild.io.rasters.datasets import open_dataset
from dsmbuild.io.rasters.read import RasterFile

#: A raster is judged by this many cells each way in its middle.
IMAGE_SAMPLE_CELLS = 1024
#: A building mask holds exactly one of these sets of values.
BUILDING_MASK_VALUES = ({0, 1}, {0, 255})
#: A mask is looked for among at most this many files. Among many tiles of whole metres, one of the
#: sea may hold nothing but 0 and 1.
MAX_FILES_WITH_MASK = 2
#: The darkest and the lightest shade of a photo are taken at these percentiles.
PHOTO_SHADE_PERCENTILES = (1, 99)
#: In a photo, those shades are more than this many grey levels apart.
MIN_PHOTO_CONTRAST = 100
#: In a photo, less than this share of the cells equal their neighbour.
MAX_PHOTO_FLAT_SHARE = 0.3


def require_no_image(files: Sequence[RasterFile]) -> None:
    """Raise `InputError` if a raster of bytes looks like a mask or a photo.

    Only the last file is looked at, since that is where footprints would be named.
    """
    file = files[-1]
    if not file.holds_integers or file.z_unit:
        return
    with open_dataset(file.path) as dataset, contextlib.suppress(RasterioError):
        if dataset.dtypes[file.band - 1] != "uint8":
            return
        window = (_middle_range(dataset.height), _middle_range(dataset.width))
        values = dataset.read(file.band, window=window, masked=True)
        if len(files) <= MAX_FILES_WITH_MASK and _is_mask(values):
            advice = polygonize_advice(file.path)
            raise InputError(f"{file.path}: looks like a building mask, not heights; {advice}")
        if _is_photo(values):
            raise InputError(
                f"{file.path}: looks like a grey photo, not heights; "
                "give a surface model (DSM), or --z-unit if these are heights after all"
            )


def _middle_range(size: int) -> tuple[int, int]:
    """Return the start and the stop of the sample along an axis with this many cells."""
    start = max(size - IMAGE_SAMPLE_CELLS, 0) // 2
    stop = min((size + IMAGE_SAMPLE_CELLS) // 2, size)
    return start, stop


def _is_mask(values: np.ma.MaskedArray) -> bool:
    """Return whether the cells, including the empty ones, hold just the values of a mask."""
    return set(np.unique(values.data).tolist()) in BUILDING_MASK_VALUES


def _is_photo(values: np.ma.MaskedArray) -> bool:
    """Return whether the cells span many shades and seldom equal their neighbour."""
    # A photo's margin is often black or white without being declared empty.
    shades = np.ma.masked_outside(values, 1, 254)
    steps = np.ma.diff(shades).compressed()
    if not len(steps):
        return False
    darkest, lightest = np.percentile(shades.compressed(), PHOTO_SHADE_PERCENTILES)
    flat_share = np.mean(steps == 0)
    return bool(lightest - darkest > MIN_PHOTO_CONTRAST and flat_share < MAX_PHOTO_FLAT_SHARE)
