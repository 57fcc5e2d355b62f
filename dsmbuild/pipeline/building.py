"""From one footprint to one building. Nothing that goes wrong here stops a run."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import shapely

from dsmbuild.errors import InputError
from dsmbuild.model import RESOLUTION, Building, Footprint, Solid, Status
from dsmbuild.params import Params
from dsmbuild.pipeline.attributes import carried_over, measure
from dsmbuild.pipeline.part import Job, build_parts
from dsmbuild.pipeline.survey import MAX_SPAN, Survey, find_ground, local_frame, observe
from dsmbuild.roof.outline import clean_outline

ABREAST = 12  # buildings
_BEST_FIRST = list(Status)

log = logging.getLogger(__name__)


def build(
    footprints: list[Footprint], survey: Survey, lods: tuple[str, ...], params: Params, block_if: str | None = None
) -> list[Building]:
    """A few buildings take each step together, since its code is then still in the processor's cache."""
    buildings: list[Building] = []
    for start in range(0, len(footprints), ABREAST):
        each = [_guarded(one, survey, lods, params, block_if) for one in footprints[start : start + ABREAST]]
        steps = list(zip_longest(*each))
        buildings += [next(filter(None, reversed(stages))) for stages in zip(*steps)]
    return buildings


def _guarded(
    footprint: Footprint, survey: Survey, lods: tuple[str, ...], params: Params, block_if: str | None
) -> Iterator[Building]:
    building = unbuilt(footprint)
    try:
        for draft in _steps(building, footprint, survey, lods, params, block_if):
            yield (building := draft)
    except InputError:  # a file that turns out damaged is no fault of this building
        raise
    except Exception as error:
        log.debug("building %r failed", footprint.id, exc_info=True)
        yield replace(building, reason=f"the reconstruction failed: {type(error).__name__}: {error}")


def unbuilt(footprint: Footprint, reason: str | None = None) -> Building:
    return Building(footprint.id, Status.SKIPPED, reason, carried_over(footprint.attributes))


def _holds(condition: str, footprint: Footprint) -> bool:
    """FIELD=VALUE holds if the attribute has that value, and FIELD alone if it has any that is not a no."""
    name, is_equal, wanted = condition.partition("=")
    value = footprint.attributes.get(name)
    text = str(int(value) if isinstance(value, float) and value.is_integer() else value).lower()
    return value is not None and (text == wanted.lower() if is_equal else text not in ("", "0", "false", "no"))


def _steps(
    building: Building,
    footprint: Footprint,
    survey: Survey,
    lods: tuple[str, ...],
    params: Params,
    block_if: str | None,
) -> Iterator[Building]:
    """The building as it stands after each step. It is skipped until the last."""
    outline = [] if footprint.geometry is None else clean_outline(footprint.geometry)
    if not outline:
        yield replace(building, reason="the footprint is no polygon with an area")
        return
    building, (outlines, origin) = replace(building, outline=outline), local_frame(outline)
    whole = outlines[0] if len(outlines) == 1 else shapely.MultiPolygon(outlines)
    if (span := math.dist((box := whole.bounds)[:2], box[2:])) > MAX_SPAN:
        yield replace(building, reason=f"the footprint spans {span:.0f} m, and the limit is {MAX_SPAN:.0f} m")
        return
    yield building

    seen = observe(survey.heights, whole, origin)
    yield building

    if ground := find_ground(survey, whole, origin, params.ground):
        building.attributes["h_ground"] = ground.floor
    if ground is None or not len(seen.points.xyz):
        building.attributes.update(roof_type="no points", nodata_fraction=1.0)
        yield replace(building, reason="there are no heights inside the outline")
        return
    yield building

    block = f"a block was asked for by {block_if}" if block_if and _holds(block_if, footprint) else None
    job = Job(seen, ground, lods, params, block)
    parts = [part for each in outlines for part in build_parts(each, job, cut=params.ground.cut)]
    if not parts:
        building.attributes["roof_type"] = "no planes"
        yield replace(building, reason="no building stands on the outline")
        return
    yield building

    worst = max(parts, key=lambda part: _BEST_FIRST.index(part.status))
    shift = np.array([round(origin[0] / RESOLUTION), round(origin[1] / RESOLUTION), 0])
    local = {lod: [part.solids[lod][0] for part in parts] for lod in lods}
    solids = {lod: [Solid(each.vertices + shift, each.faces, each.surfaces) for each in local[lod]] for lod in lods}
    attributes = building.attributes | measure(parts, seen.points, lods)
    yield Building(building.id, worst.status, worst.reason, attributes, outline, solids)
