"""Read the heights of raster files onto one north-up grid of square cells, in metres.

A file that lies on that grid is copied cell for cell. Any other file is resampled here, and not by
GDAL's warper, whose result depends on the window that is read.
"""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.enums import ColorInterp, MaskFlags
from rasterio.transform import Affine

from dsmbuild.io.rasters.datasets import DatasetCache, open_dataset
from dsmbuild.io.rasters.resample import RESAMPLING_REACH, sample_heights
from dsmbuild.io.rasters.transforms import apply_transform, transform_in_metres
from dsmbuild.io.reprojection import Reprojection
from dsmbuild.model import (
    MAX_EARTH_ELEVATION,
    MIN_EARTH_ELEVATION,
    Block,
    Bounds,
    Floats,
    Grid,
    Mask,
    enclosing_bounds,
    overlap,
)

#: These stored values stand for nodata, also where a scale would turn them into heights.
INTEGER_NODATA_VALUES = (-32768, -32767, -9999, -999, 32767, 65535)
#: These stand for nodata among floats. They are heights on Earth, but hardly ever exactly so.
FLOAT_NODATA_VALUES = (-99.0, -99.9, -99.99, 999.0, 999.9)
#: A file lies on a grid if none of its cells is off by this many cells.
MAX_GRID_MISALIGNMENT = 1e-3
#: This many cells each way are resampled at a time.
RESAMPLING_BLOCK_CELLS = 256
#: A reprojection is computed at every so many cells, and interpolated in between. That is exact to
#: a millimetre.
REPROJECTION_LATTICE_CELLS = 16


class RasterFile(NamedTuple):
    """What is known of one raster file before its cells are read.

    Attributes
    ----------
    path : str
        The file.
    bounds : Bounds
        Its extent, to which any reprojection and conversion to metres are already applied.
    cell : float
        The shorter side of a cell, in the units of the bounds.
    band : int
        The band with the heights, counted from 1.
    z_unit : float or None
        The unit of its heights in metres, if that is known.
    local_unit : float or None
        The unit of x and y in metres, if it has no CRS but says that those are not metres.
    holds_integers : bool
        Whether its cells are integers without a scale.
    looks_like_centimetres : bool
        Whether those integers look like centimetres, or a finer unit.
    empty_is_zero : bool
        Whether its empty cells are the ground of a normalised DSM.
    reprojection : Reprojection or None
        The change from its own CRS to the CRS of the run.
    cell_shape : (float, float)
        The height and the width of one of its own cells after that change, as shares of `cell`.
    """

    path: str
    bounds: Bounds
    cell: float
    band: int = 1
    z_unit: float | None = None
    local_unit: float | None = None
    holds_integers: bool = False
    looks_like_centimetres: bool = False
    empty_is_zero: bool = False
    reprojection: Reprojection | None = None
    cell_shape: tuple[float, float] = (1.0, 1.0)


@dataclass(frozen=True)
class RasterFiles:
    """One or more files as one surface. Where they overlap, the first with a value wins.

    Attributes
    ----------
    files : list of RasterFile
        The files, in order of precedence.
    frame : Grid
        A grid without cells, which gives the corner and the cell size of all windows.
    crs : CRS or None
        The CRS that the files declare.
    xy_unit : float
        The size in metres of the unit from which x and y are converted. The bounds and the frame
        are converted already.
    datasets : DatasetCache or None
        The files that are kept open, within `kept_open`.
    """

    files: list[RasterFile]
    frame: Grid
    crs: CRS | None
    xy_unit: float = 1.0
    datasets: DatasetCache | None = None

    @property
    def bounds(self) -> Bounds:
        return enclosing_bounds([file.bounds for file in self.files])

    @property
    def is_one_grid(self) -> bool:
        """Whether the surface is one file in its own CRS."""
        return len(self.files) == 1 and not self.files[0].reprojection

    def open(self, path: str) -> contextlib.AbstractContextManager[rasterio.DatasetReader]:
        """Open one of the files, from the cache if there is one."""
        return self.datasets.open(path) if self.datasets else open_dataset(path)

    @contextlib.contextmanager
    def kept_open(self) -> Iterator["RasterFiles"]:
        """Yield rasters whose files stay open between reads, so that GDAL decodes a block once."""
        with contextlib.closing(DatasetCache()) as datasets:
            yield replace(self, datasets=datasets)

    def read(self, bounds: Bounds) -> Grid:
        """Return the cells that cover some bounds, with NaN where no file has a height."""
        grid = self.frame.window(bounds)
        files = [file for file in self.files if overlap(file.bounds, bounds)]
        for number, file in enumerate(files):
            with self.open(file.path) as dataset:
                heights = _read_onto_grid(grid, dataset, file, self.xy_unit)
            if number == 0:
                grid = grid.with_heights(heights)
            else:
                np.copyto(grid.z, heights, where=np.isnan(grid.z))
        return grid

    def around(self, bounds: Bounds) -> "RasterFiles":
        """Return only what it takes to read within some bounds, to be sent to a worker."""
        files = [file for file in self.files if overlap(file.bounds, bounds)]
        return replace(self, files=files, crs=None)


def read_cells(dataset: rasterio.DatasetReader, file: RasterFile, block: Block) -> Floats:
    """Return a block of a file's own cells in metres, NaN where empty and beyond the edge."""
    inside = block.intersection(Block(0, 0, dataset.height, dataset.width))
    if not inside.rows or not inside.cols:
        return np.full(block.shape, np.nan, np.float32)
    heights, is_empty = _read_band(dataset, file, inside)
    # A nodata value may be too large for single precision.
    with np.errstate(over="ignore", invalid="ignore"):
        heights = heights.astype(np.float32, copy=False)
    heights[is_empty] = 0 if file.empty_is_zero else np.nan
    if inside == block:
        return heights
    z = np.full(block.shape, np.nan, np.float32)
    z[inside.place_in(block)] = heights
    return z


def _read_band(
    dataset: rasterio.DatasetReader, file: RasterFile, block: Block
) -> tuple[np.ndarray, Mask]:
    """Return the heights in metres of a block within a file, and which of its cells are empty.

    A cell is empty if the file says so, or if its value is a nodata value that is not declared.
    """
    stored = dataset.read(file.band, window=block.window)
    unit = file.z_unit or 1.0
    scale = dataset.scales[file.band - 1] * unit
    offset = dataset.offsets[file.band - 1] * unit
    is_scaled = scale != 1 or offset != 0
    with np.errstate(over="ignore", invalid="ignore"):
        heights = stored.astype(float) * scale + offset if is_scaled else stored
        is_empty = (heights <= MIN_EARTH_ELEVATION) | (heights >= MAX_EARTH_ELEVATION)
    # GDAL reads a band a second time to mask its nodata value, so that is avoided where possible.
    if (
        is_scaled
        or file.empty_is_zero
        or not _only_impossible_heights_are_empty(dataset, file.band)
    ):
        is_empty |= _declared_empty(dataset, file.band, block)
    if stored.dtype.kind == "f":
        for value in np.array(FLOAT_NODATA_VALUES, stored.dtype):
            is_empty |= stored == value
    if is_scaled:
        is_empty |= np.isin(stored, INTEGER_NODATA_VALUES)
    return heights, is_empty


def _only_impossible_heights_are_empty(dataset: rasterio.DatasetReader, band: int) -> bool:
    """Return whether a file marks its empty cells only by NaN or by no height on Earth."""
    if dataset.count > 1 or dataset.mask_flag_enums[band - 1] != [MaskFlags.nodata]:
        return False
    nodata = dataset.nodatavals[band - 1]
    return nodata is not None and not MIN_EARTH_ELEVATION <= nodata <= MAX_EARTH_ELEVATION


def _declared_empty(dataset: rasterio.DatasetReader, band: int, block: Block) -> Mask:
    """Return the cells that a file marks as empty by its nodata value, mask or alpha band."""
    is_empty = np.zeros(block.shape, bool)
    if MaskFlags.all_valid not in dataset.mask_flag_enums[band - 1]:
        is_empty |= dataset.read_masks(band, window=block.window) == 0
    # GDAL takes an alpha band for a mask only if it holds integers.
    if dataset.count > 1 and ColorInterp.alpha in dataset.colorinterp:
        alpha_band = dataset.colorinterp.index(ColorInterp.alpha) + 1
        is_empty |= dataset.read(alpha_band, window=block.window) == 0
    return is_empty


def _read_onto_grid(
    grid: Grid, dataset: rasterio.DatasetReader, file: RasterFile, xy_unit: float
) -> Floats:
    """Return the heights of one file in the cells of a grid."""
    if file.reprojection:
        return _read_reprojected(grid, dataset, file, xy_unit)
    transform = transform_in_metres(dataset.transform, xy_unit)
    block = _aligned_block(grid, transform, dataset.shape)
    if block is not None:
        return read_cells(dataset, file, block)
    return _read_resampled(grid, dataset, file, transform)


def _aligned_block(grid: Grid, transform: Affine, file_shape: tuple[int, int]) -> Block | None:
    """Return the block of a file's cells that coincides with a grid, or None if there is none."""
    corner_col = (grid.x - transform.c) / grid.cell
    corner_row = (transform.f - grid.y) / grid.cell
    shift = max(abs(math.remainder(corner_col, 1)), abs(math.remainder(corner_row, 1)))

    # A slight rotation, or a slightly different cell size, adds up across the file.
    size_error = max(abs(transform.a - grid.cell), abs(transform.e + grid.cell))
    rotation = max(abs(transform.b), abs(transform.d))
    drift = max(size_error, rotation) * max(file_shape) / grid.cell

    if max(drift, shift) < MAX_GRID_MISALIGNMENT:
        rows, cols = grid.z.shape
        return Block(round(corner_row) + grid.row, round(corner_col) + grid.col, rows, cols)
    return None


def _read_resampled(
    grid: Grid, dataset: rasterio.DatasetReader, file: RasterFile, transform: Affine
) -> Floats:
    """Resample a file whose cells are shifted, rotated, flipped or of another size."""
    to_cells = ~transform
    cell_height = math.hypot(transform.b, transform.e)
    cell_width = math.hypot(transform.a, transform.d)
    x, y = grid.centres()
    z = np.full(grid.z.shape, np.nan, np.float32)
    whole = Block(0, 0, len(y), len(x))
    for block in whole.split(RESAMPLING_BLOCK_CELLS):
        row_slice, col_slice = block.place_in(whole)
        cols, rows = apply_transform(to_cells, x[col_slice], y[row_slice, None])
        z[row_slice, col_slice] = _sample_file(dataset, file, rows, cols, (cell_height, cell_width))
    return z


def _read_reprojected(
    grid: Grid, dataset: rasterio.DatasetReader, file: RasterFile, xy_unit: float
) -> Floats:
    """Resample a file that is in another CRS.

    Only the nodes of a coarse lattice are reprojected. That lattice is fixed on the map, so a cell
    gets the same height in every window.
    """
    assert file.reprojection
    to_cells = ~dataset.transform
    height_share, width_share = file.cell_shape
    cell_size = (file.cell * height_share, file.cell * width_share)
    z = np.full(grid.z.shape, np.nan, np.float32)
    whole = Block(grid.row, grid.col, *grid.z.shape)
    for block in whole.split(RESAMPLING_BLOCK_CELLS):
        lattice = block.coarser(REPROJECTION_LATTICE_CELLS)
        east, north = _lattice_nodes(grid, lattice)
        x, y = file.reprojection.inverse(east / xy_unit, north / xy_unit, near=dataset.transform.c)
        if not np.isfinite(x + y).all():
            continue
        node_cols, node_rows = apply_transform(to_cells, x, y)
        wanted = block.place_in(lattice.finer(REPROJECTION_LATTICE_CELLS))
        rows = _interpolate_lattice(node_rows)[wanted]
        cols = _interpolate_lattice(node_cols)[wanted]
        z[block.place_in(whole)] = _sample_file(dataset, file, rows, cols, cell_size)
    return z


def _lattice_nodes(grid: Grid, lattice: Block) -> tuple[Floats, Floats]:
    """Return the x and y (rows + 1, cols + 1) of a lattice's nodes, which are centres of cells."""
    cols = REPROJECTION_LATTICE_CELLS * (lattice.col + np.arange(lattice.cols + 1))
    rows = REPROJECTION_LATTICE_CELLS * (lattice.row + np.arange(lattice.rows + 1))
    x, y = np.meshgrid(grid.x + (cols + 0.5) * grid.cell, grid.y - (rows + 0.5) * grid.cell)
    return x, y


def _interpolate_lattice(nodes: Floats) -> Floats:
    """Interpolate the values at the nodes of a lattice bilinearly to all cells between them."""
    along_rows = _interpolate_rows(nodes)
    return _interpolate_rows(along_rows.T).T


def _interpolate_rows(nodes: Floats) -> Floats:
    """Interpolate each row linearly, from its first node up to but not including its last."""
    shares = np.arange(REPROJECTION_LATTICE_CELLS) / REPROJECTION_LATTICE_CELLS
    between = nodes[:, :-1, None] + np.diff(nodes)[:, :, None] * shares
    return between.reshape(len(nodes), -1)


def _sample_file(
    dataset: rasterio.DatasetReader,
    file: RasterFile,
    rows: Floats,
    cols: Floats,
    cell_size: tuple[float, float],
) -> Floats:
    """Return the heights at fractional rows and columns of a file, as `sample_heights` does."""
    top = math.floor(rows.min())
    left = math.floor(cols.min())
    bottom = math.ceil(rows.max()) + 1
    right = math.ceil(cols.max()) + 1
    block = Block(top, left, bottom - top, right - left).grown(RESAMPLING_REACH)
    z = read_cells(dataset, file, block)
    return sample_heights(z, rows - block.row, cols - block.col, cell_size)
