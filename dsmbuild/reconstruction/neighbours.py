"""The sides of the outlines around a building, which tell where it has party walls."""

import copy
from typing import Self

import numpy as np

from dsmbuild.model import Bounds, Floats, expand_bounds
from dsmbuild.solid.party import MAX_PARTY_WALL_GAP


class Neighbours:
    """The sides (n, 4) of all outlines in an area, each with its building on the left.

    A building's own sides are among them. They do no harm, because only a side that runs the other
    way makes a party wall.
    """

    def __init__(self, sides: Floats) -> None:
        # Sorting makes sums over the sides the same in any batch.
        sides = sides[np.lexsort(sides.T)]
        # A footprint that the file repeats counts once.
        is_new = np.diff(sides, axis=0, prepend=np.nan).any(axis=1)
        self._sides = sides[is_new]
        x1, y1, x2, y2 = self._sides.T
        self._left = np.minimum(x1, x2)
        self._bottom = np.minimum(y1, y2)
        self._right = np.maximum(x1, x2)
        self._top = np.maximum(y1, y2)
        self._shift = np.zeros(4)

    def shifted(self, shift: tuple[float, float]) -> Self:
        """Return the sides around a building that was moved together with all that it touches."""
        moved = copy.copy(self)
        moved._shift = np.tile(shift, 2)
        return moved

    def near(self, bounds: Bounds) -> Floats:
        """Return the sides (m, 4) that can touch a building with these bounds."""
        left, bottom, right, top = expand_bounds(bounds, MAX_PARTY_WALL_GAP) - self._shift
        overlaps_x = (self._left < right) & (self._right > left)
        overlaps_y = (self._bottom < top) & (self._top > bottom)
        return self._sides.compress(overlaps_x & overlaps_y, axis=0) + self._shift
