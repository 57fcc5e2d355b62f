"""Improve a plan of grown planes with whole roofs, towers and dormers."""

import math

import numpy as np
import shapely

from dsmbuild.model import CellField, Floats, Mask
from dsmbuild.outline import outline_sides
from dsmbuild.params import Params
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.shapes.dormers import find_dormers
from dsmbuild.roof.shapes.overlay import Overlay, insert_whole_parts
from dsmbuild.roof.shapes.samples import gather_samples
from dsmbuild.roof.shapes.search import Competition, select_best_roof
from dsmbuild.roof.shapes.to_plan import block_roof_to_plan
from dsmbuild.roof.shapes.towers import find_towers
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.observation import Observation

#: Whole roofs compete only where there are this many samples to judge them by.
MIN_COMPETITION_SAMPLES = 4
#: The competition's time grows with the samples times the grown planes. Beyond this product, the
#: grown planes stand.
MAX_COMPETITION_WORK = 60_000
#: A face of the winner is kept if it holds this many independent samples, or this many m².
RESOLVED_FACE_SAMPLES = 3.5
RESOLVED_FACE_AREA = 4.0


def best_whole_roof(
    grown: PlanGraph,
    observation: Observation,
    outline: shapely.Polygon,
    placement: CellPlacement,
    field: CellField,
    angles: Floats,
    floor: float,
    params: Params,
) -> tuple[PlanGraph, Competition | None]:
    """Let whole roofs compete with the grown planes, and return the winner and the comparison.

    A roof that is too small or too large for a competition keeps its grown planes.
    """
    grid = observation.grid
    sensor = observation.sensor
    if not len(angles) or np.count_nonzero(field.weight) < MIN_COMPETITION_SAMPLES:
        return grown, None
    # Each face has at least one sample. In noise, a few planes can have hundreds of faces.
    face_count = len(list(grown.faces()))
    if face_count * face_count > MAX_COMPETITION_WORK:
        return grown, None

    lowest = floor + MIN_ROOF_HEIGHT
    samples = gather_samples(grid, placement, field, sensor, outline_sides(outline), angles, lowest)
    sample_count = len(samples)
    work = sample_count * len(grown.labels())
    if sample_count < MIN_COMPETITION_SAMPLES or work > MAX_COMPETITION_WORK:
        return grown, None

    competition = select_best_roof(outline, angles, grown, samples, params)
    min_area = min(RESOLVED_FACE_SAMPLES * sensor.sample_area(grid.cell), RESOLVED_FACE_AREA)
    plan = block_roof_to_plan(competition.winner.roof, outline, angles, samples, min_area)
    return plan, competition


def add_towers_and_dormers(
    plan: PlanGraph,
    observation: Observation,
    outline: shapely.Polygon,
    placement: CellPlacement,
    is_roof: Mask,
    angles: Floats,
    *,
    dormers: bool,
) -> PlanGraph:
    """Return the plan with its towers and, if wanted, its gabled dormers fitted as whole parts."""
    grid = observation.grid
    sensor = observation.sensor
    if sensor.kind == "stereo":
        # Blur turns every chimney and every corner into a small cone.
        return plan

    optics = sensor.optics(grid.cell)
    overlay = Overlay.of(plan, grid.z, placement, is_roof, grid.cell, optics, sensor.noise)
    parts = find_dormers(overlay) if dormers else []
    for tower in find_towers(overlay, outline, angles):
        covered = []
        beside = []
        for part in parts:
            if math.dist(part.centre, tower.centre) < tower.radius:
                covered.append(part)
            else:
                beside.append(part)
        # A gabled dormer also falls away from its top, so a tower must explain more faces than one.
        if not any(set(tower.replaced) <= set(part.replaced) for part in covered):
            parts = [tower, *beside]
    return insert_whole_parts(overlay, parts, outline_sides(outline)) if parts else plan
