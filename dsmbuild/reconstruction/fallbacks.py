"""The checked solids of one connected outline, and the net under them."""

import contextlib
import dataclasses
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, HeightField, RoofPlan, Solid, Status
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import RasterRoofResult, RoofResult, find_roof
from dsmbuild.roof.groundparts import cut_open_ground
from dsmbuild.roof.limits import TooComplex
from dsmbuild.roof.lod1 import LOD1_PERCENTILE, LOD13_MIN_STEP, flatten_roof
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.regularise import regularise
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.extrude import extrude, extrude_graph
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.triangulate import Mesh
from dsmbuild.solid.validate import triangulate_valid
from dsmbuild.survey.observation import Observation, Origin

COARSER = (4, 30)  # times the price of a face, in the attempts after a failure
COARSEST_CELL = 10.0  # m: a roof that is too complex in such cells is given up
LEAST_VISIBLE = (
    0.1  # of the measured cells: with less roof than this, the outline shows only trees or ground
)
BARE = 0.3  # of the measured cells: with no roof and this much ground, no building stands there
HIDDEN_HEIGHT = (
    2.0,
    3.0,
)  # m above the ground: the least and the most for a building that a tree hides

GIVEN_HEIGHT = "so the height is that of --height-field"

Attempt = tuple[Status, str | None, PlanGraph]


@dataclass(frozen=True)
class Extrusion:
    """The solids of one plan."""

    solids: dict[str, tuple[Solid, Mesh]]  # by LoD; 2.2 is always there
    samples: Floats  # (n, 3) the cells inside the outline, z NaN where empty
    graph: PlanGraph  # that was extruded


@dataclass(frozen=True)
class BuildingPart(Extrusion):
    """An extrusion, with the roof that was found for it."""

    status: Status
    reason: str | None
    roof: RoofResult


@dataclass(frozen=True)
class BuildContext:
    """What all the parts of one building share."""

    observation: Observation
    ground: LocalGround
    lods: tuple[str, ...]
    params: Params
    block: str | None = None  # why a flat prism is wanted, if one is
    method: str = "raster"
    trace: "StageTrace | None" = None
    height: float | None = None  # m: that the user gave, for an outline without usable heights

    def find_roof(self, outline: shapely.Polygon, params: Params) -> RoofResult:
        try:
            if self.method == "raster":
                return find_roof(self.observation, outline, self.ground, params)
            from dsmbuild.reconstruction import point_method  # scipy.spatial is slow to import

            return point_method.find_roof_in_points(self.observation, outline, self.ground, params)
        except TooComplex as error:
            if self.observation.grid.cell > COARSEST_CELL:
                raise
            coarser = replace(self, observation=self.observation.coarser(), method="raster")
            return replace((coarser.find_roof(outline, params)), exceeded=str(error))


@dataclass
class StageTrace:
    """Is given what one building was made from, for those who want to see it."""

    job: BuildContext | None = None
    origin: Origin = (0.0, 0.0)
    roofs: list[RoofResult] = dataclasses.field(
        default_factory=list
    )  # also of outlines that were then cut or given up
    parts: list[BuildingPart] = dataclasses.field(default_factory=list)


def build_parts(outline: shapely.Polygon, job: BuildContext, *, cut: bool) -> list[BuildingPart]:
    """The solids on one outline. Cutting out open ground may leave several, or none."""
    job = replace(job, observation=job.observation.around(outline))
    roof = job.find_roof(outline, job.params)
    if job.trace:
        job.trace.roofs.append(roof)
    field, floor = roof.field, job.ground.floor
    hidden, low = roof.crown, roof.low
    measured = np.count_nonzero(~np.isnan(field.xyz[:, 2]))
    visible = np.count_nonzero(
        (field.weight > 0) & ~field.hidden & (field.xyz[:, 2] > floor + 2 * MIN_ROOF_HEIGHT)
    )
    if not measured or (isinstance(roof, RasterRoofResult) and roof.is_noise and not job.block):
        return []
    if visible < LEAST_VISIBLE * measured and not job.block:
        if low >= BARE * measured and visible * field.cell**2 < 2 * job.params.regions.min_area:
            return []
        if (
            hidden > low and not job.observation.has_yards
        ):  # what remains of a cut outline is then a tree in the yard
            return []
        if hidden > low:
            return [(first_valid([_under_tree(outline, field, job)], roof, job))]
    if job.block:
        return [(first_valid([(Status.BLOCK, job.block, _block(outline, roof, floor))], roof, job))]
    if cut and (remains := cut_open_ground(roof.graph, floor)) is not None:
        whole = replace(job, observation=replace(job.observation, has_yards=False))
        return [part for smaller in remains for part in (build_parts(smaller, whole, cut=False))]
    return [(first_valid(_attempts(roof, outline, job), roof, job))]


def _attempts(roof: RoofResult, outline: shapely.Polygon, job: BuildContext) -> Iterator[Attempt]:
    status, reason = Status.OK, None
    if roof.exceeded:
        status, reason = (
            Status.SIMPLIFIED,
            f"the roof is too complex, and is made from coarser cells ({roof.exceeded})",
        )
    yield status, reason, roof.graph
    yield status, reason, roof.rough
    if isinstance(roof, RasterRoofResult) and roof.grown is not roof.rough:
        yield (
            Status.SIMPLIFIED,
            "the best roof gave no valid solid",
            regularise(roof.grown, roof.angles),
        )
    for factor in COARSER:
        coarser = job.find_roof(outline, job.params.coarser(factor))
        yield Status.SIMPLIFIED, "the full roof gave no valid solid", coarser.graph
    yield Status.BLOCK, "no roof gave a valid solid", _block(outline, roof, job.ground.floor)


def _under_tree(outline: shapely.Polygon, field: HeightField, job: BuildContext) -> Attempt:
    ground = job.ground
    if job.height:
        return (
            Status.BLOCK,
            f"a tree hides the roof, {GIVEN_HEIGHT}",
            _prism(outline, ground.floor + job.height),
        )
    level = max(ground.floor, float(np.median(ground.at(field.xyz[:, 0], field.xyz[:, 1]))))
    heights = field.xyz[field.hidden, 2] - level
    plausible = heights[(heights >= HIDDEN_HEIGHT[0]) & (heights <= HIDDEN_HEIGHT[1])]
    height = float(np.median(plausible) if len(plausible) else np.mean(HIDDEN_HEIGHT))
    return (
        Status.BLOCK,
        "a tree hides the roof, so the height is a cautious guess",
        _prism(outline, level + height),
    )


def _block(outline: shapely.Polygon, roof: RoofResult, floor: float) -> PlanGraph:
    heights = (guess := roof.field.guess)[guess > floor + 2 * MIN_ROOF_HEIGHT]
    return _prism(
        outline,
        float(np.percentile(heights, LOD1_PERCENTILE)) if len(heights) else floor + MIN_ROOF_HEIGHT,
    )


def _prism(outline: shapely.Polygon, height: float) -> PlanGraph:
    return PlanGraph.from_plan(RoofPlan.from_polygons([outline], [(0, 0, height)]))


def flat_block(
    outline: shapely.Polygon, floor: float, top: float, lods: Iterable[str]
) -> Extrusion:
    """Return a prism that no heights were measured for."""
    graph = _prism(outline, top)
    solid = triangulate_valid(extrude_graph(graph, floor))
    return Extrusion(dict.fromkeys({*lods, "2.2"}, solid), np.zeros((0, 3)), graph)


def first_valid(attempts: Iterable[Attempt], roof: RoofResult, job: BuildContext) -> BuildingPart:
    """The solids of the first plan that gives valid ones at every LoD."""
    failure, samples = None, roof.field.xyz
    for status, reason, graph in attempts:
        try:
            extruded = {
                lod: _solid_at(lod, graph, samples, job.ground.floor)
                for lod in sorted({*job.lods, "2.2"})
            }
            solids = {lod: triangulate_valid(solid) for lod, solid in extruded.items()}
        except GeometryError as error:
            failure = failure or error
        else:
            return BuildingPart(
                solids,
                samples,
                graph,
                status,
                f"{reason} ({failure})" if reason and failure else reason,
                roof,
            )
    raise GeometryError(f"not even a block is valid ({failure})")


def _solid_at(lod: str, graph: PlanGraph, samples: Floats, floor: float) -> Solid:
    if lod == "2.2":
        return extrude_graph(graph, floor)
    if lod == "2.0":
        from dsmbuild.roof.main_roof import main_roof  # scipy.cluster is slow to import

        with contextlib.suppress(GeometryError):
            return triangulate_valid(extrude_graph(main_roof(graph, floor), floor))[0]
        return extrude_graph(graph, floor)
    return extrude(
        flatten_roof(
            graph.to_plan(), samples[:, :2], step=LOD13_MIN_STEP if lod == "1.3" else math.inf
        ),
        floor,
    )
