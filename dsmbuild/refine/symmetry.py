"""Choose the new planes, and keep what is regular in a roof where the points allow.

The paper does not do this. Stretching some facets vertically together, z' = scale z + lift, keeps
every symmetry that they have and leaves their ridges in place. The stretch is fitted to the facets'
inliers, and is taken if it stays close to each facet's own estimate. It is tried for all touching
facets of one pitch, then for opposite pairs, and then for each facet by itself. Before all that, a
facet that can be level is made level.
"""

import math
from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets
from dsmbuild.refine.geometry import plane_heights
from dsmbuild.refine.joints import connected_groups
from dsmbuild.refine.ransac import PlaneEstimate, is_worth_taking

#: Pitches that differ by less than this many degrees are the same. A smaller pitch is level.
SYMMETRIC_PITCH_TOLERANCE_DEGREES = 0.5
#: Two facets mirror each other if their azimuths are more than this many degrees apart.
MIN_MIRRORED_AZIMUTH_DEGREES = 179.0

#: The new planes, by label, of some facets that must change together or not at all.
PlaneChange = dict[int, Floats]


class _Regularity(NamedTuple):
    """Something that the new planes of some facets could have in common with the old ones.

    Attributes
    ----------
    labels : list of int
        The facets, which are stretched by one scale.
    is_level : bool
        Whether the facet is made level, and not stretched.
    shares_lift : bool
        Whether the facets are lifted by the same amount too.
    """

    labels: list[int]
    is_level: bool = False
    shares_lift: bool = True


def choose_changes(
    facets: Facets, estimates: dict[int, PlaneEstimate], params: RefineParams
) -> list[PlaneChange]:
    """Return the changes that bring the facets to their estimated planes.

    A facet that differs too little from its estimate to change by itself still follows its mirror
    image.
    """
    old_planes = np.array(facets.plan.planes)
    outdated = set()
    for label, estimate in estimates.items():
        centre = np.array(facets.visible_areas[label].centroid.coords[0])
        if is_worth_taking(old_planes[label], estimate.plane, centre, params):
            outdated.add(label)

    changes = []
    undecided = set(estimates)
    for regularity in _regularities(facets, sorted(estimates)):
        if not undecided.issuperset(regularity.labels) or outdated.isdisjoint(regularity.labels):
            continue
        change = _fit_regular_planes(regularity, old_planes, estimates)
        departures = [_rms_departure(plane, estimates[label]) for label, plane in change.items()]
        if all(departure < params.symmetry for departure in departures):
            changes.append(change)
            undecided -= set(change)

    for label in sorted(undecided & outdated):
        changes.append({label: estimates[label].plane})
    return changes


def _regularities(facets: Facets, labels: list[int]) -> Iterator[_Regularity]:
    """Yield the regularities that these facets could keep, the strictest first."""
    planes = np.array(facets.plan.planes)
    gradients = planes[:, :2]
    steepness = np.hypot(gradients[:, 0], gradients[:, 1])
    pitches = np.degrees(np.arctan(steepness))

    def have_same_pitch(a: int, b: int) -> bool:
        return bool(abs(pitches[a] - pitches[b]) < SYMMETRIC_PITCH_TOLERANCE_DEGREES)

    def are_opposite(a: int, b: int) -> bool:
        max_cosine = math.cos(math.radians(MIN_MIRRORED_AZIMUTH_DEGREES))
        return bool(gradients[a] @ gradients[b] < max_cosine * steepness[a] * steepness[b])

    sloping = {label for label in labels if pitches[label] > SYMMETRIC_PITCH_TOLERANCE_DEGREES}
    touching = [(a, b) for _, _, a, b in facets.plan.edges() if {a, b} <= sloping]
    same_pitch_groups = connected_groups((a, b) for a, b in touching if have_same_pitch(a, b))

    # A pair need not touch: the lower slopes of a mansard mirror each other across the upper ones.
    mirror_pairs = []
    for group in connected_groups(touching):
        for a, b in combinations(group, 2):
            if have_same_pitch(a, b) and are_opposite(a, b):
                mirror_pairs.append([a, b])
    areas = facets.visible_areas
    mirror_pairs.sort(key=lambda pair: areas[pair[0]].distance(areas[pair[1]]))

    for label in labels:
        yield _Regularity([label], is_level=True)
    for shares_lift in (True, False):
        for group in same_pitch_groups + mirror_pairs:
            yield _Regularity(group, shares_lift=shares_lift)
    for label in sorted(sloping):
        yield _Regularity([label])


def _fit_regular_planes(
    regularity: _Regularity, old_planes: Floats, estimates: dict[int, PlaneEstimate]
) -> PlaneChange:
    """Return the planes that have a regularity and fit their inliers best.

    This is a linear regression of the inliers' heights on the old planes' heights at the same
    positions. Its slope is the scale, and its intercepts are the lifts.
    """
    labels = regularity.labels
    measured = [estimates[label].inliers[:, 2] for label in labels]
    if regularity.is_level:
        return {label: np.array([0.0, 0.0, z.mean()]) for label, z in zip(labels, measured)}

    modelled = [plane_heights(old_planes[label], estimates[label].inliers) for label in labels]
    old_means, old_deviations = _centre_heights(modelled, regularity.shares_lift)
    new_means, new_deviations = _centre_heights(measured, regularity.shares_lift)
    covariance = (old_deviations * new_deviations).sum()
    variance = (old_deviations * old_deviations).sum()
    scale = covariance / max(variance, 1e-12)

    planes = {}
    for label, old_mean, new_mean in zip(labels, old_means, new_means):
        lift = new_mean - scale * old_mean
        planes[label] = scale * old_planes[label] + (0, 0, lift)
    return planes


def _centre_heights(heights: list[Floats], is_pooled: bool) -> tuple[list[float], Floats]:
    """Return the mean of each facet's heights, and all deviations from those means as one array.

    If `is_pooled`, every facet gets the mean of all the heights.
    """
    if is_pooled:
        means = [float(np.concatenate(heights).mean())] * len(heights)
    else:
        means = [float(z.mean()) for z in heights]
    return means, np.concatenate([z - mean for z, mean in zip(heights, means)])


def _rms_departure(plane: Floats, estimate: PlaneEstimate) -> float:
    """Return the RMS height difference between a plane and an estimate, at its inliers."""
    differences = plane_heights(plane - estimate.plane, estimate.inliers)
    return float(np.sqrt(np.mean(differences**2)))
