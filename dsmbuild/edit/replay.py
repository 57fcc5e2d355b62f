"""Prepare a solid for editing, and replay stored edits on it. The editor and a run share this."""

from collections.abc import Sequence

import shapely

from dsmbuild.edit.dictionary import COMMON
from dsmbuild.edit.editable_roof import EditableRoof, EditContext
from dsmbuild.edit.notation import DictionaryEntry, Edit, EditFile
from dsmbuild.edit.operations import FEWEST, apply, is_made
from dsmbuild.errors import GeometryError
from dsmbuild.model import Solid
from dsmbuild.outline import sides_of
from dsmbuild.roof.raster.rectify import box_angles
from dsmbuild.roof.recover import recover_plan
from dsmbuild.roof.redraw import plan_outline
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.observation import Measurements, Origin


def editable_roof(solid: Solid, points: Measurements, origin: Origin = (0.0, 0.0)) -> EditableRoof:
    """The solid is in metres, and the points are relative to `origin`."""
    plan, floor = recover_plan(solid, origin)
    return EditableRoof.of(plan, edit_context(plan, floor, points))


def edit_context(plan: PlanGraph, floor: float, points: Measurements) -> EditContext:
    outline = plan_outline(plan)
    if len(xyz := points.xyz[shapely.contains_xy(outline, points.xyz[:, :2])]) < FEWEST:
        raise GeometryError("there are too few heights on it")
    return EditContext(
        outline, box_angles(sides_of(outline)), floor, xyz, points.cell, points.corner
    )


def nearest_part(outlines: Sequence[shapely.Polygon], edit: Edit) -> int:
    """The part of a building that an edit is meant for."""
    return int(shapely.distance(outlines, shapely.Point(edit.places[0])).argmin())


def entries_for(name: str, edits: EditFile, common: bool) -> list[DictionaryEntry]:
    """A building with edits gets just the corrections that it had when those were made."""
    if name in edits.buildings:
        return [
            entry for entry in (*edits.entries, *COMMON) if entry.name in edits.after.get(name, "")
        ]
    return [*edits.entries, *COMMON * common]


def replay_edit(edit: Edit, draft: EditableRoof) -> EditableRoof:
    """Make an edit that was stored, unless the roof has its result already."""
    return draft if is_made(edit, draft) else apply(edit, draft)
