"""The heights inside one outline, to which a roof is fitted."""

from dataclasses import dataclass

from dsmbuild.model.arrays import Floats, Ints, Mask
from dsmbuild.model.grid import Grid


@dataclass(frozen=True)
class HeightField:
    """The cells inside one outline, as flat arrays.

    Attributes
    ----------
    xyz : (n, 3) array
        The position and height of each cell, in metres. The height of an empty cell is NaN.
    weight : (n,) array
        The m² of evidence that each cell gives. It is 0 in an empty cell, and small where a cell
        mixes roof and wall.
    guess : (n,) array
        A rough height from the surrounding cells, which counts where there is no evidence.
    hidden : (n,) bool array
        The cells that show a tree. Their height is only an upper bound for the roof.
    cell : float
        The width of a cell, in metres.
    tolerance : float
        The residual in metres at which a cell half belongs to a plane.
    """

    xyz: Floats
    weight: Floats
    guess: Floats
    hidden: Mask
    cell: float
    tolerance: float


@dataclass(frozen=True)
class CellField(HeightField):
    """A height field with what the raster method knows about each cell's neighbours.

    Attributes
    ----------
    index : (rows, cols) int array
        The index of each grid cell in the flat arrays, or -1 outside the outline.
    links : (m, 2) int array
        The pairs of cells that share a side.
    local : (n, 4) array
        The plane `a, b, c` through each cell's neighbours, and their RMS distance to it. That
        distance is infinite if there are too few neighbours.
    jumps : Grid
        How clearly the heights show a step in each cell, from 0 to 1.
    """

    index: Ints
    links: Ints
    local: Floats
    jumps: Grid
