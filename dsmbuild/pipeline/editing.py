"""Make edits and the dictionary's corrections on a building. The editor and a run that replays them share this."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import shapely

from dsmbuild.errors import GeometryError
from dsmbuild.model import Solid, Status
from dsmbuild.pipeline.part import Job, Part, first_valid
from dsmbuild.pipeline.survey import Measurements, Origin
from dsmbuild.raster.rectify import box_angles
from dsmbuild.roof.dictionary import COMMON, corrected
from dsmbuild.roof.draft import Draft, Site, outline_of
from dsmbuild.roof.edits import FEWEST, apply, is_made
from dsmbuild.roof.notation import Edit, Edits, Entry
from dsmbuild.roof.outline import sides_of
from dsmbuild.roof.recover import recover
from dsmbuild.solid.plangraph import PlanGraph


def draft_of(solid: Solid, points: Measurements, origin: Origin = (0.0, 0.0)) -> Draft:
    """The solid is in metres, and the points are relative to `origin`."""
    plan, floor = recover(solid, origin)
    return Draft.of(plan, site_of(plan, floor, points))


def site_of(plan: PlanGraph, floor: float, points: Measurements) -> Site:
    outline = outline_of(plan)
    if len(xyz := points.xyz[shapely.contains_xy(outline, points.xyz[:, :2])]) < FEWEST:
        raise GeometryError("there are too few heights on it")
    return Site(outline, box_angles(sides_of(outline)), floor, xyz, points.cell, points.corner)


def nearest(outlines: Sequence[shapely.Polygon], edit: Edit) -> int:
    """The part of a building that an edit is meant for."""
    return int(shapely.distance(outlines, shapely.Point(edit.places[0])).argmin())


def entries_for(name: str, edits: Edits, common: bool) -> list[Entry]:
    """A building with edits gets just the corrections that it had when those were made."""
    if name in edits.buildings:
        return [entry for entry in (*edits.entries, *COMMON) if entry.name in edits.after.get(name, "")]
    return [*edits.entries, *COMMON * common]


def replayed(edit: Edit, draft: Draft) -> Draft:
    """Make an edit that was stored, unless the roof has its result already."""
    return draft if is_made(edit, draft) else apply(edit, draft)


def with_plans(parts: list[Part], job: Job, plans: Sequence[PlanGraph]) -> list[Part]:
    """Return a part for each stored plan in the place of those found, or none if any is invalid."""
    outlines = [outline_of(part.graph) for part in parts]
    restored = []
    for plan in plans:
        try:
            found = parts[int(shapely.distance(outlines, outline_of(plan).point_on_surface()).argmin())]
            restored.append(first_valid([(Status.OK, None, plan)], found.roof, job))
        except GeometryError:
            return []
    return restored


def revised(
    parts: list[Part], job: Job, edits: Sequence[Edit], entries: Sequence[Entry]
) -> tuple[list[Part], dict[str, Any]]:
    """The parts, and the attributes that say what was done to them."""
    parts, outlines, used, made = list(parts), [outline_of(part.graph) for part in parts], [], 0
    for k, part in enumerate(parts):
        its_edits, failure = [edit for edit in edits if nearest(outlines, edit) == k], None
        draft = first = None
        try:
            draft = first = draft_of(part.solids["2.2"][0], job.seen.points)
            if entries and part.status == Status.OK:
                draft, names = corrected(draft, entries)
                used += names
            for edit in its_edits:
                draft = replayed(edit, draft)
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
            parts[k] = replace(parts[k], status=Status.SIMPLIFIED, reason=f"an edit could not be replayed ({failure})")
    return parts, ({"corrections": ", ".join(used)} if used else {}) | ({"edits": made} if edits else {})
