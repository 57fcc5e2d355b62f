"""The classes of a landscape, and its objects: as the map has them, in pieces, and lifted."""

from dataclasses import dataclass
from enum import StrEnum
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.building import Building
from dsmbuild.model import Floats, Ints, Solid

MM = 1000  # to the metre
NOBODY = -1  # owns what the map leaves blank


class Kind(StrEnum):
    WATER = "water"
    ROAD = "road"
    BRIDGE = "bridge"
    TERRAIN = "terrain"
    VEGETATION = "vegetation"
    FOREST = "forest"
    WALL = "wall"
    STRUCTURE = "structure"
    BUILDING = "building"  # in the surface, the ground that one stands on


LAND = (Kind.TERRAIN, Kind.VEGETATION, Kind.FOREST)  # these get interior points
RAISED = (Kind.WALL, Kind.STRUCTURE)
PAVED = (Kind.ROAD, Kind.BRIDGE)

COLOURS = {  # sRGB
    Kind.WATER: (112, 166, 204),
    Kind.ROAD: (158, 160, 166),
    Kind.BRIDGE: (140, 128, 120),
    Kind.TERRAIN: (214, 203, 172),
    Kind.VEGETATION: (150, 190, 112),
    Kind.FOREST: (86, 140, 86),
    Kind.WALL: (168, 132, 110),
    Kind.STRUCTURE: (150, 138, 164),
    Kind.BUILDING: (196, 188, 168),
}


class MapObject(NamedTuple):
    """One feature of the map."""

    number: int
    id: str
    kind: Kind
    level: int  # only the order in which objects are stacked: above 0 is off the ground
    polygon: shapely.Geometry  # valid, and empty if it has no part in the surface
    attributes: dict[str, Any]


class Piece(NamedTuple):
    """What an object has of one square. The pieces of the ground do not overlap, nor do those of one deck."""

    owner: int
    deck: int | None  # its level, unless it is on the ground
    bearer: int  # the owner of a deck's underside: the bridge that it lies on, or else its own
    polygon: shapely.Polygon


@dataclass(frozen=True)
class Landform(Building):
    """A lifted object. Every writer of meshes takes it as it takes a building: its one solid is loose faces."""

    kind: Kind = Kind.TERRAIN

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        if len(parts := self.parts(lod)) != 1 or any(len(face) > 1 or len(face[0]) != 3 for face in parts[0].faces):
            return super().triangles(lod)
        return parts[0].xyz, np.reshape(parts[0].faces, (-1, 3)), np.zeros(len(parts[0].faces), bool)


def loose_faces(corners: Ints) -> Solid:
    """From triangles (t, 3, 3)."""
    vertices, numbers = np.unique(corners.reshape(-1, 3), axis=0, return_inverse=True)
    return Solid(vertices, numbers.reshape(-1, 1, 3).tolist(), [None] * len(corners), closed=False)
