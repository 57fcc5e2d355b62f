"""Edge-preserving adaptive smoothing (Li et al., section 2.1, equations 3 to 7)."""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats

NOISE_LIMIT = 2.0  # times the noise: the most that smoothing should move a cell
CANOPY = 0.4  # m: no sensor is this noisy, so a window that is shows nothing but trees
BLOCK = 4  # cells along the side of the blocks in which noise is measured

_WINDOW = np.ones((3, 3), np.uint8)


def adaptive_smooth(z: Floats, *, k: float = 0.25, iterations: int = 3, limit: float = math.inf) -> Floats:
    """Remove noise from heights (rows, cols) and sharpen their steps. Empty cells (NaN) stay empty.

    Each pass is a 3 by 3 mean with the weights exp(-d² / 2k²), where d is a cell's largest height
    difference with its own neighbours. Many passes terrace a slope, so fit no planes to the result.
    They also wipe out chimneys and narrow dormers, unless no cell may move further than `limit` metres.
    """
    z = raw = np.array(z, np.float32, order="C")
    empty = np.isnan(z)
    for _ in range(iterations):
        highest = cv2.dilate(np.where(empty, -np.inf, z), _WINDOW)
        lowest = cv2.erode(np.where(empty, np.inf, z), _WINDOW)
        z = _weighted_mean(z, np.maximum(highest - z, z - lowest) ** 2 / np.float32(2 * k * k))
    return np.clip(z, raw - np.float32(limit), raw + np.float32(limit))


def smoothing_limit(z: Floats) -> float:
    """How far smoothing may move a cell of these heights, so that it removes the noise and no more."""
    noise = sensor_noise(z)
    return NOISE_LIMIT * noise if noise < CANOPY else 0.0


def sensor_noise(z: Floats) -> float:
    """The standard deviation of the noise in heights (rows, cols), in m.

    Slopes do not show in second differences. Steps and trees do, but noise shows even in the smoothest blocks.
    """
    roughness = np.sort(_block_roughness(z))
    return float(roughness[len(roughness) // 10]) / 1.4 if len(roughness) else 0.0  # 1.4 for white noise of 1 m


@kernel
def _block_roughness(z: Floats) -> Floats:
    """The mean absolute second difference in each block that is mostly measured."""
    found, count = np.empty(z.size // BLOCK**2), 0
    for top in range(0, z.shape[0] - BLOCK + 1, BLOCK):
        for left in range(1, z.shape[1] - BLOCK, BLOCK):
            total = cells = 0.0
            for row in range(top, top + BLOCK):
                for col in range(left, left + BLOCK):
                    bend = abs(z[row, col - 1] - 2 * z[row, col] + z[row, col + 1])
                    if not math.isnan(bend):
                        total, cells = total + bend, cells + 1
            if 2 * cells > BLOCK**2:
                found[count], count = total / cells, count + 1
    return found[:count]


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
