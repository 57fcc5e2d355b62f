"""The parts of one building, and what they are built from."""

from dataclasses import dataclass, field, replace

import shapely

from dsmbuild.model import Floats, Solid, Status
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import find_roof
from dsmbuild.reconstruction.roof_result import RoofResult
from dsmbuild.roof.limits import TooComplex
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.triangulate import Mesh
from dsmbuild.survey.measurements import Origin
from dsmbuild.survey.observation import Observation

#: A roof that is too complex even in cells of this many metres is given up.
MAX_FALLBACK_CELL = 10.0


@dataclass(frozen=True)
class Extrusion:
    """The solids that were extruded from one roof plan.

    Attributes
    ----------
    solids : dict
        The solid and its triangles at each LoD. LoD2.2 is always there.
    samples : (n, 3) array
        The cells inside the outline. An empty cell has the height NaN.
    graph : PlanGraph
        The plan.
    """

    solids: dict[str, tuple[Solid, Mesh]]
    samples: Floats
    graph: PlanGraph


@dataclass(frozen=True)
class BuildingPart(Extrusion):
    """The solids on one connected outline, with their status and the roof that was found there."""

    status: Status
    reason: str | None
    roof: RoofResult


@dataclass(frozen=True)
class BuildContext:
    """What all the parts of one building are built from.

    Attributes
    ----------
    observation : Observation
        The heights around the building.
    ground : LocalGround
        The floor and the terrain.
    lods : tuple of str
        The levels of detail to extrude.
    params : Params
        The parameters of the method.
    block_reason : str or None
        Why a flat prism is wanted in the place of a roof, if one is.
    method : str
        Either "raster" or "points".
    trace : StageTrace or None
        Where to record the results of the stages.
    given_height : float or None
        The height in metres that the user gave for an outline without usable heights.
    """

    observation: Observation
    ground: LocalGround
    lods: tuple[str, ...]
    params: Params
    block_reason: str | None = None
    method: str = "raster"
    trace: "StageTrace | None" = None
    given_height: float | None = None

    def around(self, outline: shapely.Polygon) -> "BuildContext":
        """Return the context with its observation cropped to one part of the outline."""
        cropped = self.observation.around(outline)
        return self if cropped is self.observation else replace(self, observation=cropped)

    def find_roof(self, outline: shapely.Polygon, params: Params) -> RoofResult:
        """Find the roof of one outline, in ever coarser cells as long as it is too complex."""
        try:
            if self.method == "raster":
                return find_roof(self.observation, outline, self.ground, params)
            # The point method needs scipy.spatial, which is slow to import.
            from dsmbuild.reconstruction.point_method import find_roof_in_points

            return find_roof_in_points(self.observation, outline, self.ground, params)
        except TooComplex as error:
            if self.observation.grid.cell > MAX_FALLBACK_CELL:
                raise
            coarser = replace(self, observation=self.observation.coarser(), method="raster")
            return replace(coarser.find_roof(outline, params), exceeded=str(error))


@dataclass
class StageTrace:
    """A record of how one building was made, which `explain` draws.

    Attributes
    ----------
    context : BuildContext or None
        What the building was built from.
    origin : (float, float)
        The origin of its local frame, in metres on the map.
    roofs : list of RoofResult
        Every roof that was found, also on outlines that were then cut or given up.
    parts : list of BuildingPart
        The finished parts.
    """

    context: BuildContext | None = None
    origin: Origin = (0.0, 0.0)
    roofs: list[RoofResult] = field(default_factory=list)
    parts: list[BuildingPart] = field(default_factory=list)
