"""The work of one worker: refit a batch of buildings, and measure their fit before and after."""

import logging
from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from dsmbuild.assessment.building_meshes import BuildingMesh
from dsmbuild.errors import InputError
from dsmbuild.io.heights.reader import HeightReader
from dsmbuild.io.models.cityjson_read import Geometry
from dsmbuild.model import Floats, Solid
from dsmbuild.params import RefineParams
from dsmbuild.refine.geometry import solid_triangles
from dsmbuild.refine.given_building import GivenBuilding
from dsmbuild.refine.patching.changes import BuildingPatch, SolidReplacement
from dsmbuild.refine.reasons import KEPT_CAVITY, KEPT_NO_HEIGHTS, KEPT_NOT_UNDERSTOOD
from dsmbuild.refine.refit import refit
from dsmbuild.refine.remeasure import remeasure_attributes
from dsmbuild.refine.revision import Revision
from dsmbuild.solid.fit import measure_fit
from dsmbuild.solid.measure import orientations
from dsmbuild.survey.measurements import measurements_inside

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Refinement:
    """What `refine_model` did to one building.

    The fit is measured as `assess` measures it. Its figures are None if the building has no LoD2,
    or if no heights lie within its plan.

    Attributes
    ----------
    id : str
        The building's id.
    reason : str or None
        Why the building is kept as it was. It is None if the building is refined.
    planes : int
        The number of roof planes that are new.
    steps : int
        The number of steps in the roof that have moved.
    points : int
        The number of heights within the building's plan.
    rmse_before, rmse_after : float or None
        The RMS distance in metres from those heights to the old and to the new building.
    accepted_before, accepted_after : bool or None
        Whether the old and the new building fit well enough to be accepted.
    solves : tuple of float
        The seconds that each of the building's mixed integer programs took. Comparisons of
        refinements ignore them.

    Examples
    --------
    A flat roof that was modelled a metre too high gets one new plane.

    >>> import dsmbuild
    >>> (house,) = dsmbuild.reconstruct(
    ...     "sample_dsm/area.tif", "sample_dsm/footprints.gpkg", where="id = 'flat-1'"
    ... )
    >>> too_high = house.attributes["h_roof_max"] + 1
    >>> plan = dsmbuild.RoofPlan.from_polygons(house.outline, [(0, 0, too_high)])
    >>> solids = {"2.2": [dsmbuild.extrude(plan, house.floor)]}
    >>> wrong = dsmbuild.Building("flat-1", status=None, solids=solids, crs=house.crs)
    >>> summary = dsmbuild.write(wrong, "wrong.city.json")
    >>> (done,) = dsmbuild.refine_model("wrong.city.json", "sample_dsm/area.tif", "right.city.json")
    >>> print(done.reason, done.planes, done.accepted_before, done.accepted_after)
    None 1 False True
    """

    id: str
    reason: str | None = None
    planes: int = 0
    steps: int = 0
    points: int = 0
    rmse_before: float | None = None
    rmse_after: float | None = None
    accepted_before: bool | None = None
    accepted_after: bool | None = None
    solves: tuple[float, ...] = field(default=(), compare=False)

    def kept(self, reason: str) -> "Refinement":
        """Return the record of the same building, for when it is kept as it was after all.

        Parameters
        ----------
        reason : str
            Why the building is kept.

        Returns
        -------
        Refinement
            A record without new planes or moved steps, whose fit after is its fit before.
        """
        return replace(
            self,
            reason=reason,
            planes=0,
            steps=0,
            rmse_after=self.rmse_before,
            accepted_after=self.accepted_before,
        )


class RefitResult(NamedTuple):
    """The `refinement` to report for one building, and the `patch` for its file if it changed."""

    refinement: Refinement
    patch: BuildingPatch | None = None


@dataclass(frozen=True)
class RefitBatch:
    """Some buildings, by their number in the model, with all that a worker needs to refit them.

    This is a `Batch` of the tiling. Each result comes with the number of its building.
    """

    buildings: dict[int, GivenBuilding]
    heights: HeightReader
    params: RefineParams

    @property
    def name(self) -> str:
        """The quoted id of the first building."""
        first = next(iter(self.buildings.values()))
        return repr(first.id)

    def __len__(self) -> int:
        return len(self.buildings)

    def __call__(self) -> list[tuple[int, RefitResult]]:
        with self.heights.opened() as heights:
            return [
                (number, refine_building(building, heights, self.params))
                for number, building in self.buildings.items()
            ]

    def singles(self) -> list["RefitBatch"]:
        """Return a batch for each building."""
        return [
            replace(self, buildings={number: building})
            for number, building in self.buildings.items()
        ]

    def given_up(self, reason: str) -> list[tuple[int, RefitResult]]:
        """Return results that keep every building as it was."""
        return [
            (number, RefitResult(Refinement(building.id, reason)))
            for number, building in self.buildings.items()
        ]


def refine_building(
    building: GivenBuilding, heights: HeightReader, params: RefineParams
) -> RefitResult:
    """Refit one building, and measure its fit before and after.

    Heights that cannot be read end the run. Any other error only keeps the building as it was.
    """
    record = Refinement(building.id, KEPT_NO_HEIGHTS)
    try:
        solids, geometries_by_solid = _distinct_solids(building)
        triangles = _triangles_on_map(building, solids)
        outline = BuildingMesh(building.id, "", triangles).plan
        if outline.is_empty:
            return RefitResult(record)
        points = measurements_inside(heights, outline, (0.0, 0.0))
        if not len(points.xyz):
            return RefitResult(record)

        fit = measure_fit(points.xyz, triangles, points.cell, points.corner)
        record = Refinement(
            id=building.id,
            points=len(points.xyz),
            rmse_before=round(fit.rmse, 3),
            accepted_before=fit.accepted,
        )
        if building.has_cavity:
            return RefitResult(record.kept(KEPT_CAVITY))

        outcome = refit(solids, points.xyz - building.origin, params)
        record = replace(
            record, planes=outcome.planes, steps=outcome.steps, solves=tuple(outcome.solves)
        )
        if outcome.reason:
            return RefitResult(record.kept(outcome.reason))

        replacements = []
        for index, revision in sorted(outcome.revisions.items()):
            solids[index] = revision.new
            replacements += _replacements(building, revision, geometries_by_solid[index])
        triangles = _triangles_on_map(building, solids)
        fit = measure_fit(points.xyz, triangles, points.cell, points.corner)
        attributes = {}
        if building.own_attributes:
            attributes = remeasure_attributes(building, solids, triangles, outline, fit)
        record = replace(record, rmse_after=round(fit.rmse, 3), accepted_after=fit.accepted)
        return RefitResult(record, BuildingPatch(building.id, replacements, attributes))
    except InputError:
        raise
    except Exception as error:
        log.debug("building %r", building.id, exc_info=True)
        return RefitResult(record.kept(f"{KEPT_NOT_UNDERSTOOD} ({error!r})"))


def _distinct_solids(building: GivenBuilding) -> tuple[list[Solid], list[list[Geometry]]]:
    """Return a building's different solids in its local frame, and the geometries that have each.

    Some producers give a solid a second time as loose surfaces, and both must change alike.
    """
    copies = defaultdict(list)
    geometries = defaultdict(list)
    for solid, geometry in zip(building.local_solids(), building.geometries):
        shape = solid.vertices.tobytes(), repr(solid.faces)
        copies[shape].append(solid)
        geometries[shape].append(geometry)
    # A copy that is declared as a solid stands for the others.
    solids = [max(same, key=lambda solid: solid.closed) for same in copies.values()]
    return solids, list(geometries.values())


def _triangles_on_map(building: GivenBuilding, solids: list[Solid]) -> Floats:
    """Return the triangles (t, 3, 3) of some local solids, on the map and in metres."""
    return np.concatenate([solid_triangles(solid) for solid in solids]) + building.origin


def _replacements(
    building: GivenBuilding, revision: Revision, geometries: list[Geometry]
) -> list[SolidReplacement]:
    """Return what to write in place of each geometry that has a revised solid."""
    on_map = replace(revision, old=building.on_map(revision.old), new=building.on_map(revision.new))
    return [
        SolidReplacement(
            id=geometry.id,
            place=geometry.place,
            revision=on_map,
            orientations=orientations(revision.new),
        )
        for geometry in geometries
    ]
