"""Rectangles of raster cells."""

import math
from collections.abc import Iterator
from itertools import product
from typing import NamedTuple


class Block(NamedTuple):
    """A rectangle of cells, given by its first row and column and by the number of each."""

    row: int
    col: int
    rows: int
    cols: int

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of an array that holds its cells."""
        return self.rows, self.cols

    @property
    def window(self) -> tuple[tuple[int, int], tuple[int, int]]:
        """The ranges of its rows and of its columns, as rasterio takes them."""
        return (self.row, self.row + self.rows), (self.col, self.col + self.cols)

    def grown(self, cells: int) -> "Block":
        """Return the block with a rim of this many cells."""
        return Block(
            self.row - cells, self.col - cells, self.rows + 2 * cells, self.cols + 2 * cells
        )

    def moved(self, rows: int, cols: int) -> "Block":
        """Return the block moved down and to the right."""
        return Block(self.row + rows, self.col + cols, self.rows, self.cols)

    def intersection(self, other: "Block") -> "Block":
        """Return the cells that lie in both blocks, which may be none."""
        row = max(self.row, other.row)
        col = max(self.col, other.col)
        bottom = min(self.row + self.rows, other.row + other.rows)
        right = min(self.col + self.cols, other.col + other.cols)
        return Block(row, col, max(bottom - row, 0), max(right - col, 0))

    def union(self, other: "Block") -> "Block":
        """Return the smallest block that holds both."""
        row = min(self.row, other.row)
        col = min(self.col, other.col)
        bottom = max(self.row + self.rows, other.row + other.rows)
        right = max(self.col + self.cols, other.col + other.cols)
        return Block(row, col, bottom - row, right - col)

    def contains(self, other: "Block") -> bool:
        """Return whether all cells of the other block lie in this one."""
        return (
            self.row <= other.row
            and self.col <= other.col
            and other.row + other.rows <= self.row + self.rows
            and other.col + other.cols <= self.col + self.cols
        )

    def coarser(self, size: int) -> "Block":
        """Return the coarse cells, of `size` by `size` cells each, that cover the block."""
        row = self.row // size
        col = self.col // size
        bottom = math.ceil((self.row + self.rows) / size)
        right = math.ceil((self.col + self.cols) / size)
        return Block(row, col, bottom - row, right - col)

    def finer(self, size: int) -> "Block":
        """Return the cells that make up this block of coarse cells."""
        return Block(self.row * size, self.col * size, self.rows * size, self.cols * size)

    def split(self, size: int) -> Iterator["Block"]:
        """Yield its parts of at most `size` by `size` cells, row by row."""
        for row, col in product(range(0, self.rows, size), range(0, self.cols, size)):
            yield Block(row, col, size, size).moved(self.row, self.col).intersection(self)

    def place_in(self, other: "Block") -> tuple[slice, slice]:
        """Return the index of its cells in the array of a block around it."""
        row = self.row - other.row
        col = self.col - other.col
        return slice(row, row + self.rows), slice(col, col + self.cols)
