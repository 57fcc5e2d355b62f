"""Write rasters of any size through GDAL, block by block and in any order."""

import contextlib
import logging
import os
import re
import tempfile
import warnings
from collections.abc import Iterator, Mapping, Sequence
from itertools import starmap
from typing import Any

import numpy as np
import rasterio
import rasterio.shutil
from pyproj import CRS
from rasterio._err import CPLE_BaseError
from rasterio.drivers import driver_from_extension
from rasterio.errors import RasterioError

from dsmbuild.errors import OutputError
from dsmbuild.io.publish import require_whole
from dsmbuild.io.rasters.output_grid import OutputGrid
from dsmbuild.model import Block, Floats, Grid

CACHE = 128 * 2**20  # bytes of blocks that GDAL may hold
USUAL = {
    "GTiff": {"TILED": "YES", "COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"},
    "COG": {"COMPRESS": "DEFLATE"},
}
SCRATCH = {
    "driver": "GTiff",
    "tiled": True,
    "interleave": "band",
    "sparse_ok": True,
    "bigtiff": "yes",
}
TRIAL = 64  # cells each way

log = logging.getLogger(__name__)


def raster_driver(path: str, name: str | None) -> str:
    """By name, or else by the path's extension; GeoTIFF if that says nothing."""
    if name is None:
        with contextlib.suppress(ValueError):
            return driver_from_extension(path)
    with rasterio.Env() as env:
        known = {driver.lower(): driver for driver in env.drivers()} | {"geotiff": "GTiff"}
    if (driver := known.get((name or "GTiff").lower())) is None:
        raise OutputError(
            f"{path}: '{name}' is no raster format; give GTiff, COG or another of GDAL's with -f"
        )
    return driver


class RasterWriter:
    """A raster being written. Here an empty cell is NaN."""

    def __init__(self, dataset: rasterio.io.DatasetWriter) -> None:
        self._dataset = dataset

    def read(self, block: Block, band: int = 1) -> Floats:
        """Also beyond its edge."""
        part = block.intersection(Block(0, 0, *self._dataset.shape))
        dtype = np.result_type(self._dataset.dtypes[0], np.float32)
        values = np.full(block[2:], np.nan, dtype)
        stored = self._dataset.read(band, window=part.window)
        np.copyto(values[part.place_in(block)], stored, where=stored != self._dataset.nodata)
        return values

    def write(self, block: Block, values: Floats, band: int = 1) -> None:
        self._dataset.write(
            np.where(np.isnan(values), self._dataset.nodata, values), band, window=block.window
        )


@contextlib.contextmanager
def writing_raster(
    path: str, driver: str, options: Mapping[str, str], canvas: OutputGrid, bands: Sequence[str], *,
    unit: str | None = None, dtypes: Sequence[str] = ("float32",),
) -> Iterator[RasterWriter]:  # fmt: skip
    """All empty at first. It is drawn in a scratch file, since most formats can only be copied into.

    Its cells have the first of the `dtypes` that the format can hold.
    """
    creation = USUAL.get(driver, {}) | {key.upper(): value for key, value in options.items()}
    if driver == "COG" and unit is None:  # the mean of two classes is no class
        creation.setdefault("RESAMPLING", "NEAREST")
    (rows, cols), place = canvas.shape, {"crs": _named(canvas.crs), "transform": canvas.transform}
    layout = SCRATCH | place | {"width": cols, "height": rows, "count": len(bands)}
    layout |= _storage(path, driver, creation, layout, dtypes, canvas.nodata)
    try:
        with (
            tempfile.TemporaryDirectory(".part", ".dsmbuild-", os.path.dirname(path)) as folder,
            rasterio.Env(GDAL_CACHEMAX=CACHE, GDAL_PAM_ENABLED=driver not in USUAL),
            rasterio.open(os.path.join(folder, "sheet.tif"), "w+", **layout) as dataset,
        ):
            dataset.descriptions, dataset.units = tuple(bands), (unit or "",) * len(bands)
            yield RasterWriter(dataset)
            with _passing_on_warnings():
                rasterio.shutil.copy(dataset, path, driver=driver, **creation)
            dataset.close()
            require_whole(folder)
            _read_back(path)
    except (
        RasterioError,
        CPLE_BaseError,
        SystemError,
    ) as error:  # The last is a failure without a message.
        cause = error.__cause__ or error
        raise OutputError(
            f"the raster could not be written ({cause}); check the disk, -f and --co"
        ) from error


def _read_back(path: str) -> None:
    """Decode every block, since GDAL does not report every write that fails."""
    with warnings.catch_warnings(action="ignore"), rasterio.open(path) as dataset:
        for block in Block(0, 0, *dataset.shape).split(1024):
            dataset.read(window=block.window)


def _storage(
    path: str,
    driver: str,
    creation: Mapping[str, str],
    layout: dict[str, Any],
    dtypes: Sequence[str],
    nodata: float,
) -> dict[str, Any]:
    """The type and the nodata value. A small trial shows before the work what a format can hold by itself."""
    for dtype in dtypes:
        storage = {
            "dtype": dtype,
            "nodata": nodata if dtype.startswith("float") else np.iinfo(dtype).max,
        }
        if driver in USUAL or not (problem := _trial(path, driver, creation, layout | storage)):
            return storage
    raise OutputError(
        f"{os.path.basename(path)}: could not be written as {driver} ({problem}); "
        "choose GTiff or COG, or check --co and the disk"
    )


def _trial(
    path: str, driver: str, creation: Mapping[str, str], layout: dict[str, Any]
) -> str | None:
    """What goes wrong, if anything."""
    small = layout | {side: min(layout[side], TRIAL) for side in ("width", "height")}
    with tempfile.TemporaryDirectory(dir=os.path.dirname(path)) as folder:
        source, copy = os.path.join(folder, ".source"), os.path.join(folder, os.path.basename(path))
        try:
            with rasterio.open(source, "w+", **small) as dataset:
                dataset.write(np.ones((dataset.count, *dataset.shape), small["dtype"]))
                rasterio.shutil.copy(dataset, copy, driver=driver, **creation)
        except (RasterioError, CPLE_BaseError, SystemError) as error:
            return str(error.__cause__ or error).strip().rstrip(".")
        os.remove(source)
        try:
            with warnings.catch_warnings(action="ignore"), rasterio.open(copy) as dataset:
                dataset.read()
        except (RasterioError, CPLE_BaseError):
            return "such a file does not hold its own cells"
    return None


def _named(crs: CRS | None) -> str | None:
    """By its code where it has one, or a GeoTIFF loses that of a compound CRS."""
    return None if crs is None else f"EPSG:{code}" if (code := crs.to_epsg(100)) else crs.to_wkt()


@contextlib.contextmanager
def _passing_on_warnings() -> Iterator[None]:
    """GDAL only warns of a creation option that it does not know, and rasterio keeps that to its log."""

    class Relay(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            log.warning("GDAL: %s", re.sub(r"^CPLE_\w+( in |:)", "", record.getMessage()))

    logging.getLogger("rasterio").addHandler(relay := Relay(logging.WARNING))
    try:
        yield
    finally:
        logging.getLogger("rasterio").removeHandler(relay)


def write_grid(
    grid: Grid,
    crs: CRS | None,
    path: str,
    driver: str,
    options: Mapping[str, str],
    unit: str | None,
) -> None:
    """Heights as they are, in the map's units."""
    with writing_raster(
        path, driver, options, canvas := OutputGrid.of_grid(grid, crs), ["height"], unit=unit or ""
    ) as sheet:
        for block in canvas.blocks(1024):
            sheet.write(block, grid.z[tuple(starmap(slice, block.window))])
