"""A rough height for every empty cell."""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats

SPECKLE = 5  # an empty cell with this many measured neighbours is a missed return, and no shadow


def fill_gaps(z: Floats) -> Floats:
    """Fill speckle with the median of its neighbours, and larger gaps inwards with the lowest.

    A scan shadow lies at the foot of a wall, so it hides the lower surface.
    """
    filled = np.array(z, np.float32, order="C")
    _fill(filled, np.argwhere(np.isnan(filled)).astype(np.int64, order="C"), SPECKLE)
    return filled


@kernel
def _fill(z: Floats, empty: np.ndarray, speckle: int) -> None:
    values, near, count, first = np.empty(len(empty)), np.empty(9), len(empty), True
    while count:
        for k in range(count):
            row, col, found = empty[k, 0], empty[k, 1], 0
            for r in range(max(row - 1, 0), min(row + 2, z.shape[0])):
                for c in range(max(col - 1, 0), min(col + 2, z.shape[1])):
                    if not math.isnan(z[r, c]):
                        place, found = found, found + 1
                        while place and near[place - 1] > z[r, c]:
                            near[place], place = near[place - 1], place - 1
                        near[place] = z[r, c]
            values[k] = np.nan if not found else near[(found - 1) // 2] if first and found >= speckle else near[0]
        left = 0
        for k in range(count):
            z[empty[k, 0], empty[k, 1]] = values[k]
            if math.isnan(values[k]):
                empty[left, 0], empty[left, 1], left = empty[k, 0], empty[k, 1], left + 1
        count, first = left if left < count else 0, False
