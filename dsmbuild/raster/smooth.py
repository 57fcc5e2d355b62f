"""Edge-preserving adaptive smoothing (Li et al., section 2.1, equations 3 to 7)."""

import math

import cv2
import numpy as np

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats

NOISE_LIMIT = 2.0  # times the noise: the most that smoothing should move a cell
CANOPY = 0.4  # m: no sensor is this noisy, so a window that is shows nothing but trees
BLOCK = 4  # cells along the side of the blocks in which noise is measured
UNDERFLOW, NEGLIGIBLE = 600.0, 20.0  # exponents: of a weight near the smallest float, and of one beside another

_WINDOW = np.ones((3, 3), np.uint8)


def adaptive_smooth(z: Floats, *, k: float = 0.25, iterations: int = 3, limit: float = math.inf) -> Floats:
    """Remove noise from heights (rows, cols) and sharpen their steps. Empty cells (NaN) stay empty.

    Each pass is a 3 by 3 mean with the weights exp(-d² / 2k²), where d is a cell's largest height
    difference with its own neighbours. Many passes terrace a slope, so fit no planes to the result.
    They also wipe out chimneys and narrow dormers, unless no cell may move further than `limit` metres.
    """
    z = raw = np.array(z, np.float32, order="C")
    for _ in range(iterations):
        highest = cv2.dilate(cv2.patchNaNs(z.copy(), -1e30), _WINDOW)
        lowest = cv2.erode(cv2.patchNaNs(z.copy(), 1e30), _WINDOW)
        z = _weighted_mean(z, highest, lowest, float(k))
    return z.clip(raw - np.float32(limit), raw + np.float32(limit))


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
def _weighted_mean(z: Floats, highest: Floats, lowest: Floats, k: float) -> Floats:
    rows, cols = z.shape
    exponent, weight = np.empty((rows, cols)), np.zeros((rows + 2, cols + 2))
    weighted, out = np.zeros((rows + 2, cols + 2)), np.empty((rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            exponent[row, col] = np.inf
            if not math.isnan(z[row, col]):
                d = max(highest[row, col] - z[row, col], z[row, col] - lowest[row, col])
                exponent[row, col] = d * d / (2 * k * k)
                weight[row + 1, col + 1] = math.exp(-exponent[row, col]) if exponent[row, col] < UNDERFLOW else 0.0
                weighted[row + 1, col + 1] = weight[row + 1, col + 1] * z[row, col]
    for row in range(rows):
        for col in range(cols):
            total = weights = 0.0
            for r in range(3):
                for c in range(3):
                    total, weights = total + weighted[row + r, col + c], weights + weight[row + r, col + c]
            if math.isnan(z[row, col]):
                out[row, col] = np.nan
            else:
                tall = weights < math.exp(NEGLIGIBLE - UNDERFLOW)
                out[row, col] = _mean_at_tall_step(z, exponent, row, col) if tall else total / weights
    return out


@helper
def _mean_at_tall_step(z: Floats, exponent: Floats, row: int, col: int) -> float:
    """Every weight underflows here, unless the smallest exponent is subtracted first."""
    top, bottom, left, right = max(row - 1, 0), min(row + 2, z.shape[0]), max(col - 1, 0), min(col + 2, z.shape[1])
    least, total, weights = np.inf, 0.0, 0.0
    for r in range(top, bottom):
        for c in range(left, right):
            least = min(least, exponent[r, c])
    for r in range(top, bottom):
        for c in range(left, right):
            if exponent[r, c] - least < NEGLIGIBLE:
                weight = math.exp(least - exponent[r, c])
                total, weights = total + weight * z[r, c], weights + weight
    return total / weights
