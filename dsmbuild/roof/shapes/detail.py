"""The misfit of the *detail* of some residuals, which is what a high-pass filter leaves of them.

Where the noise is smooth, as in image matching, a broad residual may well be noise while a sharp
one is not. Taking off most of the local mean makes such noise nearly white.
"""

import math

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats1D, Ints1D
from dsmbuild.roof.shapes.predict import STUDENT_DEGREES_OF_FREEDOM
from dsmbuild.roof.shapes.samples import RoofSamples

#: The detail of a residual is what remains when this share of the local mean is taken off.
DETAIL_MEAN_SHARE = 0.9
#: That local mean is a Gaussian blur with a standard deviation of this many metres.
DETAIL_BLUR_SIGMA = 0.7
#: The blur ends this many standard deviations from a sample.
DETAIL_BLUR_DEVIATIONS = 4
#: The detail of smooth noise has this share of the variance of the noise.
DETAIL_VARIANCE_SHARE = 0.3
#: A residual enters the detail with at most this many standard deviations.
MAX_DETAIL_DEVIATIONS = 4.0
#: This many samples share one logarithm. Their details are bounded, so no product overflows.
DETAILS_PER_LOGARITHM = 64


class DetailFilter:
    """Measures the detail of the residuals at the samples of one outline."""

    def __init__(self, evidence: RoofSamples) -> None:
        sigma = DETAIL_BLUR_SIGMA / evidence.spacing
        radius = max(round(DETAIL_BLUR_DEVIATIONS * sigma), 1)
        self._taps = cv2.getGaussianKernel(2 * radius + 1, sigma).ravel().astype(float)
        # The samples lie in a flat image, whose rows are kept apart by empty cells.
        rows, cols = np.nonzero(evidence.index >= 0)
        self._width = int(np.ptp(cols)) + 1 + radius
        self._cells = (rows - rows[0]) * self._width + cols - cols.min()
        # Dividing by the blurred mask gives a mean over the samples alone.
        blurred_mask = _blur_samples(np.ones(len(rows)), self._cells, self._width, self._taps)
        self._mean_factors = DETAIL_MEAN_SHARE / blurred_mask
        self._weight = evidence.weight

    def misfit(self, residuals: Floats, variances: Floats) -> float:
        """Return the misfit of the detail of the samples' residuals (n,), with their variances."""
        return self._weight * _detail_misfit(
            residuals,
            variances,
            self._cells,
            self._width,
            self._taps,
            self._mean_factors,
            STUDENT_DEGREES_OF_FREEDOM,
        )


@kernel
def _detail_misfit(
    residuals: Floats1D,
    variances: Floats1D,
    cells: Ints1D,
    width: int,
    taps: Floats1D,
    mean_factors: Floats1D,
    freedom: int,
) -> float:
    """Return the sum of `student_misfit` over the details, for these degrees of `freedom`."""
    deviations = np.empty(len(residuals))
    for i in range(len(residuals)):
        deviation = residuals[i] / math.sqrt(variances[i])
        deviations[i] = min(max(deviation, -MAX_DETAIL_DEVIATIONS), MAX_DETAIL_DEVIATIONS)
    sums = _blur_samples(deviations, cells, width, taps)

    precision = 1 / (freedom * DETAIL_VARIANCE_SHARE)
    logarithm = 0.0
    for first in range(0, len(residuals), DETAILS_PER_LOGARITHM):
        product = 1.0
        for i in range(first, min(first + DETAILS_PER_LOGARITHM, len(residuals))):
            detail = deviations[i] - mean_factors[i] * sums[i]
            product *= 1 + precision * detail * detail
        logarithm += math.log(product)
    return (freedom + 1) / 2 * logarithm


@kernel
def _blur_samples(values: Floats1D, cells: Ints1D, width: int, taps: Floats1D) -> Floats:
    """Blur values (n,) that lie in some rising `cells` of a flat image, and return them there.

    The image has rows of `width` cells, and is 0 elsewhere. The `taps` apply along both axes.
    """
    radius = len(taps) // 2
    size = cells[-1] + 1
    image = np.zeros(size + 2 * radius)
    for i in range(len(cells)):
        image[cells[i] + radius] = values[i]

    # The blur along the rows covers the cells before the first sample and after the last, too.
    margin = radius * width
    along_rows = np.zeros(size + 2 * margin + 2 * radius)
    for tap in range(len(taps)):
        target = along_rows[margin - radius + tap :]
        for cell in range(len(image)):
            target[cell] += taps[tap] * image[cell]

    blurred = np.zeros(size)
    for tap in range(len(taps)):
        source = along_rows[tap * width + radius :]
        for cell in range(size):
            blurred[cell] += taps[tap] * source[cell]

    sums = np.empty(len(cells))
    for i in range(len(cells)):
        sums[i] = blurred[cells[i]]
    return sums
