"""Decide where whole roofs compete with the grown planes, and build the winner."""

import math
from itertools import compress

import numpy as np
import shapely

from dsmbuild.model import CellField, Floats, Grid, Mask
from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.shapes.dormers import find_dormers
from dsmbuild.roof.shapes.overlay import Overlay, with_parts
from dsmbuild.roof.shapes.samples import gather_samples
from dsmbuild.roof.shapes.search import Competition, select_best_roof
from dsmbuild.roof.shapes.to_plan import block_roof_to_plan
from dsmbuild.roof.shapes.towers import find_towers
from dsmbuild.sensor import Sensor
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph

#: The competition needs this many samples. Its time grows with the samples times the grown faces,
#: so beyond this product the grown planes stand.
FEWEST_SAMPLES = 4
MOST_SAMPLE_FACES = 60_000
#: A face is resolved if it has this many independent samples, or this many m².
RESOLVED_SAMPLES = 3.5
RESOLVED_AREA = 4.0


def with_whole_parts(
    plan: PlanGraph, grid: Grid, place: CellPlacement, is_roof: Mask, sensor: Sensor, outline: shapely.Polygon,
    angles: Floats, *, dormers: bool,
) -> PlanGraph:  # fmt: skip
    """Return the plan with its towers and, if wanted, its gabled dormers fitted as whole parts."""
    if sensor.kind == "stereo":
        return plan  # Blur turns every chimney and every corner into a small cone.
    sides = sides_of(outline)
    overlay = Overlay.of(
        plan, grid.z, place, is_roof, grid.cell, sensor.optics(grid.cell), sensor.noise
    )
    parts = find_dormers(overlay) if dormers else []
    for tower in find_towers(overlay, outline, sides, angles):
        is_under = [math.dist(part.centre, tower.centre) < tower.radius for part in parts]
        # A gabled dormer also falls away from its top, so a tower must explain more faces than one.
        if all({*tower.replaced} - {*part.replaced} for part in compress(parts, is_under)):
            parts = [tower, *(part for part, under in zip(parts, is_under) if not under)]
    return with_parts(overlay, parts, sides) if parts else plan


def whole_roof(
    grid: Grid, place: CellPlacement, field: CellField, sensor: Sensor, outline: shapely.Polygon,
    angles: Floats, grown: PlanGraph, floor: float, params: Params,
) -> tuple[PlanGraph, Competition] | None:  # fmt: skip
    """Return the plan of the best roof of blocks, and how it was chosen."""
    if not len(angles) or np.count_nonzero(field.weight) < FEWEST_SAMPLES:
        return None
    faces = len(grown.labels())
    if faces * faces > MOST_SAMPLE_FACES:  # Each face has a sample.
        return None
    evidence = gather_samples(
        grid, place, field, sensor, sides_of(outline), angles, floor + MIN_ROOF_HEIGHT
    )
    count = len(evidence.samples)
    if count < FEWEST_SAMPLES or count * faces > MOST_SAMPLE_FACES:
        return None
    competition = select_best_roof(outline, angles, grown, evidence, params)
    smallest = min(RESOLVED_SAMPLES * sensor.sample_area(grid.cell), RESOLVED_AREA)
    return block_roof_to_plan(
        competition.winner.roof, outline, angles, evidence, smallest
    ), competition
