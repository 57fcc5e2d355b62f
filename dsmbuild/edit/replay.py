"""Prepare a solid for editing, and replay stored edits on it. The editor and a run share this."""

from collections.abc import Sequence

import shapely

from dsmbuild.edit.dictionary import COMMON_DICTIONARY_ENTRIES
from dsmbuild.edit.editable_roof import EditableRoof, EditContext
from dsmbuild.edit.notation import DictionaryEntry, Edit, EditFile
from dsmbuild.edit.operations import MIN_EDIT_PLANE_POINTS, apply_edit, is_already_applied
from dsmbuild.errors import GeometryError
from dsmbuild.model import Solid
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.rectify import box_angles
from dsmbuild.roof.recover import recover_plan
from dsmbuild.roof.redraw import plan_outline
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.measurements import Measurements, Origin


def editable_roof(solid: Solid, points: Measurements, origin: Origin = (0.0, 0.0)) -> EditableRoof:
    """Recover the roof plan of a solid, and compare it with the points.

    The solid is in metres. The points, and the roof that is returned, are relative to `origin`.
    """
    plan, floor = recover_plan(solid, origin)
    return editable_roof_from_plan(plan, floor, points)


def editable_roof_from_plan(plan: PlanGraph, floor: float, points: Measurements) -> EditableRoof:
    """Extrude a plan down to the height `floor`, and compare it with the points inside it.

    Raises
    ------
    GeometryError
        If too few points lie inside the plan, or if it gives no valid solid.
    """
    outline = plan_outline(plan)
    xyz = points.xyz[shapely.contains_xy(outline, points.xyz[:, :2])]
    if len(xyz) < MIN_EDIT_PLANE_POINTS:
        raise GeometryError("there are too few heights on it")
    site = EditContext(
        outline=outline,
        angles=box_angles(outline_sides(outline)),
        floor=floor,
        points=xyz,
        cell=points.cell,
        corner=points.corner,
    )
    return EditableRoof.from_plan(plan, site)


def nearest_part(outlines: Sequence[shapely.Polygon], edit: Edit) -> int:
    """Return the index of the part of a building that an edit is meant for."""
    return int(shapely.distance(outlines, shapely.Point(edit.places[0])).argmin())


def entries_for(name: str, edits: EditFile, common: bool) -> list[DictionaryEntry]:
    """Return the dictionary entries to try on the building with the id `name`.

    These are the entries of the edit file, and the common ones if `common` is set. A building with
    edits gets just the entries that had corrected it when those edits were made.
    """
    all_entries = [*edits.entries, *COMMON_DICTIONARY_ENTRIES]
    if name in edits.buildings:
        # The separators keep a name from matching a longer one that starts with it.
        corrections = f", {edits.after.get(name, '')}, "
        return [entry for entry in all_entries if f", {entry.name}, " in corrections]
    return all_entries if common else list(edits.entries)


def replay_edit(edit: Edit, draft: EditableRoof) -> EditableRoof:
    """Apply a stored edit, unless the roof has its result already."""
    return draft if is_already_applied(edit, draft) else apply_edit(edit, draft)
