"""A batch of anyone's buildings, refitted to the heights around them."""

import logging
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import shapely

from dsmbuild.assessment.building_meshes import BuildingMesh
from dsmbuild.errors import InputError
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.models.cityjson_read import Geometry
from dsmbuild.model import Bounds, Floats, Grid, Ints, Solid, Units
from dsmbuild.params import RefineParams
from dsmbuild.reconstruction.attributes import measure_shape
from dsmbuild.reconstruction.fallbacks import Extrusion
from dsmbuild.refine.patching.changes import CAVITY, Patch, Replacement
from dsmbuild.refine.refit import refit, triangles_of
from dsmbuild.roof.recover import recover_plan
from dsmbuild.solid.fit import Fit, measure_fit, roof_heights
from dsmbuild.solid.measure import orientations, volume
from dsmbuild.solid.triangulate import triangulate
from dsmbuild.survey.observation import Measurements, measurements_inside

SAMPLES = 0.5  # m between the places at which the height of a roof is read
NO_HEIGHTS = "no heights lie within its plan"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Refinement:
    """What became of one building. The figures are those of `assess`, and None where no heights lie within its plan."""

    id: str
    reason: str | None = None  # why it is kept as it was; None if it is refined
    planes: int = 0  # that are new
    steps: int = 0  # that have moved
    points: int = 0
    rmse_before: float | None = None  # m
    rmse_after: float | None = None
    accepted_before: bool | None = None
    accepted_after: bool | None = None
    solves: tuple[float, ...] = field(
        default=(), compare=False
    )  # the seconds that each of its programs took

    def kept(self, reason: str) -> "Refinement":
        """As it was after all."""
        unchanged = replace(self, reason=reason, planes=0, steps=0)
        return replace(unchanged, rmse_after=self.rmse_before, accepted_after=self.accepted_before)


class Result(NamedTuple):
    refinement: Refinement
    patch: Patch | None = None


@dataclass(frozen=True)
class Subject:
    """One building with its parts, as it is in the file."""

    id: str
    geometries: list[Geometry]  # those to refine, which share a grid
    ours: dict[str, Any]  # its attributes if dsmbuild made it
    units: Units
    installations: int = 0

    @cached_property
    def _base(self) -> Ints:
        return np.concatenate([each.shells[0].vertices for each in self.geometries]).min(axis=0)

    @cached_property
    def origin(self) -> Floats:
        """Of its local frame, in metres. It is on the file's grid."""
        first = self.geometries[0].shells[0]
        return (self._base * np.array(first.scale) + first.origin) * self.units.xyz

    @property
    def bounds(self) -> Bounds:
        xy = np.concatenate([each.shells[0].xyz[:, :2] for each in self.geometries]) * self.units.xy
        (left, bottom), (right, top) = xy.min(axis=0).tolist(), xy.max(axis=0).tolist()
        return left, bottom, right, top

    def local(self) -> list[Solid]:
        """In metres."""
        x, y, z = np.multiply(self.geometries[0].shells[0].scale, self.units.xyz).tolist()
        shells = ((each.shells[0], each.closed) for each in self.geometries)
        return [
            Solid(s.vertices - self._base, s.faces, s.surfaces, (x, y, z), closed=closed)
            for s, closed in shells
        ]

    def on_map(self, solid: Solid) -> Solid:
        """The way back."""
        first = self.geometries[0].shells[0]
        return replace(
            solid, vertices=solid.vertices + self._base, scale=first.scale, origin=first.origin
        )


@dataclass(frozen=True)
class Refitting:
    """All that a worker needs."""

    subjects: dict[int, Subject]  # by their number in the model
    heights: HeightReader
    params: RefineParams

    @property
    def name(self) -> str:
        return repr(next(iter(self.subjects.values())).id)

    def __len__(self) -> int:
        return len(self.subjects)

    def __call__(self) -> list[tuple[int, Result]]:
        with self.heights.opened() as heights:
            return [
                (k, refined(subject, heights, self.params)) for k, subject in self.subjects.items()
            ]

    def singles(self) -> list["Refitting"]:
        return [replace(self, subjects={k: subject}) for k, subject in self.subjects.items()]

    def given_up(self, reason: str) -> list[tuple[int, Result]]:
        return [(k, Result(Refinement(subject.id, reason))) for k, subject in self.subjects.items()]


def refined(subject: Subject, heights: HeightReader, params: RefineParams) -> Result:
    """Heights that cannot be read end the run. Nothing else does."""
    found = Refinement(subject.id, NO_HEIGHTS)
    try:
        solids, twins = _distinct(subject.local())
        triangles = np.concatenate([triangles_of(solid) for solid in solids])
        plan = BuildingMesh(subject.id, "", triangles + subject.origin).plan
        if plan.is_empty or not len((seen := measurements_inside(heights, plan, (0.0, 0.0))).xyz):
            return Result(found)
        before = _fit(seen, triangles + subject.origin)
        found = replace(found, reason=None, points=len(seen.xyz))
        found = replace(found, rmse_before=round(before.rmse, 3), accepted_before=before.accepted)
        if any(len(each.shells) > 1 for each in subject.geometries):
            return Result(found.kept(CAVITY))
        outcome = refit(solids, seen.xyz - subject.origin, params)
        found = replace(
            found, planes=outcome.planes, steps=outcome.steps, solves=tuple(outcome.solves)
        )
        if outcome.reason:
            return Result(found.kept(outcome.reason))

        replacements = []
        for k, revision in sorted(outcome.revisions.items()):
            solids[k] = revision.new
            on_map = replace(
                revision, old=subject.on_map(revision.old), new=subject.on_map(revision.new)
            )
            for geometry in (subject.geometries[place] for place in twins[k]):
                replacements.append(
                    Replacement(geometry.id, geometry.place, on_map, orientations(revision.new))
                )
        triangles = np.concatenate([triangles_of(solid) for solid in solids]) + subject.origin
        after = _fit(seen, triangles)
        fresh = _measured(subject, solids, triangles, plan, after) if subject.ours else {}
        found = replace(found, rmse_after=round(after.rmse, 3), accepted_after=after.accepted)
        return Result(found, Patch(subject.id, replacements, fresh))
    except InputError:
        raise
    except Exception as error:
        log.debug("building %r", subject.id, exc_info=True)
        return Result(found.kept(f"its geometry is not understood ({error!r})"))


def _distinct(solids: list[Solid]) -> tuple[list[Solid], list[list[int]]]:
    """And the places of each. Some producers give a solid again as loose surfaces, and both must change alike."""
    places: dict[tuple[bytes, str], list[int]] = {}
    for k, solid in enumerate(solids):
        places.setdefault((solid.vertices.tobytes(), repr(solid.faces)), []).append(k)
    return [
        max((solids[k] for k in its), key=lambda solid: solid.closed) for its in places.values()
    ], [*places.values()]


def _fit(seen: Measurements, triangles: Floats) -> Fit:
    return measure_fit(seen.xyz, triangles, seen.cell, seen.corner)


def _measured(
    subject: Subject, solids: list[Solid], triangles: Floats, plan: shapely.Geometry, fit: Fit
) -> dict[str, Any]:
    """Our own attributes of LoD2.2, by the code of `run`. The party walls would take the neighbours, and stay."""
    x, y = (each.ravel() for each in np.meshgrid(*Grid.empty(plan.bounds, SAMPLES).centres()))
    samples, parts = np.column_stack([x, y, np.zeros(len(x))]), []
    for solid in solids:
        placed = replace(solid, origin=(0.0, 0.0, float(subject.origin[2])))
        own = samples[~np.isnan(roof_heights(samples, triangles_of(solid) + subject.origin))]
        parts.append(Extrusion({"2.2": (placed, triangulate(solid))}, own, recover_plan(solid)[0]))
    fresh = measure_shape(parts, roof_heights(samples, triangles))
    if isinstance(party := subject.ours.get("area_wall_party"), int | float):
        fresh["area_wall_outer"] = round(max(fresh["area_wall"] - party, 0.0), 2)
    if "h_measured" in subject.ours and isinstance(
        floor := subject.ours.get("h_ground"), int | float
    ):
        fresh["h_measured"] = round(fresh["h_roof_max"] - floor, 3)
    fresh["volume_lod22"] = round(sum(volume(*part.solids["2.2"]) for part in parts), 2)
    return fresh | {
        "rmse_lod22": round(fit.rmse, 3),
        "accepted": fit.accepted,
        "worst_patch": round(fit.worst_patch, 2),
    }
