"""Estimate each facet's plane anew by RANSAC and PCA, and say which to take."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats, Ints
from dsmbuild.params import RefineParams
from dsmbuild.refine.facets import Facets, heights_on, residuals
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.fit import MAX_DEVIATION

SEED = 0
TRIALS = 200
MOST_VOTERS = 1000  # points that judge the trials
FEWEST_INLIERS = 8
LEAST_SHARE = 0.3  # of a facet's points: fewer show something on the roof, and not the roof
NARROWEST = 0.1  # m: points in a narrower strip fix no plane
STEEPEST = 80.0  # degrees: points on a steeper plane are on a wall
LEAST_HEIGHT = 1.0  # m above the floor: a lower plane is the ground where the building stood


@dataclass(frozen=True)
class Estimate:
    plane: Floats  # (3,)
    inliers: Floats  # (n, 3)


def estimates_of(
    facets: Facets, points: Floats, labels: Ints, params: RefineParams
) -> dict[int, Estimate]:
    """For the facets whose points show a plane that could be theirs."""
    found = {}
    for label in facets.shadows:
        rest, old = points[labels == label], np.array(facets.plan.planes[label])
        fewest = max(FEWEST_INLIERS, LEAST_SHARE * len(rest))
        # Where a ridge is out of place, the best plane may be the neighbour's. Then the next best is this one's.
        while (
            len(rest) >= fewest
            and (estimate := ransac(rest, params.distance))
            and len(estimate.inliers) >= fewest
        ):
            if angle_between(old, estimate.plane) <= params.max_angle:
                if _stands(facets, label, estimate.plane):
                    found[label] = estimate
                break
            rest = rest[distances_to(estimate.plane, rest) > params.distance]
    return found


def ransac(points: Floats, distance: float) -> Estimate | None:
    """The plane with the most points within `distance`, aligned to those by PCA. The same points give the same."""
    rng, centre = np.random.default_rng(SEED), points.mean(axis=0)
    local = points - centre
    p, q, r = local[rng.integers(len(points), size=(3, TRIALS))]
    # The paper asks that det[p, q, r] is not 0, which only says that their plane misses the origin.
    normals = np.cross(q - p, r - p)
    sizes, longest = (
        np.linalg.norm(normals, axis=1),
        np.linalg.norm([q - p, r - q, p - r], axis=2).max(axis=0),
    )
    usable = (sizes > NARROWEST * longest) & (
        np.abs(normals[:, 2]) > math.cos(math.radians(STEEPEST)) * sizes
    )
    if not usable.any():
        return None
    normals, p = normals[usable] / sizes[usable, None], p[usable]
    voters = (
        local
        if len(local) <= MOST_VOTERS
        else local[rng.choice(len(local), MOST_VOTERS, replace=False)]
    )
    gaps = np.einsum("pk,tk->tp", voters, normals) - (p * normals).sum(axis=1)[:, None]
    best = (
        np.minimum(gaps * gaps, distance**2).sum(axis=1).argmin()
    )  # of equally many inliers, the closest
    inliers = points[np.abs((local - p[best]) @ normals[best]) <= distance]
    for _ in range(3):  # the band narrows to the noise, and so sheds the rim of the next facet
        if (plane := principal_plane(inliers)) is None:
            return None
        band = min(
            distance, max(4.5 * float(np.median(distances_to(plane, inliers))), distance / 10)
        )
        inliers = points[distances_to(plane, points) <= band]
    return None if plane is None else Estimate(plane, inliers)


def principal_plane(points: Floats) -> Floats | None:
    """The plane nearest to some points, unless they lie in a line or on a wall."""
    if len(points) < 3:
        return None
    centre = points.mean(axis=0)
    variances, axes = np.linalg.eigh(np.cov(points - centre, rowvar=False, bias=True))
    if variances[1] < NARROWEST**2 or abs(axes[2, 0]) < math.cos(math.radians(STEEPEST)):
        return None
    gradient = -axes[:2, 0] / axes[2, 0]
    return np.append(gradient, centre[2] - gradient @ centre[:2])


def is_new(old: Floats, new: Floats, centre: Floats, params: RefineParams) -> bool:
    """The paper's rule. It compares distances from the origin, which any tilt swamps, so these are at `centre`."""
    angle, shift = angle_between(old, new), abs(float((new - old) @ (*centre, 1))) / _steepness(old)
    return params.min_angle <= angle <= params.max_angle or (
        angle < params.min_angle and shift >= params.min_shift
    )


def gain(old: Floats | list[float], new: Floats | list[float], points: Floats) -> float:
    """The misfit that a new plane removes."""
    return float(misfit(old, points).sum() - misfit(new, points).sum())


def misfit(plane: Floats | list[float], points: Floats) -> Floats:
    """Of each point. It is capped, so that one far from two planes has no say between them."""
    return np.minimum(np.abs(residuals(points, plane)), MAX_DEVIATION)


def angle_between(one: Floats, other: Floats) -> float:
    """In degrees."""
    cosine = float(one[:2] @ other[:2] + 1) / (_steepness(one) * _steepness(other))
    return math.degrees(math.acos(min(cosine, 1.0)))


def distances_to(plane: Floats, points: Floats) -> Floats:
    return np.abs(residuals(points, plane)) / _steepness(plane)


def _steepness(plane: Floats) -> float:
    return math.hypot(plane[0], plane[1], 1)


def _stands(facets: Facets, label: int, plane: Floats) -> bool:
    """Whether it keeps clear of the floor, as far as the old plane did."""
    old, new = (
        heights_on(each, facets.corners(label)) - facets.floor
        for each in (facets.plan.planes[label], plane)
    )
    return bool(
        (new.min() >= MIN_ROOF_HEIGHT or old.min() < MIN_ROOF_HEIGHT)
        and new.max() >= min(LEAST_HEIGHT, old.max() / 2)
    )
