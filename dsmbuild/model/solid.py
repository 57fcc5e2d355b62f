"""The boundary of a building in three dimensions."""

from dataclasses import dataclass

import numpy as np

from dsmbuild.model.arrays import Floats, Ints
from dsmbuild.model.units import RESOLUTION

#: A face is its outer ring followed by any holes, and a ring is a list of vertex indices.
Face = list[list[int]]

#: The semantic type of a floor, as CityGML and CityJSON name it.
GROUND = "GroundSurface"
#: The semantic type of a wall.
WALL = "WallSurface"
#: The semantic type of a roof face.
ROOF = "RoofSurface"

#: The levels of detail at which a solid can be built.
LODS = ("1.2", "1.3", "2.0", "2.2")
#: The levels of detail that "all" stands for.
USUAL_LODS = ("1.2", "1.3", "2.2")


@dataclass(frozen=True)
class Solid:
    """One shell of planar faces, with its vertices on an integer grid as in CityJSON.

    Attributes
    ----------
    vertices : (n, 3) int array
        The corners, in steps of `scale` from `origin`. `xyz` gives them in map coordinates.
    faces : list of list of list of int
        The rings of each face, as indices into `vertices`. The outer ring comes first, and runs
        anticlockwise as seen from outside. Any holes follow.
    surfaces : list of str or None
        The semantic type of each face, such as "RoofSurface", "WallSurface" or "GroundSurface".
        It is None for a face without a type.
    scale : tuple of float, default (0.001, 0.001, 0.001)
        The spacing of the grid along x, y and z, in the map's units.
    origin : tuple of float, default (0, 0, 0)
        The map coordinates of the grid's origin.
    closed : bool, default True
        Whether the faces are meant to enclose a volume. Another program's loose surfaces are not.

    Examples
    --------
    >>> import shapely
    >>> from dsmbuild import RoofPlan, extrude
    >>> plan = RoofPlan.from_polygons([shapely.box(0, 0, 10, 8)], [(0, 0, 5)])
    >>> solid = extrude(plan, 0.0)
    >>> solid.surfaces.count("WallSurface")
    4
    >>> solid.vertices.max(axis=0).tolist()
    [10000, 8000, 5000]
    >>> solid.xyz.max(axis=0).tolist()
    [10.0, 8.0, 5.0]
    """

    vertices: Ints
    faces: list[Face]
    surfaces: list[str | None]
    scale: tuple[float, float, float] = (RESOLUTION, RESOLUTION, RESOLUTION)
    origin: tuple[float, float, float] = (0.0, 0.0, 0.0)
    closed: bool = True

    @property
    def xyz(self) -> Floats:
        """The vertices (n, 3) in map coordinates."""
        return self.vertices * np.array(self.scale) + self.origin
