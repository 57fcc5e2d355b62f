"""Turn one footprint into one building. Nothing that goes wrong here stops a run."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.model import RESOLUTION, Footprint, Solid, Status
from dsmbuild.outline import (
    MAX_FOOTPRINT_CORNERS,
    MAX_FOOTPRINT_SPAN,
    MAX_FOOTPRINT_VERTICES,
    clean_outline,
)
from dsmbuild.reconstruction.attributes import (
    ALIGNMENT_ATTRIBUTES,
    measure_blocks,
    measure_building,
    source_attributes,
)
from dsmbuild.reconstruction.fallbacks import GIVEN_HEIGHT_REASON, build_parts, flat_block
from dsmbuild.reconstruction.given_values import GivenValues, with_floor
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.parts import BuildContext, BuildingPart, Extrusion, StageTrace
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.measurements import Origin, bounds_on_map, local_frame
from dsmbuild.survey.observation import Observation
from dsmbuild.survey.survey import Survey

#: With more than this share of its outline beyond the heights, a building counts as simplified.
SIMPLIFIED_UNCOVERED_SHARE = 0.1
#: With more than this share beyond the heights, it is skipped.
SKIPPED_UNCOVERED_SHARE = 0.9

log = logging.getLogger(__name__)


def reconstruct_building(
    footprint: Footprint,
    survey: Survey,
    neighbours: Neighbours,
    settings: RunSettings,
    trace: StageTrace | None = None,
    shift: Shift | None = None,
) -> Building:
    """Reconstruct one building, or return it as skipped with the reason.

    Parameters
    ----------
    footprint : Footprint
        The outline and its attributes, in metres.
    survey : Survey
        The heights around the outline.
    neighbours : Neighbours
        The outlines beside it, which tell where it has party walls.
    settings : RunSettings
        The options and parameters of the run.
    trace : StageTrace, optional
        Where to record the results of the stages.
    shift : (float, float), optional
        The metres by which alignment moves the footprint.
    """
    building = skipped_building(footprint)
    try:
        outline, refusal = buildable_outline(footprint.geometry)
        if refusal:
            return replace(building, reason=refusal)
        if shift is not None:
            outline = list(shapely.transform(outline, lambda xy: xy + shift))
            neighbours = neighbours.shifted(shift)
            building = replace(building, attributes=_aligned_attributes(footprint, shift))
        building = replace(building, outline=outline)
        given = GivenValues.of(footprint, settings)
        return _add_solids(building, given, survey, neighbours, settings, trace)
    except InputError:
        # A file that turns out to be damaged is no fault of this building.
        raise
    except Exception as error:
        log.debug("building %r failed", footprint.id, exc_info=True)
        reason = f"the reconstruction failed: {type(error).__name__}: {error}"
        return replace(building, reason=reason)


def skipped_building(footprint: Footprint, reason: str | None = None) -> Building:
    """Return a building that has only the id and the attributes of its footprint."""
    attributes = source_attributes(footprint.attributes) | {"warnings": ""}
    return Building(footprint.id, Status.SKIPPED, reason, attributes)


def buildable_outline(
    geometry: shapely.Geometry | None,
) -> tuple[list[shapely.Polygon], str | None]:
    """Return the clean parts of a footprint, or no parts and the reason why it cannot be built."""
    if geometry is None:
        return [], "the footprint is no polygon with a position"
    span = math.dist(geometry.bounds[:2], geometry.bounds[2:])
    if span > MAX_FOOTPRINT_SPAN:
        limit = MAX_FOOTPRINT_SPAN
        return (
            [],
            f"the footprint is wider than the limit of {limit:,.0f} m (it spans {span:,.0f} m)",
        )
    count = shapely.get_num_coordinates(geometry)
    if count > MAX_FOOTPRINT_VERTICES:
        limit = MAX_FOOTPRINT_VERTICES
        return [], f"the footprint has more vertices than the limit of {limit:,} ({count:,})"

    outline = clean_outline(geometry)
    if count > MAX_FOOTPRINT_CORNERS:
        count = shapely.get_num_coordinates(outline).sum()
    if count > MAX_FOOTPRINT_CORNERS:
        limit = MAX_FOOTPRINT_CORNERS
        return [], f"the footprint has more corners than the limit of {limit:,} ({count:,})"
    if not outline:
        return [], "the footprint is no polygon with an area"
    return outline, None


def _aligned_attributes(footprint: Footprint, shift: Shift) -> dict[str, Any]:
    attributes = source_attributes(footprint.attributes, ALIGNMENT_ATTRIBUTES)
    return attributes | {"warnings": ""} | dict(zip(ALIGNMENT_ATTRIBUTES, shift))


def _add_solids(
    building: Building,
    given: GivenValues,
    survey: Survey,
    neighbours: Neighbours,
    settings: RunSettings,
    trace: StageTrace | None,
) -> Building:
    """Observe the heights on a building's outline, and build and measure its parts."""
    outlines, origin = local_frame(building.outline)
    whole = outlines[0] if len(outlines) == 1 else shapely.MultiPolygon(outlines)

    observation, ground = observe_with_ground(survey, whole, origin, settings.params)
    if given.floor is not None:
        ground = with_floor(ground, given.floor, observation.surroundings, whole)
    if ground:
        building = _with_attributes(building, {"h_ground": ground.floor})
    if unobserved := _without_heights(building, observation):
        return _block_of_given_height(unobserved, ground, given, settings)
    if ground is None:
        return replace(
            building, reason="there is no ground around the outline, and no DTM gives it"
        )

    context = BuildContext(
        observation=observation,
        ground=ground,
        lods=settings.lods,
        params=settings.params,
        block_reason=given.block_reason,
        method=settings.method,
        trace=trace,
        given_height=given.height,
    )
    parts = []
    for outline in outlines:
        parts += build_parts(outline, context, cut=settings.params.ground.cut)
    if parts and settings.has_corrections_for(building.id):
        # Editing needs scipy.spatial, which is slow to import.
        from dsmbuild.reconstruction.corrections import correct_parts

        parts, changes = correct_parts(building.id, parts, whole, origin, context, settings)
        building = _with_attributes(building, changes)
    if trace:
        trace.context = context
        trace.origin = origin
        trace.parts = parts
    if not parts:
        vacant = _without_roof(building, observation, given)
        return _block_of_given_height(vacant, ground, given, settings)

    status, reason = _overall_status(parts, observation)
    neighbour_sides = neighbours.near(bounds_on_map(whole.bounds, origin)) - np.tile(origin, 2)
    return replace(
        _with_attributes(building, measure_building(parts, context, whole, neighbour_sides)),
        status=status,
        reason=reason,
        solids=_solids_on_map(parts, origin, settings.lods),
        sensor=None if survey.is_cloud else observation.sensor,
    )


def _with_attributes(building: Building, attributes: dict[str, Any]) -> Building:
    return replace(building, attributes=building.attributes | attributes)


def _without_heights(building: Building, observation: Observation) -> Building | None:
    """Return the building as skipped if its outline has next to no heights, and else None."""
    if not len(observation.points.xyz):
        reason = "there are no heights inside the outline"
        fraction = 1.0
    elif observation.uncovered > SKIPPED_UNCOVERED_SHARE:
        reason = "nearly all of the outline lies beyond the heights"
        fraction = round(observation.uncovered, 3)
    else:
        return None
    building = _with_attributes(building, {"roof_type": "no points", "nodata_fraction": fraction})
    return replace(building, reason=reason)


def _without_roof(building: Building, observation: Observation, given: GivenValues) -> Building:
    """Return the building as skipped because its heights show no roof."""
    reason = "no building stands on the outline"
    if given.floor is not None and given.floor > observation.points.xyz[:, 2].max():
        reason = "the given floor lies above the heights"
    return replace(_with_attributes(building, {"roof_type": "no planes"}), reason=reason)


def _block_of_given_height(
    skipped: Building, ground: LocalGround | None, given: GivenValues, settings: RunSettings
) -> Building:
    """Turn a skipped building into a prism, if its floor is known and the user gave its height."""
    if not ground or not given.height:
        return skipped
    outlines, origin = local_frame(skipped.outline)
    top = ground.floor + given.height
    blocks = [flat_block(outline, ground.floor, top, settings.lods) for outline in outlines]
    attributes = measure_blocks(blocks, ground.floor, settings.lods)
    attributes["warnings"] = "floor,hidden" if ground.is_doubtful else "hidden"
    return replace(
        _with_attributes(skipped, attributes),
        status=Status.BLOCK,
        reason=f"{skipped.reason}, {GIVEN_HEIGHT_REASON}",
        solids=_solids_on_map(blocks, origin, settings.lods),
    )


def _overall_status(
    parts: list[BuildingPart], observation: Observation
) -> tuple[Status, str | None]:
    """Return the status and the reason of a building, which are those of its worst part."""
    best_first = list(Status)
    worst = max(parts, key=lambda part: best_first.index(part.status))
    if worst.status == Status.OK and observation.uncovered > SIMPLIFIED_UNCOVERED_SHARE:
        reason = f"part of the outline lies beyond the heights ({observation.uncovered:.0%})"
        return Status.SIMPLIFIED, reason
    return worst.status, worst.reason


def _solids_on_map(
    parts: Sequence[Extrusion], origin: Origin, lods: tuple[str, ...]
) -> dict[str, list[Solid]]:
    """Move the solids of some parts from the building's local frame onto the map."""
    offset = np.array([round(origin[0] / RESOLUTION), round(origin[1] / RESOLUTION), 0])
    solids: dict[str, list[Solid]] = {lod: [] for lod in lods}
    for part in parts:
        for lod in lods:
            local, _ = part.solids[lod]
            solids[lod].append(Solid(local.vertices + offset, local.faces, local.surfaces))
    return solids
