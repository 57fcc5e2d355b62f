"""The objects of a landscape that are no buildings, as they are written and read."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from dsmbuild.building import Building
from dsmbuild.model import Floats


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


@dataclass(frozen=True)
class Landform(Building):
    """A lifted object. Every writer of meshes takes it as it takes a building: its one solid is loose faces."""

    kind: Kind = Kind.TERRAIN

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        if len(parts := self.parts(lod)) != 1 or any(len(face) > 1 or len(face[0]) != 3 for face in parts[0].faces):
            return super().triangles(lod)
        return parts[0].xyz, np.reshape(parts[0].faces, (-1, 3)), np.zeros(len(parts[0].faces), bool)
