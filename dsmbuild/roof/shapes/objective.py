"""The one objective: how unlikely the heights are under a roof, plus a price for each of its parts."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.params import PartitionParams
from dsmbuild.roof.shapes.blocks import BlockRoof, Row
from dsmbuild.roof.shapes.predict import WEIGHT, fit_values, misfit_of, predict_samples
from dsmbuild.roof.shapes.prices import Prices
from dsmbuild.roof.shapes.samples import RoofSamples

#: A row that matters to fewer samples than this is hidden, and costs nothing.
LEAST_INFLUENCE = 0.05
#: The steps of an ordinary fit.
STEPS = 6
#: Smooth noise has little detail, so detail in the residuals is stronger evidence than their size.
#: The detail of a residual is what remains without this share of the mean within this many metres.
SMOOTH_SHARE = 0.9
DETAIL_REACH = 0.7
#: It has this share of the variance. A residual counts for at most this many standard deviations.
DETAIL_VARIANCE = 0.3
LARGEST_DEVIATION = 4.0
#: The misfit of the residuals and that of their detail are added with these weights.
PLAIN_WEIGHT = 0.4
DETAIL_WEIGHT = 1.8


@dataclass(frozen=True)
class Candidate:
    """A roof, with what the sensor would have recorded of it.

    Attributes
    ----------
    states : (n, 4) array
        The predicted height at each sample, its gradient, and the variance of the walls there.
    residuals, variances, misfits : (n,) array
        The height of each sample above the prediction, its variance, and its part of the cost.
    top_rows : (n,) int array
        The row of the slope that each sample shows, or -1.
    influence : (r,) array
        How much each row matters.
    """

    roof: BlockRoof
    states: Floats
    residuals: Floats
    variances: Floats
    misfits: Floats
    top_rows: Ints
    influence: Floats
    misfit: float
    price: float

    @property
    def cost(self) -> float:
        return self.misfit + self.price

    def samples_on(self, slope: Row) -> Mask:
        """Return the samples that show a slope."""
        return np.array([row == slope for row in self.roof.rows] + [False])[self.top_rows]


class Objective:
    """Fits and weighs the roofs on one outline."""

    def __init__(self, evidence: RoofSamples, params: PartitionParams) -> None:
        self.evidence = evidence
        self.prices = Prices(evidence, params)
        self._optics = tuple(evidence.optics)
        #: The samples times the rows of all roofs that were fitted, which measures the time taken.
        self.work = 0

    def fit(self, roof: BlockRoof) -> Candidate:
        """Fit all parameters of a roof, and weigh the result."""
        return self._weigh(self._fit(roof, STEPS, math.inf)[0])

    def refit(self, roof: BlockRoof, steps: int, hopeless: float) -> Candidate | None:
        """Fit a roof that was changed a little, unless its misfit stays above `hopeless`."""
        roof, misfit = self._fit(roof, steps, hopeless)
        return self._weigh(roof) if misfit <= hopeless else None

    def gain(
        self, part: BlockRoof, current: Candidate, is_near: Mask, steps: int
    ) -> tuple[float, Floats]:
        """Put a part on the current roof and fit its new parameters to the samples near it.

        The result is about how much that lowers the cost, and all parameters.
        """
        free = np.array([slot for slot in part.slots if slot >= len(current.roof.values)], int)
        given = self.evidence.samples[is_near], current.states[is_near], part.arrays
        values, misfit = fit_values(*given, part.values, free, self._optics, steps, math.inf)
        price = self.prices.of_rows(part.with_values(values), [True] * len(part.rows))
        return float(current.misfits[is_near].sum()) - misfit - price, values

    def _fit(self, roof: BlockRoof, steps: int, hopeless: float) -> tuple[BlockRoof, float]:
        given = self.evidence.samples, self.evidence.bare, roof.arrays
        free = np.array(roof.slots, int)
        values, misfit = fit_values(*given, roof.values, free, self._optics, steps, hopeless)
        self.work += len(self.evidence.samples) * len(roof.rows)
        return roof.with_values(values), misfit

    def _weigh(self, roof: BlockRoof) -> Candidate:
        given = self.evidence.samples, self.evidence.bare, roof.arrays
        states, table, top_rows, influence = predict_samples(*given, roof.values, self._optics)
        residuals, variances, misfits = table.T
        misfit = float(np.maximum(misfits - self.evidence.rounding_cost, 0).sum())
        if self.evidence.has_smooth_noise:
            detail = _detail_misfit(residuals / np.sqrt(variances), self.evidence)
            misfit = PLAIN_WEIGHT * misfit + DETAIL_WEIGHT * detail
        price = self.prices.of_rows(roof, (influence > LEAST_INFLUENCE).tolist())
        price += self.prices.of_narrow_faces(roof, top_rows)
        return Candidate(
            roof, states, residuals, variances, misfits, top_rows, influence, misfit, price
        )


def _detail_misfit(deviations: Floats, evidence: RoofSamples) -> float:
    """Return the misfit of the residuals, in standard deviations, after a filter that whitens noise."""
    deviations = deviations.clip(-LARGEST_DEVIATION, LARGEST_DEVIATION)
    is_sample = evidence.index >= 0
    image = np.dstack([np.append(deviations, 0)[evidence.index], is_sample])
    totals, counts = cv2.GaussianBlur(image, (0, 0), DETAIL_REACH / evidence.spacing)[is_sample].T
    detail = deviations - SMOOTH_SHARE * totals / counts
    return float(evidence.samples[:, WEIGHT] @ misfit_of(detail, DETAIL_VARIANCE))
