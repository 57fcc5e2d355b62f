"""A model that a person is editing. Every change is in the edit file before it is shown."""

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
from dsmbuild.edit.dictionary import entry_for
from dsmbuild.edit.editable_roof import EditableRoof
from dsmbuild.edit.file import read_edits, write_edits
from dsmbuild.edit.notation import Edit, EditFile
from dsmbuild.edit.operations import apply
from dsmbuild.edit.replay import edit_context, editable_roof, nearest_part, replay_edit
from dsmbuild.edit.stored_roof import StoredRoof
from dsmbuild.errors import GeometryError, InputError, OutputError
from dsmbuild.io.clouds.classes import LasClasses
from dsmbuild.io.crs import parse_crs
from dsmbuild.io.heights.opening import convert_to_metres, open_heights
from dsmbuild.io.heights.source import HeightsLike, HeightSource
from dsmbuild.model import enclosing, scaled
from dsmbuild.survey.observation import Measurements, Origin, local_frame, measurements_inside
from dsmbuild.survey.survey import prepared_for_survey


@dataclass
class EditedBuilding:
    """One building on the bench."""

    id: str
    origin: Origin
    states: list[list[EditableRoof]]  # its parts as the model has them, and after each edit
    built_in: int  # the edits that the model was made with, and that cannot be undone here
    notice: str | None = None


def _built_in(building: Building) -> int:
    return made if type(made := building.attributes.get("edits")) is int else 0


class EditSession:
    def __init__(self, buildings: dict[str, Building], heights: HeightSource, path: str) -> None:
        self.buildings, self._heights, self._path = buildings, heights, path
        self.edits = self._stored()
        for name, building in buildings.items():
            if _built_in(building) > len(self.edits.buildings.get(name, ())):
                raise InputError(
                    f"{path}: lacks the edits that {name!r} was built with; give that run's file with --edits"
                )

    def open(self, name: str) -> EditedBuilding:
        """With its saved edits made, as far as they can be."""
        if (name := name if name in self.buildings else name.strip()) not in self.buildings:
            close = ", ".join(map(repr, difflib.get_close_matches(name, self.buildings, 3, 0)))
            raise InputError(
                f"no building with a solid has the id '{name}'; the nearest are {close}"
            )
        building = self.buildings[name]
        outlines, origin = local_frame(
            list(shapely.transform(building.outline, lambda xy: xy * building.units.xy))
        )
        bounds = scaled(enclosing(shapely.bounds(building.outline)), building.units.xy)
        points = measurements_inside(
            self._heights.reader(bounds), shapely.MultiPolygon(outlines), origin
        )
        drafts = [
            editable_roof(building.in_metres(solid), points, origin) for solid in building.parts()
        ]
        case = EditedBuilding(name, origin, [drafts], _built_in(building))
        saved = self.edits.buildings.get(name, [])[case.built_in :]
        try:
            for edit in saved:
                case.states.append(self._after(case, edit, replay_edit))
        except GeometryError as error:
            case.notice = (
                f"A saved edit no longer fits, since {error}. The next edit or undo drops it."
            )
        if saved and (corrected := self._corrected(case, shapely.MultiPolygon(outlines), points)):
            # The clicks give only the steps that undo goes back to.
            earlier = case.states + case.states[-1:] * len(saved)
            case.states = [*earlier[: len(saved)], corrected]
            case.notice = None
        return case

    def _corrected(
        self, case: EditedBuilding, footprint: shapely.Geometry, points: Measurements
    ) -> list[EditableRoof]:
        """Return the parts of the roof that is stored for a building, if that is still of use."""
        roof, floor = self.edits.roofs.get(case.id), case.states[0][0].site.floor
        plans = roof.plans_on(footprint, self.buildings[case.id].units, case.origin) if roof else []
        try:
            return [EditableRoof.of(plan, edit_context(plan, floor, points)) for plan in plans]
        except GeometryError:
            return []

    def edit(self, name: str, edit: Edit) -> EditedBuilding:
        """The edit's places are in metres from the case's origin."""
        case, unit = self.open(name), self.buildings[name].units.xy
        places = np.round((np.array(edit.places) + case.origin) / unit, 3).tolist()
        edit = Edit(edit.action, tuple(map(tuple, places)))
        edits = [*self._made(case), edit]
        case = replace(case, states=[*case.states, self._after(case, edit, apply)], notice=None)
        self._save(case, edits)
        return case

    def undo(self, name: str) -> EditedBuilding:
        case = self.open(name)
        case.states = case.states[: None if case.notice else max(len(case.states) - 1, 1)]
        self._save(case, self._made(case))
        return replace(case, notice=None)

    def learn(self, name: str) -> EditedBuilding:
        """Make an entry of the building's last edit."""
        if len((case := self.open(name)).states) < 2:
            raise GeometryError("make an edit first")
        edit, drafts = self._local(case, self._made(case)[-1]), case.states[-2]
        entry = entry_for(
            f"{edit.action} as on {name}",
            edit,
            drafts[nearest_part([d.site.outline for d in drafts], edit)],
        )
        if all(each[1:] != entry[1:] for each in self.edits.entries):
            self._write(replace(self.edits, entries=[*self.edits.entries, entry]))
        return case

    def _local(self, case: EditedBuilding, edit: Edit) -> Edit:
        return edit.local(self.buildings[case.id].units.xy, case.origin)

    def _after(
        self, case: EditedBuilding, edit: Edit, make: Callable[[Edit, EditableRoof], EditableRoof]
    ) -> list[EditableRoof]:
        drafts, edit = list(case.states[-1]), self._local(case, edit)
        k = nearest_part([draft.site.outline for draft in drafts], edit)
        drafts[k] = make(edit, drafts[k])
        return drafts

    def _made(self, case: EditedBuilding) -> list[Edit]:
        return self.edits.buildings.get(case.id, [])[: case.built_in + len(case.states) - 1]

    def _save(self, case: EditedBuilding, edits: list[Edit]) -> None:
        buildings = {
            name: its for name, its in (self.edits.buildings | {case.id: edits}).items() if its
        }
        corrections = self.buildings[case.id].attributes.get("corrections")
        after = self.edits.after | ({case.id: corrections} if isinstance(corrections, str) else {})
        building, plans = self.buildings[case.id], [draft.graph.plan for draft in case.states[-1]]
        area = sum(part.area for part in building.outline) * building.units.xy**2
        roofs = self.edits.roofs | {
            case.id: StoredRoof.of(plans, area, building.units, case.origin)
        }
        after = {name: text for name, text in after.items() if name in buildings}
        roofs = {name: roof for name, roof in roofs.items() if name in buildings}
        self._write(replace(self.edits, buildings=buildings, after=after, roofs=roofs))

    def _write(self, edits: EditFile) -> None:
        if (stored := self._stored()) != self.edits:
            self.edits = stored
            raise OutputError(
                f"{self._path}: another program has changed it, and it is read again; repeat that step"
            )
        write_edits(edits, self._path)
        self.edits = edits

    def _stored(self) -> EditFile:
        return read_edits(self._path) if os.path.exists(self._path) else EditFile()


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
    """With the edit file at `path`. Also the fit of each building that has heights, the worst first."""
    buildings = {
        each.id: each
        for each in read(model)
        if max(each.solids, default="") >= "2" and each.outline
    }
    if not buildings:
        raise InputError(f"{model}: has no roofs to edit; give a model at LoD2")
    fits = [
        fit
        for fit in assess(model, heights, crs=crs, z_unit=z_unit, **classes)
        if fit.points and fit.id in buildings
    ]
    if not fits:
        raise InputError(
            f"{model}: no building has heights on it; check that those show the same place"
        )
    first, codes = (
        buildings[fits[0].id],
        {name.removesuffix("_classes"): its for name, its in classes.items()},
    )
    source = open_heights(heights, LasClasses.of(**codes))
    source = replace(source, crs=source.crs or parse_crs(crs or first.crs, model))
    source = convert_to_metres(source, z_unit, to_crs=parse_crs(first.crs, model))
    bounds = scaled(
        enclosing([part.bounds for fit in fits for part in buildings[fit.id].outline]),
        first.units.xy,
    )
    with prepared_for_survey(source, bounds) as prepared:
        yield (
            EditSession(buildings, prepared, path),
            sorted(fits, key=lambda fit: -(fit.worst_patch or 0)),
        )
