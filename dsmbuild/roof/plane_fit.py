"""Fit a plane to each region, as regular as its cells allow.

A plane is level if it can be, else slopes along a box angle if it can, and only else is free.
Everything here works on a region's weighted moments, so that trying a merge costs nothing.
"""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, HeightField, Ints, Planes

SLACK = 0.06  # m RMS that a plane gives up for being level or aligned,
PARAMETER_PRICE = 1.0  # m² of misfit: or this much in all, if that is more
MERGE_PRICE = 1.0  # m² of misfit that two regions give up for sharing a plane
MERGE_SLACK = 0.03  # m RMS: or this much
MERGE_REACH = 5.0  # m between regions that may share a plane
LOW_STEP = (
    0.15  # m RMS: parallel regions closer than this share a plane, since a lower step is no step
)
PARALLEL = 0.06  # rise per m by which their gradients may differ
PITCH_SLACK = 0.05  # m RMS that a plane gives up for sharing its pitch with another
STEEPEST = math.tan(math.radians(78))

_NONE = np.zeros((0, 3))

Fitted = tuple[float, float, float, int, float]  # a, b, c, freedom, sum of squared distances


def fit_planes(
    field: HeightField, labels: Ints, angles: Floats, previous: Planes | None = None
) -> Planes:
    """A plane per label (-1 is none), with coplanar regions merged, the best supported first.

    With the `previous` planes of these labels, the cells far from those count for little.
    """
    start = _NONE if previous is None else previous.abc
    sums, extent = _moments(field.xyz, field.weight, labels, start, field.tolerance)
    return Planes(*_merge_and_fit(sums, extent, angles, field.tolerance**2)[:3])


def fit_regions(
    xyz: Floats, weights: Floats, labels: Ints, angles: Floats, tolerance: float
) -> tuple[Planes, Ints]:
    """As `fit_planes`, for points that each stand for `weights` m². Also their labels among the new planes."""
    sums, extent = _moments(xyz, weights, labels, _NONE, tolerance)
    abc, freedom, extent, places = _merge_and_fit(sums, extent, angles, tolerance**2)
    return Planes(abc, freedom, extent), np.append(places, [-2, -1])[
        labels
    ]  # those two labels stay as they are


@kernel
def _moments(
    xyz: Floats, weight: Floats, labels: Ints, previous: Floats, tolerance: float
) -> tuple[Floats, Floats]:
    count = 0
    for label in labels:
        count = max(count, label + 1)
    sums, extent = np.zeros((count, 10)), np.empty((count, 6))
    for k in range(count):
        for j in range(3):
            extent[k, j], extent[k, j + 3] = np.inf, -np.inf
    for i in range(len(xyz)):
        k, w, x, y, z = labels[i], weight[i], xyz[i, 0], xyz[i, 1], xyz[i, 2]
        if k < 0 or w == 0:
            continue
        if len(previous):
            a, b = previous[k, 0], previous[k, 1]
            off = (
                (a * x + b * y + previous[k, 2] - z) ** 2
                / (1 + a * a + b * b)
                / (2.5 * tolerance) ** 2
            )
            if off >= 1:
                continue
            w *= (1 - off) ** 2  # Tukey's biweight
        for j, term in enumerate((1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z)):
            sums[k, j] += w * term
        for j in range(3):
            extent[k, j], extent[k, j + 3] = (
                min(extent[k, j], xyz[i, j]),
                max(extent[k, j + 3], xyz[i, j]),
            )
    return sums, extent


@kernel
def _centred(sums: Floats) -> tuple[float, float, float, float, float, float]:
    """xx, xy, yy, xz, yz and zz about the centre."""
    n, x, y, z, tiny = sums[0], sums[1], sums[2], sums[3], 1e-4 * sums[0]
    xx, xy, yy = sums[4] - x * x / n + tiny, sums[5] - x * y / n, sums[6] - y * y / n + tiny
    return xx, xy, yy, sums[7] - x * z / n, sums[8] - y * z / n, sums[9] - z * z / n


@kernel
def _fit(sums: Floats, angles: Floats, unit: float) -> Fitted:
    """`unit` is the squared distance that counts as a full misfit."""
    xx, xy, yy, xz, yz, zz = _centred(sums)
    a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
    allowance = max(SLACK**2 * sums[0], PARAMETER_PRICE * unit)
    freedom, squares, best = 3, zz - a * xz - b * yz, np.inf
    free_squares, aligned_a, aligned_b, aligned_squares = squares, 0.0, 0.0, np.inf
    for k in range(2 * len(angles)):
        u, v = (
            math.cos(angles[k // 2] + k % 2 * math.pi / 2),
            math.sin(angles[k // 2] + k % 2 * math.pi / 2),
        )
        slope = (u * xz + v * yz) / (u * u * xx + 2 * u * v * xy + v * v * yy)
        left = zz - slope * (u * xz + v * yz)
        rank = left + (0.2 * allowance if k > 1 else 0.0)  # the main box angle wins a near tie
        if rank < best:
            best, aligned_a, aligned_b, aligned_squares = rank, slope * u, slope * v, left
    if aligned_squares - free_squares < allowance * (1 + aligned_a**2 + aligned_b**2):
        a, b, freedom, squares = aligned_a, aligned_b, 2, aligned_squares
    if zz - squares < allowance or math.hypot(a, b) > STEEPEST:
        a, b, freedom, squares = 0.0, 0.0, 1, zz
    return (
        a,
        b,
        (sums[3] - a * sums[1] - b * sums[2]) / sums[0],
        freedom,
        squares / (1 + a * a + b * b),
    )


@kernel
def _merge_and_fit(
    sums: Floats, extent: Floats, angles: Floats, unit: float
) -> tuple[Floats, Ints, Floats, Ints]:
    """Merge in place; a region that went into another is left without weight. Last comes each region's plane."""
    count = len(sums)
    into = np.zeros(count, np.int64)
    abc, freedom, squares, both = (
        np.zeros((count, 3)),
        np.zeros(count, np.int64),
        np.zeros(count),
        np.zeros(10),
    )
    for k in range(count):
        into[k] = k
        if sums[k, 0] > 0:
            abc[k, 0], abc[k, 1], abc[k, 2], freedom[k], squares[k] = _fit(sums[k], angles, unit)
    for k in range(count):
        for j in range(k):
            if sums[k, 0] == 0 or sums[j, 0] == 0 or _gap(extent, j, k) > MERGE_REACH:
                continue
            for term in range(10):
                both[term] = sums[k, term] + sums[j, term]
            fitted = _fit(both, angles, unit)
            # Each region must stay close to the shared plane, the small one too.
            close = fitted[3] <= max(freedom[k], freedom[j])
            for i in (j, k):
                close &= _squares(sums[i], fitted) - squares[i] < max(
                    MERGE_SLACK**2 * sums[i, 0], MERGE_PRICE * unit
                )
            small, large = (k, j) if sums[k, 0] < sums[j, 0] else (j, k)
            if math.hypot(abc[k, 0] - abc[j, 0], abc[k, 1] - abc[j, 1]) < PARALLEL:
                step = (
                    _squares(sums[small], (abc[large, 0], abc[large, 1], abc[large, 2], 0, 0.0))
                    - squares[small]
                )
                close |= step < LOW_STEP**2 * sums[small, 0]
            if close:
                abc[j, 0], abc[j, 1], abc[j, 2], freedom[j], squares[j] = fitted
                into[k] = j
                for term in range(10):
                    sums[j, term], sums[k, term] = both[term], 0.0
                for axis in range(3):
                    extent[j, axis] = min(extent[j, axis], extent[k, axis])
                    extent[j, axis + 3] = max(extent[j, axis + 3], extent[k, axis + 3])
    _share_pitches(sums, abc, freedom, PITCH_SLACK**2)
    return _best_first(sums, abc, freedom, extent, into)


@kernel
def _best_first(
    sums: Floats, abc: Floats, freedom: Ints, extent: Floats, into: Ints
) -> tuple[Floats, Ints, Floats, Ints]:
    """Without the planes that have no weight."""
    count, kept = len(sums), 0
    new_abc, new_freedom, new_extent = (
        np.zeros((count, 3)),
        np.zeros(count, np.int64),
        np.zeros((count, 6)),
    )
    for k in range(count):
        place = 0
        for j in range(count):
            place += sums[j, 0] > sums[k, 0] or (sums[j, 0] == sums[k, 0] and j < k)
        into[k] = place if into[k] == k else into[into[k]]
        new_freedom[place], kept = freedom[k], kept + (sums[k, 0] > 0)
        for j in range(6):
            new_abc[place, j % 3], new_extent[place, j] = abc[k, j % 3], extent[k, j]
    return new_abc[:kept], new_freedom[:kept], new_extent[:kept], into


@kernel
def _gap(extent: Floats, j: int, k: int) -> float:
    """Between the boxes around two regions."""
    gap = max(extent[j, 0] - extent[k, 3], extent[k, 0] - extent[j, 3])
    return max(gap, extent[j, 1] - extent[k, 4], extent[k, 1] - extent[j, 4])


@kernel
def _squares(sums: Floats, plane: Fitted) -> float:
    """The sum of squared distances from a region to a plane."""
    xx, xy, yy, xz, yz, zz = _centred(sums)
    a, b, c = plane[0], plane[1], plane[2]
    lift = (a * sums[1] + b * sums[2] - sums[3]) / sums[0] + c
    tilt = zz - 2 * (a * xz + b * yz) + a * a * xx + 2 * a * b * xy + b * b * yy
    return (tilt + sums[0] * lift * lift) / (1 + a * a + b * b)


@kernel
def _share_pitches(sums: Floats, abc: Floats, freedom: Ints, slack: float) -> None:
    """Give aligned planes of nearly equal pitch their weighted mean pitch."""
    count = len(sums)
    pitch, lever, group = np.zeros(count), np.zeros(count), np.full(count, -1)
    for k in range(count):
        if sums[k, 0] > 0 and freedom[k] == 2:
            xx, xy, yy = _centred(sums[k])[:3]
            a, b = abc[k, 0], abc[k, 1]
            pitch[k], lever[k] = (
                math.hypot(a, b),
                (a * a * xx + 2 * a * b * xy + b * b * yy) / (a * a + b * b),
            )
    while True:
        leader = -1
        for k in range(count):
            if group[k] < 0 and lever[k] > 0 and (leader < 0 or lever[k] > lever[leader]):
                leader = k
        if leader < 0:
            return
        total = levers = 0.0
        for k in range(count):
            loss = lever[k] * (pitch[k] - pitch[leader]) ** 2 / (1 + pitch[k] ** 2)
            if group[k] < 0 and lever[k] > 0 and loss <= slack * sums[k, 0]:
                group[k], total, levers = leader, total + lever[k] * pitch[k], levers + lever[k]
        for k in range(count):
            if group[k] == leader:
                a, b = abc[k, 0] * total / levers / pitch[k], abc[k, 1] * total / levers / pitch[k]
                abc[k, 0], abc[k, 1], abc[k, 2] = (
                    a,
                    b,
                    (sums[k, 3] - a * sums[k, 1] - b * sums[k, 2]) / sums[k, 0],
                )
