"""Describe the grid of a raster that is to be written, which is the DSM's where there is one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import rasterio
from pyproj import CRS
from rasterio.transform import Affine

from dsmbuild.io.rasters.datasets import open_dataset
from dsmbuild.io.rasters.opening import source_files
from dsmbuild.io.rasters.read import RasterFile, RasterFiles, read_cells
from dsmbuild.io.rasters.transforms import apply_transform, transform_in_metres
from dsmbuild.model import METRES, Block, Bounds, Floats, Grid, Units, expand_bounds

#: The nodata value of an output, unless the surface model has one that suits it.
DEFAULT_OUTPUT_NODATA = -9999.0
#: These nodata values are passed on even from a file of integers, or one with a scale.
CONVENTIONAL_NODATA_VALUES = (-9999, -32768, -32767)
#: A nodata value from 0 up to this one is not passed on, since an output may hold it as a value.
MIN_POSITIVE_NODATA = 1e9
#: A nodata value beyond this size does not fit in a 32-bit float.
MAX_FLOAT32_NODATA = 3.403e38


@dataclass(frozen=True)
class OutputGrid:
    """The position and the size of a raster. Its methods take and return metres.

    Attributes
    ----------
    transform : Affine
        From columns and rows to x and y, in the units of the map.
    shape : (int, int)
        The number of rows and of columns.
    crs : CRS or None
        The CRS of the map.
    units : Units
        The units of the map.
    nodata : float
        The value that is written in an empty cell.
    rasters : RasterFiles or None
        The surface model whose grid this is.
    first : (int, int)
        The row and the column in that surface model of the top left cell.
    owner : object
        Keeps the surface model's files alive, if they are temporary.
    """

    transform: Affine
    shape: tuple[int, int]
    crs: CRS | None
    units: Units = METRES
    nodata: float = DEFAULT_OUTPUT_NODATA
    rasters: RasterFiles | None = None
    first: tuple[int, int] = (0, 0)
    owner: object = None

    @classmethod
    def of_rasters(cls, rasters: RasterFiles, crs: CRS | None, units: Units) -> "OutputGrid":
        """Return a single file's own grid, however that lies, or the grid that joins several."""
        first_file = rasters.files[0]
        with open_dataset(first_file.path) as dataset:
            nodata = _output_nodata(dataset, first_file)
            transform = dataset.transform
            shape = dataset.shape
        if not rasters.is_one_grid:
            frame = rasters.frame
            transform = cls.of_grid(frame, crs, units).transform
            # Slightly smaller bounds keep rounding from adding a row or a column.
            _, _, rows, cols = frame.span(expand_bounds(rasters.bounds, -frame.cell / 100))
            shape = (rows, cols)
        return cls(transform, shape, crs=crs, units=units, nodata=nodata, rasters=rasters)

    @classmethod
    def of_grid(cls, grid: Grid, crs: CRS | None, units: Units = METRES) -> "OutputGrid":
        """Return the grid of some heights in memory, whose position is in metres."""
        left, _, _, top = grid.bounds
        cell = grid.cell / units.xy
        transform = Affine(cell, 0.0, left / units.xy, 0.0, -cell, top / units.xy)
        return cls(transform, grid.z.shape, crs=crs, units=units)

    @property
    def cell(self) -> float:
        """The side in metres of a square with the area of a cell."""
        return math.sqrt(abs(self.transform.determinant)) * self.units.xy

    @property
    def paths(self) -> list[str]:
        """The files of the surface model, followed by the sources of any VRT among them."""
        if not self.rasters:
            return []
        paths = [file.path for file in self.rasters.files]
        for file in self.rasters.files:
            if file.path.lower().endswith(".vrt"):
                paths += source_files(file.path)
        return paths

    def blocks(self, size: int) -> Iterator[Block]:
        """Yield the blocks of at most `size` by `size` cells that make up the grid."""
        return Block(0, 0, *self.shape).split(size)

    def covering(self, bounds: Bounds, *, clip: bool = True) -> Block:
        """Return the block that covers some bounds. With `clip`, it ends at the grid's edge."""
        left, bottom, right, top = bounds
        corner_x = np.array([left, left, right, right]) / self.units.xy
        corner_y = np.array([bottom, top, bottom, top]) / self.units.xy
        cols, rows = apply_transform(~self.transform, corner_x, corner_y)
        if clip:
            row_count, col_count = self.shape
            rows = rows.clip(0, row_count)
            cols = cols.clip(0, col_count)
        row = math.floor(rows.min())
        col = math.floor(cols.min())
        return Block(row, col, math.ceil(rows.max()) - row, math.ceil(cols.max()) - col)

    def cut(self, block: Block) -> "OutputGrid":
        """Return the grid of one block of the cells."""
        a, b, c, d, e, f = self.transform[:6]
        corner_x = c + a * block.col + b * block.row
        corner_y = f + d * block.col + e * block.row
        first_row, first_col = self.first
        return replace(
            self,
            transform=Affine(a, b, corner_x, d, e, corner_y),
            shape=block.shape,
            first=(first_row + block.row, first_col + block.col),
        )

    def centres(self, block: Block) -> tuple[Floats, Floats]:
        """Return the x and the y, both (rows, cols), of the centres of a block's cells."""
        cols = block.col + np.arange(block.cols) + 0.5
        rows = block.row + np.arange(block.rows) + 0.5
        transform = transform_in_metres(self.transform, self.units.xy)
        return apply_transform(transform, cols, rows[:, None])

    def read(self, block: Block) -> Floats:
        """Return the surface model's heights in a block, NaN where empty and beyond its edge."""
        assert self.rasters
        first_row, first_col = self.first
        block = block.moved(first_row, first_col)
        if self.rasters.is_one_grid:
            (file,) = self.rasters.files
            with self.rasters.open(file.path) as dataset:
                return read_cells(dataset, file, block)
        frame = self.rasters.frame
        left = frame.x + block.col * frame.cell
        right = frame.x + (block.col + block.cols) * frame.cell
        top = frame.y - block.row * frame.cell
        bottom = frame.y - (block.row + block.rows) * frame.cell
        # Half a cell less on each side keeps rounding from adding a row or a column.
        return self.rasters.read(expand_bounds((left, bottom, right, top), -frame.cell / 2)).z


def _output_nodata(dataset: rasterio.DatasetReader, file: RasterFile) -> float:
    """Return a surface model's nodata value if that suits an output of floats, or the default."""
    nodata = dataset.nodata
    if nodata is None:
        return DEFAULT_OUTPUT_NODATA
    holds_plain_floats = not file.holds_integers and dataset.scales[0] == 1
    if not holds_plain_floats and nodata not in CONVENTIONAL_NODATA_VALUES:
        return DEFAULT_OUTPUT_NODATA
    if 0 <= nodata < MIN_POSITIVE_NODATA or abs(nodata) > MAX_FLOAT32_NODATA:
        return DEFAULT_OUTPUT_NODATA
    return float(np.float32(nodata))
