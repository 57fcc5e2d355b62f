"""A rough height for every empty cell."""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Mask

SPECKLE = 5  # an empty cell with this many measured neighbours is a missed return, and no shadow


def fill_gaps(z: Floats, where: Mask | None = None) -> Floats:
    """Fill speckle with the median of its neighbours, and larger gaps inwards with the lowest.

    A scan shadow lies at the foot of a wall, so it hides the lower surface. Only cells in `where` are filled.
    """
    filled = np.array(z, np.float32, order="C")
    _fill(filled, np.isnan(filled) if where is None else np.isnan(filled) & where)
    return filled


def interpolated(z: Floats) -> Floats:
    """With every gap filled smoothly, however wide, from ever coarser means. There must be one height."""
    known = ~np.isnan(z)
    if known.all():
        return z
    size = (z.shape[1] + 1) // 2, (z.shape[0] + 1) // 2
    sums, shares = (
        cv2.resize(np.float32(each), size, interpolation=cv2.INTER_AREA) for each in (np.nan_to_num(z), known)
    )
    coarse = interpolated(np.where(shares > 0, sums / np.maximum(shares, 1e-9), np.nan))
    return np.where(known, z, cv2.resize(coarse, z.shape[::-1]))


@kernel
def _fill(z: Floats, empty: Mask) -> None:
    rows, cols, count = np.empty(z.size, np.int64), np.empty(z.size, np.int64), 0
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            rows[count], cols[count], count = row, col, count + empty[row, col]
    values, near, first = np.empty(count), np.empty(9), True
    while count:
        for k in range(count):
            row, col, found = rows[k], cols[k], 0
            for r in range(max(row - 1, 0), min(row + 2, z.shape[0])):
                for c in range(max(col - 1, 0), min(col + 2, z.shape[1])):
                    if not math.isnan(z[r, c]):
                        place, found = found, found + 1
                        while place and near[place - 1] > z[r, c]:
                            near[place], place = near[place - 1], place - 1
                        near[place] = z[r, c]
            values[k] = np.nan if not found else near[(found - 1) // 2] if first and found >= SPECKLE else near[0]
        left = 0
        for k in range(count):
            z[rows[k], cols[k]] = values[k]
            if math.isnan(values[k]):
                rows[left], cols[left], left = rows[k], cols[k], left + 1
        count, first = left if left < count else 0, False
