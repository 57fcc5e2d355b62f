"""Make edits and the dictionary's corrections on a building. The editor and a run that replays them share this."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import shapely

from dsmbuild.edit.dictionary import apply_dictionary
from dsmbuild.edit.notation import DictionaryEntry, Edit
from dsmbuild.edit.replay import editable_roof, nearest_part, replay_edit
from dsmbuild.errors import GeometryError
from dsmbuild.model import Status
from dsmbuild.reconstruction.fallbacks import BuildContext, BuildingPart, first_valid
from dsmbuild.roof.redraw import plan_outline
from dsmbuild.solid.plangraph import PlanGraph


def with_plans(
    parts: list[BuildingPart], job: BuildContext, plans: Sequence[PlanGraph]
) -> list[BuildingPart]:
    """Return a part for each stored plan in the place of those found, or none if any is invalid."""
    outlines = [plan_outline(part.graph) for part in parts]
    restored = []
    for plan in plans:
        try:
            found = parts[
                int(shapely.distance(outlines, plan_outline(plan).point_on_surface()).argmin())
            ]
            restored.append(first_valid([(Status.OK, None, plan)], found.roof, job))
        except GeometryError:
            return []
    return restored


def revised(
    parts: list[BuildingPart],
    job: BuildContext,
    edits: Sequence[Edit],
    entries: Sequence[DictionaryEntry],
) -> tuple[list[BuildingPart], dict[str, Any]]:
    """The parts, and the attributes that say what was done to them."""
    parts, outlines, used, made = list(parts), [plan_outline(part.graph) for part in parts], [], 0
    for k, part in enumerate(parts):
        its_edits, failure = [edit for edit in edits if nearest_part(outlines, edit) == k], None
        draft = first = None
        try:
            draft = first = editable_roof(part.solids["2.2"][0], job.observation.points)
            if entries and part.status == Status.OK:
                draft, names = apply_dictionary(draft, entries)
                used += names
            for edit in its_edits:
                draft = replay_edit(edit, draft)
                made += 1
        except GeometryError as error:
            failure = error if its_edits else None
        if draft and draft is not first:
            attempts = [
                (Status.OK, None, draft.graph.plan),
                (Status.SIMPLIFIED, "an edit gave no valid solid", part.graph),
            ]
            parts[k] = first_valid(attempts, part.roof, job)
        if failure:
            parts[k] = replace(
                parts[k],
                status=Status.SIMPLIFIED,
                reason=f"an edit could not be replayed ({failure})",
            )
    return parts, ({"corrections": ", ".join(used)} if used else {}) | (
        {"edits": made} if edits else {}
    )
