"""One building, with all that the pipeline made on the way to it."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import islice

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import Shift
from dsmbuild.building import Building
from dsmbuild.errors import InputError
from dsmbuild.io.heights.source import MAX_BATCH_WIDTH
from dsmbuild.model import ROOF, Footprint
from dsmbuild.params import Params
from dsmbuild.reconstruction.batching import Run
from dsmbuild.reconstruction.fallbacks import BuildContext, StageTrace
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building
from dsmbuild.reconstruction.raster_method import RoofResult
from dsmbuild.reconstruction.warmup import warm_up
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.observation import Origin
from dsmbuild.survey.survey import Survey
from dsmbuild.tiling.tiles import quadtree

CANDIDATES, AREAS = (
    80,
    (50.0, 300.0),
)  # footprints, and their m², among which an instructive one is looked for
GOOD_FACES = 5
MOST_IDS = 100_000  # that an unknown one is compared with


@dataclass(frozen=True)
class Record:
    """All but the building is in metres, relative to `origin`."""

    building: Building
    job: BuildContext
    roof: RoofResult  # of its largest part
    origin: Origin
    plan: PlanGraph  # that was extruded there


@dataclass(frozen=True)
class Recorder:
    """Builds one footprint as often as the parameters change, from heights that are read once."""

    plan: Run
    footprint: Footprint
    survey: Survey
    neighbours: Neighbours
    shift: Shift | None = None  # if the footprint is aligned

    def __call__(self, params: Params) -> Record:
        run_settings, observation = replace(self.plan.run_settings, params=params), StageTrace()
        building = reconstruct_building(
            self.footprint, self.survey, self.neighbours, run_settings, observation, self.shift
        )
        if observation.job is None or not observation.roofs:
            raise InputError(
                f"building '{building.id}' has no stages to show, since {building.reason}"
            )
        if part := max(observation.parts, key=lambda part: len(part.samples), default=None):
            return Record(building, observation.job, part.roof, observation.origin, part.graph)
        return Record(
            building,
            observation.job,
            observation.roofs[0],
            observation.origin,
            observation.roofs[0].graph,
        )


@contextmanager
def open_recorder(plan: Run, name: str | None) -> Iterator[Recorder]:
    """For the footprint with this id, or else for an instructive one."""
    warm_up(plan.run_settings.method)
    footprint = _instructive(plan) if name is None else _named(plan, name)
    with plan.batch_of([footprint]) as batch, batch.survey() as survey:
        yield Recorder(plan, footprint, survey, batch.neighbours, batch.shifts(survey)[0])


def _named(plan: Run, name: str) -> Footprint:
    catalogue = plan.selection.footprints
    for spelling in (name, f"NL.IMBAG.Pand.{name}", name.removeprefix("NL.IMBAG.Pand.")):
        if footprint := catalogue.named(spelling):
            return footprint
    nearest = difflib.get_close_matches(name, list(islice(catalogue.ids(), MOST_IDS)), 5, 0)
    raise InputError(
        f"no footprint on the heights has the id '{name}'; the nearest are {', '.join(map(repr, nearest))}"
    )


def _instructive(plan: Run) -> Footprint:
    """A house that fits well, with slopes, a step and a handful of faces, and not square to the grid."""
    catalogue = plan.selection.footprints
    groups = quadtree(catalogue.keys, CANDIDATES, MAX_BATCH_WIDTH)
    footprints = catalogue.take(
        max(groups, key=lambda tile: (tile.name != "tile_nowhere", len(tile.places))).places
    )
    areas = shapely.area([footprint.geometry for footprint in footprints])
    chosen = [
        each for each, area in zip(footprints, areas) if AREAS[0] <= area <= AREAS[1]
    ] or footprints
    with plan.batch_of(chosen) as batch:
        return chosen[int(np.argmax([_merit(building) for building in batch()]))]


def _merit(building: Building) -> float:
    slopes = np.array([face.slope for face in building.faces() if face.kind == ROOF])
    if not len(slopes):
        return -np.inf
    turned = building.outline[0].area < 0.9 * building.outline[0].envelope.area
    virtues = building.attributes["accepted"], (slopes > 20).sum() >= 2, (slopes < 5).any(), turned
    return float(
        np.dot(virtues, (3, 2, 2, 1))
        - abs(len(slopes) - GOOD_FACES) / 3
        - 3 * building.attributes.get("rmse_lod22", 0)
    )
