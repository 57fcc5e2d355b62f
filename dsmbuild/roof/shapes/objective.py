"""The cost of a roof: how unlikely the heights are under it, plus a price for each of its parts.

Both terms are negative log probabilities, so one set of prices serves every sensor. Where the noise
is smooth, as in image matching, the misfit also weighs the *detail* of the residuals.
"""

from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import FIRST_FREE_SLOT, BlockFace, BlockRoof
from dsmbuild.roof.shapes.detail import DetailFilter
from dsmbuild.roof.shapes.predict import (
    COMPARED_MISFIT,
    COMPARED_RESIDUAL,
    COMPARED_VARIANCE,
    NEVER_HOPELESS,
    fit_values,
    predict_samples,
)
from dsmbuild.roof.shapes.prices import RoofPrices
from dsmbuild.roof.shapes.samples import RoofSamples

#: A whole roof is fitted in at most this many steps.
WHOLE_ROOF_FIT_STEPS = 6

#: Under smooth noise, the misfit of the residuals themselves has this weight.
PLAIN_MISFIT_WEIGHT = 0.4
#: The misfit of their detail has this weight, because it is the stronger evidence.
DETAIL_MISFIT_WEIGHT = 1.8


class FittedRoof(NamedTuple):
    """A roof, with what the sensor would record of it and with its cost.

    Attributes
    ----------
    roof : BlockRoof
        The blocks and their fitted parameters.
    states : (4, n) array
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
        if self.roof.faces.count(slope) == 1:
            return self.top_faces == self.roof.faces.index(slope)
        # The last entry is for the index -1.
        is_slope = np.array([face == slope for face in self.roof.faces] + [False])
        return is_slope[self.top_faces]


class PartSurroundings(NamedTuple):
    """The samples (8, k) that a new part may change, with their states (4, k) and their misfit.

    The slots before `first_new_slot` belong to the roof that the part is put on.
    """

    samples: Floats
    states: Floats
    misfit: float
    first_new_slot: int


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
        self._detail = DetailFilter(evidence) if evidence.has_smooth_noise else None

    def fit(self, roof: BlockRoof) -> FittedRoof:
        """Fit all parameters of a roof, and compute its cost."""
        fitted, misfit = self._fit_parameters(roof, WHOLE_ROOF_FIT_STEPS, NEVER_HOPELESS)
        return self._evaluate(fitted, misfit)

    def refit(
        self, roof: BlockRoof, steps: int, hopeless: tuple[float, float]
    ) -> FittedRoof | None:
        """Fit a roof that was changed a little, or return None if its misfit stays too high.

        `hopeless` has the highest plain misfit that is allowed at the start, and after a step.
        """
        fitted, misfit = self._fit_parameters(roof, steps, hopeless)
        return self._evaluate(fitted, misfit) if misfit <= hopeless[1] else None

    def surroundings(self, current: FittedRoof, is_near: Mask) -> PartSurroundings:
        """Return what a roof gives at the samples in a mask (n,)."""
        return PartSurroundings(
            samples=self.evidence.samples.compress(is_near, axis=1),
            states=current.states.compress(is_near, axis=1),
            misfit=float(current.misfits @ is_near),
            first_new_slot=len(current.roof.values),
        )

    def fit_part(self, part: BlockRoof, near: PartSurroundings, steps: int) -> tuple[float, Floats]:
        """Put a part on a roof, and fit only its new parameters to the samples near it.

        Parameters
        ----------
        part : BlockRoof
            The new blocks. Its values are those of the roof, followed by the new ones.
        near : PartSurroundings
            What the roof gives at the samples that the part may change.
        steps : int
            The largest number of steps of the fit.

        Returns
        -------
        gain : float
            About how much the part lowers the cost.
        values : array
            The values of all parameters, old and new.
        """
        values, misfit = fit_values(
            near.samples,
            near.states,
            part.block_table,
            part.face_table,
            part.values,
            near.first_new_slot,
            self.evidence.optics,
            self.evidence.weight,
            steps,
            NEVER_HOPELESS,
        )
        price = self.prices.price_faces(part.with_values(values), [1.0] * len(part.faces))
        return near.misfit - misfit - price, values

    def _fit_parameters(
        self, roof: BlockRoof, steps: int, hopeless: tuple[float, float]
    ) -> tuple[BlockRoof, float]:
        """Return a roof with all its parameters fitted, and the plain sum of its misfits."""
        evidence = self.evidence
        values, misfit = fit_values(
            evidence.samples,
            evidence.ground_states,
            roof.block_table,
            roof.face_table,
            roof.values,
            FIRST_FREE_SLOT,
            self.evidence.optics,
            evidence.weight,
            steps,
            hopeless,
        )
        self.work += len(evidence) * len(roof.faces)
        return roof.with_values(values), misfit

    def _evaluate(self, roof: BlockRoof, plain_misfit: float) -> FittedRoof:
        """Predict the samples of a roof, and compute both terms of its cost."""
        evidence = self.evidence
        states, comparisons, top_faces, influence = predict_samples(
            evidence.samples,
            evidence.ground_states,
            roof.block_table,
            roof.face_table,
            roof.values,
            self.evidence.optics,
            evidence.weight,
        )
        residuals = comparisons[COMPARED_RESIDUAL]
        variances = comparisons[COMPARED_VARIANCE]
        misfits = comparisons[COMPARED_MISFIT]
        misfit = plain_misfit
        if evidence.rounding_misfit:
            misfit = float(np.maximum(misfits - evidence.rounding_misfit, 0).sum())
        if self._detail is not None:
            detail_misfit = self._detail.misfit(residuals, variances)
            misfit = PLAIN_MISFIT_WEIGHT * misfit + DETAIL_MISFIT_WEIGHT * detail_misfit

        price = self.prices.price_faces(roof, influence.tolist())
        price += self.prices.price_narrow_faces(roof, top_faces)
        return FittedRoof(
            roof, states, residuals, variances, misfits, top_faces, influence, misfit, price
        )
