"""Rasters, through GDAL."""

import contextlib
import math
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import product

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.transform import Affine
from rasterio.windows import Window

from dsmbuild.errors import InputError, OutputError
from dsmbuild.io.crs import describe, parse_crs, same_crs
from dsmbuild.io.paths import unreadable
from dsmbuild.model import Bounds, Floats, Grid, enclosing, overlap

LOWEST, HIGHEST = -500.0, 9000.0  # m: beyond these a value is an undeclared nodata value
NODATA = -9999.0
ALIGNED = 1e-3  # cells: files this close to one grid are on it
BLOCK = 256  # cells along the side of what is resampled at a time


@dataclass(frozen=True)
class Rasters:
    """One or more files as one surface, on the grid of the first. Where they overlap, the first with a value wins."""

    files: list[tuple[str, Bounds]]
    frame: Grid  # without cells
    crs: CRS | None

    @property
    def bounds(self) -> Bounds:
        return enclosing([bounds for _, bounds in self.files])

    def read(self, bounds: Bounds) -> Grid:
        grid = self.frame.window(bounds)
        for path, its_bounds in self.files:
            if overlap(its_bounds, bounds):
                with _opened(path) as dataset:
                    np.copyto(grid.z, _heights_on(grid, dataset), where=np.isnan(grid.z))
        return grid

    def around(self, bounds: Bounds) -> "Rasters":
        """Only what it takes to read within `bounds`."""
        return Rasters([file for file in self.files if overlap(file[1], bounds)], self.frame, None)


def open_rasters(paths: list[str]) -> Rasters:
    """Read the headers only."""
    files, frame, crs = [], None, None
    for path in paths:
        with _opened(path) as dataset:
            if dataset.count >= 3 and dataset.dtypes[0] == "uint8":
                raise InputError(f"{path}: is a colour image, not heights; give a surface model (DSM)")
            if not dataset.count or dataset.transform.is_identity:
                raise InputError(f"{path}: is not a georeferenced raster; give a GeoTIFF with its position")
            to = dataset.transform
            corners = [
                (to.c + to.a * i + to.b * j, to.f + to.d * i + to.e * j)
                for i in (0, dataset.width)
                for j in (0, dataset.height)
            ]
            bounds = enclosing([corner * 2 for corner in corners])
            files.append((path, bounds))
            frame = frame or Grid(np.zeros((0, 0), np.float32), bounds[0], bounds[3], min(dataset.res))
            its_crs = parse_crs(dataset.crs and dataset.crs.to_wkt(), path)
            if crs and its_crs and not same_crs(crs, its_crs):
                raise InputError(
                    f"{path}: is in {describe(its_crs)}, the others in {describe(crs)}; warp it with gdalwarp"
                )
            crs = crs or its_crs
    assert frame is not None
    return Rasters(files, frame, crs)


def sources_of(path: str) -> list[str]:
    """The files that hold a raster's cells: itself, and for a VRT those that it names."""
    with _opened(path) as dataset:
        return list(dataset.files) if dataset.driver == "VRT" else [path]


@contextlib.contextmanager
def _opened(path: str) -> Iterator[rasterio.DatasetReader]:
    try:
        with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), rasterio.open(path) as dataset:
            yield dataset
    except RasterioError as error:
        raise unreadable(path, "a raster", error) from error


def _transform_of(grid: Grid) -> Affine:
    return Affine(grid.cell, 0, grid.bounds[0], 0, -grid.cell, grid.bounds[3])


def _heights_on(grid: Grid, dataset: rasterio.DatasetReader) -> Floats:
    to = dataset.transform
    col, row = (grid.x - to.c) / grid.cell, (to.f - grid.y) / grid.cell
    drift = max(abs(to.a - grid.cell), abs(to.e + grid.cell), abs(to.b), abs(to.d)) * max(dataset.shape) / grid.cell
    if max(drift, abs(math.remainder(col, 1)), abs(math.remainder(row, 1))) < ALIGNED:
        return _cells(dataset, round(row) + grid.row, round(col) + grid.col, *grid.z.shape)
    # The nearest cell, since interpolation would blur the steps. GDAL's warper picks it differently in each window.
    (x, y), back, z = grid.centres(), ~to, np.full(grid.z.shape, np.nan, np.float32)
    for top, left in product(range(0, len(y), BLOCK), range(0, len(x), BLOCK)):
        east, north = x[left : left + BLOCK], y[top : top + BLOCK, None]
        cols = np.floor(back.a * east + back.b * north + back.c + ALIGNED).astype(np.int64)
        rows = np.floor(back.d * east + back.e * north + back.f + ALIGNED).astype(np.int64)
        part = _cells(dataset, rows.min(), cols.min(), np.ptp(rows) + 1, np.ptp(cols) + 1)
        z[top : top + BLOCK, left : left + BLOCK] = part[rows - rows.min(), cols - cols.min()]
    return z


def _cells(dataset: rasterio.DatasetReader, row: int, col: int, rows: int, cols: int) -> Floats:
    """Heights, NaN where there is none and beyond the edge."""
    z = np.full((rows, cols), np.nan, np.float32)
    top, bottom, left, right = max(row, 0), min(row + rows, dataset.height), max(col, 0), min(col + cols, dataset.width)
    with np.errstate(over="ignore", invalid="ignore"):
        if top < bottom and left < right:
            window = Window(left, top, right - left, bottom - top)
            part = z[top - row : bottom - row, left - col : right - col]
            part[:] = dataset.read(1, window=window)
            part[dataset.read_masks(1, window=window) == 0] = np.nan
        z *= np.float32(dataset.scales[0])
        z += np.float32(dataset.offsets[0])
    z[(z <= LOWEST) | (z >= HIGHEST)] = np.nan
    return z


def write_geotiff(grid: Grid, crs: CRS | None, path: str, options: Mapping[str, str]) -> None:
    """Float32, tiled and compressed unless GDAL's creation `options` say otherwise."""
    rows, cols = grid.z.shape
    creation = {"TILED": "YES", "COMPRESS": "DEFLATE", "BIGTIFF": "IF_SAFER"} | {
        k.upper(): v for k, v in options.items()
    }
    place = {"crs": crs and crs.to_wkt(), "transform": _transform_of(grid), "nodata": NODATA}
    try:
        with rasterio.open(path, "w", "GTiff", cols, rows, 1, dtype="float32", **place, **creation) as dataset:
            dataset.write(np.nan_to_num(grid.z, nan=NODATA), 1)
    except (RasterioError, ValueError) as error:
        raise OutputError(f"the GeoTIFF could not be written ({error}); check the disk and the --co options") from error
