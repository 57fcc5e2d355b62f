"""Find which bands of a photo hold its colours, and read those with a mask of where it has data."""

import logging
import re
from itertools import product
from typing import NamedTuple

import numpy as np
import rasterio
from rasterio.enums import ColorInterp, MaskFlags

from dsmbuild.errors import InputError
from dsmbuild.io.paths import shell_quoted
from dsmbuild.model import Block, Floats, Mask

#: The words in a band's description that name its light. Infrared comes first, since a description
#: such as "near infra-red" holds "red" too.
BAND_NAME_WORDS = {
    "infrared": {"nir", "ir", "infrared", "infra", "infrarot", "infrarood", "infrarouge"},
    "red": {"red", "r", "rot", "rood", "rouge"},
    "green": {"green", "g", "grün", "gruen", "groen", "vert"},
    "blue": {"blue", "b", "blau", "blauw", "bleu"},
}
#: A band is a true alpha band if at least this share of it is fully clear or fully opaque.
MIN_BINARY_ALPHA_SHARE = 0.8
#: A photo is judged by this many patches each way.
PHOTO_SAMPLE_PATCHES = 8
#: Such a patch is this many pixels wide.
PHOTO_SAMPLE_PIXELS = 16

log = logging.getLogger(__name__)


class PhotoBands(NamedTuple):
    """The numbers of the bands that a photo is read from.

    Attributes
    ----------
    colours : tuple of int
        The bands of red, green and blue. A grey photo has the same band three times.
    alpha : int or None
        The band that says where the photo has data.
    has_palette : bool
        Whether the values are indices into a colour table.
    is_deep : bool
        Whether the values are more than bytes, and so need a stretch.
    """

    colours: tuple[int, ...]
    alpha: int | None
    has_palette: bool
    is_deep: bool


def choose_bands(dataset: rasterio.DatasetReader, path: str) -> PhotoBands:
    """Return the bands of a photo. Refuse a raster that holds heights or no band at all."""
    if not dataset.count:
        choice = next(iter(dataset.subdatasets), "another file")
        raise InputError(f"{path}: has no band of its own; give {choice} with --ortho")
    dtype = dataset.dtypes[0]
    if "complex" in dtype or (dataset.count == 1 and "float" in dtype):
        raise InputError(
            f"{path}: looks like heights, not a photo; give the orthophoto with --ortho, or make "
            f"an image of this: gdal_translate -ot Byte -scale {shell_quoted(path)} grey.tif"
        )
    has_palette = dataset.colorinterp[0] == ColorInterp.palette
    colours = (1, 1, 1) if has_palette else _colour_bands(dataset, path)
    return PhotoBands(
        colours=colours,
        alpha=_alpha_band(dataset, colours),
        has_palette=has_palette,
        is_deep=dtype != "uint8" and not has_palette,
    )


def read_colours(
    dataset: rasterio.DatasetReader, bands: PhotoBands, block: Block, shape: tuple[int, int]
) -> tuple[Floats, Mask]:
    """Read a block of a photo, of which only some pixels are taken if `shape` is smaller.

    Returns
    -------
    colours : (rows, cols, 3) array
        Red, green and blue in the file's own range.
    has_data : (rows, cols) bool array
        Where the photo is neither clear, masked nor nodata.
    """
    values = dataset.read(bands.colours, window=block.window, out_shape=(3, *shape))
    colours = np.moveaxis(values, 0, -1).astype(np.float32)
    has_data = np.isfinite(colours).all(axis=2)
    if dataset.nodata is not None:
        # A deep shadow may have the nodata value in one band.
        has_data &= (values != dataset.nodata).any(axis=0)
    if bands.alpha:
        has_data &= dataset.read(bands.alpha, window=block.window, out_shape=shape) > 0
    if dataset.mask_flag_enums[0] == [MaskFlags.per_dataset]:
        has_data &= dataset.read_masks(1, window=block.window, out_shape=shape) > 0
    if bands.has_palette:
        palette = np.array(list(dataset.colormap(1).values()), np.float32)
        rgba = palette.take(values[0], axis=0, mode="clip")
        colours = rgba[..., :3]
        has_data &= rgba[..., 3] > 0
    return colours, has_data


def sample_colours(dataset: rasterio.DatasetReader, bands: PhotoBands) -> Floats:
    """Return the colours (n, 3) of some pixels with data from all over a photo."""
    samples = []
    for block in _sample_blocks(dataset):
        colours, has_data = read_colours(dataset, bands, block, block.shape)
        samples.append(colours[has_data])
    return np.concatenate(samples)


def _colour_bands(dataset: rasterio.DatasetReader, path: str) -> tuple[int, ...]:
    """Return the bands of red, green and blue.

    Descriptions count before tags, because GDAL tags any first three bands of bytes as RGB.
    """
    described = [_light_named(description) for description in dataset.descriptions]
    tagged = [meaning.name for meaning in dataset.colorinterp]
    for names in (described, tagged):
        if {"red", "green", "blue"} <= set(names):
            return tuple(names.index(colour) + 1 for colour in ("red", "green", "blue"))
        if {"infrared", "red", "green"} <= set(names):
            log.warning("%s has no blue band, so its green band stands in for that", path)
            return tuple(names.index(colour) + 1 for colour in ("red", "green", "green"))
    return (1, 2, 3) if dataset.count >= 3 else (1, 1, 1)


def _light_named(description: str | None) -> str | None:
    """Return the key of `BAND_NAME_WORDS` that a band's description names, if any."""
    words = set(re.findall(r"[^\W_]+", (description or "").lower()))
    return next((light for light, names in BAND_NAME_WORDS.items() if words & names), None)


def _alpha_band(dataset: rasterio.DatasetReader, colours: tuple[int, ...]) -> int | None:
    """Return the band that is tagged as alpha, unless it holds a picture, as infrared does."""
    for band, meaning in enumerate(dataset.colorinterp, 1):
        is_light = band in colours or _light_named(dataset.descriptions[band - 1])
        if meaning != ColorInterp.alpha or is_light:
            continue
        patches = [dataset.read(band, window=block.window) for block in _sample_blocks(dataset)]
        values = np.concatenate(patches, axis=None)
        if np.mean((values == 0) | (values == values.max())) >= MIN_BINARY_ALPHA_SHARE:
            return band
    return None


def _sample_blocks(dataset: rasterio.DatasetReader) -> list[Block]:
    """Return small blocks that are spread evenly from edge to edge of a raster."""
    rows = min(PHOTO_SAMPLE_PIXELS, dataset.height)
    cols = min(PHOTO_SAMPLE_PIXELS, dataset.width)
    tops = np.linspace(0, dataset.height - rows, PHOTO_SAMPLE_PATCHES, dtype=int).tolist()
    lefts = np.linspace(0, dataset.width - cols, PHOTO_SAMPLE_PATCHES, dtype=int).tolist()
    return [Block(top, left, rows, cols) for top, left in product(tops, lefts)]
