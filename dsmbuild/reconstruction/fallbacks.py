"""Build and validate the solids of one outline, with fallbacks to coarser roofs."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import Floats, HeightField, RoofPlan, Solid, Status
from dsmbuild.reconstruction.parts import BuildContext, BuildingPart, Extrusion
from dsmbuild.reconstruction.raster_method import RoofSite, find_roofs
from dsmbuild.reconstruction.roof_result import RasterRoofResult, RoofResult
from dsmbuild.roof.groundparts import cut_open_ground
from dsmbuild.roof.lod1 import flatten_roof
from dsmbuild.roof.regularise import regularise
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.extrude import extrude, extrude_graph
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.solid.triangulate import Mesh
from dsmbuild.solid.validate import triangulate_valid

#: After a roof has given no valid solid, it is found again with faces this many times as dear.
FALLBACK_PRICE_FACTORS = (4, 30)
#: With a smaller share of roof among its measured cells, an outline shows only trees or ground.
MIN_VISIBLE_ROOF_SHARE = 0.1
#: No building stands on an outline that shows no roof, and ground in this share of its cells.
VACANT_GROUND_SHARE = 0.3
#: A building that a tree hides gets a height within this range, in metres, like that of a shed.
HIDDEN_BUILDING_HEIGHTS = (2.0, 3.0)

GIVEN_HEIGHT_REASON = "so the height is that of --height-field"


class Attempt(NamedTuple):
    """A plan to try, with the status and the reason that the part gets if its solids are valid."""

    status: Status
    reason: str | None
    plan: PlanGraph


class OutlineRoof(NamedTuple):
    """The roof on one connected outline, with the context that was cropped to that outline."""

    outline: shapely.Polygon
    context: BuildContext
    roof: RoofResult


def find_outline_roof(outline: shapely.Polygon, context: BuildContext) -> OutlineRoof:
    """Find the roof on one connected outline of a building."""
    context = context.around(outline)
    return OutlineRoof(outline, context, context.find_roof(outline, context.params))


def find_outline_roofs(
    outlines: list[shapely.Polygon], contexts: list[BuildContext]
) -> list[OutlineRoof]:
    """Find the roofs on several outlines by the raster method, with no fallback for any."""
    contexts = [context.around(outline) for outline, context in zip(outlines, contexts)]
    sites = [
        RoofSite(context.observation, outline, context.ground, context.params)
        for outline, context in zip(outlines, contexts)
    ]
    return list(map(OutlineRoof, outlines, contexts, find_roofs(sites)))


def build_parts(found: OutlineRoof, *, cut: bool) -> list[BuildingPart]:
    """Build the solids under the roof on one connected outline.

    With `cut`, open ground is cut out of the outline, which may leave several parts. There is no
    part where no building stands.
    """
    outline, context, roof = found
    floor = context.ground.floor
    if context.trace:
        context.trace.roofs.append(roof)

    measured = int(np.count_nonzero(~np.isnan(roof.field.xyz[:, 2])))
    if not measured:
        return []
    if context.block_reason:
        block = Attempt(Status.BLOCK, context.block_reason, _measured_block(outline, roof, context))
        return [first_valid([block], roof, context)]
    if isinstance(roof, RasterRoofResult) and roof.is_noise:
        return []

    visible = _count_visible_cells(roof.field, floor)
    if visible < MIN_VISIBLE_ROOF_SHARE * measured:
        is_negligible = visible * roof.field.cell**2 < 2 * context.params.regions.min_area
        if is_negligible and roof.ground_count >= VACANT_GROUND_SHARE * measured:
            return []
        if roof.vegetation_count > roof.ground_count:
            if not context.observation.has_yards:
                # This is what remains of a cut outline, and so it is a tree in the yard.
                return []
            return [first_valid([_block_under_tree(outline, roof.field, context)], roof, context)]

    remains = cut_open_ground(roof.graph, floor) if cut else None
    if remains is None:
        return [first_valid(_ever_simpler_plans(roof, outline, context), roof, context)]
    without_yards = replace(context, observation=replace(context.observation, has_yards=False))
    parts = []
    for remainder in remains:
        parts += build_parts(find_outline_roof(remainder, without_yards), cut=False)
    return parts


def first_valid(
    attempts: Iterable[Attempt], roof: RoofResult, context: BuildContext
) -> BuildingPart:
    """Extrude the first plan that gives a valid solid at every LoD."""
    samples = roof.field.xyz
    first_failure = None
    for attempt in attempts:
        try:
            solids = _valid_solids(attempt.plan, samples, context)
        except GeometryError as error:
            first_failure = first_failure or error
            continue
        reason = attempt.reason
        if reason and first_failure:
            reason = f"{reason} ({first_failure})"
        return BuildingPart(
            solids=solids,
            samples=samples,
            graph=attempt.plan,
            status=attempt.status,
            reason=reason,
            roof=roof,
        )
    raise GeometryError(f"not even a block is valid ({first_failure})")


def flat_block(
    outline: shapely.Polygon, floor: float, top: float, lods: Iterable[str]
) -> Extrusion:
    """Extrude a prism between two elevations, for an outline without measured heights."""
    plan = _flat_plan(outline, top)
    solid = triangulate_valid(extrude_graph(plan, floor))
    return Extrusion(dict.fromkeys({*lods, "2.2"}, solid), np.zeros((0, 3)), plan)


def _count_visible_cells(field: HeightField, floor: float) -> int:
    """Count the cells that show a roof, and neither vegetation nor the ground."""
    is_high = field.xyz[:, 2] > floor + 2 * MIN_ROOF_HEIGHT
    return int(np.count_nonzero((field.weight > 0) & ~field.hidden & is_high))


def _ever_simpler_plans(
    roof: RoofResult, outline: shapely.Polygon, context: BuildContext
) -> Iterator[Attempt]:
    """Yield the plans to try, from the best to a block. Each is made only when it is needed."""
    status = Status.OK
    reason = None
    if roof.exceeded:
        status = Status.SIMPLIFIED
        reason = f"the roof is too complex, and is made from coarser cells ({roof.exceeded})"
    yield Attempt(status, reason, roof.graph)
    yield Attempt(status, reason, roof.rough)

    if isinstance(roof, RasterRoofResult) and roof.grown is not roof.rough:
        grown = regularise(roof.grown, roof.angles)
        yield Attempt(Status.SIMPLIFIED, "the best roof gave no valid solid", grown)
    for factor in FALLBACK_PRICE_FACTORS:
        coarser = context.find_roof(outline, context.params.coarser(factor))
        yield Attempt(Status.SIMPLIFIED, "the full roof gave no valid solid", coarser.graph)
    block = _measured_block(outline, roof, context)
    yield Attempt(Status.BLOCK, "no roof gave a valid solid", block)


def _block_under_tree(
    outline: shapely.Polygon, field: HeightField, context: BuildContext
) -> Attempt:
    """Guess a low block for a building whose roof is hidden by vegetation."""
    ground = context.ground
    if context.given_height:
        plan = _flat_plan(outline, ground.floor + context.given_height)
        return Attempt(Status.BLOCK, f"a tree hides the roof, {GIVEN_HEIGHT_REASON}", plan)

    terrain = ground.at(field.xyz[:, 0], field.xyz[:, 1])
    base = max(ground.floor, float(np.median(terrain)))
    heights = field.xyz[field.hidden, 2] - base
    lowest, highest = HIDDEN_BUILDING_HEIGHTS
    plausible = heights[(heights >= lowest) & (heights <= highest)]
    height = float(np.median(plausible)) if len(plausible) else (lowest + highest) / 2
    plan = _flat_plan(outline, base + height)
    return Attempt(Status.BLOCK, "a tree hides the roof, so the height is a cautious guess", plan)


def _measured_block(outline: shapely.Polygon, roof: RoofResult, context: BuildContext) -> PlanGraph:
    """Return a flat plan at the LoD1 percentile of the heights that rise above the ground."""
    floor = context.ground.floor
    heights = roof.field.guess
    heights = heights[heights > floor + 2 * MIN_ROOF_HEIGHT]
    if not len(heights):
        return _flat_plan(outline, floor + MIN_ROOF_HEIGHT)
    return _flat_plan(outline, float(np.percentile(heights, context.params.lod.percentile)))


def _flat_plan(outline: shapely.Polygon, elevation: float) -> PlanGraph:
    return PlanGraph.from_plan(RoofPlan.from_polygons([outline], [(0, 0, elevation)]))


def _valid_solids(
    plan: PlanGraph, samples: Floats, context: BuildContext
) -> dict[str, tuple[Solid, Mesh]]:
    """Extrude a plan at each LoD, and raise `GeometryError` unless all solids are valid."""
    lods = sorted({*context.lods, "2.2"})
    solids = {lod: _extrude_at(lod, plan, samples, context) for lod in lods}
    return {lod: triangulate_valid(solid) for lod, solid in solids.items()}


def _extrude_at(lod: str, plan: PlanGraph, samples: Floats, context: BuildContext) -> Solid:
    floor = context.ground.floor
    params = context.params.lod
    if lod == "2.2":
        return extrude_graph(plan, floor)
    if lod == "2.0":
        return _extrude_main_roof(plan, floor, params.small_part)
    min_step = params.min_step if lod == "1.3" else math.inf
    flat = flatten_roof(plan.to_plan(), samples[:, :2], step=min_step, percentile=params.percentile)
    return extrude(flat, floor)


def _extrude_main_roof(plan: PlanGraph, floor: float, max_area: float) -> Solid:
    """Extrude the roof without its small parts, or the whole roof if that gives no valid solid."""
    # This needs scipy.cluster, which is slow to import.
    from dsmbuild.roof.main_roof import main_roof

    try:
        main = main_roof(plan, floor, max_area=max_area)
        solid, _ = triangulate_valid(extrude_graph(main, floor))
    except GeometryError:
        return extrude_graph(plan, floor)
    return solid
