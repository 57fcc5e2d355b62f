"""Areas, slopes and volume of a solid."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.model import Floats, Solid
from dsmbuild.solid.triangulate import Mesh

FLAT = 5.0  # degrees: a roof below this slope counts as flat


@dataclass(frozen=True)
class FaceMeasures:
    """One value per face."""

    area: Floats  # m², net of holes
    slope: Floats  # degrees: 0 faces up, 90 is a wall, 180 faces down
    azimuth: Floats  # degrees clockwise from grid north that the face looks towards


def measure_faces(solid: Solid) -> FaceMeasures:
    """By Newell's formula: a hole runs the other way round, and so subtracts itself."""
    xyz = (solid.vertices - solid.vertices[0]) * np.array(solid.scale)
    starts = [vertex for face in solid.faces for ring in face for vertex in ring]
    ends = [vertex for face in solid.faces for ring in face for vertex in ring[1:] + ring[:1]]
    sizes = np.array([sum(map(len, face)) for face in solid.faces])
    a, b = xyz[starts], xyz[ends]
    crossed = a[:, [1, 2, 0]] * b[:, [2, 0, 1]] - a[:, [2, 0, 1]] * b[:, [1, 2, 0]]
    x, y, z = np.add.reduceat(crossed, np.cumsum(sizes) - sizes).T / 2
    sideways = np.hypot(x, y)
    return FaceMeasures(np.hypot(sideways, z), np.degrees(np.arctan2(sideways, z)), np.degrees(np.arctan2(x, y)) % 360)


def volume(solid: Solid, mesh: Mesh) -> float:
    """In m³."""
    xyz = (solid.vertices - solid.vertices[0]) * np.array(solid.scale)
    return float(np.linalg.det(xyz[mesh.triangles]).sum() / 6)
