"""Run one image stage over a whole raster, a square at a time."""

from collections.abc import Iterator

import numpy as np

from dsmbuild.filters.ground.terrain import Terrain, find_terrain
from dsmbuild.filters.ground.water import water_cells
from dsmbuild.filters.layers import layers_in
from dsmbuild.filters.reader import BlockReader, place_on_map
from dsmbuild.filters.squares import square_size
from dsmbuild.model import Block, Floats, Mask
from dsmbuild.params import Params

#: The terrain of a whole raster is found for this many squares each way at a time.
TERRAIN_GROUP_SQUARES = 4

#: The result of a stage: each block that has heights, with the values in it.
BlockResults = Iterator[tuple[Block, Floats]]


def ground_cells(z: Floats, cell: float, *, corner: tuple[float, float] = (0.0, 0.0)) -> Mask:
    """Find the cells of a surface model that show the bare ground.

    Progressive openings remove houses, trees and cars, as in Pingel et al. Wider roofs are then
    recognised by the walls around them, and steep banks are given back to the ground.

    Parameters
    ----------
    z : (rows, cols) array
        Heights in metres, with NaN in the empty cells.
    cell : float
        The width of a cell in metres.
    corner : (float, float), default (0, 0)
        The x and y of the top left corner in metres. The filter's coarse cells and squares are
        fixed on the map, so with the true corner the result is exactly that of ``dsmbuild ground``.

    Returns
    -------
    (rows, cols) bool array
        True in the cells that show the ground. Empty cells are False.

    References
    ----------
    Pingel, Clarke and McBride, "An improved simple morphological filter for the terrain
    classification of airborne LIDAR data", 2013.

    Examples
    --------
    A house on a slope of 10%:

    >>> import numpy as np
    >>> from dsmbuild import ground_cells
    >>> z = np.tile(0.05 * np.arange(80), (80, 1))
    >>> z[30:50, 30:50] = 20
    >>> bool(np.array_equal(ground_cells(z, 0.5), z != 20))
    True
    """
    read, extent = place_on_map(z, cell, corner)
    is_bare = np.zeros(extent.shape, bool)
    for block, ground in ground_blocks(read, extent, cell, fill=False):
        is_bare[block.place_in(extent)] = ~np.isnan(ground)
    return is_bare


def ground_blocks(read: BlockReader, extent: Block, cell: float, *, fill: bool) -> BlockResults:
    """Yield each block of the `extent` that has heights, with the ground in it.

    With `fill`, the ground is interpolated under all that stands on it. Empty cells stay empty.
    """
    for square, block, terrain in _terrains(read, extent, cell):
        z = read(block)
        if fill:
            model = terrain.model(read, square)[block.place_in(square)]
            yield block, np.where(np.isnan(z), z, model)
        else:
            yield block, np.where(terrain.bare(read, block), z, np.float32(np.nan))


def land_blocks(read: BlockReader, extent: Block, cell: float) -> BlockResults:
    """Yield the terrain model by block, with small gaps closed and with water and bridges empty."""
    for square, block, terrain in _terrains(read, extent, cell):
        model = terrain.model(read, square)[block.place_in(square)]
        yield block, np.where(water_cells(read, block, extent, cell), np.float32(np.nan), model)


def _terrains(
    read: BlockReader, extent: Block, cell: float
) -> Iterator[tuple[Block, Block, Terrain]]:
    """Yield each square that has heights, its part within the `extent`, and the terrain there."""
    size = square_size(cell)
    for group in _squares_over(extent, TERRAIN_GROUP_SQUARES * size):
        terrain = None
        for square in _squares_over(group.intersection(extent), size):
            block = square.intersection(extent)
            if not np.isnan(read(block)).all():
                if terrain is None:
                    terrain = find_terrain(read, group, cell)
                yield square, block, terrain


def layer_blocks(
    read: BlockReader, extent: Block, cell: float, params: Params, *, edges: bool
) -> BlockResults:
    """Yield each block of the `extent` that has heights, smoothed or as its thinned `edges`."""
    for square in _squares_over(extent, square_size(cell)):
        block = square.intersection(extent)
        empty = np.isnan(read(block))
        if not empty.all():
            layers = layers_in(read, block, cell, params)
            values = layers.jumps.thin if edges else layers.smoothed
            yield block, np.where(empty, np.nan, values)


def _squares_over(extent: Block, size: int) -> Iterator[Block]:
    """Return the squares of `size` cells that cover the `extent`. They are fixed on the map."""
    return extent.coarser(size).finer(size).split(size)
