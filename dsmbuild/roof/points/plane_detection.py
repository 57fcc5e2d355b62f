"""Detect the planes in a building's points by region growing, and tell roofs from walls."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Planes
from dsmbuild.roof.plane_fit import fit_regions

NEIGHBOURS = (7, 16)  # the least and the most that give a point its normal. In between,
NEIGHBOURHOOD = 1.0  # m²: as many as this area holds
AGREEMENT = math.cos(
    math.radians(35)
)  # between a point's normal and that of the plane that it joins
WALL = math.cos(math.radians(74))  # a plane whose normal rises less is a wall
FEWEST_POINTS = 5
NO_PLANE, ON_WALL = -1, -2

Vector = tuple[float, float, float]


@dataclass(frozen=True)
class PlaneSegments:
    """The points of one outline, sorted into planes."""

    xyz: Floats  # (n, 3)
    labels: Ints  # (n,) a roof plane's index, NONE or ON_WALL
    planes: Planes
    spacing: float  # m between the points, seen from above


def detect_planes(
    xyz: Floats, spacing: float, angles: Floats, *, distance: float, min_area: float
) -> PlaneSegments:
    """Points within `distance` belong to a plane. A roof is made level, or to slope along `angles`, if it can be."""
    fewest, labels = max(round(min_area / spacing**2), FEWEST_POINTS), np.full(len(xyz), NO_PLANE)
    count = int(np.clip(NEIGHBOURHOOD / spacing**2, *NEIGHBOURS))
    near = neighbours(xyz, count) if len(xyz) else np.zeros((0, count), np.int64)
    # A dormer's normals are bent by the roof around it, until that has been taken away.
    for is_second in (False, True):
        left = np.flatnonzero(labels == NO_PLANE)
        if len(left) >= fewest:
            points = xyz[left]
            its_near = neighbours(points, NEIGHBOURS[0]) if is_second else near
            normal, roughness = normals(points, its_near)
            seeds, reach = roughness.argsort(kind="stable"), max(4 * spacing, 1.0)
            found = _grow(points, its_near, normal, seeds, distance, reach, fewest)
            labels[left] = np.where(found >= 0, found + max(labels.max() + 1, 0), found)
    weights = np.full(len(xyz), spacing**2)
    for _ in range(2):  # a region runs on a little beyond a ridge, and stops short of an edge
        planes, labels = fit_regions(xyz, weights, labels, angles, distance)
        labels = _nearest_plane(xyz, near, labels, planes.abc, distance)
    planes, labels = fit_regions(xyz, weights, labels, angles, distance)
    return PlaneSegments(xyz, labels, planes, spacing)


def neighbours(xyz: Floats, count: int) -> Ints:
    """Each point itself and its `count` nearest, or all if there are fewer."""
    count = min(count + 1, len(xyz))
    return np.ascontiguousarray(
        KDTree(xyz, balanced_tree=False).query(xyz, count)[1].reshape(len(xyz), count), np.int64
    )


@kernel
def normals(xyz: Floats, near: Ints) -> tuple[Floats, Floats]:
    """The normal of each point's neighbourhood (n, 3), and the RMS distance of that from its plane (n,)."""
    normal, roughness = np.empty((len(xyz), 3)), np.empty(len(xyz))
    for i in range(len(xyz)):
        _, (normal[i, 0], normal[i, 1], normal[i, 2]), roughness[i] = _fit(xyz, near[i])
    return normal, roughness


@kernel
def _fit(xyz: Floats, members: Ints) -> tuple[Vector, Vector, float]:
    """The centre, the normal and the RMS distance. The normal is the main axis of the scatter matrix's adjugate."""
    n, x, y, z = len(members), 0.0, 0.0, 0.0
    for i in members:
        x, y, z = x + xyz[i, 0] / n, y + xyz[i, 1] / n, z + xyz[i, 2] / n
    xx = yy = zz = 1e-9
    xy = xz = yz = 0.0
    for i in members:
        u, v, w = xyz[i, 0] - x, xyz[i, 1] - y, xyz[i, 2] - z
        xx, xy, xz, yy, yz, zz = (
            xx + u * u,
            xy + u * v,
            xz + u * w,
            yy + v * v,
            yz + v * w,
            zz + w * w,
        )
    one = yy * zz - yz * yz, xz * yz - xy * zz, xy * yz - xz * yy
    two = one[1], xx * zz - xz * xz, xy * xz - xx * yz
    three = one[2], two[2], xx * yy - xy * xy
    normal = one if one[0] > max(two[1], three[2]) else two if two[1] > three[2] else three
    for _ in range(6):
        a, b, c = _dot(one, normal), _dot(two, normal), _dot(three, normal)
        size = math.sqrt(a * a + b * b + c * c) + 1e-300
        normal = a / size, b / size, c / size
    spread = _dot(
        normal, (_dot((xx, xy, xz), normal), _dot((xy, yy, yz), normal), _dot((xz, yz, zz), normal))
    )
    return (x, y, z), normal, math.sqrt(max(spread, 0.0) / n)


@kernel
def _dot(a: Vector, b: Vector) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def _from(origin: Vector, xyz: Floats, i: int) -> Vector:
    return xyz[i, 0] - origin[0], xyz[i, 1] - origin[1], xyz[i, 2] - origin[2]


@kernel
def _grow(
    xyz: Floats, near: Ints, normal: Floats, seeds: Ints, distance: float, reach: float, fewest: int
) -> Ints:
    """Each point's region, NONE or ON_WALL. A region takes in neighbours within `reach`."""
    labels, queue, count = np.empty(len(xyz), np.int64), np.empty(len(xyz), np.int64), 0
    labels[:] = NO_PLANE
    for seed in seeds:
        if labels[seed] != NO_PLANE:
            continue
        centre, facing = (
            (xyz[seed, 0], xyz[seed, 1], xyz[seed, 2]),
            (normal[seed, 0], normal[seed, 1], normal[seed, 2]),
        )
        queue[0], labels[seed], size, done, refit_at = seed, count, 1, 0, 8
        while done < size:
            i, done = queue[done], done + 1
            for j in near[i]:
                step = _from((xyz[i, 0], xyz[i, 1], xyz[i, 2]), xyz, j)
                is_near = (
                    _dot(step, step) < reach**2
                    and abs(_dot(facing, _from(centre, xyz, j))) < distance
                )
                if (
                    labels[j] == NO_PLANE
                    and is_near
                    and abs(_dot(facing, _from((0.0, 0.0, 0.0), normal, j))) > AGREEMENT
                ):
                    queue[size], labels[j], size = j, count, size + 1
            if size >= refit_at:
                (centre, facing, _), refit_at = _fit(xyz, queue[:size]), size + size // 3
        if size >= fewest and abs(_fit(xyz, queue[:size])[1][2]) >= WALL:
            count += 1
        else:
            for i in queue[:size]:
                labels[i] = ON_WALL if size >= fewest else NO_PLANE
    return labels


@kernel
def _nearest_plane(xyz: Floats, near: Ints, labels: Ints, planes: Floats, distance: float) -> Ints:
    """Give each point the nearest plane among its neighbours', if that is within `distance`."""
    better = np.empty(len(xyz), np.int64)
    for i in range(len(xyz)):
        better[i], least = min(labels[i], NO_PLANE), distance
        for j in near[i]:
            if labels[j] >= 0 and labels[i] != ON_WALL:
                a, b, c = planes[labels[j], 0], planes[labels[j], 1], planes[labels[j], 2]
                off = abs(a * xyz[i, 0] + b * xyz[i, 1] + c - xyz[i, 2]) / math.sqrt(
                    1 + a * a + b * b
                )
                if off < least:
                    better[i], least = labels[j], off
    return better
