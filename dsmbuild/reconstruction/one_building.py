"""Turn one footprint into one building. Nothing that goes wrong here stops a run.

A `BuildingDraft` takes the steps in `finish_drafts`, and each reads what the earlier ones left in
it. Several drafts can take each step together, and do not affect each other.
"""

import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import islice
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
from dsmbuild.reconstruction.doubts import find_warnings
from dsmbuild.reconstruction.fallbacks import (
    GIVEN_HEIGHT_REASON,
    build_parts,
    find_outline_roof,
    find_outline_roofs,
    flat_block,
)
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
    draft = BuildingDraft(footprint, survey, neighbours, settings, trace, shift)
    (building,) = finish_drafts([draft])
    return building


def finish_drafts(drafts: list["BuildingDraft"]) -> list[Building]:
    """Take some drafts through all steps, and return their buildings.

    All drafts take one step before any takes the next. The code of a step then stays in the
    processor's caches, which saves much of its time on a small building.
    """

    def all_take(step: Callable[[BuildingDraft], None]) -> None:
        for draft in drafts:
            draft.take(step)

    all_take(BuildingDraft.prepare_outline)
    all_take(BuildingDraft.observe)
    if not BuildingDraft.find_roofs_together(drafts):
        all_take(BuildingDraft.find_roofs)
    all_take(BuildingDraft.build_solids)
    all_take(BuildingDraft.measure)
    all_take(BuildingDraft.warn)
    all_take(BuildingDraft.place_on_map)
    return [draft.building for draft in drafts]


class BuildingDraft:
    """A building while it is being made. The parameters are those of `reconstruct_building`.

    Attributes
    ----------
    building : Building
        The result. It counts as skipped until a step gives it solids.
    """

    def __init__(
        self,
        footprint: Footprint,
        survey: Survey,
        neighbours: Neighbours,
        settings: RunSettings,
        trace: StageTrace | None = None,
        shift: Shift | None = None,
    ) -> None:
        self.building = skipped_building(footprint)
        self._footprint = footprint
        self._survey = survey
        self._neighbours = neighbours
        self._settings = settings
        self._trace = trace
        self._shift = shift
        self._measured: dict[str, Any] = {}
        self._is_finished = False

    def take(self, step: Callable[["BuildingDraft"], None]) -> None:
        """Take a step, unless an earlier one has finished the building. A failure skips it."""
        if self._is_finished:
            return
        try:
            step(self)
        except InputError:
            # A file that turns out to be damaged is no fault of this building.
            raise
        except Exception as error:
            log.debug("building %r failed", self.building.id, exc_info=True)
            self._measured = {}
            self._finish(reason=f"the reconstruction failed: {type(error).__name__}: {error}")

    def prepare_outline(self) -> None:
        """Clean and align the footprint, and move it into a local frame."""
        outline, refusal = buildable_outline(self._footprint.geometry)
        if refusal:
            self._finish(reason=refusal)
            return
        attributes = self.building.attributes
        if (shift := self._shift) is not None:
            outline = list(shapely.transform(outline, lambda xy: xy + shift))
            self._neighbours = self._neighbours.shifted(shift)
            attributes = _aligned_attributes(self._footprint, shift)
        self.building = replace(self.building, attributes=attributes, outline=outline)
        self._given = GivenValues.of(self._footprint, self._settings)
        self._outlines, self._origin = local_frame(outline)
        self._whole = (
            self._outlines[0] if len(outline) == 1 else shapely.MultiPolygon(self._outlines)
        )

    def observe(self) -> None:
        """Cut the heights and the ground around the outline from the survey."""
        settings = self._settings
        given = self._given
        observation, ground = observe_with_ground(
            self._survey, self._whole, self._origin, settings.params
        )
        if given.floor is not None:
            ground = with_floor(ground, given.floor, observation.surroundings, self._whole)
        if ground:
            self._measured["h_ground"] = ground.floor

        if not len(observation.points.xyz):
            self._measured |= {"roof_type": "no points", "nodata_fraction": 1.0}
            self._finish_without_roof("there are no heights inside the outline", ground)
        elif observation.uncovered > SKIPPED_UNCOVERED_SHARE:
            fraction = round(observation.uncovered, 3)
            self._measured |= {"roof_type": "no points", "nodata_fraction": fraction}
            self._finish_without_roof("nearly all of the outline lies beyond the heights", ground)
        elif ground is None:
            self._finish(reason="there is no ground around the outline, and no DTM gives it")
        else:
            self._context = BuildContext(
                observation=observation,
                ground=ground,
                lods=settings.lods,
                params=settings.params,
                block_reason=given.block_reason,
                method=settings.method,
                trace=self._trace,
                given_height=given.height,
            )

    def find_roofs(self) -> None:
        """Find the roof plan on each connected part of the outline."""
        self._roofs = [find_outline_roof(outline, self._context) for outline in self._outlines]

    @staticmethod
    def find_roofs_together(drafts: list["BuildingDraft"]) -> bool:
        """Try to take the step `find_roofs` for all drafts at once, and return whether it was."""
        drafts = [draft for draft in drafts if not draft._is_finished]
        if len(drafts) < 2 or drafts[0]._settings.method != "raster":
            return False
        outlines = [outline for draft in drafts for outline in draft._outlines]
        contexts = [draft._context for draft in drafts for _ in draft._outlines]
        try:
            roofs = iter(find_outline_roofs(outlines, contexts))
        except Exception:
            # One roof has failed or is too complex. Alone, it harms no other and can fall back.
            log.debug("finding %d roofs again, one by one", len(outlines), exc_info=True)
            return False
        for draft in drafts:
            draft._roofs = list(islice(roofs, len(draft._outlines)))
        return True

    def build_solids(self) -> None:
        """Extrude and validate the roof plans, and apply the user's corrections."""
        settings = self._settings
        context = self._context
        parts = []
        for found in self._roofs:
            parts += build_parts(found, cut=settings.params.ground.cut)
        if parts and settings.has_corrections_for(self.building.id):
            # Editing needs scipy.spatial, which is slow to import.
            from dsmbuild.reconstruction.corrections import correct_parts

            parts, changes = correct_parts(
                self.building.id, parts, self._whole, self._origin, context, settings
            )
            self._measured |= changes
        if self._trace:
            self._trace.context = context
            self._trace.origin = self._origin
            self._trace.parts = parts
        self._parts = parts
        if not parts:
            self._measured["roof_type"] = "no planes"
            reason = _reason_for_no_roof(context.observation, self._given)
            self._finish_without_roof(reason, context.ground)

    def measure(self) -> None:
        """Measure the solids, and compare them with the heights."""
        sides = self._neighbours.near(bounds_on_map(self._whole.bounds, self._origin))
        local_sides = sides - (*self._origin, *self._origin)
        self._measures = measure_building(self._parts, self._context, self._whole, local_sides)
        self._measured |= self._measures.attributes

    def warn(self) -> None:
        """Find the reasons to doubt the building."""
        _, triangles, residuals = self._measures
        floor_area = self._measured["area_ground"]
        self._measured["warnings"] = find_warnings(
            self._parts, self._context, self._whole, triangles, residuals, floor_area
        )

    def place_on_map(self) -> None:
        """Finish the building with its status, and with its solids in the map's coordinates."""
        observation = self._context.observation
        status, reason = _overall_status(self._parts, observation)
        self._finish(
            status=status,
            reason=reason,
            solids=_solids_on_map(self._parts, self._origin, self._settings.lods),
            sensor=None if self._survey.is_cloud else observation.sensor,
        )

    def _finish_without_roof(self, reason: str, ground: LocalGround | None) -> None:
        """Skip the building, or make it a prism if its floor is known and its height is given."""
        if not ground or not self._given.height:
            self._finish(reason=reason)
            return
        lods = self._settings.lods
        top = ground.floor + self._given.height
        blocks = [flat_block(outline, ground.floor, top, lods) for outline in self._outlines]
        self._measured |= measure_blocks(blocks, ground.floor, lods)
        self._measured["warnings"] = "floor,hidden" if ground.is_doubtful else "hidden"
        self._finish(
            status=Status.BLOCK,
            reason=f"{reason}, {GIVEN_HEIGHT_REASON}",
            solids=_solids_on_map(blocks, self._origin, lods),
        )

    def _finish(self, **fields: Any) -> None:
        """Give the building these fields and all that was measured, and take no more steps."""
        attributes = self.building.attributes | self._measured
        self.building = replace(self.building, attributes=attributes, **fields)
        self._is_finished = True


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
    bounds = geometry.bounds
    span = math.dist(bounds[:2], bounds[2:])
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


def _reason_for_no_roof(observation: Observation, given: GivenValues) -> str:
    if given.floor is not None and given.floor > observation.points.xyz[:, 2].max():
        return "the given floor lies above the heights"
    return "no building stands on the outline"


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
