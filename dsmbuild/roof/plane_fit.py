"""Fit a plane to each region, as regular as its cells allow.

A plane is level if it can be. Otherwise it slopes along a box angle if it can, and only if that
fails too is it free. Coplanar regions are then merged, and planes of nearly equal pitch get the
same pitch.

Everything works on a region's ten weighted moments, so that trying a merge costs almost nothing.
They are the sums of w, w x, w y, w z, w x², w x y, w y², w x z, w y z and w z² over its cells,
where w is a cell's weight in m². The error of a plane is the sum of w times the squared distance.
"""

import math
from typing import Annotated

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats1D, Floats2D, HeightField, Ints, Ints1D, Planes
from dsmbuild.model.arrays import Record, Records, record_type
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

# The number of parameters that each kind of plane spends, which is `Planes.freedom`.
FREEDOM_LEVEL, FREEDOM_ALIGNED, FREEDOM_FREE = range(1, 4)

#: A region and its plane, while the regions are being merged.
REGION_RECORD = record_type(
    # The weighted moments. The weight is zero for an empty region, and for one that was merged.
    **dict.fromkeys(["weight", "x", "y", "z", "xx", "xy", "yy", "xz", "yz", "zz"], np.float64),
    # The box around its cells in metres.
    **dict.fromkeys(["west", "south", "bottom", "east", "north", "top"], np.float64),
    # The plane, its number of parameters and its error.
    a=np.float64,
    b=np.float64,
    c=np.float64,
    freedom=np.int64,
    error=np.float64,
    # The rise per metre, and the second moment along the slope, which says how well that is known.
    pitch=np.float64,
    leverage=np.float64,
    # The region that it went into, which is itself if it was not merged.
    merged_into=np.int64,
)
RegionRecords = Annotated[Records, REGION_RECORD, 1]


def fit_planes(field: HeightField, labels: Ints, angles: Floats) -> Planes:
    """Fit a plane to each region of a height field, and merge the coplanar regions.

    Parameters
    ----------
    field : HeightField
        The cells and their weights.
    labels : (n,) int array
        The region of each cell, or -1 for none.
    angles : array
        The box angles in radians, the main one first.

    Returns
    -------
    Planes
        The planes, the one with the most weight first.
    """
    regions = _regions_of(field.xyz, field.weight, labels, np.zeros((0, 3)), field.tolerance)
    planes, _ = _fit_regular_planes(regions, angles, field.tolerance)
    return planes


def refit_planes(
    field: HeightField, labels: Ints, angles: Floats, previous: Planes
) -> tuple[Planes, Ints]:
    """Fit planes as `fit_planes` does, to cells that have one of the `previous` planes.

    The cells far from their previous plane count for little. The second result holds the new label
    for each previous one, or -1 where no cell with any weight had that plane.
    """
    regions = _regions_of(field.xyz, field.weight, labels, previous.abc, field.tolerance)
    return _fit_regular_planes(regions, angles, field.tolerance)


def fit_regions(
    xyz: Floats, weights: Floats, labels: Ints, angles: Floats, tolerance: float
) -> tuple[Planes, Ints]:
    """Fit planes as `fit_planes` does, to points (n, 3) that each stand for `weights` m².

    The second result holds each point's label among the new planes. The labels -1 and -2 stay as
    they are. `tolerance` is the distance in metres at which a point half belongs to a plane.
    """
    regions = _regions_of(xyz, weights, labels, np.zeros((0, 3)), tolerance)
    planes, new_labels = _fit_regular_planes(regions, angles, tolerance)
    return planes, np.append(new_labels, [-2, -1])[labels]


def _regions_of(
    xyz: Floats, weights: Floats, labels: Ints, previous: Floats, tolerance: float
) -> Records:
    """Return the moments and the box of each region of points (n, 3), as `REGION_RECORD`.

    If there are `previous` planes (k, 3), the points are weighted by their distance to those too.
    """
    count = len(previous) or labels.max(initial=-1) + 1
    regions = np.zeros(count, REGION_RECORD)
    _sum_moments(regions, xyz, weights, labels, previous, tolerance)
    return regions


def _fit_regular_planes(regions: Records, angles: Floats, tolerance: float) -> tuple[Planes, Ints]:
    """Return the planes of some regions by falling weight, and the plane that each got, or -1."""
    union = np.empty(1, REGION_RECORD)
    _fit_and_merge(regions, union, angles, tolerance**2, MIN_STEP_HEIGHT)
    _share_pitches(regions)
    abc, freedom, extent, new_labels = _rank_planes(regions)
    return Planes(abc, freedom, extent), new_labels


@kernel
def _sum_moments(
    regions: RegionRecords,
    xyz: Floats2D,
    weights: Floats1D,
    labels: Ints1D,
    previous: Floats2D,
    tolerance: float,
) -> None:
    """Add each point to its region, which starts blank. See `_regions_of`."""
    for region in regions:
        region.west = region.south = region.bottom = np.inf
        region.east = region.north = region.top = -np.inf

    for i in range(len(xyz)):
        label = labels[i]
        weight = weights[i]
        if label < 0 or weight == 0:
            continue
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        if len(previous):
            a, b, c = previous[label, 0], previous[label, 1], previous[label, 2]
            squared_distance = (a * x + b * y + c - z) ** 2 / (1 + a * a + b * b)
            squared_share = squared_distance / (REFIT_BIWEIGHT_CUTOFF * tolerance) ** 2
            if squared_share >= 1:
                continue
            # This is Tukey's biweight.
            weight *= (1 - squared_share) ** 2
        region = regions[label]
        region.weight += weight
        region.x += weight * x
        region.y += weight * y
        region.z += weight * z
        region.xx += weight * (x * x)
        region.xy += weight * (x * y)
        region.yy += weight * (y * y)
        region.xz += weight * (x * z)
        region.yz += weight * (y * z)
        region.zz += weight * (z * z)
        _widen_region(region, x, y, z)


@subkernel
def _widen_region(region: Record, x: float, y: float, z: float) -> None:
    """Make the box of a region hold a point."""
    region.west, region.east = min(region.west, x), max(region.east, x)
    region.south, region.north = min(region.south, y), max(region.north, y)
    region.bottom, region.top = min(region.bottom, z), max(region.top, z)


@subkernel
def _central_moments(region: Record) -> tuple[float, float, float, float, float, float]:
    """Return the second moments xx, xy, yy, xz, yz and zz of a region about its centre."""
    weight = region.weight
    x, y, z = region.x, region.y, region.z
    damping = PLANE_FIT_DAMPING * weight
    return (
        region.xx - x * x / weight + damping,
        region.xy - x * y / weight,
        region.yy - y * y / weight + damping,
        region.xz - x * z / weight,
        region.yz - y * z / weight,
        region.zz - z * z / weight,
    )


@subkernel
def _set_gradient(region: Record, a: float, b: float) -> None:
    """Give a region the plane with the gradient a, b that runs through its centre."""
    region.a, region.b = a, b
    region.c = (region.z - a * region.x - b * region.y) / region.weight


@subkernel
def _added_error(region: Record, other: Record) -> float:
    """Return how much the error of a region rises if it takes the plane of another."""
    a, b, c = other.a, other.b, other.c
    xx, xy, yy, xz, yz, zz = _central_moments(region)
    centre_gap = (a * region.x + b * region.y - region.z) / region.weight + c
    tilt_error = zz - 2 * (a * xz + b * yz) + a * a * xx + 2 * a * b * xy + b * b * yy
    error = (tilt_error + region.weight * centre_gap * centre_gap) / (1 + a * a + b * b)
    return error - region.error


@subkernel
def _fit_region(region: Record, angles: Floats, squared_tolerance: float) -> None:
    """Give a region the most regular plane that fits it, with its freedom and its error.

    `squared_tolerance` is the squared distance that counts as a full misfit.
    """
    allowance = max(
        MAX_REGULAR_PLANE_RMS**2 * region.weight, PLANE_PARAMETER_PRICE * squared_tolerance
    )
    # The errors are measured vertically until the last line.
    xx, xy, yy, xz, yz, zz = _central_moments(region)
    determinant = xx * yy - xy * xy
    a = (xz * yy - yz * xy) / determinant
    b = (yz * xx - xz * xy) / determinant
    freedom = FREEDOM_FREE
    error = zz - a * xz - b * yz

    aligned_a, aligned_b, aligned_error = _fit_aligned_gradient(region, angles, allowance)
    if aligned_error - error < allowance * (1 + aligned_a**2 + aligned_b**2):
        a, b = aligned_a, aligned_b
        freedom = FREEDOM_ALIGNED
        error = aligned_error

    if zz - error < allowance or math.hypot(a, b) > MAX_FITTED_GRADIENT:
        a = b = 0.0
        freedom = FREEDOM_LEVEL
        error = zz
    _set_gradient(region, a, b)
    region.freedom = freedom
    region.error = error / (1 + a * a + b * b)


@subkernel
def _fit_aligned_gradient(
    region: Record, angles: Floats, allowance: float
) -> tuple[float, float, float]:
    """Return the a, b and vertical error of the best plane that slopes along or across an angle.

    Without any angles, the error is infinite.
    """
    xx, xy, yy, xz, yz, zz = _central_moments(region)
    best = (0.0, 0.0, np.inf)
    best_score = np.inf
    for index in range(len(angles)):
        handicap = MAIN_ANGLE_PREFERENCE * allowance if index > 0 else 0.0
        for quarter_turns in range(2):
            direction = angles[index] + quarter_turns * math.pi / 2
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
    regions: RegionRecords,
    room: RegionRecords,
    angles: Floats1D,
    squared_tolerance: float,
    min_step: float,
) -> None:
    """Fit each region, and merge it into the first earlier region that it can share a plane with.

    `room` (1,) holds the union of two regions while that is on trial.
    """
    union = room[0]
    for i in range(len(regions)):
        region = regions[i]
        region.merged_into = i
        if region.weight == 0:
            continue
        _fit_region(region, angles, squared_tolerance)
        for j in range(i):
            earlier = regions[j]
            if earlier.weight == 0 or _gap_between(earlier, region) > MAX_REGION_MERGE_DISTANCE:
                continue
            room[0] = earlier
            _add_region(union, region)
            _fit_region(union, angles, squared_tolerance)
            is_coplanar = _fits_both(union, earlier, region, squared_tolerance)
            if is_coplanar or _is_low_step(earlier, region, min_step):
                regions[j] = union
                region.weight = 0.0
                region.merged_into = j
                break


@subkernel
def _gap_between(first: Record, second: Record) -> float:
    """Return the larger of the gaps in x and in y between the boxes around two regions."""
    gap_x = max(first.west - second.east, second.west - first.east)
    gap_y = max(first.south - second.north, second.south - first.north)
    return max(gap_x, gap_y)


@subkernel
def _add_region(region: Record, other: Record) -> None:
    """Add the moments and the box of another region to a region."""
    region.weight += other.weight
    region.x += other.x
    region.y += other.y
    region.z += other.z
    region.xx += other.xx
    region.xy += other.xy
    region.yy += other.yy
    region.xz += other.xz
    region.yz += other.yz
    region.zz += other.zz
    _widen_region(region, other.west, other.south, other.bottom)
    _widen_region(region, other.east, other.north, other.top)


@subkernel
def _fits_both(union: Record, first: Record, second: Record, squared_tolerance: float) -> bool:
    """Return whether the plane of the `union` of two regions serves both."""
    if union.freedom > max(first.freedom, second.freedom):
        return False
    # Each region is tested by itself, since the error of a small one would vanish in the sum.
    for region in (first, second):
        allowance = max(
            MAX_REGION_MERGE_RMS**2 * region.weight, REGION_MERGE_PRICE * squared_tolerance
        )
        if not _added_error(region, union) < allowance:
            return False
    return True


@subkernel
def _is_low_step(first: Record, second: Record, min_step: float) -> bool:
    """Return whether two regions are parallel, and too close in height to have a step between."""
    if math.hypot(second.a - first.a, second.b - first.b) >= MAX_PARALLEL_REGION_GRADIENT:
        return False
    small, large = (second, first) if second.weight < first.weight else (first, second)
    return _added_error(small, large) < min_step**2 * small.weight


@kernel
def _share_pitches(regions: RegionRecords) -> None:
    """Give aligned planes of nearly equal pitch their weighted mean pitch.

    The plane with the most leverage gathers all those that can take its pitch, and then the same is
    done with the planes that are left. A plane that is done has no leverage any more.
    """
    for region in regions:
        if region.weight > 0 and region.freedom == FREEDOM_ALIGNED:
            xx, xy, yy, _, _, _ = _central_moments(region)
            a, b = region.a, region.b
            region.pitch = math.hypot(a, b)
            region.leverage = (a * a * xx + 2 * a * b * xy + b * b * yy) / (a * a + b * b)

    while True:
        most_leverage = leading_pitch = 0.0
        for region in regions:
            if region.leverage > most_leverage:
                most_leverage, leading_pitch = region.leverage, region.pitch
        if most_leverage == 0:
            return

        weighted_pitch = total_leverage = 0.0
        for region in regions:
            if _can_take_pitch(region, leading_pitch):
                weighted_pitch += region.leverage * region.pitch
                total_leverage += region.leverage

        for region in regions:
            if _can_take_pitch(region, leading_pitch):
                a = region.a * weighted_pitch / total_leverage / region.pitch
                b = region.b * weighted_pitch / total_leverage / region.pitch
                _set_gradient(region, a, b)
                region.leverage = 0.0


@subkernel
def _can_take_pitch(region: Record, pitch: float) -> bool:
    added_error = region.leverage * (region.pitch - pitch) ** 2 / (1 + region.pitch**2)
    return region.leverage > 0 and added_error <= MAX_SHARED_PITCH_RMS**2 * region.weight


@kernel
def _rank_planes(regions: RegionRecords) -> tuple[Floats, Ints, Floats, Ints]:
    """Return the `abc`, `freedom` and `extent` of the planes, and the plane of each region."""
    abc = np.empty((len(regions), 3))
    freedom = np.empty(len(regions), np.int64)
    extent = np.empty((len(regions), 6))
    ranks = np.empty(len(regions), np.int64)
    count = 0
    for i in range(len(regions)):
        region = regions[i]
        if region.weight == 0:
            ranks[i] = ranks[region.merged_into] if region.merged_into < i else -1
            continue
        rank = 0
        for j in range(len(regions)):
            weight = regions[j].weight
            if weight > region.weight or (weight == region.weight and j < i):
                rank += 1
        ranks[i] = rank
        abc[rank, 0], abc[rank, 1], abc[rank, 2] = region.a, region.b, region.c
        freedom[rank] = region.freedom
        extent[rank, 0], extent[rank, 1], extent[rank, 2] = region.west, region.south, region.bottom
        extent[rank, 3], extent[rank, 4], extent[rank, 5] = region.east, region.north, region.top
        count += 1
    return abc[:count], freedom[:count], extent[:count], ranks
