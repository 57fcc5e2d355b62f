"""Open an orthophoto of one or many files, and read any part of it as it lies on the model's map.

The photo is read in small blocks of the wanted image. For each block, the centres of its pixels are
taken to the photo's own CRS and then to its columns and rows, where the colours are interpolated.
"""

import logging
import math
import os
from collections.abc import Iterable
from contextlib import ExitStack, closing
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple

import cv2
import numpy as np
import rasterio
import shapely
from numpy.typing import NDArray
from pyproj import CRS
from pyproj.exceptions import ProjError

from dsmbuild.errors import InputError
from dsmbuild.io.crs import bounds_centre, describe_crs, parse_crs, plausible_crs, same_crs
from dsmbuild.io.models.companions import ATLAS_NAME_ENDING
from dsmbuild.io.paths import (
    IMAGE_SUFFIXES,
    AnyPath,
    absolute_path,
    files_in,
    is_zip,
    list_paths,
    open_all,
)
from dsmbuild.io.rasters.datasets import DatasetCache, open_dataset
from dsmbuild.io.rasters.inspection import dataset_bounds, require_complete
from dsmbuild.io.rasters.opening import source_files
from dsmbuild.io.rasters.photo_bands import PhotoBands, choose_bands, read_colours, sample_colours
from dsmbuild.io.rasters.transforms import apply_transform
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import Block, Bounds, Floats, enclosing_bounds

#: These photos are looked for in a folder. Any raster that GDAL reads can be given by name.
PHOTO_SUFFIXES = (".tif", ".tiff", ".img", ".ecw", ".sid", *IMAGE_SUFFIXES)
#: An image is made in blocks of this many pixels each way, which bounds the memory of a read.
PHOTO_BLOCK_PIXELS = 256
#: A pixel that covers many of the photo's is the mean of at most this many of them each way.
MAX_PHOTO_SUPERSAMPLING = 4
#: A block is reprojected exactly at this many places each way, and by a polynomial in between.
PHOTO_CONTROL_POINTS = 5
#: In a photo of more than 8 bits, the values at these percentiles become black and white.
PHOTO_STRETCH_PERCENTILES = (0.2, 99.8)
#: GDAL may hold this many bytes of a photo's blocks.
PHOTO_CACHE_BYTES = 64 * 2**20

log = logging.getLogger(__name__)


class PhotoFile(NamedTuple):
    """One file of an orthophoto.

    Attributes
    ----------
    path : str
        The file.
    bands : PhotoBands
        The bands that hold its colours.
    bounds : Bounds
        Its extent in the model's CRS.
    cell : float
        The width of its pixels in the model's map units.
    reprojection : Reprojection or None
        The way from its CRS to that of the model, if those differ.
    has_crs : bool
        Whether it declares a CRS.
    """

    path: str
    bands: PhotoBands
    bounds: Bounds
    cell: float
    reprojection: Reprojection | None
    has_crs: bool


@dataclass(frozen=True)
class Orthophoto:
    """An orthophoto as it lies on the model's map. It holds no open file, and can be pickled.

    Attributes
    ----------
    name : str
        What messages call the photo.
    files : tuple of PhotoFile
        Its files. Where they overlap, the first that has data wins.
    stretch : (float, float)
        The values that become black and white, in all files of more than 8 bits.
    """

    name: str
    files: tuple[PhotoFile, ...]
    stretch: tuple[float, float]

    @property
    def paths(self) -> list[str]:
        """The paths of the files."""
        return [file.path for file in self.files]

    @property
    def bounds(self) -> Bounds:
        """The extent of all files, in the model's CRS."""
        return enclosing_bounds([file.bounds for file in self.files])

    @property
    def cell(self) -> float:
        """The width of the finest pixels, in the model's map units."""
        return min(file.cell for file in self.files)

    def source_paths(self) -> list[str]:
        """Return the paths of the files, and of the sources of any VRT among them."""
        return [source for path in self.paths for source in source_files(path)]

    def absolute(self) -> "Orthophoto":
        """Return the photo with paths that hold in any working directory."""
        files = [file._replace(path=absolute_path(file.path)) for file in self.files]
        return replace(self, files=tuple(files))

    def is_readable(self) -> bool:
        """Return whether this process can open the first file, as one on a cluster may not."""
        try:
            with open_dataset(self.files[0].path):
                return True
        except InputError:
            return False

    def files_in(self, bounds: Bounds) -> list[PhotoFile]:
        """Return the files that reach into some bounds, in their order."""
        return [self.files[i] for i in sorted(self._index.query(shapely.box(*bounds)))]

    def require_overlap(self, bounds: Bounds) -> None:
        """Raise `InputError` if no file reaches into the bounds of the model."""
        if not self.files_in(bounds):
            raise InputError(
                f"{self.name}: lies at {_describe_bounds(self.bounds)}, and misses the model at "
                f"{_describe_bounds(bounds)}; give the photo of that area, or check its CRS"
            )

    def read(
        self, bounds: Bounds, shape: tuple[int, int], datasets: DatasetCache | None = None
    ) -> NDArray[np.uint8]:
        """Return a north-up image of a part of the map.

        Parameters
        ----------
        bounds : (left, bottom, right, top)
            The outer edges of the image, in the model's CRS.
        shape : (rows, cols)
            The size of the image, which may be finer or coarser than the photo.
        datasets : DatasetCache, optional
            Keeps the files open from one read to the next.

        Returns
        -------
        (rows, cols, 4) uint8 array
            Red, green, blue and alpha. All four are 0 where the photo has no data, and alpha is
            255 elsewhere.
        """
        image = np.zeros((*shape, 4), np.uint8)
        whole = Block(0, 0, *shape)
        with ExitStack() as stack:
            stack.enter_context(rasterio.Env(GDAL_CACHEMAX=PHOTO_CACHE_BYTES))
            datasets = datasets or stack.enter_context(closing(DatasetCache()))
            for block in whole.split(PHOTO_BLOCK_PIXELS):
                block_bounds = _block_bounds(block, bounds, shape)
                self._fill(image[block.place_in(whole)], block_bounds, datasets)
        return image

    @cached_property
    def _index(self) -> shapely.STRtree:
        return shapely.STRtree([shapely.box(*file.bounds) for file in self.files])

    def _fill(self, image: NDArray[np.uint8], bounds: Bounds, datasets: DatasetCache) -> None:
        """Give each pixel of an empty image the colour of the first file that has data there."""
        for file in self.files_in(bounds):
            is_empty = image[..., 3] == 0
            if not is_empty.any():
                return
            with datasets.open(file.path) as dataset:
                colours, coverage = _resample(dataset, file, bounds, is_empty.shape)
            if file.bands.is_deep:
                black, white = self.stretch
                colours = (colours - black) * (255 / (white - black))
            rgba = np.dstack([np.rint(colours).clip(0, 255), np.full(is_empty.shape, 255)])
            # A quarter is what is left of a file at its very corner.
            is_filled = is_empty & (coverage >= 0.25)
            np.copyto(image, rgba, casting="unsafe", where=is_filled[..., None])


def open_orthophoto(paths: AnyPath | Iterable[AnyPath], crs: CRS | None) -> Orthophoto:
    """Open and check the files of an orthophoto.

    Parameters
    ----------
    paths : path or iterable of paths
        Rasters, or folders or zip files of those. Each raster may have its own CRS.
    crs : pyproj.CRS or None
        The CRS of the model. If the model or a file has none, both are taken to have the same.

    Raises
    ------
    InputError
        If a file is unreadable, is no photo, or has no position.
    """
    try:
        given = list_paths(paths)
    except TypeError as error:
        raise InputError(
            f"a {type(paths).__name__} cannot be the orthophoto; give the path of its file"
        ) from error
    if not given:
        raise InputError("no orthophoto was given; name a raster or a folder with --ortho")
    files: list[PhotoFile] = []
    for path in given:
        found = open_all(_photo_paths(path), partial(_inspect_photo, crs=crs))
        files += sorted(found, key=lambda file: file.cell)
    unplaced = [file.path for file in files if not file.has_crs]
    if crs and unplaced:
        log.warning("%s has no CRS, and is taken to be in %s", unplaced[0], describe_crs(crs))
    name = given[0] if len(given) == 1 else f"{given[0]} and {len(given) - 1} more"
    return Orthophoto(name, tuple(files), _common_stretch(files))


def _photo_paths(path: str) -> list[str]:
    """Return the files that one path stands for."""
    if not os.path.isdir(path) and not is_zip(path):
        return [path]
    photos = [name for name in files_in(path) if name.lower().endswith(PHOTO_SUFFIXES)]
    # A textured model may have been written into the same folder.
    photos = [name for name in photos if not ATLAS_NAME_ENDING.search(name)]
    if not photos:
        raise InputError(
            f"{path}: has no GeoTIFF, JPEG 2000, JPEG or PNG files in it; "
            "name the orthophoto itself with --ortho"
        )
    return photos


def _inspect_photo(path: str, crs: CRS | None) -> PhotoFile:
    """Return the description of one file, as it lies in the model's CRS."""
    with open_dataset(path) as dataset:
        bands = choose_bands(dataset, path)
        transform = dataset.transform
        if transform.is_identity or transform.is_degenerate:
            raise InputError(
                f"{path}: is not georeferenced; give a GeoTIFF, or put its world file beside it"
            )
        require_complete(dataset, path, bands.colours[0])
        bounds = dataset_bounds(dataset)
        own_crs = plausible_crs(parse_crs(dataset.crs and dataset.crs.to_wkt(), path), bounds)
        cell = min(dataset.res)

    reprojection = None
    if crs and own_crs and not same_crs(crs, own_crs):
        reprojection = Reprojection.between(own_crs, crs)
        x, y = bounds_centre(bounds)
        try:
            width = reprojection.length(x, y, transform.a, transform.d)
            height = reprojection.length(x, y, transform.b, transform.e)
            cell = min(width, height)
            bounds = reprojection.bounds(bounds)
        except ProjError:
            cell = math.nan
    if not np.isfinite([cell, *bounds]).all() or not cell:
        raise InputError(f"{path}: has no place in {describe_crs(crs)}; check its own CRS")
    # The tiles of one photo then have equal cells.
    cell = float(f"{cell:.6g}")
    return PhotoFile(path, bands, bounds, cell, reprojection, has_crs=own_crs is not None)


def _common_stretch(files: list[PhotoFile]) -> tuple[float, float]:
    """Return the values for black and white. All files and bands share them, so no seam shows."""
    darkest = math.inf
    lightest = -math.inf
    for file in files:
        if not file.bands.is_deep:
            continue
        with open_dataset(file.path) as dataset:
            colours = sample_colours(dataset, file.bands)
        # A photo's margin is often black without being declared empty.
        colours = colours[colours.any(axis=1)]
        if len(colours):
            low, high = np.percentile(colours, PHOTO_STRETCH_PERCENTILES).tolist()
            darkest = min(darkest, low)
            lightest = max(lightest, high)
    if darkest < lightest:
        return darkest, lightest
    return 0.0, max(lightest, 255.0)


def _block_bounds(block: Block, bounds: Bounds, shape: tuple[int, int]) -> Bounds:
    """Return the bounds of a block of an image."""
    left, bottom, right, top = bounds
    height = (top - bottom) / shape[0]
    width = (right - left) / shape[1]
    rows, cols = block.shape
    west = left + block.col * width
    north = top - block.row * height
    return west, north - rows * height, west + cols * width, north


def _resample(
    dataset: rasterio.DatasetReader, file: PhotoFile, bounds: Bounds, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Return a file's colours (rows, cols, 3) in an image, and the share of each pixel it fills."""
    nothing = np.zeros((*shape, 3), np.float32), np.zeros(shape, np.float32)
    col, row = _positions_in_file(dataset, file, bounds, shape)
    if not np.isfinite([col, row]).all():
        return nothing
    left, bottom, right, top = bounds
    pixel = min((right - left) / shape[1], (top - bottom) / shape[0])
    reduction = max(pixel / file.cell, 1)
    first_row = max(math.floor(row.min() - reduction), 0)
    first_col = max(math.floor(col.min() - reduction), 0)
    rows = min(math.ceil(row.max() + reduction), dataset.height) - first_row
    cols = min(math.ceil(col.max() + reduction), dataset.width) - first_col
    if rows <= 0 or cols <= 0:
        return nothing

    source = _read_reduced(dataset, file.bands, Block(first_row, first_col, rows, cols), reduction)
    # OpenCV counts from the centre of the first pixel, and GDAL from its corner.
    across = (col - first_col) * source.shape[1] / cols - 0.5
    down = (row - first_row) * source.shape[0] / rows - 0.5
    image = cv2.remap(source, across.astype(np.float32), down.astype(np.float32), cv2.INTER_LINEAR)
    coverage = image[..., 3]
    return image[..., :3] / np.maximum(coverage, 1e-6)[..., None], coverage


def _read_reduced(
    dataset: rasterio.DatasetReader, bands: PhotoBands, block: Block, reduction: float
) -> Floats:
    """Return a block that is averaged down by a factor, as (rows, cols, 4).

    The last channel is the share of a pixel that has data. The colours are multiplied by it, so
    that an empty pixel does not darken its neighbours.
    """
    rows, cols = (max(round(size / reduction), 1) for size in block.shape)
    sampled_rows = min(block.shape[0], rows * MAX_PHOTO_SUPERSAMPLING)
    sampled_cols = min(block.shape[1], cols * MAX_PHOTO_SUPERSAMPLING)
    colours, has_data = read_colours(dataset, bands, block, (sampled_rows, sampled_cols))
    weighted = np.dstack([np.where(has_data[..., None], colours, 0), has_data])
    return cv2.resize(weighted, (cols, rows), interpolation=cv2.INTER_AREA)


def _positions_in_file(
    dataset: rasterio.DatasetReader, file: PhotoFile, bounds: Bounds, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """Return the column and the row in a file of the centre of each pixel of an image."""
    left, bottom, right, top = bounds
    down, across = ((np.arange(size) + 0.5) / size for size in shape)
    if file.reprojection is None:
        x, y = np.meshgrid(left + across * (right - left), top - down * (top - bottom))
        return apply_transform(~dataset.transform, x, y)

    shares = np.linspace(0, 1, PHOTO_CONTROL_POINTS)
    x, y = np.meshgrid(left + shares * (right - left), top - shares * (top - bottom))
    own_xy = file.reprojection.inverse(x, y, near=dataset.transform.c)
    to_coefficients = np.linalg.inv(np.vander(shares))
    row_weights = np.vander(down, len(shares)) @ to_coefficients
    col_weights = np.vander(across, len(shares)) @ to_coefficients
    # A position that has no place in the file's CRS is infinite.
    with np.errstate(invalid="ignore"):
        col, row = apply_transform(~dataset.transform, *own_xy)
        return row_weights @ col @ col_weights.T, row_weights @ row @ col_weights.T


def _describe_bounds(bounds: Bounds) -> str:
    return ",".join(f"{value:.0f}" for value in bounds)
