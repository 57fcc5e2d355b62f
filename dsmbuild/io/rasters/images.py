"""Recognise a building mask or a grey photo that was given as heights."""

import contextlib
from collections.abc import Sequence

import numpy as np
from rasterio.errors import RasterioError

from dsmbuild.errors import InputError
from dsmbuild.io.paths import polygonizing
from dsmbuild.io.rasters.read import RasterFile, opened

#: A raster is judged by this many cells each way in its middle.
SAMPLE_SIZE = 1024
#: The values of a mask.
MASK_VALUES = ({0, 1}, {0, 255})
#: Nearly all values of a photo span more than this, and less than this share equal their neighbour.
PHOTO_RANGE = 100
PHOTO_EVENNESS = 0.3


def require_no_image(files: Sequence[RasterFile]) -> None:
    """Refuse a mask or a photo of bytes. Only the last file is looked at, where footprints would be named."""
    file = files[-1]
    if not file.is_whole or file.z_unit:
        return
    with opened(file.path) as dataset, contextlib.suppress(RasterioError):
        if dataset.dtypes[file.band - 1] != "uint8":
            return
        window = [
            (max(size - SAMPLE_SIZE, 0) // 2, min((size + SAMPLE_SIZE) // 2, size))
            for size in dataset.shape
        ]
        values = dataset.read(file.band, window=tuple(window), masked=True)
        # Among many tiles of whole metres, one of the sea may hold nothing but 0 and 1.
        if (
            len(files) <= 2
            and set(np.flatnonzero(np.bincount(values.data.ravel())).tolist()) in MASK_VALUES
        ):
            raise InputError(
                f"{file.path}: looks like a building mask, not heights; {polygonizing(file.path)}"
            )
        if _is_photo(values):
            raise InputError(
                f"{file.path}: looks like a grey photo, not heights; "
                "give a surface model (DSM), or --z-unit if these are heights after all"
            )


def _is_photo(values: np.ma.MaskedArray) -> bool:
    # A photo's margin is often black or white without being declared empty.
    values = np.ma.masked_outside(values, 1, 254)
    steps = np.ma.diff(values).compressed()
    if not len(steps):
        return False
    darkest, lightest = np.percentile(values.compressed(), (1, 99))
    return bool(lightest - darkest > PHOTO_RANGE and np.mean(steps == 0) < PHOTO_EVENNESS)
