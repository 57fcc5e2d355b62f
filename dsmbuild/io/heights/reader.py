"""Read any window of a raster or a point cloud, in bounded memory."""

import math
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

from dsmbuild.io.rasters.read import RasterFiles
from dsmbuild.io.rasters.resample import coarsen_grid, coarsening_factor
from dsmbuild.model import Bounds, Cloud, Grid, bounds_area, contains, expand_bounds

if TYPE_CHECKING:
    from dsmbuild.io.clouds.scratch import ScratchPoints

#: The most cells in one window. A larger window is made of coarser cells.
MAX_WINDOW_CELLS = 700_000
#: The most points in one window. A larger window is thinned to about this many.
MAX_WINDOW_POINTS = 2_000_000
#: The most cells that are read from the files at a time.
MAX_CELLS_PER_READ = 8_000_000
#: This many of the last reads are kept, since the read of a map square also holds its buildings.
KEPT_READS = 8
#: Most windows reach this many metres beyond their footprint, if the cloud has a ground class.
NARROW_WINDOW_MARGIN = 5.0
#: Without a ground class, most windows reach this many metres beyond their footprint.
WIDE_WINDOW_MARGIN = 30.0
#: A window is rounded outwards to whole cells, by up to this many metres.
MAX_WINDOW_ROUNDING = 1.0


class HeightReader:
    """Windows of the heights in and around some bounds.

    The area that most windows lie in is read once, and any other window on demand. A window is the
    same either way: only its own size decides whether it is coarsened or thinned.

    Parameters
    ----------
    data : RasterFiles, ScratchPoints or Grid
        Raster files, the scratch files of a point cloud, or heights in memory.
    bounds : Bounds
        The area of the footprints for which windows will be read.
    coarsen : bool
        Whether very fine cells are merged into cells that suit the method.
    share : bool
        Whether the bounds of a raster are read at once. Reading on demand is quicker for buildings
        that lie far apart.
    """

    def __init__(
        self,
        data: "RasterFiles | ScratchPoints | Grid",
        bounds: Bounds,
        *,
        coarsen: bool = True,
        share: bool = True,
    ) -> None:
        self._data = data
        self._bounds = bounds
        self._coarsen = coarsen
        self._share = share
        self._shared: dict[Bounds, Grid | Cloud | None] = dict.fromkeys(self._shared_areas())
        self._recent: deque[Grid] = deque(maxlen=KEPT_READS)

    @contextmanager
    def opened(self) -> Iterator["HeightReader"]:
        """Give a reader whose files stay open, and whose cache ends with the context."""
        options = {"coarsen": self._coarsen, "share": self._share}
        if isinstance(self._data, RasterFiles):
            with self._data.kept_open() as rasters:
                yield HeightReader(rasters, self._bounds, **options)
        else:
            yield HeightReader(self._data, self._bounds, **options)

    def window(self, bounds: Bounds) -> Grid | Cloud:
        """Return the cells or the points that cover some bounds."""
        if isinstance(self._data, Grid | RasterFiles):
            frame = _frame_of(self._data)
            factor = math.ceil(math.sqrt(bounds_area(bounds) / MAX_WINDOW_CELLS) / frame.cell)
            if factor > self._usual_factor(frame):
                return _read_cells(self._data, bounds, factor)
        return self._heights_around(bounds).window(bounds)

    def unthinned_window(self, bounds: Bounds) -> Grid | Cloud:
        """Return a window that has all the points of a cloud, however many those are."""
        if isinstance(self._data, Grid | RasterFiles):
            return self.window(bounds)
        return self._data.read(bounds, sys.maxsize)

    def _shared_areas(self) -> list[Bounds]:
        """Return the areas that are small enough to be read at once, the smallest first."""
        narrow = expand_bounds(self._bounds, NARROW_WINDOW_MARGIN + MAX_WINDOW_ROUNDING)
        wide = expand_bounds(self._bounds, WIDE_WINDOW_MARGIN + MAX_WINDOW_ROUNDING)
        data = self._data
        if isinstance(data, Grid | RasterFiles):
            fits = bounds_area(wide) < MAX_CELLS_PER_READ * _frame_of(data).cell ** 2
            return [wide] if self._share and fits else []
        return [
            rim
            for rim in (narrow, wide)
            if data.max_point_count(expand_bounds(rim, MAX_WINDOW_ROUNDING)) <= MAX_WINDOW_POINTS
        ]

    def _heights_around(self, bounds: Bounds) -> Grid | Cloud:
        """Return heights that contain some bounds, from an earlier read if there is one."""
        areas = [area for area in self._shared if contains(area, bounds)]
        for area in areas:
            if (earlier := self._shared[area]) is not None:
                return earlier
        if areas:
            heights = self._read(expand_bounds(areas[0], MAX_WINDOW_ROUNDING))
            self._shared[areas[0]] = heights
            return heights
        for grid in reversed(self._recent):
            if grid.block.contains(grid.block_of(bounds)):
                return grid
        heights = self._read(bounds)
        if isinstance(heights, Grid):
            self._recent.append(heights)
        return heights

    def _read(self, bounds: Bounds) -> Grid | Cloud:
        if isinstance(self._data, Grid | RasterFiles):
            return _read_cells(self._data, bounds, self._usual_factor(_frame_of(self._data)))
        return self._data.read(bounds, MAX_WINDOW_POINTS)

    def _usual_factor(self, frame: Grid) -> int:
        """Return how many of the raster's cells lie along the side of a window's cell."""
        return coarsening_factor(frame.cell) if self._coarsen else 1


def _frame_of(raster: Grid | RasterFiles) -> Grid:
    return raster if isinstance(raster, Grid) else raster.frame


def _read_cells(raster: Grid | RasterFiles, bounds: Bounds, factor: int) -> Grid:
    """Read a window whose cells each merge `factor` by `factor` cells of the raster."""
    read = raster.window if isinstance(raster, Grid) else raster.read
    if factor == 1:
        return read(bounds)
    frame = _frame_of(raster)
    window = Grid(frame.z[:0, :0], frame.x, frame.y, frame.cell * factor).window(bounds)
    left, _, right, top = window.bounds
    rows, cols = window.z.shape
    strip_rows = max(MAX_CELLS_PER_READ // (cols * factor**2), 1)
    for first in range(0, rows, strip_rows):
        end = min(first + strip_rows, rows)
        strip = (left, top - end * window.cell, right, top - first * window.cell)
        # Half a cell less on each side keeps rounding from adding a row or a column.
        fine = read(expand_bounds(strip, -frame.cell / 2))
        window.z[first:end] = coarsen_grid(fine, factor).z
    return window
