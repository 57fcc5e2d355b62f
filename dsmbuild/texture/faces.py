"""The faces of one object as they are seen from above."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsmbuild.building import Building
from dsmbuild.model import ROOF, Floats, Ints, Mask, Solid, Units
from dsmbuild.solid.measure import measure_faces

#: A face that is not typed as a roof is draped if its slope is under this many degrees. On a
#: steeper one, a few pixels would be smeared from top to bottom.
MAX_DRAPED_SLOPE_DEGREES = 80


class PlanFaces(NamedTuple):
    """The faces of a building, or of another object of a landscape, on the map.

    Attributes
    ----------
    rings : sequence of sequence of (n, 2) array
        The x and y of the rings of each face, in map units.
    boxes : (f, 4) array
        The bounds of each face.
    is_top : (f,) bool array
        Which faces are to be draped.
    """

    rings: Any
    boxes: Floats
    is_top: Mask

    @classmethod
    def of_triangles(cls, xyz: Floats, triangles: Ints, is_roof: Mask, units: Units) -> "PlanFaces":
        """Return the faces of a mesh with vertices (n, 3) and triangles (t, 3)."""
        corners = xyz[triangles]
        sides = (corners[:, 1:] - corners[:, :1]) * units.xyz
        normals = np.cross(sides[:, 0], sides[:, 1])
        min_cosine = math.cos(math.radians(MAX_DRAPED_SLOPE_DEGREES))
        looks_up = normals[:, 2] > min_cosine * np.linalg.norm(normals, axis=1)
        xy = corners[..., :2]
        boxes = np.hstack([xy.min(axis=1), xy.max(axis=1)])
        return cls(xy[:, None], boxes, is_roof | looks_up)

    @classmethod
    def of_solids(cls, building: Building, solids: Sequence[Solid]) -> "PlanFaces":
        """Return the faces of some solids of a building, one solid after the other."""
        rings = []
        is_top = []
        for solid in solids:
            xy = solid.xyz[:, :2]
            slopes = measure_faces(building.in_metres(solid)).slope.tolist()
            for face, kind, slope in zip(solid.faces, solid.surfaces, slopes):
                rings.append([xy[ring] for ring in face])
                is_polygon = bool(face) and all(len(ring) >= 3 for ring in face)
                is_top.append(is_polygon and (kind == ROOF or slope < MAX_DRAPED_SLOPE_DEGREES))
        boxes = np.zeros((len(rings), 4))
        for face_number in np.flatnonzero(is_top):
            corners = np.concatenate(rings[face_number])
            boxes[face_number] = (*corners.min(axis=0), *corners.max(axis=0))
        return cls(rings, boxes, np.array(is_top, bool))
