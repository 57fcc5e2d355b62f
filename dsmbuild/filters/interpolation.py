"""Interpolate a smooth surface through scattered heights.

The surface is a trend plus a correction. The trend is made of planes that are fitted to the heights
around each place (moving least squares), so it carries a slope on across a gap. The correction is a
membrane through the residuals, so the surface meets the heights that are given.
"""

import cv2
import numpy as np

from dsmbuild.filters.morphology import in_cells, replace_empty
from dsmbuild.model import Floats

#: The trend is fitted on cells of this many metres.
TREND_CELL_WIDTH = 8.0
#: The standard deviation in metres of the weights with which the trend's planes are fitted.
TREND_SIGMA = 12.0
#: Heights this many times as far away have a little weight too, for where there are none nearer.
FAR_TREND_SIGMA_FACTOR = 3.0
#: Their weight is this share of that of the near heights.
FAR_TREND_WEIGHT = 0.01
#: All heights have at least this weight, however far away they are.
MIN_TREND_WEIGHT = 1e-6
#: Heights that are spread over less than this many metres say little about the slope.
MIN_TREND_SPREAD = 1.5
#: The number of passes of relaxation on each level of the membrane's pyramid.
MEMBRANE_PASSES = 4
#: Each pass replaces a cell by this weighted mean of its neighbours.
MEMBRANE_STENCIL = np.array([[1, 2, 1], [2, 0, 2], [1, 2, 1]], np.float32) / 12


def interpolate(z: Floats, cell: float) -> Floats:
    """Fill every gap in some heights, of which there must be one, so that slopes carry on."""
    trend = fit_trend(z, cell)
    return trend + membrane(z - trend)


def membrane(z: Floats) -> Floats:
    """Fill the gaps like a stretched sheet. Without any heights the result is 0.

    The first guess is the membrane at half the resolution, so a few passes fill even a wide gap.
    """
    empty = np.isnan(z)
    if not empty.any():
        return z
    if empty.all():
        return np.zeros_like(z)
    with np.errstate(invalid="ignore"):
        means = _block_mean(replace_empty(z, 0), 2) / _block_mean((~empty).astype(np.float32), 2)
    filled = cv2.resize(membrane(means), None, fx=2, fy=2)[: z.shape[0], : z.shape[1]]
    known = (~empty).view(np.uint8)
    for _ in range(MEMBRANE_PASSES):
        filled = cv2.copyTo(z, known, filled)
        filled = cv2.filter2D(filled, -1, MEMBRANE_STENCIL, borderType=cv2.BORDER_REPLICATE)
    return cv2.copyTo(z, known, filled)


def fit_trend(z: Floats, cell: float) -> Floats:
    """Return the surface of planes that are fitted to the heights around each place."""
    # Each block of cells is summarised by one point: the mean of its measured cells.
    size = in_cells(TREND_CELL_WIDTH, cell)
    known = (~np.isnan(z)).astype(float)
    row, col = np.ogrid[: z.shape[0], : z.shape[1]]
    share = _block_mean(known, size)
    divisor = np.maximum(share, 1e-9)
    x = _block_mean(known * col, size) / divisor
    y = _block_mean(known * row, size) / divisor
    height = _block_mean(known * replace_empty(z, 0), size) / divisor

    # The weighted moments of the points around each block give its least-squares plane.
    terms = np.dstack([np.ones_like(x), x, y, height, x * x, x * y, y * y, x * height, y * height])
    sums = _weighted_sums(terms * np.sqrt(share)[..., None], TREND_SIGMA / (size * cell))
    moments = sums[..., 1:] / sums[..., :1]
    mean_x, mean_y, mean_z, xx, xy, yy, xz, yz = np.moveaxis(moments, 2, 0)
    damping = (MIN_TREND_SPREAD / cell) ** 2
    variance_x = xx - mean_x * mean_x + damping
    variance_y = yy - mean_y * mean_y + damping
    covariance_xy = xy - mean_x * mean_y
    covariance_xz = xz - mean_x * mean_z
    covariance_yz = yz - mean_y * mean_z
    determinant = variance_x * variance_y - covariance_xy**2
    slope_x = (covariance_xz * variance_y - covariance_yz * covariance_xy) / determinant
    slope_y = (covariance_yz * variance_x - covariance_xz * covariance_xy) / determinant

    centre_y, centre_x = np.indices(share.shape) * size + (size - 1) / 2
    trend = mean_z + slope_x * (centre_x - mean_x) + slope_y * (centre_y - mean_y)
    # One more cell all round lets the slope carry on to the edge.
    trend = np.pad(trend.astype(np.float32), 1, "reflect", reflect_type="odd")
    return cv2.resize(trend, None, fx=size, fy=size)[size:, size:][: z.shape[0], : z.shape[1]]


def _weighted_sums(terms: Floats, sigma: float) -> Floats:
    """Return the sum of each term (rows, cols, k) around each cell, weighted by distance."""
    far_sigma = FAR_TREND_SIGMA_FACTOR * sigma
    near = cv2.GaussianBlur(terms, (0, 0), sigma, borderType=cv2.BORDER_CONSTANT)
    far = cv2.GaussianBlur(terms, (0, 0), far_sigma, borderType=cv2.BORDER_CONSTANT)
    return near + FAR_TREND_WEIGHT * far + MIN_TREND_WEIGHT * terms.mean(axis=(0, 1))


def _block_mean(values: Floats, size: int) -> Floats:
    """Return the mean of each block of cells, with zeros beyond the last row and column."""
    rows, cols = values.shape
    padded = cv2.copyMakeBorder(values, 0, -rows % size, 0, -cols % size, cv2.BORDER_CONSTANT)
    shape = padded.shape[1] // size, padded.shape[0] // size
    return cv2.resize(padded, shape, interpolation=cv2.INTER_AREA)
