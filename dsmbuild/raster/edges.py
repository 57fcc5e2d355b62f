"""Sobel jump edges, thinned to one cell (Li et al., section 2.2)."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Mask
from dsmbuild.raster.thin import thinned


@dataclass(frozen=True)
class JumpEdges:
    """All arrays are (rows, cols)."""

    dx: Floats  # the rise per cell towards the east
    dy: Floats  # and towards the north
    strength: Floats  # the step as a share of a full jump, at most 1
    band: Mask  # the cells on and beside a jump
    thin: Mask  # the band's centre line


def jump_edges(z: Floats, *, jump: float = 0.8) -> JumpEdges:
    """Find the steps of at least `jump` metres in smoothed heights without gaps.

    A steep roof has a large gradient too. So a cell is on a jump only for the rise across it that
    the slope on either side does not explain.
    """
    z = np.asarray(z, np.float32)
    dx = cv2.Sobel(z, cv2.CV_32F, 1, 0, scale=1 / 8, borderType=cv2.BORDER_REPLICATE)
    dy = cv2.Sobel(z, cv2.CV_32F, 0, 1, scale=-1 / 8, borderType=cv2.BORDER_REPLICATE)
    strength = _strength(dx, dy, float(jump))
    band = strength == 1
    return JumpEdges(dx, dy, strength, band, thinned(band))


@kernel
def _strength(dx: Floats, dy: Floats, jump: float) -> Floats:
    rows, cols = dx.shape
    strength = np.zeros((rows, cols), np.float32)
    for row in range(rows):
        for col in range(cols):
            size = math.sqrt(dx[row, col] ** 2 + dy[row, col] ** 2)
            if not size > 0:
                continue
            east, north, slope = dx[row, col] / size, dy[row, col] / size, 0.0
            for side in (-2, 2):
                r, c = min(max(row - round(side * north), 0), rows - 1), min(max(col + round(side * east), 0), cols - 1)
                slope = max(slope, dx[r, c] * east + dy[r, c] * north)
            strength[row, col] = min(max(2 * (size - slope) / jump, 0), 1)  # Sobel spreads a step over two cells
    return strength
