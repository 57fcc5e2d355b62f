"""Apply a user's stored edits and the error dictionary to the parts of one building."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import shapely

from dsmbuild.edit.dictionary import apply_dictionary
from dsmbuild.edit.notation import DictionaryEntry, Edit
from dsmbuild.edit.replay import editable_roof, entries_for, nearest_part, replay_edit
from dsmbuild.errors import GeometryError
from dsmbuild.model import Status
from dsmbuild.reconstruction.fallbacks import Attempt, first_valid
from dsmbuild.reconstruction.parts import BuildContext, BuildingPart
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.redraw import plan_outline
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.measurements import Origin


class _CorrectedPart(NamedTuple):
    part: BuildingPart
    entry_names: list[str]
    edit_count: int


def correct_parts(
    building_id: str,
    parts: list[BuildingPart],
    outline: shapely.Geometry,
    origin: Origin,
    context: BuildContext,
    settings: RunSettings,
) -> tuple[list[BuildingPart], dict[str, Any]]:
    """Return the corrected parts, and the attributes that say what was done to them.

    A roof that the edit file stores whole is restored. Otherwise the dictionary is applied, and
    then the edits are replayed. The `outline` is in metres from the `origin`.
    """
    edit_file = settings.edits
    stored_edits = edit_file.buildings.get(building_id, ())
    edits = [edit.local(settings.units.xy, origin) for edit in stored_edits]

    stored_roof = edit_file.roofs.get(building_id)
    plans = stored_roof.plans_on(outline, settings.units, origin) if stored_roof else []
    if restored := _restore_parts(parts, plans, context):
        return restored, _change_attributes(edit_file.after.get(building_id), len(edits))

    entries = entries_for(building_id, edit_file, settings.params.repair.dictionary)
    outlines = [plan_outline(part.graph) for part in parts]
    results = []
    for number, part in enumerate(parts):
        part_edits = [edit for edit in edits if nearest_part(outlines, edit) == number]
        results.append(_correct_part(part, part_edits, entries, context))
    corrections = ", ".join(name for result in results for name in result.entry_names)
    edit_count = sum(result.edit_count for result in results) if edits else None
    return [result.part for result in results], _change_attributes(corrections, edit_count)


def _change_attributes(corrections: str | None, edit_count: int | None) -> dict[str, Any]:
    attributes: dict[str, Any] = {}
    if corrections:
        attributes["corrections"] = corrections
    if edit_count is not None:
        attributes["edits"] = edit_count
    return attributes


def _restore_parts(
    found: list[BuildingPart], plans: Sequence[PlanGraph], context: BuildContext
) -> list[BuildingPart]:
    """Return a part for each stored plan, or no parts if any plan gives no valid solid."""
    outlines = [plan_outline(part.graph) for part in found]
    restored = []
    try:
        for plan in plans:
            distances = shapely.distance(outlines, plan_outline(plan).point_on_surface())
            nearest = found[int(distances.argmin())]
            restored.append(first_valid([Attempt(Status.OK, None, plan)], nearest.roof, context))
    except GeometryError:
        return []
    return restored


def _correct_part(
    part: BuildingPart,
    edits: Sequence[Edit],
    entries: Sequence[DictionaryEntry],
    context: BuildContext,
) -> _CorrectedPart:
    """Apply the dictionary and then the edits to one part, as far as they can be applied."""
    original = None
    roof = None
    entry_names: list[str] = []
    edit_count = 0
    failure = None
    try:
        solid, _ = part.solids["2.2"]
        original = editable_roof(solid, context.observation.points)
        roof = original
        if entries and part.status == Status.OK:
            roof, entry_names = apply_dictionary(roof, entries)
        for edit in edits:
            roof = replay_edit(edit, roof)
            edit_count += 1
    except GeometryError as error:
        failure = error

    if roof and roof is not original:
        attempts = [
            Attempt(Status.OK, None, roof.graph.plan),
            Attempt(Status.SIMPLIFIED, "an edit gave no valid solid", part.graph),
        ]
        part = first_valid(attempts, part.roof, context)
    # The dictionary only tries its entries, but a user's edit is expected to work.
    if failure and edits:
        reason = f"an edit could not be replayed ({failure})"
        part = replace(part, status=Status.SIMPLIFIED, reason=reason)
    return _CorrectedPart(part, entry_names, edit_count)
