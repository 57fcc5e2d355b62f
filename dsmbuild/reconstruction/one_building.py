"""From one footprint to one building. Nothing that goes wrong here stops a run."""

import logging
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.model import RESOLUTION, Footprint, Solid, Status
from dsmbuild.outline import MAX_CORNERS, MAX_FOOTPRINT_SPAN, MAX_VERTICES, clean_outline
from dsmbuild.reconstruction.attributes import (
    ALIGNMENT,
    measure_blocks,
    measure_building,
    source_attributes,
)
from dsmbuild.reconstruction.fallbacks import (
    GIVEN_HEIGHT,
    BuildContext,
    Extrusion,
    StageTrace,
    build_parts,
    flat_block,
)
from dsmbuild.reconstruction.given_values import GivenValues, with_floor
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.survey.around_outline import observe_with_ground
from dsmbuild.survey.observation import Origin, bounds_on_map, local_frame
from dsmbuild.survey.survey import Survey

UNCOVERED = (
    0.1,
    0.9,
)  # of an outline that lies beyond the heights: with more it is simplified, and skipped

_BEST_FIRST = list(Status)

log = logging.getLogger(__name__)


def reconstruct_building(
    footprint: Footprint,
    survey: Survey,
    neighbours: Neighbours,
    run_settings: RunSettings,
    trace: StageTrace | None = None,
    shift: Shift | None = None,
) -> Building:
    """Build one footprint, after moving it by a `shift` in metres if it was aligned."""
    skipped = skipped_building(footprint)
    try:
        outline, refusal = buildable_outline(footprint.geometry)
        if refusal:
            return replace(skipped, reason=refusal)
        if shift is not None:
            outline = list(shapely.transform(outline, lambda xy: xy + shift))
            neighbours = neighbours.shifted(shift)
            attributes = (
                source_attributes(footprint.attributes, ALIGNMENT)
                | {"warnings": ""}
                | dict(zip(ALIGNMENT, shift))
            )
            skipped = replace(skipped, attributes=attributes)
        skipped, block_if = replace(skipped, outline=outline), run_settings.block_if
        block = (
            f"a block was asked for by {block_if}"
            if block_if and _holds(block_if, footprint)
            else None
        )
        given = GivenValues.of(footprint, run_settings.floor_field, run_settings.height_field)
        return _build(skipped, survey, neighbours, run_settings, block, given, trace)
    except InputError:  # a file that turns out damaged is no fault of this building
        raise
    except Exception as error:
        log.debug("building %r failed", footprint.id, exc_info=True)
        return replace(
            skipped, reason=f"the reconstruction failed: {type(error).__name__}: {error}"
        )


def skipped_building(footprint: Footprint, reason: str | None = None) -> Building:
    return Building(
        footprint.id,
        Status.SKIPPED,
        reason,
        source_attributes(footprint.attributes) | {"warnings": ""},
    )


def buildable_outline(
    geometry: shapely.Geometry | None,
) -> tuple[list[shapely.Polygon], str | None]:
    """The clean parts of a footprint, or why it cannot be built."""
    if geometry is None:
        return [], "the footprint is no polygon with a position"
    if (span := math.dist((box := geometry.bounds)[:2], box[2:])) > MAX_FOOTPRINT_SPAN:
        return (
            [],
            f"the footprint is wider than the limit of {MAX_FOOTPRINT_SPAN:,.0f} m (it spans {span:,.0f} m)",
        )
    if (count := shapely.get_num_coordinates(geometry)) > MAX_VERTICES:
        return [], f"the footprint has more vertices than the limit of {MAX_VERTICES:,} ({count:,})"
    outline = clean_outline(geometry)
    if count > MAX_CORNERS and (count := shapely.get_num_coordinates(outline).sum()) > MAX_CORNERS:
        return [], f"the footprint has more corners than the limit of {MAX_CORNERS:,} ({count:,})"
    return outline, None if outline else "the footprint is no polygon with an area"


def _holds(condition: str, footprint: Footprint) -> bool:
    """FIELD=VALUE holds if the attribute has that value, and FIELD alone if it has any that is not a no."""
    name, is_equal, wanted = condition.partition("=")
    value = footprint.attributes.get(name)
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).lower()
    return value is not None and (
        text == wanted.lower() if is_equal else text not in ("", "0", "false", "no")
    )


def _build(
    building: Building,
    survey: Survey,
    neighbours: Neighbours,
    run_settings: RunSettings,
    block: str | None,
    given: GivenValues,
    trace: StageTrace | None,
) -> Building:
    lods, params = run_settings.lods, run_settings.params
    outlines, origin = local_frame(building.outline)
    whole = outlines[0] if len(outlines) == 1 else shapely.MultiPolygon(outlines)

    observation, ground = observe_with_ground(survey, whole, origin, params)
    if given.floor is not None:
        ground = with_floor(ground, given.floor, observation.surroundings, whole)
    attributes = building.attributes | ({"h_ground": ground.floor} if ground else {})

    def without_roof(reason: str) -> Building:
        skipped = replace(building, reason=reason, attributes=attributes)
        return (
            _as_block(skipped, ground, given.height, lods) if ground and given.height else skipped
        )

    if not len(observation.points.xyz):
        attributes |= {"roof_type": "no points", "nodata_fraction": 1.0}
        return without_roof("there are no heights inside the outline")
    if observation.uncovered > UNCOVERED[1]:
        attributes |= {"roof_type": "no points", "nodata_fraction": round(observation.uncovered, 3)}
        return without_roof("nearly all of the outline lies beyond the heights")
    if ground is None:
        return replace(
            building, reason="there is no ground around the outline, and no DTM gives it"
        )

    job, parts = (
        BuildContext(
            observation, ground, lods, params, block, run_settings.method, trace, given.height
        ),
        [],
    )
    for outline in outlines:
        parts += build_parts(outline, job, cut=params.ground.cut)
    edits = [
        edit.local(run_settings.units.xy, origin)
        for edit in run_settings.edits.buildings.get(building.id, ())
    ]
    if parts and (edits or run_settings.edits.entries or params.repair.dictionary):
        from dsmbuild.edit.replay import entries_for
        from dsmbuild.reconstruction.corrections import revised, with_plans

        stored = run_settings.edits.roofs.get(building.id)
        plans = stored.plans_on(whole, run_settings.units, origin) if stored else []
        entries = entries_for(building.id, run_settings.edits, params.repair.dictionary)
        if restored := with_plans(parts, job, plans):
            after = run_settings.edits.after.get(building.id)
            parts, done = (
                restored,
                ({"corrections": after} if after else {}) | {"edits": len(edits)},
            )
        else:
            parts, done = revised(parts, job, edits, entries)
        attributes |= done
    if trace:
        trace.job, trace.origin, trace.parts = job, origin, parts
    if not parts:
        attributes |= {"roof_type": "no planes"}
        if given.floor is not None and given.floor > observation.points.xyz[:, 2].max():
            return without_roof("the given floor lies above the heights")
        return without_roof("no building stands on the outline")

    worst = max(parts, key=lambda part: _BEST_FIRST.index(part.status))
    status, why = worst.status, worst.reason
    if status == Status.OK and observation.uncovered > UNCOVERED[0]:
        status, why = (
            Status.SIMPLIFIED,
            f"part of the outline lies beyond the heights ({observation.uncovered:.0%})",
        )
    solids = _solids_on_map(parts, origin, lods)
    attributes |= measure_building(
        parts, job, whole, neighbours.near(bounds_on_map(whole.bounds, origin)) - origin * 2
    )
    sensor = None if survey.is_cloud else observation.sensor
    return Building(building.id, status, why, attributes, building.outline, solids, sensor=sensor)


def _as_block(
    skipped: Building, ground: LocalGround, height: float, lods: tuple[str, ...]
) -> Building:
    """Return a building that would be skipped as a prism of a given height."""
    outlines, origin = local_frame(skipped.outline)
    floor = ground.floor
    warnings = "floor,hidden" if ground.is_doubtful else "hidden"
    blocks = [flat_block(outline, floor, floor + height, lods) for outline in outlines]
    return replace(
        skipped,
        status=Status.BLOCK,
        reason=f"{skipped.reason}, {GIVEN_HEIGHT}",
        attributes=skipped.attributes
        | measure_blocks(blocks, floor, lods)
        | {"warnings": warnings},
        solids=_solids_on_map(blocks, origin, lods),
    )


def _solids_on_map(
    parts: Sequence[Extrusion], origin: Origin, lods: tuple[str, ...]
) -> dict[str, list[Solid]]:
    shift = np.array([round(origin[0] / RESOLUTION), round(origin[1] / RESOLUTION), 0])
    local = {lod: [part.solids[lod][0] for part in parts] for lod in lods}
    return {
        lod: [Solid(each.vertices + shift, each.faces, each.surfaces) for each in local[lod]]
        for lod in lods
    }
