"""Write rasters of any size through GDAL, block by block and in any order.

Most of GDAL's formats can only be made as a copy of another raster. So the blocks go into a scratch
GeoTIFF, which is copied into the wanted format at the end.
"""

import contextlib
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from rasterio.drivers import driver_from_extension
from rasterio.errors import RasterioError

from dsmbuild.errors import OutputError
from dsmbuild.io.output import scratch_folder
from dsmbuild.io.publish import require_whole
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.model import Block, Floats, Grid

#: GDAL may hold this many bytes of blocks while it writes.
GDAL_WRITE_CACHE_BYTES = 128 * 2**20
#: The default creation options of the two GeoTIFF drivers, which hold every type and all metadata.
GEOTIFF_CREATION_OPTIONS = {
    "GTiff": {"TILED": "YES", "COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"},
    "COG": {"COMPRESS": "DEFLATE"},
}
#: The layout of the scratch file, in which a block takes no room until it is written.
SCRATCH_RASTER_PROFILE = {
    "driver": "GTiff",
    "tiled": True,
    "interleave": "band",
    "sparse_ok": True,
    "bigtiff": "yes",
}
#: Any other format is first tried on a raster of at most this many cells each way.
TRIAL_RASTER_CELLS = 64
#: A whole raster is written or read back in blocks of this many cells each way.
RASTER_COPY_BLOCK_CELLS = 1024
#: What a failed write can raise. The `SystemError` is a failure without a message.
RASTER_WRITE_ERRORS = (RasterioError, CPLE_BaseError, SystemError)

log = logging.getLogger(__name__)


def raster_driver(path: str, name: str | None) -> str:
    """Return GDAL's driver for a format's name, or else for a path's extension, or else GeoTIFF."""
    if name is None:
        with contextlib.suppress(ValueError):
            return driver_from_extension(path)
    with rasterio.Env() as env:
        drivers = {driver.lower(): driver for driver in env.drivers()}
    drivers["geotiff"] = "GTiff"
    driver = drivers.get((name or "GTiff").lower())
    if driver is None:
        raise OutputError(
            f"{path}: '{name}' is no raster format; give GTiff, COG or another of GDAL's with -f"
        )
    return driver


class RasterWriter:
    """A raster that is being written. In the arrays that go in and out, an empty cell is NaN."""

    def __init__(self, dataset: rasterio.io.DatasetWriter) -> None:
        self._dataset = dataset

    def read(self, block: Block, band: int = 1) -> Floats:
        """Return what has been written in a block, which may reach beyond the raster's edge."""
        inside = block.intersection(Block(0, 0, self._dataset.height, self._dataset.width))
        dtype = np.result_type(self._dataset.dtypes[0], np.float32)
        values = np.full(block.shape, np.nan, dtype)
        stored = self._dataset.read(band, window=inside.window)
        np.copyto(values[inside.place_in(block)], stored, where=stored != self._dataset.nodata)
        return values

    def write(self, block: Block, values: Floats, band: int = 1) -> None:
        """Write the values (rows, cols) of a block."""
        stored = np.where(np.isnan(values), self._dataset.nodata, values)
        self._dataset.write(stored, band, window=block.window)


@contextlib.contextmanager
def writing_raster(
    path: str,
    driver: str,
    options: Mapping[str, str],
    canvas: OutputGrid,
    bands: Sequence[str],
    *,
    unit: str | None = None,
    dtypes: Sequence[str] = ("float32",),
) -> Iterator[RasterWriter]:
    """Yield a writer for an empty raster, and save that raster when the block ends.

    Parameters
    ----------
    path : str
        The file to write.
    driver : str
        GDAL's name for its format.
    options : mapping
        GDAL's creation options.
    canvas : OutputGrid
        The position and the size of the raster.
    bands : sequence of str
        The description of each band.
    unit : str or None
        The unit of the values, or None if they are classes.
    dtypes : sequence of str
        The types that the cells may have. The first that the format can hold is used.
    """
    creation = _creation_options(driver, options, holds_classes=unit is None)
    rows, cols = canvas.shape
    profile = SCRATCH_RASTER_PROFILE | {
        "crs": _crs_text(canvas.crs),
        "transform": canvas.transform,
        "width": cols,
        "height": rows,
        "count": len(bands),
    }
    profile |= _choose_storage(path, driver, creation, profile, dtypes, canvas.nodata)
    needs_metadata_sidecar = driver not in GEOTIFF_CREATION_OPTIONS
    try:
        with (
            scratch_folder(os.path.dirname(path)) as folder,
            rasterio.Env(
                GDAL_CACHEMAX=GDAL_WRITE_CACHE_BYTES, GDAL_PAM_ENABLED=needs_metadata_sidecar
            ),
            rasterio.open(os.path.join(folder, "sheet.tif"), "w+", **profile) as dataset,
        ):
            dataset.descriptions = tuple(bands)
            dataset.units = (unit or "",) * len(bands)
            yield RasterWriter(dataset)
            with _relaying_gdal_warnings():
                rasterio.shutil.copy(dataset, path, driver=driver, **creation)
            dataset.close()
            require_whole(folder)
            _read_back(path)
    except RASTER_WRITE_ERRORS as error:
        cause = error.__cause__ or error
        raise OutputError(
            f"the raster could not be written ({cause}); check the disk, -f and --co"
        ) from error


def write_grid(
    grid: Grid,
    crs: CRS | None,
    path: str,
    driver: str,
    options: Mapping[str, str],
    unit: str | None,
) -> None:
    """Write a grid that is already in the map's units, with its heights as they are."""
    canvas = OutputGrid.of_grid(grid, crs)
    whole = Block(0, 0, *canvas.shape)
    with writing_raster(path, driver, options, canvas, ["height"], unit=unit or "") as writer:
        for block in canvas.blocks(RASTER_COPY_BLOCK_CELLS):
            writer.write(block, grid.z[block.place_in(whole)])


def _creation_options(
    driver: str, options: Mapping[str, str], *, holds_classes: bool
) -> dict[str, str]:
    """Return a driver's default creation options, overridden by the user's."""
    creation = dict(GEOTIFF_CREATION_OPTIONS.get(driver, {}))
    for name, value in options.items():
        creation[name.upper()] = value
    # An overview must not average classes, since the mean of two classes is no class.
    if driver == "COG" and holds_classes:
        creation.setdefault("RESAMPLING", "NEAREST")
    return creation


def _read_back(path: str) -> None:
    """Decode every block of a file, since GDAL does not report every write that fails."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        for block in Block(0, 0, dataset.height, dataset.width).split(RASTER_COPY_BLOCK_CELLS):
            dataset.read(window=block.window)


def _choose_storage(
    path: str,
    driver: str,
    creation: Mapping[str, str],
    profile: dict[str, Any],
    dtypes: Sequence[str],
    float_nodata: float,
) -> dict[str, Any]:
    """Return the first type that a format can hold and its nodata value, as part of a profile.

    A small trial shows this before the work is done.
    """
    for dtype in dtypes:
        nodata = float_nodata if dtype.startswith("float") else np.iinfo(dtype).max
        storage = {"dtype": dtype, "nodata": nodata}
        if driver in GEOTIFF_CREATION_OPTIONS:
            return storage
        problem = _try_format(path, driver, creation, profile | storage)
        if not problem:
            return storage
    raise OutputError(
        f"{os.path.basename(path)}: could not be written as {driver} ({problem}); "
        "choose GTiff or COG, or check --co and the disk"
    )


def _try_format(
    path: str, driver: str, creation: Mapping[str, str], profile: dict[str, Any]
) -> str | None:
    """Write a small raster and read it back. Return what goes wrong, or None."""
    rows = min(profile["height"], TRIAL_RASTER_CELLS)
    cols = min(profile["width"], TRIAL_RASTER_CELLS)
    small_profile = profile | {"height": rows, "width": cols}
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path)) as folder:
        source = os.path.join(folder, ".source")
        copy = os.path.join(folder, os.path.basename(path))
        try:
            with rasterio.open(source, "w+", **small_profile) as dataset:
                dataset.write(np.ones((dataset.count, rows, cols), profile["dtype"]))
                rasterio.shutil.copy(dataset, copy, driver=driver, **creation)
        except RASTER_WRITE_ERRORS as error:
            return str(error.__cause__ or error).strip().rstrip(".")

        # A format such as VRT only refers to its source, and fails once that is gone.
        os.remove(source)
        try:
            with warnings.catch_warnings(action="ignore"), rasterio.open(copy) as dataset:
                dataset.read()
        except (RasterioError, CPLE_BaseError):
            return "such a file does not hold its own cells"
    return None


def _crs_text(crs: CRS | None) -> str | None:
    """Return a CRS by its EPSG code if it has one, since a GeoTIFF loses a compound CRS's code."""
    if crs is None:
        return None
    code = crs.to_epsg(min_confidence=100)
    return f"EPSG:{code}" if code else crs.to_wkt()


class _GdalWarningRelay(logging.Handler):
    """A handler that repeats rasterio's log messages as warnings of this package."""

    def emit(self, record: logging.LogRecord) -> None:
        log.warning("GDAL: %s", re.sub(r"^CPLE_\w+( in |:)", "", record.getMessage()))


@contextlib.contextmanager
def _relaying_gdal_warnings() -> Iterator[None]:
    """Show GDAL's warnings to the user.

    GDAL only warns of a creation option that it does not know, and rasterio keeps that to its log.
    """
    rasterio_log = logging.getLogger("rasterio")
    relay = _GdalWarningRelay(logging.WARNING)
    rasterio_log.addHandler(relay)
    try:
        yield
    finally:
        rasterio_log.removeHandler(relay)
