"""A corrected roof as an edit file keeps it, so that it outlasts the method that it was found by."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Face, RoofPlan, Units
from dsmbuild.solid.plangraph import PlanGraph

#: Coordinates keep this many decimals and gradients this many, so that ridges stay closed.
DECIMALS = 5
GRADIENT_DECIMALS = 9
#: A footprint is the same if its area differs by less than this many m².
SAME_AREA = 0.05


class StoredPart(NamedTuple):
    """The plan of one solid.

    Attributes
    ----------
    vertices : list of [x, y]
        In the map's units.
    faces : list
        The rings of each face, as numbers of vertices.
    planes : list of [a, b, c]
        The height of each face in metres is `a x + b y + c`, with x and y in metres from the first
        vertex.
    """

    vertices: list[list[float]]
    faces: list[Face]
    planes: list[list[float]]


class StoredRoof(NamedTuple):
    """The parts of one building, and the m² of the footprint that they stand on."""

    area: float
    parts: list[StoredPart]

    @classmethod
    def of(
        cls, plans: Sequence[PlanGraph], area: float, units: Units, origin: tuple[float, float]
    ) -> Self:
        """Store some plans, which are in metres from an origin."""
        parts = []
        for plan in (graph.to_plan() for graph in plans):
            vertices = np.round((plan.vertices + origin) / units.xy, DECIMALS)
            planes = plan.planes.copy()
            planes[:, 2] += planes[:, :2] @ (vertices[0] * units.xy - origin)
            parts.append(
                StoredPart(vertices.tolist(), plan.faces, planes.round(GRADIENT_DECIMALS).tolist())
            )
        return cls(round(area, 3), parts)

    def plans_on(
        self, footprint: shapely.Geometry, units: Units, origin: tuple[float, float]
    ) -> list[PlanGraph]:
        """Return the plans in metres from an origin, or none if the footprint there has changed."""
        plans = []
        for part in self.parts:
            vertices = np.round(np.array(part.vertices) * units.xy - origin, DECIMALS + 1)
            planes = np.array(part.planes)
            planes[:, 2] -= planes[:, :2] @ vertices[0]
            plans.append(RoofPlan(vertices, part.faces, planes))
            if not shapely.dwithin(footprint, shapely.points(vertices), CLEARANCE).all():
                return []
        try:
            is_same = abs(footprint.area - self.area) < SAME_AREA
            return [PlanGraph.from_plan(plan) for plan in plans] if is_same else []
        except GeometryError:
            return []
