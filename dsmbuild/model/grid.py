"""A raster of heights in memory."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.model.arrays import Floats, Ints
from dsmbuild.model.block import Block
from dsmbuild.model.bounds import Bounds


@dataclass(frozen=True)
class Grid:
    """Heights on square, north-up cells.

    A grid may be a window of a larger raster. It then keeps the corner of that raster, and counts
    in whole cells how far in it starts. A cell therefore has the very same coordinates, to the
    last bit, however the raster was cut.

    Attributes
    ----------
    z : (rows, cols) array
        The heights in metres, with NaN in an empty cell. The first row is the northernmost.
    x, y : float
        The top left corner of the whole raster, in metres.
    cell : float
        The width of a cell, in metres.
    row, col : int, default 0
        The row and the column of the whole raster at which this grid starts.
    shift : (rows, cols, 2) array, optional
        The metres in x and y from each cell's centre to where its height was measured. By default
        the heights belong to the centres.

    Examples
    --------
    >>> import numpy as np
    >>> from dsmbuild import Grid
    >>> grid = Grid(np.arange(6.0).reshape(2, 3), x=100.0, y=50.0, cell=0.5)
    >>> grid.bounds
    (100.0, 49.0, 101.5, 50.0)
    >>> x, y = grid.centres()
    >>> x.tolist()
    [100.25, 100.75, 101.25]

    A window is empty where it reaches beyond the grid.

    >>> grid.window((100.5, 49.5, 102.0, 50.0)).z.tolist()
    [[1.0, 2.0, nan]]
    """

    z: Floats
    x: float
    y: float
    cell: float
    row: int = 0
    col: int = 0
    shift: Floats | None = None

    @property
    def bounds(self) -> Bounds:
        """The outer edges of the cells, as (left, bottom, right, top) in metres."""
        rows, cols = self.z.shape
        left, top = self.corner
        return left, top - rows * self.cell, left + cols * self.cell, top

    @property
    def corner(self) -> tuple[float, float]:
        """The x and y of this grid's own top left corner."""
        return self.x + self.col * self.cell, self.y - self.row * self.cell

    @property
    def block(self) -> Block:
        """Its cells, counted from the map's origin so that a file's extent does not matter."""
        # The quarter keeps a corner on a whole or a half cell clear of rounding.
        row = self.row - math.floor(self.y / self.cell + 0.25)
        col = self.col + math.floor(self.x / self.cell + 0.25)
        rows, cols = self.z.shape
        return Block(row, col, rows, cols)

    def block_of(self, bounds: Bounds) -> Block:
        """Return the cells that cover some bounds, counted from the map's origin.

        Parameters
        ----------
        bounds : tuple of float
            Left, bottom, right and top, in metres.

        Returns
        -------
        Block
            The cells, which may reach beyond this grid.
        """
        own = self.block
        return self.span(bounds).moved(own.row - self.row, own.col - self.col)

    def bounds_of(self, block: Block) -> Bounds:
        """Return bounds whose `window` is exactly a given block.

        Parameters
        ----------
        block : Block
            Some cells, counted from the map's origin.

        Returns
        -------
        tuple of float
            Left, bottom, right and top, in metres. They run through the centres of the block's
            outer cells, so that no rounding can add a row or a column.
        """
        left, top = self.corner
        left += (block.col - self.block.col + 0.5) * self.cell
        top -= (block.row - self.block.row + 0.5) * self.cell
        right = left + (block.cols - 1) * self.cell
        bottom = top - (block.rows - 1) * self.cell
        return left, bottom, right, top

    def centres(self) -> tuple[Floats, Floats]:
        """Return the coordinates of the cells' centres.

        Returns
        -------
        x : (cols,) array
            The x of each column in metres, from west to east.
        y : (rows,) array
            The y of each row in metres, from north to south.
        """
        rows, cols = self.z.shape
        x = self.x + np.arange(self.col + 0.5, self.col + cols) * self.cell
        y = self.y - np.arange(self.row + 0.5, self.row + rows) * self.cell
        return x, y

    def span(self, bounds: Bounds) -> Block:
        """Return the cells that cover some bounds, counted from the raster's corner `x, y`.

        Parameters
        ----------
        bounds : tuple of float
            Left, bottom, right and top, in metres.

        Returns
        -------
        Block
            The first row and column, and the number of each.
        """
        left, bottom, right, top = bounds
        row = math.floor((self.y - top) / self.cell)
        col = math.floor((left - self.x) / self.cell)
        end_row = math.ceil((self.y - bottom) / self.cell)
        end_col = math.ceil((right - self.x) / self.cell)
        return Block(row, col, end_row - row, end_col - col)

    def window(self, bounds: Bounds) -> "Grid":
        """Return a copy of the cells that cover some bounds.

        Parameters
        ----------
        bounds : tuple of float
            Left, bottom, right and top, in metres.

        Returns
        -------
        Grid
            The heights as float32. The cells beyond this grid's edge are empty.
        """
        return self.cells(self.span(bounds))

    def cells(self, block: Block) -> "Grid":
        """Return a copy of a block of cells.

        Parameters
        ----------
        block : Block
            The cells, counted from the raster's corner `x, y`.

        Returns
        -------
        Grid
            The heights as float32. The cells beyond this grid's edge are empty.
        """
        row, col, rows, cols = block
        in_array = Block(row - self.row, col - self.col, rows, cols)
        return Grid(
            z=_copy_padded(self.z, in_array, fill=np.nan),
            x=float(self.x),
            y=float(self.y),
            cell=float(self.cell),
            row=row,
            col=col,
            shift=None if self.shift is None else _copy_padded(self.shift, in_array, fill=0),
        )

    @classmethod
    def empty(cls, bounds: Bounds, cell: float) -> "Grid":
        """Return a grid of empty cells that covers some bounds.

        Parameters
        ----------
        bounds : tuple of float
            Left, bottom, right and top, in metres.
        cell : float
            The width of a cell, in metres.

        Returns
        -------
        Grid
            The corners of its cells lie on multiples of `cell`.
        """
        no_cells = cls(np.zeros((0, 0), np.float32), x=0.0, y=0.0, cell=cell)
        return no_cells.window(bounds)

    def relative_to(self, x: float, y: float) -> "Grid":
        """Return the same cells in a local frame.

        Parameters
        ----------
        x, y : float
            The origin of the local frame, in metres.

        Returns
        -------
        Grid
            A grid that shares its arrays with this one.
        """
        return Grid(self.z, self.x - x, self.y - y, self.cell, self.row, self.col, self.shift)

    def with_heights(self, z: Floats) -> "Grid":
        """Return the same cells with other heights, which belong to the cells' centres.

        Parameters
        ----------
        z : (rows, cols) array
            The heights in metres.

        Returns
        -------
        Grid
            A grid without a `shift`.
        """
        return Grid(z, self.x, self.y, self.cell, self.row, self.col)


def nearest_cell_indices(grid: Grid, points: Floats) -> tuple[Ints, Ints]:
    """Return the row and the column of the cell that each point lies in or is nearest to.

    The first two columns of `points` are x and y.
    """
    left, top = grid.corner
    rows = ((top - points[:, 1]) / grid.cell).astype(int)
    cols = ((points[:, 0] - left) / grid.cell).astype(int)
    row_count, col_count = grid.z.shape
    rows = np.minimum(np.maximum(rows, 0), row_count - 1)
    cols = np.minimum(np.maximum(cols, 0), col_count - 1)
    return rows, cols


def _copy_padded(values: Floats, block: Block, fill: float) -> Floats:
    """Return a float32 copy of a block of an array, with `fill` beyond the array's edge."""
    top, left, rows, cols = block
    inside = values[max(top, 0) : max(top + rows, 0), max(left, 0) : max(left + cols, 0)]
    inside_rows, inside_cols = inside.shape[:2]
    if (inside_rows, inside_cols) == (rows, cols):
        return inside.astype(np.float32, order="C")

    padded = np.full((rows, cols, *values.shape[2:]), fill, np.float32)
    row = max(-top, 0)
    col = max(-left, 0)
    padded[row : row + inside_rows, col : col + inside_cols] = inside
    return padded
