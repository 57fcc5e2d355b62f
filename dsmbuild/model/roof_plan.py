"""A roof as it is seen from above."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import shapely

from dsmbuild.model.arrays import Floats
from dsmbuild.model.solid import Face

#: A vertex of a plan keeps at least this many metres from every other vertex and edge.
CLEARANCE = 0.02


@dataclass(frozen=True)
class RoofPlan:
    """A partition of one outline into faces, each of which lies under one plane.

    Every level of detail is extruded from a roof plan; see `extrude`.

    Attributes
    ----------
    vertices : (n, 2) array
        The x and y of the corners, in metres. Faces that meet share their vertices.
    faces : list of list of list of int
        The rings of each face, as indices into `vertices`. The outer ring comes first and runs
        anticlockwise, and any holes run clockwise. A ring does not repeat its first vertex.
    planes : (len(faces), 3) array
        The coefficients `a, b, c` of each face's plane `z = a x + b y + c`.

    Examples
    --------
    A gable roof of 10 m by 8 m, with its ridge along the x-axis at a height of 7 m:

    >>> import shapely
    >>> from dsmbuild import RoofPlan
    >>> south = shapely.box(0, -4, 10, 0)
    >>> north = shapely.box(0, 0, 10, 4)
    >>> plan = RoofPlan.from_polygons([south, north], [(0, 0.5, 7), (0, -0.5, 7)])
    >>> len(plan.vertices)
    6
    >>> [polygon.area for polygon in plan.polygons()]
    [40.0, 40.0]
    """

    vertices: Floats
    faces: list[Face]
    planes: Floats

    @classmethod
    def from_polygons(cls, polygons: list[shapely.Polygon], planes: Any) -> Self:
        """Make a plan from polygons that do not overlap.

        Parameters
        ----------
        polygons : list of shapely.Polygon
            The faces, in metres and wound either way. Corners with exactly the same x and y
            become one vertex.
        planes : (len(polygons), 3) array_like
            The coefficients `a, b, c` of each face's plane.

        Returns
        -------
        RoofPlan
            A plan with a face for each polygon, in the same order.
        """
        vertex_at: dict[tuple[float, ...], int] = {}
        faces = []
        for polygon in shapely.orient_polygons(polygons):
            face = []
            for ring in shapely.get_rings(polygon):
                corners = [corner[:2] for corner in ring.coords[:-1]]
                face.append([vertex_at.setdefault(xy, len(vertex_at)) for xy in corners])
            faces.append(face)
        return cls(
            vertices=np.array(list(vertex_at), float),
            faces=faces,
            planes=np.array(planes, float).reshape(-1, 3),
        )

    def polygons(self) -> list[shapely.Polygon]:
        """Return the faces as they are seen from above.

        Returns
        -------
        list of shapely.Polygon
            A two-dimensional polygon for each face, in metres.
        """
        return [
            shapely.Polygon(self.vertices[outer], [self.vertices[hole] for hole in holes])
            for outer, *holes in self.faces
        ]
