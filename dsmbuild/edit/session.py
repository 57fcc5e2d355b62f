"""A model that a person is editing. Every change is in the edit file before it is shown.

The model itself never changes, and a session keeps no roofs between steps. Each step opens its
building afresh, replays the saved edits, does its work and writes the file. So undo also reaches
the edits of earlier sessions.
"""

import difflib
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import shapely

from dsmbuild.assessment.run import Assessment, assess
from dsmbuild.building import Building
from dsmbuild.convert import read
from dsmbuild.edit.dictionary import entry_from_edit
from dsmbuild.edit.editable_roof import EditableRoof
from dsmbuild.edit.file import read_edits, write_edits
from dsmbuild.edit.notation import Edit, EditFile
from dsmbuild.edit.operations import apply_edit
from dsmbuild.edit.replay import editable_roof, editable_roof_from_plan, nearest_part, replay_edit
from dsmbuild.edit.stored_roof import StoredRoof
from dsmbuild.errors import GeometryError, InputError, OutputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.heights.opening import convert_to_metres, open_heights
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.model import enclosing_bounds, scale_bounds
from dsmbuild.survey.measurements import Measurements, Origin, local_frame, measurements_inside
from dsmbuild.survey.survey import prepared_for_survey

#: The places of an edit are stored with this many decimals of the map's unit.
STORED_PLACE_DECIMALS = 3
#: The error for an unknown id suggests this many ids that are like it.
SUGGESTED_ID_COUNT = 3


@dataclass
class EditedBuilding:
    """One building that is open in the editor.

    Attributes
    ----------
    id : str
        The id of the building.
    origin : (x, y)
        The origin in metres that the roofs are relative to.
    states : list of list of EditableRoof
        The roofs of the building's parts: first as the model has them, and then after each edit.
    built_in : int
        The number of edits that the model was built with. They cannot be undone here.
    notice : str or None
        A message for the person, if a saved edit could not be replayed.
    """

    id: str
    origin: Origin
    states: list[list[EditableRoof]]
    built_in: int
    notice: str | None = None


class EditSession:
    """Makes, undoes and saves the edits on the buildings of one model.

    Parameters
    ----------
    buildings : dict of str to Building
        The buildings that can be edited, by id.
    heights : HeightSource
        The heights that they are compared with, in metres.
    path : str
        The edit file, which need not exist yet.

    Attributes
    ----------
    edits : EditFile
        The contents of the edit file, as last read or written.

    Raises
    ------
    InputError
        If the edit file is damaged, or lacks edits that the model was built with.
    """

    def __init__(self, buildings: dict[str, Building], heights: HeightSource, path: str) -> None:
        self.buildings = buildings
        self._heights = heights
        self._path = path
        self.edits = self._read_file()
        for name, building in buildings.items():
            if _built_in_edit_count(building) > len(self.edits.buildings.get(name, ())):
                raise InputError(
                    f"{path}: lacks the edits that {name!r} was built with; "
                    "give that run's file with --edits"
                )

    def open(self, name: str) -> EditedBuilding:
        """Return the building with this id, with its saved edits made as far as they can be."""
        name = self._resolve_id(name)
        building = self.buildings[name]
        footprint, points, origin = self._measure(building)
        solids = [building.in_metres(solid) for solid in building.parts()]
        drafts = [editable_roof(solid, points, origin) for solid in solids]
        edited = EditedBuilding(
            id=name, origin=origin, states=[drafts], built_in=_built_in_edit_count(building)
        )
        saved_edits = self.edits.buildings.get(name, [])[edited.built_in :]
        if not saved_edits:
            return edited

        try:
            for edit in saved_edits:
                edited.states.append(self._next_state(edited, edit, replay_edit))
        except GeometryError as error:
            edited.notice = (
                f"A saved edit no longer fits, since {error}. The next edit or undo drops it."
            )
        if stored_state := self._stored_state(edited, footprint, points):
            # The stored roof is the result, and the replay gives only the states for undo. Where
            # the replay failed, its last state stands in for the missing ones.
            padded = edited.states + [edited.states[-1]] * len(saved_edits)
            edited.states = [*padded[: len(saved_edits)], stored_state]
            edited.notice = None
        return edited

    def edit(self, name: str, edit: Edit) -> EditedBuilding:
        """Make and save an edit, whose places are in metres from the building's `origin`."""
        edited = self.open(name)
        unit = self.buildings[name].units.xy
        places = np.round((np.array(edit.places) + edited.origin) / unit, STORED_PLACE_DECIMALS)
        # The rounded edit is made, so that a replay gives the very roof that is shown now.
        map_edit = Edit(edit.action, tuple((x, y) for x, y in places.tolist()))
        edits = [*self._edits_made(edited), map_edit]
        edited.states.append(self._next_state(edited, map_edit, apply_edit))
        edited.notice = None
        self._save(edited, edits)
        return edited

    def undo(self, name: str) -> EditedBuilding:
        """Take back a building's last edit, or drop the saved edits that no longer fit."""
        edited = self.open(name)
        if edited.notice is None and len(edited.states) > 1:
            edited.states.pop()
        edited.notice = None
        self._save(edited, self._edits_made(edited))
        return edited

    def learn(self, name: str) -> EditedBuilding:
        """Add an entry for a building's last edit to the dictionary, unless it has one like it."""
        edited = self.open(name)
        if len(edited.states) < 2:
            raise GeometryError("make an edit first")
        edit = self._to_local(edited, self._edits_made(edited)[-1])
        drafts_before = edited.states[-2]
        draft = drafts_before[_edited_part(drafts_before, edit)]
        entry = entry_from_edit(f"{edit.action} as on {name}", edit, draft)
        is_known = any(
            known.pattern == entry.pattern and known.action == entry.action
            for known in self.edits.entries
        )
        if not is_known:
            self._write_file(replace(self.edits, entries=[*self.edits.entries, entry]))
        return edited

    def _resolve_id(self, name: str) -> str:
        """Return the id that a person has typed, perhaps with spaces around it."""
        if name not in self.buildings:
            name = name.strip()
        if name not in self.buildings:
            nearest = difflib.get_close_matches(name, self.buildings, SUGGESTED_ID_COUNT, cutoff=0)
            listed = ", ".join(repr(match) for match in nearest)
            raise InputError(
                f"no building with a solid has the id '{name}'; the nearest are {listed}"
            )
        return name

    def _measure(self, building: Building) -> tuple[shapely.MultiPolygon, Measurements, Origin]:
        """Return a building's footprint and the points on it in a local frame, and its origin."""
        unit = building.units.xy
        outlines_in_metres = shapely.transform(building.outline, lambda xy: xy * unit)
        outlines, origin = local_frame(list(outlines_in_metres))
        footprint = shapely.MultiPolygon(outlines)
        bounds = scale_bounds(enclosing_bounds(shapely.bounds(building.outline)), unit)
        points = measurements_inside(self._heights.reader(bounds), footprint, origin)
        return footprint, points, origin

    def _stored_state(
        self, edited: EditedBuilding, footprint: shapely.Geometry, points: Measurements
    ) -> list[EditableRoof]:
        """Return the parts of a building's stored roof, or none if that is missing or unusable."""
        stored = self.edits.roofs.get(edited.id)
        if stored is None:
            return []
        plans = stored.plans_on(footprint, self.buildings[edited.id].units, edited.origin)
        floor = edited.states[0][0].site.floor
        try:
            return [editable_roof_from_plan(plan, floor, points) for plan in plans]
        except GeometryError:
            return []

    def _to_local(self, edited: EditedBuilding, map_edit: Edit) -> Edit:
        """Convert an edit from map coordinates to the frame of a building's roofs."""
        return map_edit.local(self.buildings[edited.id].units.xy, edited.origin)

    def _next_state(
        self,
        edited: EditedBuilding,
        map_edit: Edit,
        make_edit: Callable[[Edit, EditableRoof], EditableRoof],
    ) -> list[EditableRoof]:
        """Return the roofs of a building's parts, with one more edit made on the nearest part."""
        edit = self._to_local(edited, map_edit)
        drafts = list(edited.states[-1])
        part = _edited_part(drafts, edit)
        drafts[part] = make_edit(edit, drafts[part])
        return drafts

    def _edits_made(self, edited: EditedBuilding) -> list[Edit]:
        """Return the saved edits that lead to a building's last state, the built-in ones too."""
        count = edited.built_in + len(edited.states) - 1
        return self.edits.buildings.get(edited.id, [])[:count]

    def _save(self, edited: EditedBuilding, edits: list[Edit]) -> None:
        """Write the edit file with these edits for a building, and with its last state."""
        building = self.buildings[edited.id]
        buildings = self.edits.buildings | {edited.id: edits}

        after = dict(self.edits.after)
        corrections = building.attributes.get("corrections")
        if isinstance(corrections, str):
            after[edited.id] = corrections

        plans = [draft.graph.plan for draft in edited.states[-1]]
        area = sum(part.area for part in building.outline) * building.units.xy**2
        roof = StoredRoof.from_plans(plans, area, building.units, edited.origin)
        roofs = self.edits.roofs | {edited.id: roof}

        # The file keeps nothing of a building that has no edits.
        buildings = {name: made for name, made in buildings.items() if made}
        after = {name: after[name] for name in after if name in buildings}
        roofs = {name: roofs[name] for name in roofs if name in buildings}
        self._write_file(replace(self.edits, buildings=buildings, after=after, roofs=roofs))

    def _write_file(self, edits: EditFile) -> None:
        """Write the edit file, unless another program has changed it since it was last read."""
        on_disk = self._read_file()
        if on_disk != self.edits:
            self.edits = on_disk
            raise OutputError(
                f"{self._path}: another program has changed it, and it is read again; "
                "repeat that step"
            )
        write_edits(edits, self._path)
        self.edits = edits

    def _read_file(self) -> EditFile:
        """Return the contents of the edit file, which are empty if it does not exist yet."""
        return read_edits(self._path) if os.path.exists(self._path) else EditFile()


def _built_in_edit_count(building: Building) -> int:
    """Return the number of edits that a building of the model was built with."""
    count = building.attributes.get("edits")
    # Another program's model may use this name for anything, even for a bool.
    return count if type(count) is int else 0


def _edited_part(drafts: list[EditableRoof], edit: Edit) -> int:
    """Return the index of the roof that an edit is meant for."""
    return nearest_part([draft.site.outline for draft in drafts], edit)


@contextmanager
def open_edit_session(
    model: str,
    heights: HeightsLike,
    path: str,
    *,
    crs: str | None = None,
    z_unit: str | None = None,
    **classes: Any,
) -> Iterator[tuple[EditSession, list[Assessment]]]:
    """Open a model and its heights for editing.

    Parameters
    ----------
    model : str
        The path of a model at LoD2.
    heights : HeightsLike
        The rasters or the point clouds to compare it with.
    path : str
        The edit file to make or to add to.
    crs, z_unit, **classes
        As for `dsmbuild.assess`.

    Yields
    ------
    session : EditSession
        The session on the buildings that have a solid at LoD2.
    fits : list of Assessment
        The fit of each of those that has heights on it, the one with the worst patch first.

    Raises
    ------
    InputError
        If the model has no such building.
    """
    buildings = {building.id: building for building in read(model) if _is_editable(building)}
    if not buildings:
        raise InputError(f"{model}: has no roofs to edit; give a model at LoD2")
    assessments = assess(model, heights, crs=crs, z_unit=z_unit, **classes)
    fits = [fit for fit in assessments if fit.points and fit.id in buildings]
    if not fits:
        raise InputError(
            f"{model}: no building has heights on it; check that those show the same place"
        )

    # All buildings of a model have the same reference system and units.
    first = buildings[fits[0].id]
    class_codes = {name.removesuffix("_classes"): codes for name, codes in classes.items()}
    source = open_heights(heights, LasClasses.of(**class_codes))
    source = replace(source, crs=source.crs or parse_crs(crs or first.crs, model))
    source = convert_to_metres(source, z_unit, to_crs=parse_crs(first.crs, model))

    part_bounds = []
    for fit in fits:
        part_bounds += [part.bounds for part in buildings[fit.id].outline]
    bounds = scale_bounds(enclosing_bounds(part_bounds), first.units.xy)
    worst_first = sorted(fits, key=lambda fit: -(fit.worst_patch or 0))
    with prepared_for_survey(source, bounds) as prepared:
        yield EditSession(buildings, prepared, path), worst_first


def _is_editable(building: Building) -> bool:
    """Return whether a building has an outline, and a solid at LoD2 or higher."""
    highest_lod = max(building.solids, default="")
    return highest_lod >= "2" and bool(building.outline)
