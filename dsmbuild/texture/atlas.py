"""Pack rectangles into atlases, on shelves from the tallest rectangle to the lowest."""

import math
from collections.abc import Sequence

from dsmbuild.model import Block

#: An atlas has at most this many pixels a side, which every graphics card can hold.
MAX_ATLAS_PIXELS = 4096


def pack_shelves(shapes: Sequence[tuple[int, int]]) -> dict[int, Block]:
    """Return the places in one atlas of as many rectangles as fit, by their index.

    `shapes` are the rows and columns of each rectangle. None may be larger than an atlas. Small
    atlases are kept about square.

    Examples
    --------
    >>> pack_shelves([(16, 16), (32, 16)])
    {1: Block(row=0, col=0, rows=32, cols=16), 0: Block(row=0, col=16, rows=16, cols=16)}
    """
    area = sum(rows * cols for rows, cols in shapes)
    side = max(math.sqrt(area), *(cols for _, cols in shapes))
    width = min(2 ** math.ceil(math.log2(side)), MAX_ATLAS_PIXELS)

    places = {}
    # This is what is still free of each shelf.
    shelves: list[Block] = []
    bottom = 0
    for index in sorted(range(len(shapes)), key=lambda index: shapes[index], reverse=True):
        rows, cols = shapes[index]
        number = next((n for n, shelf in enumerate(shelves) if shelf.cols >= cols), None)
        if number is None:
            if bottom + rows > MAX_ATLAS_PIXELS:
                continue
            number = len(shelves)
            shelves.append(Block(bottom, 0, rows, width))
            bottom += rows
        shelf = shelves[number]
        places[index] = Block(shelf.row, shelf.col, rows, cols)
        shelves[number] = Block(shelf.row, shelf.col + cols, shelf.rows, shelf.cols - cols)
    return places
