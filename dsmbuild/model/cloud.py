"""A lidar point cloud in memory."""

import math
from dataclasses import dataclass
from typing import ClassVar, Self

import numpy as np

from dsmbuild.model.arrays import Floats, Ints
from dsmbuild.model.bounds import Bounds

#: The LAS class of ground points.
GROUND_CLASS = 2
#: The LAS class of building points.
BUILDING_CLASS = 6
#: The LAS classes of low and of high noise.
NOISE_CLASSES = (7, 18)

#: A square's key is its row times this, plus its column. No map has that many columns.
SQUARE_KEYS_PER_ROW = 2**32


@dataclass(frozen=True)
class Cloud:
    """Lidar points, sorted into squares so that a window is quick to cut. `Cloud.of` makes one.

    Attributes
    ----------
    xyz : (n, 3) array
        The points, in metres.
    classes : (n,) int array
        The LAS class of each point.
    squares : (n,) int array
        The key of each point's square, in rising order.
    """

    xyz: Floats
    classes: Ints
    squares: Ints

    #: The width of a square, in metres.
    SQUARE: ClassVar[float] = 4.0

    @classmethod
    def of(cls, xyz: Floats, classes: Ints) -> Self:
        """Sort points into a cloud. Within a square they keep their order."""
        col = np.floor(xyz[:, 0] / cls.SQUARE).astype(np.int64)
        row = np.floor(xyz[:, 1] / cls.SQUARE).astype(np.int64)
        squares = row * SQUARE_KEYS_PER_ROW + col
        order = np.argsort(squares, kind="stable")
        return cls(xyz.take(order, axis=0), classes[order], squares[order])

    def window(self, bounds: Bounds) -> "Cloud":
        """Return the points of the squares that cover some bounds."""
        left, bottom, right, top = (math.floor(value / self.SQUARE) for value in bounds)
        # The squares of one row have consecutive keys, so their points are one slice.
        row_keys = np.arange(bottom, top + 1) * SQUARE_KEYS_PER_ROW
        starts = np.searchsorted(self.squares, row_keys + left)
        stops = np.searchsorted(self.squares, row_keys + right + 1)
        rows = [slice(start, stop) for start, stop in zip(starts.tolist(), stops.tolist())]
        return Cloud(
            xyz=np.concatenate([self.xyz[row] for row in rows]),
            classes=np.concatenate([self.classes[row] for row in rows]),
            squares=np.concatenate([self.squares[row] for row in rows]),
        )
