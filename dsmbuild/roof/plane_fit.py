"""Fit a plane to each region, as regular as its cells allow.

A plane is level if it can be. Otherwise it slopes along a box angle if it can, and only if that
fails too is it free. Coplanar regions are then merged, and planes of nearly equal pitch get the
same pitch.

Everything works on a region's ten weighted moments, so that trying a merge costs almost nothing.
They are the sums of w, w x, w y, w z, w x², w x y, w y², w x z, w y z and w z² over its cells,
where w is a cell's weight in m². The error of a plane is the sum of w times the squared distance.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, HeightField, Ints, Planes
from dsmbuild.roof.thresholds import MIN_STEP_HEIGHT

#: A plane gives up this many metres of RMS error for being level, or aligned with a box angle.
MAX_REGULAR_PLANE_RMS = 0.06
#: Or it gives up this many m² of misfit in all, if that is more.
PLANE_PARAMETER_PRICE = 1.0
#: Another box angle must beat the main one by this share of that allowance, to settle near ties.
MAIN_ANGLE_PREFERENCE = 0.2
#: A plane that rises more than this many metres per metre, which is 78°, is made level instead.
MAX_FITTED_GRADIENT = math.tan(math.radians(78))
#: Regions more than this many metres apart never share a plane.
MAX_REGION_MERGE_DISTANCE = 5.0
#: Each of two regions gives up this many metres of RMS error for sharing a plane.
MAX_REGION_MERGE_RMS = 0.03
#: Or it gives up this many m² of misfit in all, if that is more.
REGION_MERGE_PRICE = 1.0
#: Regions are parallel if their gradients differ by less than this many metres per metre.
MAX_PARALLEL_REGION_GRADIENT = 0.06
#: A plane gives up this many metres of RMS error for sharing its pitch with another.
MAX_SHARED_PITCH_RMS = 0.05
#: In a refit, a cell this many times the tolerance from its previous plane has no weight.
REFIT_BIWEIGHT_CUTOFF = 2.5
#: The variances of x and y get this many m² extra, so that cells in one line give a plane too.
PLANE_FIT_DAMPING = 1e-4

# The first four of the ten moments.
MOMENT_WEIGHT, MOMENT_X, MOMENT_Y, MOMENT_Z = range(4)
# The number of parameters that each kind of plane spends, which is `Planes.freedom`.
FREEDOM_LEVEL, FREEDOM_ALIGNED, FREEDOM_FREE = range(1, 4)

#: The a, b and c of ``z = a x + b y + c``.
PlaneCoefficients = tuple[float, float, float]


class _RegionPlanes(NamedTuple):
    """The regions and their planes, one row each, while they are being merged.

    Attributes
    ----------
    moments : (k, 10) array
        The weighted moments. They are zero for an empty region, and for one that was merged.
    extent : (k, 6) array
        The lowest x, y and z of the region's cells, and then the highest.
    abc, freedom, error : array
        The plane (k, 3), its number of parameters (k,) and its error (k,).
    """

    moments: Floats
    extent: Floats
    abc: Floats
    freedom: Ints
    error: Floats


def fit_planes(
    field: HeightField, labels: Ints, angles: Floats, previous: Planes | None = None
) -> Planes:
    """Fit a plane to each region of a height field, and merge the coplanar regions.

    Parameters
    ----------
    field : HeightField
        The cells and their weights.
    labels : (n,) int array
        The region of each cell, or -1 for none.
    angles : array
        The box angles in radians, the main one first.
    previous : Planes, optional
        An earlier plane for each label. The cells far from it then count for little.

    Returns
    -------
    Planes
        The planes, the one with the most weight first.
    """
    previous_abc = np.zeros((0, 3)) if previous is None else previous.abc
    moments, extent = _sum_moments(field.xyz, field.weight, labels, previous_abc, field.tolerance)
    planes, _ = _planes_from_moments(moments, extent, angles, field.tolerance)
    return planes


def fit_regions(
    xyz: Floats, weights: Floats, labels: Ints, angles: Floats, tolerance: float
) -> tuple[Planes, Ints]:
    """Fit planes as `fit_planes` does, to points (n, 3) that each stand for `weights` m².

    The second result holds each point's label among the new planes. The labels -1 and -2 stay as
    they are. `tolerance` is the distance in metres at which a point half belongs to a plane.
    """
    moments, extent = _sum_moments(xyz, weights, labels, np.zeros((0, 3)), tolerance)
    planes, new_labels = _planes_from_moments(moments, extent, angles, tolerance)
    return planes, np.append(new_labels, [-2, -1])[labels]


def _planes_from_moments(
    moments: Floats, extent: Floats, angles: Floats, tolerance: float
) -> tuple[Planes, Ints]:
    """Return the planes of some regions by falling weight, and the plane that each region got."""
    regions, merged_into = _fit_and_merge(moments, extent, angles, tolerance**2, MIN_STEP_HEIGHT)
    _share_pitches(regions.moments, regions.abc, regions.freedom)

    weights = regions.moments[:, MOMENT_WEIGHT]
    order = np.argsort(-weights, kind="stable")
    kept = order[weights[order] > 0]
    planes = Planes(regions.abc[kept], regions.freedom[kept], regions.extent[kept])
    ranks = np.argsort(order)
    return planes, ranks[merged_into]


@kernel
def _sum_moments(
    xyz: Floats, weights: Floats, labels: Ints, previous: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    """Return the moments (k, 10) and the extent (k, 6) of each region of points (n, 3).

    If there are `previous` planes (k, 3), the points are weighted by their distance to those too.
    """
    count = 0
    for label in labels:
        count = max(count, label + 1)
    moments = np.zeros((count, 10))
    extent = np.empty((count, 6))
    extent[:, :3] = np.inf
    extent[:, 3:] = -np.inf

    for i in range(len(xyz)):
        label = labels[i]
        weight = weights[i]
        if label < 0 or weight == 0:
            continue
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        if len(previous):
            a, b, c = _coefficients(previous, label)
            squared_distance = (a * x + b * y + c - z) ** 2 / (1 + a * a + b * b)
            squared_share = squared_distance / (REFIT_BIWEIGHT_CUTOFF * tolerance) ** 2
            if squared_share >= 1:
                continue
            # This is Tukey's biweight.
            weight *= (1 - squared_share) ** 2
        for j, term in enumerate((1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z)):
            moments[label, j] += weight * term
        for axis in range(3):
            extent[label, axis] = min(extent[label, axis], xyz[i, axis])
            extent[label, axis + 3] = max(extent[label, axis + 3], xyz[i, axis])
    return moments, extent


@subkernel
def _central_moments(moments: Floats) -> tuple[float, float, float, float, float, float]:
    """Return the second moments xx, xy, yy, xz, yz and zz of a region about its centre."""
    weight, x, y, z, xx, xy, yy, xz, yz, zz = moments
    damping = PLANE_FIT_DAMPING * weight
    return (
        xx - x * x / weight + damping,
        xy - x * y / weight,
        yy - y * y / weight + damping,
        xz - x * z / weight,
        yz - y * z / weight,
        zz - z * z / weight,
    )


@subkernel
def _plane_through_centre(moments: Floats, a: float, b: float) -> PlaneCoefficients:
    """Return the plane with the gradient a, b that runs through the centre of a region."""
    weighted_c = moments[MOMENT_Z] - a * moments[MOMENT_X] - b * moments[MOMENT_Y]
    return a, b, weighted_c / moments[MOMENT_WEIGHT]


@subkernel
def _plane_error(moments: Floats, plane: PlaneCoefficients) -> float:
    """Return the weighted sum of the squared distances from a region to any plane."""
    a, b, c = plane
    weight = moments[MOMENT_WEIGHT]
    xx, xy, yy, xz, yz, zz = _central_moments(moments)
    centre_gap = (a * moments[MOMENT_X] + b * moments[MOMENT_Y] - moments[MOMENT_Z]) / weight + c
    tilt_error = zz - 2 * (a * xz + b * yz) + a * a * xx + 2 * a * b * xy + b * b * yy
    return (tilt_error + weight * centre_gap * centre_gap) / (1 + a * a + b * b)


@subkernel
def _fit_regular_plane(
    moments: Floats, angles: Floats, squared_tolerance: float
) -> tuple[PlaneCoefficients, int, float]:
    """Return the most regular plane that fits a region, its freedom and its error.

    `squared_tolerance` is the squared distance that counts as a full misfit.
    """
    allowance = max(
        MAX_REGULAR_PLANE_RMS**2 * moments[MOMENT_WEIGHT], PLANE_PARAMETER_PRICE * squared_tolerance
    )
    # The errors are measured vertically until the last line.
    xx, xy, yy, xz, yz, zz = _central_moments(moments)
    determinant = xx * yy - xy * xy
    a = (xz * yy - yz * xy) / determinant
    b = (yz * xx - xz * xy) / determinant
    freedom = FREEDOM_FREE
    error = zz - a * xz - b * yz

    aligned_a, aligned_b, aligned_error = _fit_aligned_gradient(moments, angles, allowance)
    if aligned_error - error < allowance * (1 + aligned_a**2 + aligned_b**2):
        a, b = aligned_a, aligned_b
        freedom = FREEDOM_ALIGNED
        error = aligned_error

    if zz - error < allowance or math.hypot(a, b) > MAX_FITTED_GRADIENT:
        a = b = 0.0
        freedom = FREEDOM_LEVEL
        error = zz
    return _plane_through_centre(moments, a, b), freedom, error / (1 + a * a + b * b)


@subkernel
def _fit_aligned_gradient(
    moments: Floats, angles: Floats, allowance: float
) -> tuple[float, float, float]:
    """Return the a, b and vertical error of the best plane that slopes along or across an angle.

    Without any angles, the error is infinite.
    """
    xx, xy, yy, xz, yz, zz = _central_moments(moments)
    best = (0.0, 0.0, np.inf)
    best_score = np.inf
    for index, angle in enumerate(angles):
        handicap = MAIN_ANGLE_PREFERENCE * allowance if index > 0 else 0.0
        for quarter_turns in range(2):
            direction = angle + quarter_turns * math.pi / 2
            u, v = math.cos(direction), math.sin(direction)
            covariance = u * xz + v * yz
            slope = covariance / (u * u * xx + 2 * u * v * xy + v * v * yy)
            error = zz - slope * covariance
            if error + handicap < best_score:
                best = (slope * u, slope * v, error)
                best_score = error + handicap
    return best


@kernel
def _fit_and_merge(
    moments: Floats, extent: Floats, angles: Floats, squared_tolerance: float, min_step: float
) -> tuple[_RegionPlanes, Ints]:
    """Fit each region, and merge it into the first earlier region that it can share a plane with.

    `moments` and `extent` are changed in place. The second result holds the region that each region
    went into, which is itself if it was not merged.
    """
    count = len(moments)
    regions = _RegionPlanes(
        moments=moments,
        extent=extent,
        abc=np.zeros((count, 3)),
        freedom=np.zeros(count, np.int64),
        error=np.zeros(count),
    )
    merged_into = np.arange(count)
    union = np.zeros(10)
    for region in range(count):
        if moments[region, MOMENT_WEIGHT] == 0:
            continue
        _refit_region(regions, region, angles, squared_tolerance)
        for earlier in range(region):
            is_empty = moments[earlier, MOMENT_WEIGHT] == 0
            if is_empty or _gap_between(extent, earlier, region) > MAX_REGION_MERGE_DISTANCE:
                continue
            for term in range(10):
                union[term] = moments[region, term] + moments[earlier, term]
            is_coplanar = _fits_both(regions, earlier, region, union, angles, squared_tolerance)
            if is_coplanar or _is_low_step(regions, earlier, region, min_step):
                _absorb_region(regions, earlier, region)
                _refit_region(regions, earlier, angles, squared_tolerance)
                merged_into[region] = earlier
                break
    return regions, merged_into


@subkernel
def _refit_region(
    regions: _RegionPlanes, region: int, angles: Floats, squared_tolerance: float
) -> None:
    plane, freedom, error = _fit_regular_plane(regions.moments[region], angles, squared_tolerance)
    _set_coefficients(regions.abc, region, plane)
    regions.freedom[region] = freedom
    regions.error[region] = error


@subkernel
def _gap_between(extent: Floats, i: int, j: int) -> float:
    """Return the larger of the gaps in x and in y between the boxes around two regions."""
    gap_x = max(extent[i, 0] - extent[j, 3], extent[j, 0] - extent[i, 3])
    gap_y = max(extent[i, 1] - extent[j, 4], extent[j, 1] - extent[i, 4])
    return max(gap_x, gap_y)


@subkernel
def _fits_both(
    regions: _RegionPlanes, i: int, j: int, union: Floats, angles: Floats, squared_tolerance: float
) -> bool:
    """Return whether the plane of the `union` of two regions' moments serves both regions."""
    plane, freedom, _ = _fit_regular_plane(union, angles, squared_tolerance)
    if freedom > max(regions.freedom[i], regions.freedom[j]):
        return False
    # Each region is tested by itself, since the error of a small one would vanish in the sum.
    for region in (i, j):
        allowance = max(
            MAX_REGION_MERGE_RMS**2 * regions.moments[region, MOMENT_WEIGHT],
            REGION_MERGE_PRICE * squared_tolerance,
        )
        added_error = _plane_error(regions.moments[region], plane) - regions.error[region]
        if not added_error < allowance:
            return False
    return True


@subkernel
def _is_low_step(regions: _RegionPlanes, i: int, j: int, min_step: float) -> bool:
    """Return whether two regions are parallel, and too close in height to have a step between."""
    moments, _, abc, _, error = regions
    if math.hypot(abc[j, 0] - abc[i, 0], abc[j, 1] - abc[i, 1]) >= MAX_PARALLEL_REGION_GRADIENT:
        return False
    small, large = (j, i) if moments[j, MOMENT_WEIGHT] < moments[i, MOMENT_WEIGHT] else (i, j)
    added_error = _plane_error(moments[small], _coefficients(abc, large)) - error[small]
    return added_error < min_step**2 * moments[small, MOMENT_WEIGHT]


@subkernel
def _absorb_region(regions: _RegionPlanes, kept: int, gone: int) -> None:
    """Move the moments and the extent of one region to another."""
    moments = regions.moments
    extent = regions.extent
    for term in range(10):
        moments[kept, term] += moments[gone, term]
        moments[gone, term] = 0.0
    for axis in range(3):
        extent[kept, axis] = min(extent[kept, axis], extent[gone, axis])
        extent[kept, axis + 3] = max(extent[kept, axis + 3], extent[gone, axis + 3])


@kernel
def _share_pitches(moments: Floats, abc: Floats, freedom: Ints) -> None:
    """Give aligned planes of nearly equal pitch their weighted mean pitch, in place.

    A plane's pitch is its rise per metre. Its leverage is the second moment of its region along the
    slope, and says how well the pitch is known. The plane with the most leverage gathers all those
    that can take its pitch, and then the same is done with the planes that are left.
    """
    count = len(moments)
    pitch = np.zeros(count)
    leverage = np.zeros(count)
    for i in range(count):
        if moments[i, MOMENT_WEIGHT] > 0 and freedom[i] == FREEDOM_ALIGNED:
            xx, xy, yy, _, _, _ = _central_moments(moments[i])
            a, b, _ = _coefficients(abc, i)
            pitch[i] = math.hypot(a, b)
            leverage[i] = (a * a * xx + 2 * a * b * xy + b * b * yy) / (a * a + b * b)

    waiting = [i for i in range(count) if leverage[i] > 0]
    while waiting:
        leader = waiting[0]
        for i in waiting:
            if leverage[i] > leverage[leader]:
                leader = i

        group = []
        others = []
        weighted_pitch = total_leverage = 0.0
        for i in waiting:
            added_error = leverage[i] * (pitch[i] - pitch[leader]) ** 2 / (1 + pitch[i] ** 2)
            if added_error <= MAX_SHARED_PITCH_RMS**2 * moments[i, MOMENT_WEIGHT]:
                group.append(i)
                weighted_pitch += leverage[i] * pitch[i]
                total_leverage += leverage[i]
            else:
                others.append(i)

        for i in group:
            a = abc[i, 0] * weighted_pitch / total_leverage / pitch[i]
            b = abc[i, 1] * weighted_pitch / total_leverage / pitch[i]
            _set_coefficients(abc, i, _plane_through_centre(moments[i], a, b))
        waiting = others


@subkernel
def _coefficients(abc: Floats, i: int) -> PlaneCoefficients:
    return abc[i, 0], abc[i, 1], abc[i, 2]


@subkernel
def _set_coefficients(abc: Floats, i: int, plane: PlaneCoefficients) -> None:
    abc[i, 0], abc[i, 1], abc[i, 2] = plane
