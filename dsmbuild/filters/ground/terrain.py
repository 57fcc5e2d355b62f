"""Find the terrain of one block of a raster of any size, from a window around that block."""

from collections.abc import Sequence
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.filters.ground.classify import (
    GROUND_FILTER_CELL,
    bare_cells,
    bare_reach,
    coarse_ground,
)
from dsmbuild.filters.ground.outliers import SPECK_REACH, without_specks
from dsmbuild.filters.interpolation import membrane
from dsmbuild.filters.morphology import block_minimum, in_cells
from dsmbuild.filters.reader import BlockReader
from dsmbuild.model import Block, Floats, Ints, Mask

#: The rims around a block in coarse cells. The next is tried while a roof may run on beyond one.
TERRAIN_RIMS = (24, 96, 256)
#: A block that is wider than this many coarse cells may lie amid a hall, and skips the first rim.
MAX_NARROW_RIM_BLOCK = 64
#: At most this many cells are read at a time, which bounds the memory that a wide rim takes.
MAX_TERRAIN_READ_CELLS = 600_000
#: The trend is the terrain smoothed with a standard deviation of this many coarse cells.
TERRAIN_TREND_SIGMA = 1.0
#: Between the bare cells the terrain model follows the trend. It takes in bare cells up to this
#: many coarse cells away.
TERRAIN_MODEL_RIM = 8


def coarse_size(cell: float) -> int:
    """Return the number of cells along the side of a coarse cell."""
    return in_cells(GROUND_FILTER_CELL, cell)


@dataclass(frozen=True)
class Terrain:
    """The coarse terrain in a window of a raster.

    Attributes
    ----------
    heights, trend, slope : (rows, cols) array
        The terrain at the centres of the coarse cells in metres, the same after smoothing, and its
        rise per metre.
    window : Block
        The coarse cells that these are given for.
    cell : float
        The width of the raster's own cells in metres.
    """

    heights: Floats
    trend: Floats
    slope: Floats
    window: Block
    cell: float

    def at(self, block: Block) -> Floats:
        """Return the coarse terrain at the cells of a block."""
        return self._resample(self.heights, block)

    def bare(self, read: BlockReader, block: Block) -> Mask:
        """Return the cells of a block that show the bare ground."""
        around = block.grown(bare_reach(self.cell))
        coarse = np.array([self.heights, self.trend, self.slope])
        terrain, trend, slope = self._resample(coarse, around)
        z = _read_surface(read, around, coarse_size(self.cell))
        return bare_cells(z, terrain, trend, slope, self.cell)[block.place_in(around)]

    def model(self, read: BlockReader, block: Block) -> Floats:
        """Return the terrain model of a block: the bare cells, interpolated under all else."""
        around = block.grown(TERRAIN_MODEL_RIM * coarse_size(self.cell))
        trend = self._resample(self.trend, around)
        ground = np.where(self.bare(read, around), read(around), np.float32(np.nan))
        filled = trend + membrane(ground - trend)
        return np.where(np.isnan(ground), filled, ground)[block.place_in(around)]

    def _resample(self, values: Floats, block: Block) -> Floats:
        """Interpolate coarse values (..., rows, cols) bilinearly at the cells of a block.

        Unlike OpenCV's resize, this rounds a cell alike in every block.
        """
        size = coarse_size(self.cell)
        cols = np.arange(block.cols) + block.col - size * self.window.col
        rows = np.arange(block.rows) + block.row - size * self.window.row
        values = _interpolate_along(values, cols, size, axis=-1)
        return _interpolate_along(values, rows[:, None], size, axis=-2)


def _interpolate_along(values: Floats, cells: Ints, size: int, axis: int) -> Floats:
    """Interpolate coarse values linearly along one axis, at cells that are `size` times as fine.

    The indices in `cells` are shaped to broadcast along that axis.
    """
    before, fraction = np.divmod((cells + 0.5) / size - 0.5, 1)
    before = before.astype(int).ravel()
    first = values.take(before, axis, mode="clip")
    rise = values.take(before + 1, axis, mode="clip")
    rise -= first
    rise *= fraction.astype(np.float32)
    first += rise
    return first


def find_terrain(
    read: BlockReader, block: Block, cell: float, *, rims: Sequence[int] = TERRAIN_RIMS
) -> Terrain:
    """Find the terrain in and around a block.

    Parameters
    ----------
    read : callable
        Returns the heights of a block. Coarse cells are counted from its row and column 0.
    block : Block
        The cells for which the terrain is wanted.
    cell : float
        The width of a cell in metres.
    rims : sequence of int
        The ever wider rims that may be read, in coarse cells.

    Returns
    -------
    Terrain
    """
    size = coarse_size(cell)
    core = block.coarser(size)
    if max(core.rows, core.cols) > MAX_NARROW_RIM_BLOCK and len(rims) > 1:
        rims = rims[1:]
    for rim in rims:
        window = core.grown(rim)
        lowest, window = _without_empty_rim(read_lowest(read, window, size), window, core)
        ground = coarse_ground(lowest, size * cell)
        # If the data end within the rim on all sides, a wider rim would show nothing new.
        holds_all_data = core.grown(rim - 1).contains(window)
        if holds_all_data or not ground.undecided[core.place_in(window)].any():
            break

    slope = np.hypot(*np.gradient(ground.terrain)) / (size * cell)
    trend = cv2.GaussianBlur(ground.terrain, (0, 0), TERRAIN_TREND_SIGMA)
    return Terrain(heights=ground.terrain, trend=trend, slope=slope, window=window, cell=cell)


def read_lowest(read: BlockReader, window: Block, size: int) -> Floats:
    """Return the lowest height in each coarse cell of a window."""
    step = max(int(MAX_TERRAIN_READ_CELLS**0.5) // size, 1)
    lowest = np.empty(window.shape, np.float32)
    for part in window.split(step):
        z = _read_surface(read, part.finer(size), size)
        lowest[part.place_in(window)] = block_minimum(z, size)
    return lowest


def _read_surface(read: BlockReader, block: Block, size: int) -> Floats:
    """Read a block without its specks. A coarse cell has `size` cells along each side."""
    # In a raster that is coarse itself, a lone low cell may be a ditch.
    if size == 1:
        return read(block)
    around = block.grown(SPECK_REACH)
    return without_specks(read(around))[block.place_in(around)]


def _without_empty_rim(lowest: Floats, window: Block, core: Block) -> tuple[Floats, Block]:
    """Cut off what lies well beyond both the heights and the core, which would only take time."""
    col, row, cols, rows = cv2.boundingRect((~np.isnan(lowest)).view(np.uint8))
    measured = Block(window.row + row, window.col + col, rows, cols) if rows else core
    kept = core.union(measured).grown(TERRAIN_MODEL_RIM).intersection(window)
    return lowest[kept.place_in(window)], kept
