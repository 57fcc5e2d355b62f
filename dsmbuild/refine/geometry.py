"""Measurements of planes and solids that the stages of refining share.

A plane is `(a, b, c)` of `z = a x + b y + c`. Points are rows of x, y and z, in metres.
"""

import math

import numpy as np

from dsmbuild.model import RESOLUTION, Floats, Ints, Solid
from dsmbuild.solid.fit import MAX_POINT_DEVIATION
from dsmbuild.solid.measure import measure_faces
from dsmbuild.solid.triangulate import triangulate

PlaneLike = Floats | list[float]


def plane_heights(plane: PlaneLike, points: Floats) -> Floats:
    """Return the height of a plane at each point (n, 2) or (n, 3)."""
    return points[:, 0] * plane[0] + points[:, 1] * plane[1] + plane[2]


def residuals(plane: PlaneLike, points: Floats) -> Floats:
    """Return how far each point lies above a plane, measured vertically."""
    return points[:, 2] - plane_heights(plane, points)


def plane_distances(plane: Floats, points: Floats) -> Floats:
    """Return the distance of each point from a plane, measured at right angles to it."""
    return np.abs(residuals(plane, points)) / normal_length(plane)


def capped_misfits(plane: PlaneLike, points: Floats) -> Floats:
    """Return each point's absolute residual, up to a cap.

    The cap ensures that a point far from two planes has no say in the choice between them.
    """
    return np.minimum(np.abs(residuals(plane, points)), MAX_POINT_DEVIATION)


def misfit_reduction(old: PlaneLike, new: PlaneLike, points: Floats) -> float:
    """Return how many metres less the points' misfits add up to under a new plane."""
    return float(capped_misfits(old, points).sum() - capped_misfits(new, points).sum())


def angle_between(first: Floats, second: Floats) -> float:
    """Return the angle between two planes, in degrees."""
    cosine = float(first[:2] @ second[:2] + 1) / (normal_length(first) * normal_length(second))
    return math.degrees(math.acos(min(cosine, 1.0)))


def normal_length(plane: Floats) -> float:
    """Return the length of the normal (-a, -b, 1). A residual divided by this is a distance."""
    return math.hypot(plane[0], plane[1], 1)


def face_normals(solid: Solid) -> Floats:
    """Return the outward unit normal (faces, 3) of each face."""
    measures = measure_faces(solid)
    slope = np.radians(measures.slope)
    azimuth = np.radians(measures.azimuth)
    east = np.sin(slope) * np.sin(azimuth)
    north = np.sin(slope) * np.cos(azimuth)
    return np.column_stack([east, north, np.cos(slope)])


def solid_triangles(solid: Solid) -> Floats:
    """Return the corners (t, 3, 3) of the triangles that make up a solid."""
    return solid.xyz[triangulate(solid).triangles]


def to_grid_units(lengths: Floats, scale: Floats) -> Ints:
    """Convert metres to whole units of a file's grid, whose spacing per axis is `scale` metres.

    On a grid that is finer than a millimetre, the digits beyond the millimetre are zero.
    """
    # The small term keeps an exact power of ten from being rounded down.
    spare_digits = np.maximum(np.floor(np.log10(RESOLUTION / scale) + 1e-6), 0)
    multiple = 10**spare_digits
    return (np.rint(lengths / scale / multiple) * multiple).astype(np.int64)
