"""Detect the planes in a building's points by region growing, and tell roofs from walls.

Each point gets a normal from its nearest neighbours. A region starts at the free point with the
flattest neighbourhood, and takes in neighbours that lie near its plane and have a similar normal.
A second round runs on the points that are left. Last, the planes are fitted as regularly as they
can be, and the points along their borders go to the nearest one.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Ints, Ints1D, Ints2D, Planes
from dsmbuild.roof.plane_fit import fit_regions

#: A point's normal comes from as many neighbours as this many m² hold.
NORMAL_NEIGHBOURHOOD_AREA = 1.0
#: It comes from at least this many, which is also the number in the second round.
MIN_NORMAL_NEIGHBOURS = 7
#: It comes from at most this many, however dense the points are.
MAX_NORMAL_NEIGHBOURS = 16
#: A normal is found in this many steps of power iteration.
NORMAL_ITERATIONS = 6
#: The least cosine between a point's normal and that of the plane which it joins.
MIN_NORMAL_COSINE = math.cos(math.radians(35))
#: A plane whose unit normal has a smaller vertical component is a wall.
MIN_ROOF_NORMAL_Z = math.cos(math.radians(74))
#: A plane has at least this many points, however sparse those are.
MIN_POINTS_PER_PLANE = 5
#: A region grows only to neighbours within this many times the spacing of the points.
GROWTH_REACH_SPACINGS = 4
#: That reach is at least this many metres.
MIN_GROWTH_REACH = 1.0
#: A region keeps the plane of its seed until it has this many points.
FIRST_REFIT_POINTS = 8
#: The points are given to their nearest plane, and the planes refitted, this many times.
POINT_REASSIGNMENT_ROUNDS = 2

#: The label of a point that lies in no plane.
IN_NO_PLANE = -1
#: The label of a point that lies in a wall.
ON_WALL = -2

_Triple = tuple[float, float, float]


@dataclass(frozen=True)
class PlaneSegments:
    """The points of one outline, sorted into planes.

    Attributes
    ----------
    xyz : (n, 3) array
        The points.
    labels : (n,) int array
        The roof plane of each point, or `IN_NO_PLANE` or `ON_WALL`.
    planes : Planes
        The roof planes.
    spacing : float
        The metres between the points, seen from above.
    """

    xyz: Floats
    labels: Ints
    planes: Planes
    spacing: float


def detect_planes(
    xyz: Floats, spacing: float, angles: Floats, *, distance: float, min_area: float
) -> PlaneSegments:
    """Sort the points of one outline into roof planes, walls and the rest.

    Parameters
    ----------
    xyz : (n, 3) array
        The points, in metres.
    spacing : float
        The metres between the points, seen from above.
    angles : (k,) array
        The box angles in radians. A plane is made level, or to slope along one, if it can be.
    distance : float
        A point within this many metres of a plane can belong to it.
    min_area : float
        The m² of the smallest plane.

    Returns
    -------
    PlaneSegments
    """
    min_points = max(round(min_area / spacing**2), MIN_POINTS_PER_PLANE)
    reach = max(GROWTH_REACH_SPACINGS * spacing, MIN_GROWTH_REACH)
    points_in_area = NORMAL_NEIGHBOURHOOD_AREA / spacing**2
    count = int(np.clip(points_in_area, MIN_NORMAL_NEIGHBOURS, MAX_NORMAL_NEIGHBOURS))
    neighbours = nearest_neighbours(xyz, count)

    labels = np.full(len(xyz), IN_NO_PLANE)
    if len(xyz) >= min_points:
        labels = _grow_planes(xyz, neighbours, distance, reach, min_points)

    # A dormer's normals are bent by the roof around it, until that roof has been taken away.
    is_left = labels == IN_NO_PLANE
    if np.count_nonzero(is_left) >= min_points:
        rest = xyz[is_left]
        rest_neighbours = nearest_neighbours(rest, MIN_NORMAL_NEIGHBOURS)
        found = _grow_planes(rest, rest_neighbours, distance, reach, min_points)
        planes_so_far = max(labels.max() + 1, 0)
        labels[is_left] = np.where(found >= 0, found + planes_so_far, found)

    # A region runs on a little beyond a ridge, and stops short of an edge.
    weights = np.full(len(xyz), spacing**2)
    planes, labels = fit_regions(xyz, weights, labels, angles, distance)
    for _ in range(POINT_REASSIGNMENT_ROUNDS):
        labels = _assign_to_nearest_plane(xyz, neighbours, labels, planes.abc, distance)
        planes, labels = fit_regions(xyz, weights, labels, angles, distance)
    return PlaneSegments(xyz, labels, planes, spacing)


def nearest_neighbours(xyz: Floats, count: int) -> Ints:
    """Return a row for each point (n, 3) with itself and its `count` nearest, or all if fewer."""
    if not len(xyz):
        return np.zeros((0, count), np.int64)
    columns = min(count + 1, len(xyz))
    _, indices = KDTree(xyz, balanced_tree=False).query(xyz, columns)
    return np.ascontiguousarray(indices.reshape(len(xyz), columns), np.int64)


def _grow_planes(
    xyz: Floats, neighbours: Ints, distance: float, reach: float, min_points: int
) -> Ints:
    """Run one round of region growing, with the flattest points as the first seeds."""
    normals, roughness = estimate_normals(xyz, neighbours)
    seeds = roughness.argsort(kind="stable")
    return _grow_from_seeds(xyz, neighbours, normals, seeds, distance, reach, min_points)


@kernel
def estimate_normals(xyz: Floats2D, neighbours: Ints2D) -> tuple[Floats, Floats]:
    """Return the unit normal (n, 3) and the RMS residual (n,) of each neighbourhood's plane."""
    normals = np.empty((len(xyz), 3))
    roughness = np.empty(len(xyz))
    for i in range(len(xyz)):
        _, normal, residual = _fit_plane(xyz, neighbours[i])
        normals[i, 0], normals[i, 1], normals[i, 2] = normal
        roughness[i] = residual
    return normals, roughness


@subkernel
def _fit_plane(xyz: Floats, members: Ints) -> tuple[_Triple, _Triple, float]:
    """Return the centroid, unit normal and RMS residual of the best plane through some points."""
    count = len(members)
    x = y = z = 0.0
    for i in members:
        x += xyz[i, 0] / count
        y += xyz[i, 1] / count
        z += xyz[i, 2] / count
    centroid = (x, y, z)

    # The tiny diagonal gives points in a line a normal too.
    xx = yy = zz = 1e-9
    xy = xz = yz = 0.0
    for i in members:
        dx, dy, dz = _subtract(_row(xyz, i), centroid)
        xx += dx * dx
        xy += dx * dy
        xz += dx * dz
        yy += dy * dy
        yz += dy * dz
        zz += dz * dz
    scatter = (xx, xy, xz), (xy, yy, yz), (xz, yz, zz)

    normal = _smallest_eigenvector(scatter)
    squares = _dot(normal, _multiply(scatter, normal))
    return centroid, normal, math.sqrt(max(squares, 0.0) / count)


@subkernel
def _smallest_eigenvector(matrix: tuple[_Triple, _Triple, _Triple]) -> _Triple:
    """Return the unit eigenvector of a scatter matrix that has the smallest eigenvalue.

    The adjugate is the inverse but for a factor, so that is its dominant eigenvector. Power
    iteration finds it, starting from the row with the largest diagonal element.
    """
    first, second, third = matrix
    adjugate = _cross(second, third), _cross(third, first), _cross(first, second)
    if adjugate[0][0] > max(adjugate[1][1], adjugate[2][2]):
        vector = adjugate[0]
    elif adjugate[1][1] > adjugate[2][2]:
        vector = adjugate[1]
    else:
        vector = adjugate[2]
    for _ in range(NORMAL_ITERATIONS):
        x, y, z = _multiply(adjugate, vector)
        length = math.sqrt(x * x + y * y + z * z) + 1e-300
        vector = x / length, y / length, z / length
    return vector


@kernel
def _grow_from_seeds(
    xyz: Floats2D,
    neighbours: Ints2D,
    normals: Floats2D,
    seeds: Ints1D,
    distance: float,
    reach: float,
    min_points: int,
) -> Ints:
    """Grow a region from each free seed, and return each point's roof, `IN_NO_PLANE` or `ON_WALL`.

    Parameters
    ----------
    xyz, normals : (n, 3) array
        The points and their unit normals.
    neighbours : (n, k) int array
        The nearest neighbours of each point.
    seeds : (n,) int array
        The points to start from, in order.
    distance : float
        A point joins if it is nearer to the region's plane than this many metres.
    reach : float
        A region grows only to neighbours within this many metres.
    min_points : int
        The size of the smallest region.
    """
    labels = np.full(len(xyz), IN_NO_PLANE)
    roof_count = 0
    # The members of the growing region are also the queue of its breadth-first search.
    members = np.empty(len(xyz), np.int64)
    for seed in seeds:
        if labels[seed] != IN_NO_PLANE:
            continue
        members[0] = seed
        size = 1
        labels[seed] = roof_count
        centroid = _row(xyz, seed)
        normal = _row(normals, seed)
        refit_size = FIRST_REFIT_POINTS

        visited = 0
        while visited < size:
            member = members[visited]
            visited += 1
            for i in neighbours[member]:
                if labels[i] != IN_NO_PLANE:
                    continue
                step = _subtract(_row(xyz, i), _row(xyz, member))
                residual = abs(_dot(normal, _subtract(_row(xyz, i), centroid)))
                cosine = abs(_dot(normal, _row(normals, i)))
                if (
                    _dot(step, step) < reach**2
                    and residual < distance
                    and cosine > MIN_NORMAL_COSINE
                ):
                    members[size] = i
                    size += 1
                    labels[i] = roof_count
            # The plane is refitted whenever the region has grown by a third.
            if size >= refit_size:
                centroid, normal, _ = _fit_plane(xyz, members[:size])
                refit_size = size + size // 3

        if size < min_points:
            label = IN_NO_PLANE
        elif _is_roof(xyz, members[:size]):
            label = roof_count
            roof_count += 1
        else:
            label = ON_WALL
        for member in members[:size]:
            labels[member] = label
    return labels


@subkernel
def _is_roof(xyz: Floats, members: Ints) -> bool:
    """Return whether the plane of some points is level enough to be a roof."""
    _, normal, _ = _fit_plane(xyz, members)
    return abs(normal[2]) >= MIN_ROOF_NORMAL_Z


@kernel
def _assign_to_nearest_plane(
    xyz: Floats2D, neighbours: Ints2D, labels: Ints1D, planes: Floats2D, distance: float
) -> Ints:
    """Give each point the nearest of its neighbours' planes (k, 3), if that is within `distance`.

    Other points get `IN_NO_PLANE`, and those on a wall stay there.
    """
    new_labels = np.full(len(xyz), IN_NO_PLANE)
    for i in range(len(xyz)):
        if labels[i] == ON_WALL:
            new_labels[i] = ON_WALL
            continue
        x, y, z = _row(xyz, i)
        least_residual = distance
        for neighbour in neighbours[i]:
            plane = labels[neighbour]
            if plane < 0:
                continue
            a, b, c = _row(planes, plane)
            residual = abs(a * x + b * y + c - z) / math.sqrt(1 + a * a + b * b)
            if residual < least_residual:
                least_residual = residual
                new_labels[i] = plane
    return new_labels


# The kernels keep their vectors in tuples, which unlike small arrays need no allocation.


@subkernel
def _row(array: Floats, i: int) -> _Triple:
    return array[i, 0], array[i, 1], array[i, 2]


@subkernel
def _subtract(u: _Triple, v: _Triple) -> _Triple:
    return u[0] - v[0], u[1] - v[1], u[2] - v[2]


@subkernel
def _dot(u: _Triple, v: _Triple) -> float:
    return u[0] * v[0] + u[1] * v[1] + u[2] * v[2]


@subkernel
def _cross(u: _Triple, v: _Triple) -> _Triple:
    return u[1] * v[2] - u[2] * v[1], u[2] * v[0] - u[0] * v[2], u[0] * v[1] - u[1] * v[0]


@subkernel
def _multiply(matrix: tuple[_Triple, _Triple, _Triple], vector: _Triple) -> _Triple:
    return _dot(matrix[0], vector), _dot(matrix[1], vector), _dot(matrix[2], vector)
