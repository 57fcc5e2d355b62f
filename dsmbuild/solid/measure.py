"""Measure the areas, slopes and volume of a solid."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Face, Floats, Floats2D, Ints1D, Ints2D, Solid
from dsmbuild.solid.flat import pack_rings
from dsmbuild.solid.triangulate import Mesh

#: A roof with a slope of less than this many degrees counts as flat.
MAX_FLAT_ROOF_SLOPE_DEGREES = 5.0
#: A face with a slope of less than this many degrees is level, and has no azimuth.
MAX_LEVEL_SLOPE_DEGREES = 0.05
#: A face with a slope of less than this many degrees looks upwards. A steeper one is a wall.
MAX_UPWARD_SLOPE_DEGREES = 89.9


@dataclass(frozen=True)
class FaceMeasures:
    """The size and direction of each face of a solid.

    Attributes
    ----------
    area : (faces,) array
        The area in m², without the holes.
    slope : (faces,) array
        The slope in degrees: 0 faces up, 90 is a wall and 180 faces down.
    azimuth : (faces,) array
        The direction that the face looks towards, in degrees clockwise from grid north.
    """

    area: Floats
    slope: Floats
    azimuth: Floats


def measure_faces(solid: Solid, faces: list[Face] | None = None) -> FaceMeasures:
    """Return the area, slope and azimuth of each face of a solid, or of only these `faces`."""
    xyz = np.multiply(solid.vertices - solid.vertices[0], solid.scale, order="C")
    rings = pack_rings(solid.faces if faces is None else faces)
    area, slope, azimuth = _measure_rings(xyz, rings.corners, rings.first_corner, rings.first_ring)
    return FaceMeasures(area=area, slope=slope, azimuth=azimuth)


def orientations(solid: Solid, faces: list[Face] | None = None) -> list[dict[str, float | None]]:
    """Return the rounded slope and azimuth that are written for each face, or for these `faces`.

    A face that does not look upwards gets an empty dictionary.
    """
    measures = measure_faces(solid, faces)
    attributes: list[dict[str, float | None]] = []
    for slope, azimuth in zip(measures.slope.tolist(), measures.azimuth.tolist()):
        if slope < MAX_LEVEL_SLOPE_DEGREES:
            attributes.append({"slope": round(slope, 1), "azimuth": None})
        elif slope < MAX_UPWARD_SLOPE_DEGREES:
            attributes.append({"slope": round(slope, 1), "azimuth": round(azimuth, 1) % 360})
        else:
            attributes.append({})
    return attributes


def volume(solid: Solid, mesh: Mesh) -> float:
    """Return the volume of a solid in m³, given its triangles."""
    vertices = np.subtract(solid.vertices, solid.vertices[0], order="C")
    return signed_volume(vertices, mesh.triangles) * math.prod(solid.scale)


@kernel
def signed_volume(vertices: Ints2D, triangles: Ints2D) -> float:
    """Return the volume within triangles (t, 3) in grid units, negative if they face inwards.

    Each triangle adds the tetrahedron between it and the origin, a sixth of a · (b × c).
    """
    total = 0.0
    for triangle in range(len(triangles)):
        a, b, c = triangles[triangle, 0], triangles[triangle, 1], triangles[triangle, 2]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            # The products are floats, since integers could overflow.
            cross = float(vertices[b, j]) * vertices[c, k] - float(vertices[b, k]) * vertices[c, j]
            total += vertices[a, i] * cross
    return total / 6


@kernel
def _measure_rings(
    xyz: Floats2D, corners: Ints1D, first_corner: Ints1D, first_ring: Ints1D
) -> tuple[Floats, Floats, Floats]:
    """Return the area, slope and azimuth of faces on `xyz` (n, 3), given as `PackedRings`.

    By Newell's formula, the cross products of successive corners add up to a normal whose length is
    twice the area. A hole runs the other way round, and so subtracts itself.
    """
    face_count = len(first_ring) - 1
    area = np.empty(face_count)
    slope = np.empty(face_count)
    azimuth = np.empty(face_count)
    for face in range(face_count):
        x = y = z = 0.0
        for ring in range(first_ring[face], first_ring[face + 1]):
            start, end = first_corner[ring], first_corner[ring + 1]
            for i in range(start, end):
                a = corners[i]
                b = corners[i + 1] if i + 1 < end else corners[start]
                x += xyz[a, 1] * xyz[b, 2] - xyz[a, 2] * xyz[b, 1]
                y += xyz[a, 2] * xyz[b, 0] - xyz[a, 0] * xyz[b, 2]
                z += xyz[a, 0] * xyz[b, 1] - xyz[a, 1] * xyz[b, 0]
        area[face] = math.sqrt(x * x + y * y + z * z) / 2
        slope[face] = math.degrees(math.atan2(math.hypot(x, y), z))
        azimuth[face] = math.degrees(math.atan2(x, y)) % 360
    return area, slope, azimuth
