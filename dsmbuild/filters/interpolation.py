"""Interpolate a smooth surface through scattered heights."""

import cv2
import numpy as np

from dsmbuild.filters.morphology import in_cells, replace_empty
from dsmbuild.model import Floats

#: The trend is fitted on cells of this many metres.
TREND_CELL = 8.0
#: The standard deviation in metres of the weights with which the trend's planes are fitted.
TREND_WIDTH = 12.0
#: Heights this many times as far away have a little weight too, for where there are none nearer.
FAR_WIDTH = 3.0
FAR_WEIGHT = 0.01
#: All heights have at least this weight, however far away they are.
LEAST_WEIGHT = 1e-6
#: Heights that are spread over less than this many metres say little about the slope.
LEAST_SPREAD = 1.5
#: The passes of relaxation on each level of the pyramid.
RELAXATIONS = 4
NEIGHBOUR_MEAN = np.array([[1, 2, 1], [2, 0, 2], [1, 2, 1]], np.float32) / 12


def interpolate(z: Floats, cell: float) -> Floats:
    """Fill every gap in some heights, of which there must be one, so that slopes carry on."""
    trend = fit_trend(z, cell)
    return trend + membrane(z - trend)


def membrane(z: Floats) -> Floats:
    """Fill the gaps like a stretched sheet, from ever coarser means. Without any heights it is 0."""
    empty = np.isnan(z)
    if not empty.any():
        return z
    if empty.all():
        return np.zeros_like(z)
    with np.errstate(invalid="ignore"):
        means = _block_mean(replace_empty(z, 0), 2) / _block_mean((~empty).astype(np.float32), 2)
    filled = cv2.resize(membrane(means), None, fx=2, fy=2)[: z.shape[0], : z.shape[1]]
    known = (~empty).view(np.uint8)
    for _ in range(RELAXATIONS):
        filled = cv2.copyTo(z, known, filled)
        filled = cv2.filter2D(filled, -1, NEIGHBOUR_MEAN, borderType=cv2.BORDER_REPLICATE)
    return cv2.copyTo(z, known, filled)


def fit_trend(z: Floats, cell: float) -> Floats:
    """Return the surface of planes fitted to the heights around each place (moving least squares)."""
    size = in_cells(TREND_CELL, cell)
    known = (~np.isnan(z)).astype(float)
    row, col = np.ogrid[: z.shape[0], : z.shape[1]]
    share = _block_mean(known, size)
    x, y, height = (
        _block_mean(known * values, size) / np.maximum(share, 1e-9)
        for values in (col, row, replace_empty(z, 0))
    )

    terms = np.dstack([np.ones_like(x), x, y, height, x * x, x * y, y * y, x * height, y * height])
    sums = _weighted_sums(terms * np.sqrt(share)[..., None], TREND_WIDTH / (size * cell))
    mean_x, mean_y, mean_z, xx, xy, yy, xz, yz = np.moveaxis(sums[..., 1:] / sums[..., :1], 2, 0)
    damping = (LEAST_SPREAD / cell) ** 2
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


def _weighted_sums(terms: Floats, width: float) -> Floats:
    near = cv2.GaussianBlur(terms, (0, 0), width, borderType=cv2.BORDER_CONSTANT)
    far = cv2.GaussianBlur(terms, (0, 0), FAR_WIDTH * width, borderType=cv2.BORDER_CONSTANT)
    return near + FAR_WEIGHT * far + LEAST_WEIGHT * terms.mean(axis=(0, 1))


def _block_mean(values: Floats, size: int) -> Floats:
    """Return the mean of each block of cells, with zeros beyond the last row and column."""
    rows, cols = values.shape
    padded = cv2.copyMakeBorder(values, 0, -rows % size, 0, -cols % size, cv2.BORDER_CONSTANT)
    shape = padded.shape[1] // size, padded.shape[0] // size
    return cv2.resize(padded, shape, interpolation=cv2.INTER_AREA)
