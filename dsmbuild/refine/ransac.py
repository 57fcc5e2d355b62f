"""Estimate the plane of each facet from the points over it.

As in Goebbels and Rethmann, RANSAC finds the plane with the most inliers, and a principal
component analysis (PCA) then aligns it to those inliers.
"""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats, Ints
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets
from dsmbuild.refine.geometry import angle_between, normal_length, plane_distances, plane_heights
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT

#: Every search starts from this random seed, so that the same points give the same plane.
REFIT_RANSAC_SEED = 0
#: The number of random triples of points that are tried as a plane.
REFIT_RANSAC_TRIALS = 200
#: The trials are scored on a random sample of at most this many points, which bounds the work.
MAX_RANSAC_SCORING_POINTS = 1000
#: A plane with fewer inliers than this is not trusted.
MIN_FACET_INLIERS = 8
#: A plane with a smaller share of a facet's points shows something on the roof, and not the roof.
MIN_FACET_INLIER_SHARE = 0.3
#: Points in a strip that is narrower than this many metres do not determine a plane.
MIN_INLIER_STRIP_WIDTH = 0.1
#: Points on a plane that is steeper than this many degrees are on a wall.
MAX_FACET_SLOPE_DEGREES = 80.0
#: A plane that stays within this many metres of the floor is the ground where the building stood.
MIN_FACET_HEIGHT = 1.0
#: The plane is aligned to its inliers this many times, and the inliers are chosen anew each time.
PCA_REFIT_ROUNDS = 3
#: The inliers then lie within this many times their median distance, or about 3 sigma of noise.
INLIER_BAND_MEDIANS = 4.5
#: That band may be narrower than RANSAC's threshold by at most this factor.
MAX_INLIER_BAND_NARROWING = 10


@dataclass(frozen=True)
class PlaneEstimate:
    """A `plane` (3,) that was fitted to some points, and those that are its `inliers` (n, 3)."""

    plane: Floats
    inliers: Floats


def estimate_planes(
    facets: Facets, points: Floats, labels: Ints, params: RefineParams
) -> dict[int, PlaneEstimate]:
    """Return an estimate for each facet whose points show a plane that could be its own.

    `labels` (n,) gives the facet over or under each of the `points` (n, 3).
    """
    estimates = {}
    for label in facets.visible_areas:
        old_plane = np.array(facets.plan.planes[label])
        estimate = _find_similar_plane(old_plane, points[labels == label], params)
        if estimate and _clears_floor(facets, label, estimate.plane):
            estimates[label] = estimate
    return estimates


def _find_similar_plane(
    old_plane: Floats, points: Floats, params: RefineParams
) -> PlaneEstimate | None:
    """Return the best-supported plane within `params.max_angle` of the old one, if there is any."""
    min_inliers = max(MIN_FACET_INLIERS, MIN_FACET_INLIER_SHARE * len(points))
    while len(points) >= min_inliers:
        estimate = ransac(points, params.distance)
        if estimate is None or len(estimate.inliers) < min_inliers:
            return None
        if angle_between(old_plane, estimate.plane) <= params.max_angle:
            return estimate
        # Where a ridge is out of place, the best plane may be that of the neighbouring facet. The
        # next best is then this facet's.
        points = points[plane_distances(estimate.plane, points) > params.distance]
    return None


def _clears_floor(facets: Facets, label: int, plane: Floats) -> bool:
    """Return whether a facet's new plane stays above the floor, in so far as its old one did."""
    corners = facets.corners(label)
    old_heights = plane_heights(facets.plan.planes[label], corners) - facets.floor
    new_heights = plane_heights(plane, corners) - facets.floor
    if new_heights.min() < MIN_ROOF_HEIGHT <= old_heights.min():
        return False
    return bool(new_heights.max() >= min(MIN_FACET_HEIGHT, old_heights.max() / 2))


def ransac(points: Floats, threshold: float) -> PlaneEstimate | None:
    """Return the plane with the most points (n, 3) within `threshold` metres, aligned by PCA.

    The result is None if the points lie in a line or on a wall.
    """
    rng = np.random.default_rng(REFIT_RANSAC_SEED)
    centred = points - points.mean(axis=0)
    normals, anchors = _random_planes(centred, rng)
    if not len(normals):
        return None

    sample = centred
    if len(centred) > MAX_RANSAC_SCORING_POINTS:
        sample = centred[rng.choice(len(centred), MAX_RANSAC_SCORING_POINTS, replace=False)]
    offsets = (anchors * normals).sum(axis=1)
    distances = np.einsum("pk,tk->tp", sample, normals) - offsets[:, None]
    # An outlier costs the cap and an inlier less, so of equally many inliers the closest win.
    costs = np.minimum(distances * distances, threshold**2).sum(axis=1)
    best = costs.argmin()

    is_inlier = np.abs((centred - anchors[best]) @ normals[best]) <= threshold
    return _align_to_inliers(points, points[is_inlier], threshold)


def _random_planes(points: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Return the unit normals (t, 3) of planes through random triples, and a point (t, 3) of each.

    Triples that are nearly in a line or on a wall are left out. The paper asks instead that
    det[p, q, r] is not 0, but that only says that their plane misses the origin.
    """
    p, q, r = points[rng.integers(len(points), size=(3, REFIT_RANSAC_TRIALS))]
    normals = np.cross(q - p, r - p)
    # A normal's length is twice its triangle's area, which is the longest side times the width.
    lengths = np.linalg.norm(normals, axis=1)
    longest_sides = np.linalg.norm([q - p, r - q, p - r], axis=2).max(axis=0)
    is_wide = lengths > MIN_INLIER_STRIP_WIDTH * longest_sides
    is_roof = np.abs(normals[:, 2]) > math.cos(math.radians(MAX_FACET_SLOPE_DEGREES)) * lengths
    usable = is_wide & is_roof
    return normals[usable] / lengths[usable, None], p[usable]


def _align_to_inliers(points: Floats, inliers: Floats, threshold: float) -> PlaneEstimate | None:
    """Fit a plane to the inliers and choose them anew from the points, a few times over.

    The band of the inliers narrows to the noise, and so sheds the rim of the next facet.
    """
    estimate = None
    for _ in range(PCA_REFIT_ROUNDS):
        plane = _pca_plane(inliers)
        if plane is None:
            return None
        noise_band = INLIER_BAND_MEDIANS * float(np.median(plane_distances(plane, inliers)))
        band = min(threshold, max(noise_band, threshold / MAX_INLIER_BAND_NARROWING))
        inliers = points[plane_distances(plane, points) <= band]
        estimate = PlaneEstimate(plane, inliers)
    return estimate


def _pca_plane(points: Floats) -> Floats | None:
    """Return the plane nearest to some points, or None if they lie in a line or on a wall."""
    if len(points) < 3:
        return None
    centre = points.mean(axis=0)
    # The variances rise, so the first axis is the normal and the second runs across the strip.
    variances, axes = np.linalg.eigh(np.cov(points - centre, rowvar=False, bias=True))
    normal = axes[:, 0]
    is_narrow = variances[1] < MIN_INLIER_STRIP_WIDTH**2
    is_wall = abs(normal[2]) < math.cos(math.radians(MAX_FACET_SLOPE_DEGREES))
    if is_narrow or is_wall:
        return None
    gradient = -normal[:2] / normal[2]
    return np.append(gradient, centre[2] - gradient @ centre[:2])


def is_worth_taking(old: Floats, new: Floats, centre: Floats, params: RefineParams) -> bool:
    """Return whether a new plane differs enough from the old one, and not too much.

    This is the paper's rule. The paper compares the planes' distances from the origin, which any
    tilt swamps, so they are compared at the facet's `centre` (2,) here.
    """
    angle = angle_between(old, new)
    if angle >= params.min_angle:
        return angle <= params.max_angle
    shift = abs(float((new - old) @ (*centre, 1))) / normal_length(old)
    return shift >= params.min_shift
