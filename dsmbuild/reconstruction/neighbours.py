"""The sides of the outlines around a building, which tell where it has party walls."""

import copy
from typing import Self

import numpy as np

from dsmbuild.model import Bounds, Floats, grown
from dsmbuild.solid.party import PARTY_WALL_GAP


class Neighbours:
    """A building's own sides are among them, and do no harm: only one that runs the other way makes a party wall."""

    def __init__(self, sides: Floats) -> None:
        sides = sides[np.lexsort(sides.T)]  # so that sums are the same in any batch
        self._sides = sides[
            np.diff(sides, axis=0, prepend=np.nan).any(axis=1)
        ]  # a repeated footprint counts once
        self._low, self._high = (
            pick(self._sides[:, :2], self._sides[:, 2:]).T.copy()
            for pick in (np.minimum, np.maximum)
        )
        self._shift = np.zeros(4)

    def shifted(self, shift: tuple[float, float]) -> Self:
        """Return the sides as they lie around a building that was moved, together with all that it touches."""
        moved = copy.copy(self)
        moved._shift = np.tile(shift, 2)
        return moved

    def near(self, bounds: Bounds) -> Floats:
        left, bottom, right, top = grown(bounds, PARTY_WALL_GAP) - self._shift
        is_near = (
            (self._low[0] < right)
            & (self._high[0] > left)
            & (self._low[1] < top)
            & (self._high[1] > bottom)
        )
        return self._sides.compress(is_near, axis=0) + self._shift
