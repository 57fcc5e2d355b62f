"""The cost of a roof: how unlikely the heights are under it, plus a price for each of its parts.

Both terms are negative log probabilities, so one set of prices serves every sensor. Where the noise
is smooth, as in image matching, a broad residual may well be noise while a sharp one is not. The
misfit then also weighs the *detail* of the residuals, which is what a high-pass filter leaves.
"""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import BlockFace, BlockRoof
from dsmbuild.roof.shapes.predict import SAMPLE_WEIGHT, fit_values, predict_samples, student_misfit
from dsmbuild.roof.shapes.prices import RoofPrices
from dsmbuild.roof.shapes.samples import RoofSamples

#: A face that matters to no more samples than this is hidden, and costs nothing.
MIN_FACE_INFLUENCE = 0.05
#: A whole roof is fitted in at most this many steps.
WHOLE_ROOF_FIT_STEPS = 6

#: The detail of a residual is what remains when this share of the local mean is taken off.
DETAIL_MEAN_SHARE = 0.9
#: That local mean is a Gaussian blur with a standard deviation of this many metres.
DETAIL_BLUR_SIGMA = 0.7
#: The detail of smooth noise has this share of the variance of the noise.
DETAIL_VARIANCE_SHARE = 0.3
#: A residual enters the detail with at most this many standard deviations.
MAX_DETAIL_DEVIATIONS = 4.0
#: Under smooth noise, the misfit of the residuals themselves has this weight.
PLAIN_MISFIT_WEIGHT = 0.4
#: The misfit of their detail has this weight, because it is the stronger evidence.
DETAIL_MISFIT_WEIGHT = 1.8


@dataclass(frozen=True)
class FittedRoof:
    """A roof, with what the sensor would record of it and with its cost.

    Attributes
    ----------
    roof : BlockRoof
        The blocks and their fitted parameters.
    states : (n, 4) array
        The predicted height at each sample, its gradient, and the variance of the walls there.
    residuals, variances, misfits : (n,) array
        The height of each sample above the prediction, its variance, and its own misfit.
    top_faces : (n,) int array
        The slope that each sample shows, as an index into `roof.faces`, or -1.
    influence : (f,) array
        How much each of `roof.faces` matters to the samples.
    misfit, price : float
        The two terms of the cost.
    """

    roof: BlockRoof
    states: Floats
    residuals: Floats
    variances: Floats
    misfits: Floats
    top_faces: Ints
    influence: Floats
    misfit: float
    price: float

    @property
    def cost(self) -> float:
        """The misfit plus the price. The roof with the lowest cost wins."""
        return self.misfit + self.price

    def samples_on(self, slope: BlockFace) -> Mask:
        """Return a mask of the samples that show a slope."""
        # The last entry is for the index -1.
        is_slope = np.array([face == slope for face in self.roof.faces] + [False])
        return is_slope[self.top_faces]


class RoofObjective:
    """Fits the roofs on one outline, and computes their costs.

    Attributes
    ----------
    evidence : RoofSamples
        The heights inside the outline.
    prices : RoofPrices
        The prices of the parts on this outline.
    work : int
        The samples times the faces of all roofs fitted so far, as a measure of the time taken.
    """

    def __init__(self, evidence: RoofSamples, params: PartitionParams) -> None:
        self.evidence = evidence
        self.prices = RoofPrices(evidence, params)
        self.work = 0
        self._optics = tuple(evidence.optics)

    def fit(self, roof: BlockRoof) -> FittedRoof:
        """Fit all parameters of a roof, and compute its cost."""
        fitted, _ = self._fit_parameters(roof, WHOLE_ROOF_FIT_STEPS, max_misfit=math.inf)
        return self._evaluate(fitted)

    def refit(self, roof: BlockRoof, steps: int, max_misfit: float) -> FittedRoof | None:
        """Fit a roof that was changed a little, or return None if its misfit stays too high."""
        fitted, misfit = self._fit_parameters(roof, steps, max_misfit)
        return self._evaluate(fitted) if misfit <= max_misfit else None

    def fit_part(
        self, part: BlockRoof, current: FittedRoof, is_near: Mask, steps: int
    ) -> tuple[float, Floats]:
        """Put a part on the current roof, and fit only its new parameters to the samples near it.

        Parameters
        ----------
        part : BlockRoof
            The new blocks. Its values are those of the current roof, followed by the new ones.
        current : FittedRoof
            The roof that the part is put on.
        is_near : (n,) bool array
            The samples that the part may change.
        steps : int
            The largest number of steps of the fit.

        Returns
        -------
        gain : float
            About how much the part lowers the cost.
        values : array
            The values of all parameters, old and new.
        """
        new_slots = np.array([slot for slot in part.slots if slot >= len(current.roof.values)], int)
        samples = self.evidence.samples[is_near]
        states = current.states[is_near]
        values, misfit = fit_values(
            samples, states, part.arrays, part.values, new_slots, self._optics, steps, math.inf
        )
        price = self.prices.price_faces(part.with_values(values), [True] * len(part.faces))
        return float(current.misfits[is_near].sum()) - misfit - price, values

    def _fit_parameters(
        self, roof: BlockRoof, steps: int, max_misfit: float
    ) -> tuple[BlockRoof, float]:
        """Return a roof with all its parameters fitted, and the plain sum of its misfits."""
        samples = self.evidence.samples
        states = self.evidence.ground_states
        slots = np.array(roof.slots, int)
        values, misfit = fit_values(
            samples, states, roof.arrays, roof.values, slots, self._optics, steps, max_misfit
        )
        self.work += len(samples) * len(roof.faces)
        return roof.with_values(values), misfit

    def _evaluate(self, roof: BlockRoof) -> FittedRoof:
        """Predict the samples of a roof, and compute both terms of its cost."""
        evidence = self.evidence
        states, comparisons, top_faces, influence = predict_samples(
            evidence.samples, evidence.ground_states, roof.arrays, roof.values, self._optics
        )
        residuals, variances, misfits = comparisons.T
        misfit = float(np.maximum(misfits - evidence.rounding_misfit, 0).sum())
        if evidence.has_smooth_noise:
            detail_misfit = _detail_misfit(residuals / np.sqrt(variances), evidence)
            misfit = PLAIN_MISFIT_WEIGHT * misfit + DETAIL_MISFIT_WEIGHT * detail_misfit

        is_visible = (influence > MIN_FACE_INFLUENCE).tolist()
        price = self.prices.price_faces(roof, is_visible)
        price += self.prices.price_narrow_faces(roof, top_faces)
        return FittedRoof(
            roof=roof,
            states=states,
            residuals=residuals,
            variances=variances,
            misfits=misfits,
            top_faces=top_faces,
            influence=influence,
            misfit=misfit,
            price=price,
        )


def _detail_misfit(deviations: Floats, evidence: RoofSamples) -> float:
    """Return the misfit of residuals (n,), in standard deviations, after a whitening filter."""
    deviations = deviations.clip(-MAX_DETAIL_DEVIATIONS, MAX_DETAIL_DEVIATIONS)
    # Blurring the mask too gives a mean over the samples alone.
    is_sample = evidence.index >= 0
    image = np.dstack([evidence.to_image(deviations), is_sample])
    blurred = cv2.GaussianBlur(image, (0, 0), DETAIL_BLUR_SIGMA / evidence.spacing)
    sums, weights = blurred[is_sample].T
    detail = deviations - DETAIL_MEAN_SHARE * sums / weights
    misfits = student_misfit(detail, DETAIL_VARIANCE_SHARE)
    return float(evidence.samples[:, SAMPLE_WEIGHT] @ misfits)
