"""Edge-preserving adaptive smoothing (Li et al., section 2.1, equations 3 to 7)."""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats

_WINDOW = np.ones((3, 3), np.uint8)


def adaptive_smooth(z: Floats, *, k: float = 0.25, iterations: int = 3) -> Floats:
    """Remove noise from heights (rows, cols) and sharpen their steps. Empty cells (NaN) stay empty.

    Each pass is a 3 by 3 mean with the weights exp(-d² / 2k²), where d is a cell's largest height
    difference with its own neighbours. Many passes terrace a slope, so fit no planes to the result.
    """
    z = np.array(z, np.float32, order="C")
    empty = np.isnan(z)
    for _ in range(iterations):
        highest = cv2.dilate(np.where(empty, -np.inf, z), _WINDOW)
        lowest = cv2.erode(np.where(empty, np.inf, z), _WINDOW)
        z = _weighted_mean(z, np.maximum(highest - z, z - lowest) ** 2 / np.float32(2 * k * k))
    return z


@kernel
def _weighted_mean(z: Floats, exponent: Floats) -> Floats:
    rows, cols = z.shape
    out = np.full((rows, cols), np.nan, np.float32)
    for row in range(rows):
        for col in range(cols):
            if math.isnan(z[row, col]):
                continue
            top, bottom, left, right = max(row - 1, 0), min(row + 2, rows), max(col - 1, 0), min(col + 2, cols)
            least = exponent[row, col]  # subtracted first, or every weight at a tall step would underflow
            for r in range(top, bottom):
                for c in range(left, right):
                    if exponent[r, c] < least:
                        least = exponent[r, c]
            total = weights = 0.0
            for r in range(top, bottom):
                for c in range(left, right):
                    if exponent[r, c] - least < 20:
                        weight = math.exp(least - exponent[r, c])
                        total, weights = total + weight * z[r, c], weights + weight
            out[row, col] = total / weights
    return out
