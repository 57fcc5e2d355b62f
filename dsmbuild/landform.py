"""The objects of a landscape that are no buildings, as they are written and read."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from dsmbuild.building import Building
from dsmbuild.model import Floats


class LandClass(StrEnum):
    WATER = "water"
    ROAD = "road"
    BRIDGE = "bridge"
    TERRAIN = "terrain"
    VEGETATION = "vegetation"
    FOREST = "forest"
    WALL = "wall"
    STRUCTURE = "structure"
    BUILDING = "building"  # in the surface, the ground that one stands on


LAND_COLOURS = {  # sRGB
    LandClass.WATER: (112, 166, 204),
    LandClass.ROAD: (158, 160, 166),
    LandClass.BRIDGE: (140, 128, 120),
    LandClass.TERRAIN: (214, 203, 172),
    LandClass.VEGETATION: (150, 190, 112),
    LandClass.FOREST: (86, 140, 86),
    LandClass.WALL: (168, 132, 110),
    LandClass.STRUCTURE: (150, 138, 164),
    LandClass.BUILDING: (196, 188, 168),
}


@dataclass(frozen=True)
class Landform(Building):
    """A lifted object. Every writer of meshes takes it as it takes a building: its one solid is loose faces."""

    kind: LandClass = LandClass.TERRAIN

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        if len(parts := self.parts(lod)) != 1 or any(
            len(face) > 1 or len(face[0]) != 3 for face in parts[0].faces
        ):
            return super().triangles(lod)
        return (
            parts[0].xyz,
            np.reshape(parts[0].faces, (-1, 3)),
            np.zeros(len(parts[0].faces), bool),
        )
