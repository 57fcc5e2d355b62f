"""What either method returns for one outline: a roof plan, and the results of its stages."""

from dataclasses import dataclass

from dsmbuild.filters.layers import ImageLayers
from dsmbuild.model import Floats, Grid, HeightField, RoofPlan
from dsmbuild.roof.arrangement import Arrangement
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments
from dsmbuild.roof.raster.regions import Regions
from dsmbuild.roof.shapes.search import Competition
from dsmbuild.solid.plangraph import PlanGraph


@dataclass(frozen=True, kw_only=True)
class RoofResult:
    """A roof plan, with the results of the stages that both methods have.

    Attributes
    ----------
    graph : PlanGraph
        The finished plan.
    rough : PlanGraph
        The plan before it was regularised.
    field : HeightField
        The cells inside the outline.
    vegetation_count, ground_count : int
        The number of those cells that show vegetation, and the number that show the ground.
    steps : (m, 4) array
        The regularised lines along which the height jumps.
    ridges : (k, 4) array
        The lines along which neighbouring planes meet.
    sides : (n, 4) array
        The sides of the outline.
    angles : array
        The building's box angles, in radians.
    pieces : Arrangement
        The outline, cut along the steps and ridges.
    exceeded : str or None
        The limit on complexity that made the method use coarser cells, if one did.
    """

    graph: PlanGraph
    rough: PlanGraph
    field: HeightField
    vegetation_count: int
    ground_count: int
    steps: Floats
    ridges: Floats
    sides: Floats
    angles: Floats
    pieces: Arrangement
    exceeded: str | None = None

    @property
    def plan(self) -> RoofPlan:
        """The finished plan, as faces with a plane each."""
        return self.graph.to_plan()


@dataclass(frozen=True, kw_only=True)
class RasterRoofResult(RoofResult):
    """A roof plan, with the results of the stages that only the raster method has.

    Attributes
    ----------
    grid : Grid
        The heights around the outline.
    layers : ImageLayers
        The smoothed heights and the jump edges.
    regions : Regions
        The plane of each cell.
    voters : EdgePoints
        The points that voted in the Hough transform.
    hough : LineSegments
        The step lines before they were rectified.
    grown : PlanGraph
        The plan of the grown planes, as the graph cut left it.
    competition : Competition or None
        How whole roofs compared with that plan, if any competed.
    is_noise : bool
        Whether the outline shows only noisy ground.
    """

    grid: Grid
    layers: ImageLayers
    regions: Regions
    voters: EdgePoints
    hough: LineSegments
    grown: PlanGraph
    competition: Competition | None
    is_noise: bool
