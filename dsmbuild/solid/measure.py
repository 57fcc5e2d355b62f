"""Areas, slopes and volume of a solid."""

import math
from dataclasses import dataclass

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Solid
from dsmbuild.solid.flat import rings_of
from dsmbuild.solid.triangulate import Mesh

FLAT_ROOF_SLOPE = 5.0  # degrees: a roof below this slope counts as flat,
LEVEL_SLOPE = 0.05  # and below this one it faces no direction


@dataclass(frozen=True)
class FaceMeasures:
    """One value per face."""

    area: Floats  # m², net of holes
    slope: Floats  # degrees: 0 faces up, 90 is a wall, 180 faces down
    azimuth: Floats  # degrees clockwise from grid north that the face looks towards


def measure_faces(solid: Solid) -> FaceMeasures:
    return FaceMeasures(*_measure(_points(solid), *rings_of(solid.faces)))


def orientations(solid: Solid) -> list[dict[str, float | None]]:
    """The slope and azimuth of each face that looks upwards, as they are written."""
    measures = measure_faces(solid)
    return [
        {
            "slope": round(slope, 1),
            "azimuth": round(azimuth, 1) % 360 if slope >= LEVEL_SLOPE else None,
        }
        if slope < 89.9
        else {}
        for slope, azimuth in zip(measures.slope.tolist(), measures.azimuth.tolist())
    ]


def volume(solid: Solid, mesh: Mesh) -> float:
    """In m³."""
    vertices = np.subtract(solid.vertices, solid.vertices[0], order="C")
    return signed_volume(vertices, mesh.triangles) * math.prod(solid.scale)


def _points(solid: Solid) -> Floats:
    return np.multiply(solid.vertices - solid.vertices[0], solid.scale, order="C")


@kernel
def signed_volume(vertices: Ints, triangles: Ints) -> float:
    """In grid units, and negative if the triangles face inwards."""
    total = 0.0
    for t in range(len(triangles)):
        a, b, c = triangles[t, 0], triangles[t, 1], triangles[t, 2]
        for i, j, k in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            total += vertices[a, i] * (
                float(vertices[b, j]) * vertices[c, k] - float(vertices[b, k]) * vertices[c, j]
            )
    return total / 6


@kernel
def _measure(
    xyz: Floats, corners: Ints, first_corner: Ints, first_ring: Ints
) -> tuple[Floats, Floats, Floats]:
    """By Newell's formula: a hole runs the other way round, and so subtracts itself."""
    count = len(first_ring) - 1
    area, slope, azimuth = np.empty(count), np.empty(count), np.empty(count)
    for face in range(count):
        x = y = z = 0.0
        for ring in range(first_ring[face], first_ring[face + 1]):
            for k in range(first_corner[ring], first_corner[ring + 1]):
                a, b = (
                    corners[k],
                    corners[k + 1 if k + 1 < first_corner[ring + 1] else first_corner[ring]],
                )
                x += xyz[a, 1] * xyz[b, 2] - xyz[a, 2] * xyz[b, 1]
                y += xyz[a, 2] * xyz[b, 0] - xyz[a, 0] * xyz[b, 2]
                z += xyz[a, 0] * xyz[b, 1] - xyz[a, 1] * xyz[b, 0]
        area[face], slope[face] = (
            math.sqrt(x * x + y * y + z * z) / 2,
            math.degrees(math.atan2(math.hypot(x, y), z)),
        )
        azimuth[face] = math.degrees(math.atan2(x, y)) % 360
    return area, slope, azimuth
