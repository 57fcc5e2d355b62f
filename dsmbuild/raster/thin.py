"""Thin a mask to lines one cell wide (Guo and Hall, parallel thinning with two subiterations).

scikit-image's `thin` gives the same, but importing its module takes a tenth of the time of a small run.
"""

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Mask

AROUND = ((0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1), (1, -1), (1, 0), (1, 1))  # anticlockwise from the east


def _may_go(neighbours: int, turn: int) -> bool:
    """Whether a cell joins nothing, ends no line, and is on the side that is peeled in this turn."""
    x = [bool(neighbours >> (k + 4 * turn) % 8 & 1) for k in range(9)]
    crossings = sum(not x[k] and (x[k + 1] or x[k + 2]) for k in range(0, 8, 2))
    pairs = min(sum(x[k] or x[k + 1] for k in range(first, 8, 2)) for first in (0, 1))
    return crossings == 1 and 2 <= pairs <= 3 and not ((x[1] or x[2] or not x[7]) and x[0])


_MAY_GO = np.array([[_may_go(neighbours, turn) for neighbours in range(256)] for turn in (0, 1)])


def thinned(mask: Mask) -> Mask:
    padded = np.zeros((len(mask) + 2, mask.shape[1] + 2), bool)
    padded[1:-1, 1:-1] = mask
    _peel(padded.ravel(), padded.ravel().nonzero()[0], padded.shape[1], _MAY_GO)
    return padded[1:-1, 1:-1].copy()


@kernel
def _peel(mask: Mask, cells: np.ndarray, cols: int, may_go: Mask) -> None:
    going, count, turn, idle = np.zeros(len(cells), np.bool_), len(cells), 0, 0
    while idle < 2:
        for k in range(count):
            neighbours = 0
            for bit, (down, east) in enumerate(AROUND):
                neighbours |= mask[cells[k] + down * cols + east] << bit
            going[k] = may_go[turn, neighbours]
        left = 0
        for k in range(count):
            mask[cells[k]], cells[left], left = not going[k], cells[k], left + (not going[k])
        count, turn, idle = left, 1 - turn, idle + 1 if left == count else 0
