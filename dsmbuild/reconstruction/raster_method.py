"""The raster method, from the heights around an outline to its roof plan (Li et al.).

`find_roofs` is the method in outline. docs/method.md shows each of its stages in a picture.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.filters.layers import ImageLayers, image_layers
from dsmbuild.model import CellField, Floats, Mask
from dsmbuild.outline import outline_sides
from dsmbuild.params import Params
from dsmbuild.reconstruction.roof_result import RasterRoofResult
from dsmbuild.reconstruction.whole_roofs import add_towers_and_dormers, best_whole_roof
from dsmbuild.roof.arrangement import Arrangement, build_arrangement, extend_segments
from dsmbuild.roof.partition import dissolve, label_pieces
from dsmbuild.roof.raster.borders import ridge_lines, step_points
from dsmbuild.roof.raster.cells import classify_cells, height_field
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments, hough_lines
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.noisy_ground import is_noisy_ground
from dsmbuild.roof.raster.placement import CellPlacement, place_cells
from dsmbuild.roof.raster.rectify import box_angles, rectify
from dsmbuild.roof.raster.regions import Regions, roof_regions
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.shapes.search import Competition
from dsmbuild.sensor import is_coarse
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.observation import Observation


def find_roofs(sites: Sequence["RoofSite"]) -> list[RasterRoofResult]:
    """Find the roof plan on each of some outlines. No outline affects another.

    Each stage runs on all outlines in a row. Its code then stays in the processor's caches, which
    saves much of its time on a small building.
    """
    # Smooth the heights and find the jump edges, unless the map square has done so already.
    layers = list(map(_filter_image, sites))

    # Tell the roof from walls, trees and yards, and grow planar regions between the jump edges.
    cells = list(map(_weigh_cells, sites, layers))
    regions = list(map(_grow_regions, sites, layers, cells))

    # Find straight steps with a Hough transform, and turn them to the building's box angles.
    steps = list(map(_find_steps, sites, layers, regions))

    # Cut the outline along the steps and ridges, and give each piece a plane by a graph cut.
    partitions = list(map(_partition, sites, regions, steps))

    # Fit whole roofs, towers and dormers where single planes are too small to be found.
    shapes = list(map(_fit_shapes, sites, cells, steps, partitions))

    # Close the ridges, and straighten the edges between the faces.
    plans = list(map(_regularise, shapes, steps))

    return list(map(_result, sites, layers, cells, regions, steps, partitions, shapes, plans))


def find_roof(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, params: Params
) -> RasterRoofResult:
    """Find the roof plan of one outline in a surface model."""
    (roof,) = find_roofs([RoofSite(observation, outline, ground, params)])
    return roof


@dataclass(frozen=True)
class RoofSite:
    """One outline, with all that its roof depends on."""

    observation: Observation
    outline: shapely.Polygon
    ground: LocalGround
    params: Params

    @cached_property
    def sides(self) -> Floats:
        """The sides (n, 4) of the outline."""
        return outline_sides(self.outline)

    @cached_property
    def outline_angles(self) -> Floats:
        """The box angles of the outline alone, or none if rectifying is switched off."""
        return box_angles(self.sides) if self.params.rectify.tolerance > 0 else np.zeros(0)

    @cached_property
    def scaled_params(self) -> Params:
        """The parameters, with prices that rise with the area of one independent height."""
        sensor = self.observation.sensor
        cell = self.observation.grid.cell
        if sensor.correlation or sensor.step:
            return self.params.for_cell(math.sqrt(sensor.sample_area(cell)))
        return self.params.for_cell(cell)


class _OutlineCells(NamedTuple):
    """The cells inside one outline: where they lie, what they weigh, and what they show."""

    placement: CellPlacement
    field: CellField
    is_roof: Mask
    vegetation_count: int
    ground_count: int


class _StepLines(NamedTuple):
    """The points that voted, their lines before and after rectifying, and the box angles."""

    voters: EdgePoints
    hough: LineSegments
    rectified: Floats
    angles: Floats


class _GrownPartition(NamedTuple):
    """The ridges, the pieces between all lines, and the plan that merges those into faces."""

    ridges: Floats
    pieces: Arrangement
    plan: PlanGraph


class _ShapedPlan(NamedTuple):
    """A plan with its whole shapes, and how whole roofs compared if any competed."""

    plan: PlanGraph
    competition: Competition | None


def _filter_image(site: RoofSite) -> ImageLayers:
    grid = site.observation.grid
    return site.observation.layers or image_layers(grid.z, grid.cell, params=site.params)


def _weigh_cells(site: RoofSite, layers: ImageLayers) -> _OutlineCells:
    observation = site.observation
    grid = observation.grid
    sensor = observation.sensor
    placement = place_cells(grid, site.outline, site.sides)
    cover = classify_cells(
        grid,
        layers,
        placement,
        site.ground,
        min_height=site.params.ground.min_height,
        trees=not observation.points.classified,
        open_ground=observation.has_yards,
        edge_error=sensor.optics(grid.cell).wall_width,
    )
    return _OutlineCells(
        placement=placement,
        field=height_field(grid, placement, cover, layers.jumps, site.ground.floor, sensor.noise),
        is_roof=placement.inside & ~(np.isnan(grid.z) | cover.crown | cover.low),
        vegetation_count=int(np.count_nonzero(cover.crown)),
        ground_count=int(np.count_nonzero(cover.low)),
    )


def _grow_regions(site: RoofSite, layers: ImageLayers, cells: _OutlineCells) -> Regions:
    barrier = layers.jumps.thin[cells.placement.inside]
    return roof_regions(cells.field, barrier, site.outline_angles, site.ground, site.scaled_params)


def _find_steps(site: RoofSite, layers: ImageLayers, regions: Regions) -> _StepLines:
    cell = site.observation.grid.cell
    tolerance = site.params.rectify.tolerance
    voters = step_points(regions, layers.jumps)
    lines = hough_lines(voters, cell, site.outline_angles, min_votes=site.params.hough.min_votes)
    angles = box_angles(site.sides, lines, cell) if tolerance > 0 else site.outline_angles
    rectified = rectify(lines, angles, site.sides, cell, tolerance=tolerance)
    return _StepLines(voters, lines, rectified, angles)


def _partition(site: RoofSite, regions: Regions, steps: _StepLines) -> _GrownPartition:
    observation = site.observation
    unbiased = regions.lowered(observation.sensor.lift(regions.planes.abc, observation.grid.cell))
    field = unbiased.field
    ridges = ridge_lines(unbiased)
    segments = extend_segments(np.concatenate([steps.rectified, ridges]))
    pieces = build_arrangement(site.sides, segments, field.xyz[:, :2])
    prices = site.scaled_params.partition
    labels = label_pieces(pieces, field, unbiased.planes, site.ground.floor, steps.angles, prices)
    return _GrownPartition(ridges, pieces, dissolve(pieces, labels, unbiased.planes.abc))


def _fit_shapes(
    site: RoofSite, cells: _OutlineCells, steps: _StepLines, grown: _GrownPartition
) -> _ShapedPlan:
    observation = site.observation
    outline = site.outline
    angles = steps.angles
    floor = site.ground.floor
    plan = grown.plan
    competition = None
    coarse = is_coarse(observation.sensor, observation.grid.cell)
    if coarse and site.params.shapes.compete:
        plan, competition = best_whole_roof(
            plan, observation, outline, cells.placement, cells.field, angles, floor, site.params
        )
    # In coarse heights, dormers are among the parts that the competition proposes.
    plan = add_towers_and_dormers(
        plan, observation, outline, cells.placement, cells.is_roof, angles, dormers=not coarse
    )
    return _ShapedPlan(plan, competition)


def _regularise(shaped: _ShapedPlan, steps: _StepLines) -> PlanGraph:
    return regularise(shaped.plan, steps.angles)


def _result(
    site: RoofSite,
    layers: ImageLayers,
    cells: _OutlineCells,
    regions: Regions,
    steps: _StepLines,
    grown: _GrownPartition,
    shaped: _ShapedPlan,
    plan: PlanGraph,
) -> RasterRoofResult:
    return RasterRoofResult(
        graph=plan,
        rough=shaped.plan,
        field=regions.field,
        vegetation_count=cells.vegetation_count,
        ground_count=cells.ground_count,
        steps=steps.rectified,
        ridges=grown.ridges,
        sides=site.sides,
        angles=steps.angles,
        pieces=grown.pieces,
        grid=site.observation.grid,
        layers=layers,
        regions=regions,
        voters=steps.voters,
        hough=steps.hough,
        grown=grown.plan,
        competition=shaped.competition,
        is_noise=_shows_only_noise(site.observation, cells.placement, site.ground),
    )


def _shows_only_noise(
    observation: Observation, placement: CellPlacement, ground: LocalGround
) -> bool:
    """Return whether what seems to be a low roof is the noise of image matching on the ground."""
    sensor = observation.sensor
    if sensor.kind != "stereo":
        return False
    return is_noisy_ground(observation.grid, placement, ground, sensor.noise)
