"""The raster method, from one outline's heights to its roof plan."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.filters.layers import ImageLayers, image_layers
from dsmbuild.model import Floats, Grid, HeightField, RoofPlan
from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.reconstruction.whole_roofs import whole_roof, with_whole_parts
from dsmbuild.roof.arrangement import Arrangement, build_arrangement, extend_segments
from dsmbuild.roof.partition import dissolve, label_pieces
from dsmbuild.roof.raster.borders import ridge_lines, step_points
from dsmbuild.roof.raster.cells import classify_cells, height_field
from dsmbuild.roof.raster.hough import EdgePoints, LineSegments, hough_lines
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.noisy_ground import is_noisy_ground
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.roof.raster.rectify import box_angles, rectify
from dsmbuild.roof.raster.regions import Regions, roof_regions
from dsmbuild.roof.regularise import regularise
from dsmbuild.roof.shapes.search import Competition
from dsmbuild.sensor import is_coarse
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.observation import Observation


@dataclass(frozen=True)
class RoofResult:
    """A roof plan, and what led to it."""

    graph: PlanGraph
    rough: PlanGraph  # as the graph cut left it, before it was regularised
    field: HeightField
    crown: int  # the field's cells that show a tree,
    low: int  # and those that show the ground
    steps: Floats  # (m, 4) regularised lines
    ridges: Floats  # (m, 4) where neighbouring planes meet
    sides: Floats  # (n, 4) of the outline
    angles: Floats  # its box angles
    pieces: Arrangement
    exceeded: str | None = dataclasses.field(
        default=None, kw_only=True
    )  # the limit that made its cells coarser

    @property
    def plan(self) -> RoofPlan:
        return self.graph.to_plan()


@dataclass(frozen=True)
class RasterRoofResult(RoofResult):
    grid: Grid
    layers: ImageLayers
    regions: Regions
    voters: EdgePoints
    hough: LineSegments  # the steps before they were rectified
    grown: PlanGraph  # of the grown planes, as the graph cut left it
    competition: Competition | None  # of whole roofs with that, if there was one
    is_noise: bool  # whether the heights are only those of noisy ground


def find_roof(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, params: Params
) -> RasterRoofResult:
    grid, floor, sides, squaring = (
        observation.grid,
        ground.floor,
        sides_of(outline),
        params.rectify.tolerance > 0,
    )
    layers = observation.layers or image_layers(grid.z, grid.cell, params=params)
    sensor, given = observation.sensor, params
    # The prices grow with the area that holds one independent height.
    is_correlated = sensor.correlation or sensor.step
    params = params.for_cell(
        math.sqrt(sensor.sample_area(grid.cell)) if is_correlated else grid.cell
    )
    jumps = layers.jumps
    place = place_cells(grid, outline, sides)
    may_show = {"trees": not observation.points.classified, "open_ground": observation.has_yards}
    cover = classify_cells(
        grid,
        layers,
        place,
        ground,
        min_height=params.ground.min_height,
        edge_error=sensor.optics(grid.cell).wall_width,
        **may_show,
    )

    angles = box_angles(sides) if squaring else np.zeros(0)
    field = height_field(grid, place, cover, jumps, floor, sensor.noise)
    regions = roof_regions(field, jumps.thin[place.inside], angles, ground, params)

    voters = step_points(regions, jumps)
    lines = hough_lines(voters, grid.cell, angles, min_votes=params.hough.min_votes)
    angles = box_angles(sides, lines, grid.cell) if squaring else angles
    steps = rectify(lines, angles, sides, grid.cell, tolerance=params.rectify.tolerance)
    unbiased = regions.lowered(sensor.lift(regions.planes.abc, grid.cell))
    ridges = ridge_lines(unbiased)

    pieces = build_arrangement(
        sides, extend_segments(np.concatenate([steps, ridges])), field.xyz[:, :2]
    )
    labels = label_pieces(pieces, unbiased.field, unbiased.planes, floor, angles, params.partition)
    rough = grown = dissolve(pieces, labels, unbiased.planes.abc)
    competition = None
    coarse = is_coarse(sensor, grid.cell)
    if coarse and params.shapes.compete:
        found = whole_roof(grid, place, field, sensor, outline, angles, grown, floor, given)
        rough, competition = found or (grown, None)
    is_roof = place.inside & ~np.isnan(grid.z) & ~cover.crown & ~cover.low
    rough = with_whole_parts(
        rough, grid, place, is_roof, sensor, outline, angles, dormers=not coarse
    )
    crown, low = int(np.count_nonzero(cover.crown)), int(np.count_nonzero(cover.low))
    shared = (
        regularise(rough, angles),
        rough,
        regions.field,
        crown,
        low,
        steps,
        ridges,
        sides,
        angles,
        pieces,
    )
    is_noise = sensor.kind == "stereo" and is_noisy_ground(grid, place, ground, sensor.noise)
    return RasterRoofResult(
        *shared, grid, layers, regions, voters, lines, grown, competition, is_noise
    )
