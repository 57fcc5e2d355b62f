"""Build one building, and keep what each stage of the pipeline made on the way."""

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
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building
from dsmbuild.reconstruction.parts import BuildContext, StageTrace
from dsmbuild.reconstruction.roof_result import RoofResult
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.measurements import Origin
from dsmbuild.survey.survey import Survey
from dsmbuild.tiling.executor import Executor
from dsmbuild.tiling.tiles import quadtree

#: An unknown id is compared with at most this many ids, to suggest the nearest.
MAX_COMPARED_IDS = 100_000

#: Without an id, at most this many footprints are built to find a good example.
MAX_EXAMPLE_CANDIDATES = 80
#: A good example is a house, with a footprint of at least this many m².
MIN_EXAMPLE_AREA = 50.0
#: Its footprint has at most this many m².
MAX_EXAMPLE_AREA = 300.0
#: It has about this many roof faces.
IDEAL_EXAMPLE_FACES = 5
#: Two of them are steeper than this many degrees.
MIN_EXAMPLE_PITCH_DEGREES = 20
#: One of them is flatter than this many degrees, and so probably lies at a step.
MAX_EXAMPLE_FLAT_DEGREES = 5
#: It fills less than this share of its bounding box, and so is not aligned with the grid.
MAX_EXAMPLE_BOX_SHARE = 0.9


@dataclass(frozen=True)
class StageRecord:
    """A building and its stages. All but the building are in metres, relative to `origin`.

    Attributes
    ----------
    building : Building
        The result, as `reconstruct` gives it.
    context : BuildContext
        The heights, the ground and the parameters that it was built from.
    roof : RoofResult
        The stages of the roof of its largest part.
    origin : (float, float)
        The x and y on the map of the local origin.
    plan : PlanGraph
        The roof plan that was extruded to make that part.
    """

    building: Building
    context: BuildContext
    roof: RoofResult
    origin: Origin
    plan: PlanGraph


@dataclass(frozen=True)
class Recorder:
    """Builds one footprint as often as the parameters change, from heights that are read once.

    Attributes
    ----------
    run : Run
        The run that the footprint belongs to.
    footprint : Footprint
        The footprint.
    survey : Survey
        The heights around it.
    neighbours : Neighbours
        The footprints around it.
    shift : Shift or None
        The move that aligns it with the heights, if the run aligns footprints.
    """

    run: Run
    footprint: Footprint
    survey: Survey
    neighbours: Neighbours
    shift: Shift | None = None

    def __call__(self, params: Params) -> StageRecord:
        """Build the footprint with these parameters."""
        run_settings = replace(self.run.run_settings, params=params)
        trace = StageTrace()
        building = reconstruct_building(
            self.footprint, self.survey, self.neighbours, run_settings, trace, self.shift
        )
        if trace.context is None or not trace.roofs:
            raise InputError(
                f"building '{building.id}' has no stages to show, since {building.reason}"
            )
        if trace.parts:
            largest = max(trace.parts, key=lambda part: len(part.samples))
            roof, plan = largest.roof, largest.graph
        else:
            # The building was skipped, and the first attempt at its roof shows why.
            roof = trace.roofs[0]
            plan = roof.graph
        return StageRecord(
            building, context=trace.context, roof=roof, origin=trace.origin, plan=plan
        )


@contextmanager
def open_recorder(run: Run, name: str | None) -> Iterator[Recorder]:
    """Read the heights around the footprint with this id, or else around a good example."""
    Executor.of(jobs=None, scheduler=None, isolate=False).compile(run.kernels)
    footprint = _choose_example(run) if name is None else _find_footprint(run, name)
    with run.batch_of([footprint]) as batch, batch.survey() as survey:
        yield Recorder(
            run=run,
            footprint=footprint,
            survey=survey,
            neighbours=batch.neighbours,
            shift=batch.shifts(survey)[0],
        )


def _find_footprint(run: Run, name: str) -> Footprint:
    """Return the footprint with an id. That of the Dutch BAG may have its prefix or not."""
    footprints = run.selection.footprints
    for spelling in (name, f"NL.IMBAG.Pand.{name}", name.removeprefix("NL.IMBAG.Pand.")):
        if footprint := footprints.named(spelling):
            return footprint
    ids = list(islice(footprints.ids(), MAX_COMPARED_IDS))
    nearest = difflib.get_close_matches(name, ids, n=5, cutoff=0)
    raise InputError(
        f"no footprint on the heights has the id '{name}'; "
        f"the nearest are {', '.join(map(repr, nearest))}"
    )


def _choose_example(run: Run) -> Footprint:
    """Build the houses in the fullest small tile, and return the one that shows the most."""
    all_footprints = run.selection.footprints
    tiles = quadtree(all_footprints.keys, MAX_EXAMPLE_CANDIDATES, MAX_BATCH_WIDTH)
    # Footprints without a geometry are in the tile "tile_nowhere", which is the last resort.
    fullest = max(tiles, key=lambda tile: (tile.name != "tile_nowhere", len(tile.places)))
    footprints = all_footprints.take(fullest.places)
    houses = [
        footprint
        for footprint in footprints
        if MIN_EXAMPLE_AREA <= shapely.area(footprint.geometry) <= MAX_EXAMPLE_AREA
    ]
    candidates = houses or footprints
    with run.batch_of(candidates) as batch:
        scores = [_example_score(building) for building in batch()]
    return candidates[int(np.argmax(scores))]


def _example_score(building: Building) -> float:
    """Score a building as an example. The best fits well, and has slopes, a step and few faces."""
    slopes = np.array([face.slope for face in building.faces() if face.kind == ROOF])
    if not len(slopes):
        return -np.inf
    outline = building.outline[0]
    score = 0.0
    if building.attributes["accepted"]:
        score += 3
    if np.count_nonzero(slopes > MIN_EXAMPLE_PITCH_DEGREES) >= 2:
        score += 2
    if (slopes < MAX_EXAMPLE_FLAT_DEGREES).any():
        score += 2
    if outline.area < MAX_EXAMPLE_BOX_SHARE * outline.envelope.area:
        score += 1
    score -= abs(len(slopes) - IDEAL_EXAMPLE_FACES) / 3
    score -= 3 * building.attributes.get("rmse_lod22", 0)
    return score
