"""The objects of a landscape other than its buildings, as they are written and read."""

from dataclasses import dataclass
from enum import StrEnum

import numpy as np

from dsmbuild.building import Building
from dsmbuild.model import Floats, Solid


class LandClass(StrEnum):
    """The class of an object on a topographic map."""

    WATER = "water"
    ROAD = "road"
    BRIDGE = "bridge"
    TERRAIN = "terrain"
    VEGETATION = "vegetation"
    FOREST = "forest"
    WALL = "wall"
    STRUCTURE = "structure"
    #: In the landscape's surface, this is the ground that a building stands on.
    BUILDING = "building"


#: The colour of each class, in sRGB.
LAND_COLOURS = {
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
    """A map object that is lifted to 3D, such as a road.

    It is a `Building` whose one solid is a set of loose faces, so every mesh writer can take it.
    """

    kind: LandClass = LandClass.TERRAIN

    def triangles(self, lod: str | None = None) -> tuple[Floats, np.ndarray, np.ndarray]:
        """Return the arrays of `Building.triangles`, without triangulating triangles again."""
        parts = self.parts(lod)
        if len(parts) != 1 or not _is_triangulated(parts[0]):
            return super().triangles(lod)
        (surface,) = parts
        is_roof = np.zeros(len(surface.faces), bool)
        return surface.xyz, np.reshape(surface.faces, (-1, 3)), is_roof


def _is_triangulated(solid: Solid) -> bool:
    """Return whether every face is a single ring of three vertices."""
    return all(len(face) == 1 and len(face[0]) == 3 for face in solid.faces)
