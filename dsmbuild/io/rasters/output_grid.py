"""The grid of a raster that is to be written, which is that of the surface model where there is one."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from pyproj import CRS
from rasterio.transform import Affine

from dsmbuild.io.rasters.opening import source_files
from dsmbuild.io.rasters.read import RasterFiles, opened, read_cells
from dsmbuild.model import METRES, Block, Bounds, Floats, Grid, Units, grown

NODATA = -9999.0


@dataclass(frozen=True)
class OutputGrid:
    """Its transform is in the map's units. All that goes in and out of its methods is in metres."""

    transform: Affine
    shape: tuple[int, int]
    crs: CRS | None
    units: Units = METRES
    nodata: float = NODATA
    rasters: RasterFiles | None = None
    first: tuple[int, int] = (0, 0)  # its first row and column in those
    owner: object = None  # of the rasters' files, if they are scratch

    @classmethod
    def of_rasters(cls, rasters: RasterFiles, crs: CRS | None, units: Units) -> "OutputGrid":
        """A single file's very grid, however that lies; or that on which several are joined."""
        with opened(rasters.files[0].path) as dataset:
            is_usable = (
                dataset.nodata is not None
                and not rasters.files[0].is_whole
                and dataset.scales[0] == 1
            )
            nodata = (
                dataset.nodata if is_usable or dataset.nodata in (-9999, -32768, -32767) else NODATA
            )
            nodata = (
                NODATA if 0 <= nodata < 1e9 or abs(nodata) > 3.403e38 else float(np.float32(nodata))
            )
            if rasters.is_one_grid:
                return cls(dataset.transform, dataset.shape, crs, units, nodata, rasters)
        frame = rasters.frame
        _, _, rows, cols = frame.span(grown(rasters.bounds, -frame.cell / 100))
        return replace(
            cls.of_grid(frame, crs, units), shape=(rows, cols), nodata=nodata, rasters=rasters
        )

    @classmethod
    def of_grid(cls, grid: Grid, crs: CRS | None, units: Units = METRES) -> "OutputGrid":
        left, _, _, top = grid.bounds
        return cls(
            Affine(*(term / units.xy for term in (grid.cell, 0, left, 0, -grid.cell, top))),
            grid.z.shape,
            crs,
            units,
        )

    @property
    def cell(self) -> float:
        return math.sqrt(abs(self.transform.determinant)) * self.units.xy

    @property
    def paths(self) -> list[str]:
        """With the sources of a VRT."""
        paths = [file.path for file in self.rasters.files] if self.rasters else []
        return paths + [
            source
            for path in paths
            if path.lower().endswith(".vrt")
            for source in source_files(path)
        ]

    def blocks(self, size: int) -> Iterator[Block]:
        return Block(0, 0, *self.shape).split(size)

    def covering(self, bounds: Bounds, *, clip: bool = True) -> Block:
        a, b, c, d, e, f = (~self.transform)[:6]
        x, y = np.array(list(product(bounds[::2], bounds[1::2]))).T / self.units.xy
        limits = (0, np.array(self.shape)[:, None]) if clip else (-np.inf, np.inf)
        rows, cols = np.clip([d * x + e * y + f, a * x + b * y + c], *limits)
        row, col = math.floor(rows.min()), math.floor(cols.min())
        return Block(row, col, math.ceil(rows.max()) - row, math.ceil(cols.max()) - col)

    def cut(self, block: Block) -> "OutputGrid":
        a, b, c, d, e, f = self.transform[:6]
        transform = Affine(
            a, b, c + a * block.col + b * block.row, d, e, f + d * block.col + e * block.row
        )
        return replace(
            self,
            transform=transform,
            shape=block[2:],
            first=(self.first[0] + block.row, self.first[1] + block.col),
        )

    def centres(self, block: Block) -> tuple[Floats, Floats]:
        """x and y, both (rows, cols)."""
        a, b, c, d, e, f = (term * self.units.xy for term in self.transform[:6])
        cols, rows = (
            block.col + np.arange(block.cols) + 0.5,
            block.row + np.arange(block.rows)[:, None] + 0.5,
        )
        return a * cols + b * rows + c, d * cols + e * rows + f

    def read(self, block: Block) -> Floats:
        """The surface model's heights, NaN where there is none and beyond its edge."""
        assert self.rasters
        row, col = block.row + self.first[0], block.col + self.first[1]
        if self.rasters.is_one_grid:
            file = self.rasters.files[0]
            with self.rasters.open(file.path) as dataset:
                return read_cells(dataset, file, row, col, block.rows, block.cols)
        x, y, cell = self.rasters.frame.x, self.rasters.frame.y, self.rasters.frame.cell
        bounds = (
            x + col * cell,
            y - (row + block.rows) * cell,
            x + (col + block.cols) * cell,
            y - row * cell,
        )
        return self.rasters.read(grown(bounds, -cell / 2)).z
