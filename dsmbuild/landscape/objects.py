"""The classes of a landscape, and its objects: as the map has them, in pieces, and lifted."""

from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.landform import LandClass
from dsmbuild.model import Ints, Solid

MM = 1000  # to the metre
NOBODY = -1  # owns what the map leaves blank


LAND = (LandClass.TERRAIN, LandClass.VEGETATION, LandClass.FOREST)  # these get interior points
RAISED = (LandClass.WALL, LandClass.STRUCTURE)
PAVED = (LandClass.ROAD, LandClass.BRIDGE)


class MapObject(NamedTuple):
    """One feature of the map."""

    number: int
    id: str
    kind: LandClass
    level: int  # only the order in which objects are stacked: above 0 is off the ground
    polygon: shapely.Geometry  # valid, and empty if it has no part in the surface
    attributes: dict[str, Any]


class Piece(NamedTuple):
    """What an object has of one square. The pieces of the ground do not overlap, nor do those of one deck."""

    owner: int
    deck: int | None  # its level, unless it is on the ground
    bearer: int  # the owner of a deck's underside: the bridge that it lies on, or else its own
    polygon: shapely.Polygon


def loose_faces(corners: Ints) -> Solid:
    """From triangles (t, 3, 3)."""
    vertices, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return Solid(vertices, numbers.reshape(-1, 1, 3).tolist(), [None] * len(corners), closed=False)
