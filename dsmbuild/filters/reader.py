"""Give the image stages the heights of a raster of any size, a block at a time."""

from collections.abc import Callable

import numpy as np

from dsmbuild.model import Block, Floats, Grid

#: A function that returns the heights of any block, with NaN where there are none. Blocks are
#: counted from the map's origin.
BlockReader = Callable[[Block], Floats]


def array_reader(z: Floats, place: Block) -> BlockReader:
    """Return a function that reads any block of an array, whose own cells are `place`."""

    def read(block: Block) -> Floats:
        heights = np.full(block.shape, np.nan, np.float32)
        shared = block.intersection(place)
        if shared.rows and shared.cols:
            heights[shared.place_in(block)] = z[shared.place_in(place)]
        return heights

    return read


def place_on_map(z: Floats, cell: float, corner: tuple[float, float]) -> tuple[BlockReader, Block]:
    """Return a reader for an array whose top left is at `corner`, and the block that it covers."""
    z = np.asarray(z)
    x, y = corner
    extent = Grid(z, x, y, cell).block
    return array_reader(z, extent), extent
