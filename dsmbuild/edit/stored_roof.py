"""A corrected roof as an edit file keeps it, so that it outlasts the method that found it.

The order of the fields in these classes goes into the hash that a resumed run checks, and the field
names of `StoredPart` are keys in the edit file. So neither may change.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import CLEARANCE, Face, RoofPlan, Units
from dsmbuild.solid.plangraph import PlanGraph

#: Vertices are stored with this many decimals, so that ridges stay closed.
STORED_VERTEX_DECIMALS = 5
#: Planes are stored with this many decimals, for the same reason.
STORED_PLANE_DECIMALS = 9
#: The footprint's area in m² is stored with this many decimals.
STORED_AREA_DECIMALS = 3
#: A footprint is unchanged if its area differs from the stored one by less than this many m².
MAX_STORED_AREA_CHANGE = 0.05


class StoredPart(NamedTuple):
    """The roof plan of one solid.

    Attributes
    ----------
    vertices : list of [x, y]
        The vertices in map coordinates.
    faces : list
        The rings of each face, as indices of vertices.
    planes : list of [a, b, c]
        The height of each face in metres is `a x + b y + c`, with x and y in metres from the first
        vertex.
    """

    vertices: list[list[float]]
    faces: list[Face]
    planes: list[list[float]]


class StoredRoof(NamedTuple):
    """The parts of one building, and the area in m² of the footprint that they stand on."""

    area: float
    parts: list[StoredPart]

    @classmethod
    def from_plans(
        cls, plans: Sequence[PlanGraph], area: float, units: Units, origin: tuple[float, float]
    ) -> Self:
        """Return the stored form of some plans, which are in metres from an origin."""
        parts = [_store_plan(plan.to_plan(), units, origin) for plan in plans]
        return cls(round(area, STORED_AREA_DECIMALS), parts)

    def plans_on(
        self, footprint: shapely.Geometry, units: Units, origin: tuple[float, float]
    ) -> list[PlanGraph]:
        """Return the plans in metres from an origin, which is also the frame of the footprint.

        The result is empty if the footprint has changed, or if a stored plan is invalid.
        """
        plans = [_restore_plan(part, units, origin) for part in self.parts]
        has_same_area = abs(footprint.area - self.area) < MAX_STORED_AREA_CHANGE
        if not has_same_area:
            return []
        for plan in plans:
            if not shapely.dwithin(footprint, shapely.points(plan.vertices), CLEARANCE).all():
                return []
        try:
            return [PlanGraph.from_plan(plan) for plan in plans]
        except GeometryError:
            return []


def _store_plan(plan: RoofPlan, units: Units, origin: tuple[float, float]) -> StoredPart:
    """Convert a plan from metres relative to an origin to its stored form."""
    vertices = np.round((plan.vertices + origin) / units.xy, STORED_VERTEX_DECIMALS)
    first_vertex = vertices[0] * units.xy - origin
    planes = plan.planes.copy()
    planes[:, 2] += planes[:, :2] @ first_vertex
    return StoredPart(vertices.tolist(), plan.faces, planes.round(STORED_PLANE_DECIMALS).tolist())


def _restore_plan(part: StoredPart, units: Units, origin: tuple[float, float]) -> RoofPlan:
    """Convert a stored plan to metres relative to an origin."""
    vertices = np.round(np.array(part.vertices) * units.xy - origin, STORED_VERTEX_DECIMALS + 1)
    planes = np.array(part.planes)
    planes[:, 2] -= planes[:, :2] @ vertices[0]
    return RoofPlan(vertices, part.faces, planes)
