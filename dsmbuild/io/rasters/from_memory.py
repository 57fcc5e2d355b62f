"""Put heights that a program has in memory into a file.

They are then read like any other raster, and by any worker.
"""

import os
import tempfile
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from rasterio.io import DatasetReader, DatasetReaderBase
from rasterio.transform import Affine

from dsmbuild.errors import InputError
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.output import reporting_write_errors
from dsmbuild.io.rasters.datasets import open_dataset

#: Integer heights are clipped to this size, to fit in 32 bits. Its negative marks an empty cell.
MAX_STORED_INTEGER = 2**31 - 1


class RasterOnDisk:
    """A raster file that stands for heights in memory.

    Without a `path`, it gets a temporary one, whose file is removed together with this object.
    """

    def __init__(self, path: str | None = None) -> None:
        if not path:
            self._folder = tempfile.TemporaryDirectory(
                prefix="dsmbuild-", ignore_cleanup_errors=True
            )
            path = os.path.join(self._folder.name, "heights.tif")
        self.path = path


def raster_on_disk(heights: Any) -> RasterOnDisk | None:
    """Return a file with some heights, or None if those are not in memory.

    Heights in memory are an open rasterio dataset, a /vsimem/ path, `(array, transform)` or
    `(array, transform, crs)`.
    """
    # Only this process can read a /vsimem/ path.
    if isinstance(heights, str) and "/vsimem/" in heights:
        with open_dataset(heights) as dataset:
            return _dataset_on_disk(dataset)
    if isinstance(heights, DatasetReaderBase):
        return _dataset_on_disk(heights)
    if isinstance(heights, np.ndarray) and _holds_numbers(heights):
        raise InputError(
            "an array of heights has no position; give it with its transform, as (array, transform)"
        )
    has_two_or_three_parts = isinstance(heights, tuple | list) and len(heights) in (2, 3)
    if has_two_or_three_parts and not isinstance(heights[0], str | os.PathLike):
        return _array_on_disk(*heights)
    return None


def _holds_numbers(array: np.ndarray) -> bool:
    """Return whether an array holds floats, integers or unsigned integers."""
    return array.dtype.kind in "fiu"


def _dataset_on_disk(dataset: DatasetReaderBase) -> RasterOnDisk:
    """Return the dataset's own file if opening that gives the same cells, and else a copy."""
    if dataset.closed:
        raise InputError(f"{dataset.name}: is closed; give it while it is open, or give its path")
    if type(dataset) is DatasetReader and os.path.isfile(dataset.name) and not dataset.options:
        return RasterOnDisk(dataset.name)
    with reporting_write_errors(tempfile.gettempdir()):
        file = RasterOnDisk()
        rasterio.shutil.copy(dataset, file.path, driver="GTiff", tiled=True, bigtiff="if_safer")
    return file


def _array_on_disk(array: Any, transform: Any, crs: Any = None) -> RasterOnDisk:
    """Write an array (rows, cols) or (1, rows, cols), which may be masked, to a temporary file."""
    if not isinstance(transform, Affine):
        raise InputError(
            f"the heights' transform is a {type(transform).__name__}; "
            "give an Affine, which Affine.from_gdal(*numbers) makes of GDAL's six numbers"
        )
    z: Any = np.ma.asarray(array)
    is_one_band = z.ndim == 2 or z.shape[:-2] == (1,)
    if not _holds_numbers(z) or not is_one_band or not z.size:
        raise InputError(
            f"the array of heights has the shape {z.shape} of {z.dtype}; "
            "give one band, as (rows, cols)"
        )
    # This refuses an unknown CRS with a plainer message than rasterio's.
    parse_crs(crs, "the heights")

    if z.dtype.kind == "f":
        z = z.astype(np.float32)
        nodata = np.nan
    else:
        # Integers stay integers, so that they are checked for centimetres like those of any file.
        z = z.astype(np.int64).clip(-MAX_STORED_INTEGER, MAX_STORED_INTEGER).astype(np.int32)
        nodata = -MAX_STORED_INTEGER
    rows, cols = z.shape[-2:]
    profile = {
        "driver": "GTiff",
        "width": cols,
        "height": rows,
        "count": 1,
        "dtype": z.dtype,
        "crs": crs,
        "transform": transform,
        "nodata": nodata,
        "tiled": True,
    }
    file = RasterOnDisk()
    with reporting_write_errors(file.path), rasterio.open(file.path, "w", **profile) as out:
        out.write(z.filled(nodata).reshape(rows, cols), 1)
    return file
