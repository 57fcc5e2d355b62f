"""The raster method, from the heights around one outline to its roof plan (Li et al.).

`find_roof` is the method in outline. docs/method.md shows each of its stages in a picture.
"""

import math
from dataclasses import dataclass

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
from dsmbuild.roof.raster.hough import hough_lines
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


def find_roof(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, params: Params
) -> RasterRoofResult:
    """Find the roof plan of one outline in a surface model."""
    grid = observation.grid
    sides = outline_sides(outline)
    scaled = _scale_prices(params, observation)
    rectifies = params.rectify.tolerance > 0

    # Smooth the heights and find the jump edges, unless the map square has done so already.
    layers = observation.layers or image_layers(grid.z, grid.cell, params=params)

    # Grow planar regions between the jump edges.
    cells = _weigh_cells(observation, outline, sides, layers, ground, params)
    barrier = layers.jumps.thin[cells.placement.inside]
    angles = box_angles(sides) if rectifies else np.zeros(0)
    regions = roof_regions(cells.field, barrier, angles, ground, scaled)

    # Find straight steps with a Hough transform, and turn them to the building's box angles.
    voters = step_points(regions, layers.jumps)
    lines = hough_lines(voters, grid.cell, angles, min_votes=params.hough.min_votes)
    if rectifies:
        angles = box_angles(sides, lines, grid.cell)
    steps = rectify(lines, angles, sides, grid.cell, tolerance=params.rectify.tolerance)

    # Cut the outline along the steps and ridges, and give each piece a plane by a graph cut.
    unbiased = regions.lowered(observation.sensor.lift(regions.planes.abc, grid.cell))
    ridges = ridge_lines(unbiased)
    pieces, grown = _partition(sides, [steps, ridges], unbiased, angles, ground, scaled)

    # Fit whole roofs, towers and dormers where single planes are too small to be found.
    rough, competition = _fit_shapes(grown, observation, outline, cells, angles, ground, params)

    return RasterRoofResult(
        graph=regularise(rough, angles),
        rough=rough,
        field=regions.field,
        vegetation_count=cells.vegetation_count,
        ground_count=cells.ground_count,
        steps=steps,
        ridges=ridges,
        sides=sides,
        angles=angles,
        pieces=pieces,
        grid=grid,
        layers=layers,
        regions=regions,
        voters=voters,
        hough=lines,
        grown=grown,
        competition=competition,
        is_noise=_shows_only_noise(observation, cells.placement, ground),
    )


@dataclass(frozen=True)
class _OutlineCells:
    """The cells inside one outline: where they lie, what they weigh, and what they show."""

    placement: CellPlacement
    field: CellField
    is_roof: Mask
    vegetation_count: int
    ground_count: int


def _scale_prices(params: Params, observation: Observation) -> Params:
    """Raise the prices of faces and borders with the area that holds one independent height."""
    sensor = observation.sensor
    cell = observation.grid.cell
    if sensor.correlation or sensor.step:
        return params.for_cell(math.sqrt(sensor.sample_area(cell)))
    return params.for_cell(cell)


def _weigh_cells(
    observation: Observation,
    outline: shapely.Polygon,
    sides: Floats,
    layers: ImageLayers,
    ground: LocalGround,
    params: Params,
) -> _OutlineCells:
    """Tell the cells that show the roof from those that show walls, vegetation or the ground."""
    grid = observation.grid
    sensor = observation.sensor
    placement = place_cells(grid, outline, sides)
    cover = classify_cells(
        grid,
        layers,
        placement,
        ground,
        min_height=params.ground.min_height,
        trees=not observation.points.classified,
        open_ground=observation.has_yards,
        edge_error=sensor.optics(grid.cell).wall_width,
    )
    return _OutlineCells(
        placement=placement,
        field=height_field(grid, placement, cover, layers.jumps, ground.floor, sensor.noise),
        is_roof=placement.inside & ~(np.isnan(grid.z) | cover.crown | cover.low),
        vegetation_count=int(np.count_nonzero(cover.crown)),
        ground_count=int(np.count_nonzero(cover.low)),
    )


def _partition(
    sides: Floats,
    lines: list[Floats],
    regions: Regions,
    angles: Floats,
    ground: LocalGround,
    params: Params,
) -> tuple[Arrangement, PlanGraph]:
    """Cut an outline into pieces along some lines, and merge the pieces into roof faces."""
    field = regions.field
    segments = extend_segments(np.concatenate(lines))
    pieces = build_arrangement(sides, segments, field.xyz[:, :2])
    labels = label_pieces(pieces, field, regions.planes, ground.floor, angles, params.partition)
    return pieces, dissolve(pieces, labels, regions.planes.abc)


def _fit_shapes(
    grown: PlanGraph,
    observation: Observation,
    outline: shapely.Polygon,
    cells: _OutlineCells,
    angles: Floats,
    ground: LocalGround,
    params: Params,
) -> tuple[PlanGraph, Competition | None]:
    """Improve a plan of grown planes with shapes that have few parameters."""
    plan = grown
    competition = None
    coarse = is_coarse(observation.sensor, observation.grid.cell)
    if coarse and params.shapes.compete:
        plan, competition = best_whole_roof(
            grown, observation, outline, cells.placement, cells.field, angles, ground.floor, params
        )
    # In coarse heights, dormers are among the parts that the competition proposes.
    plan = add_towers_and_dormers(
        plan, observation, outline, cells.placement, cells.is_roof, angles, dormers=not coarse
    )
    return plan, competition


def _shows_only_noise(
    observation: Observation, placement: CellPlacement, ground: LocalGround
) -> bool:
    """Return whether what seems to be a low roof is the noise of image matching on the ground."""
    sensor = observation.sensor
    if sensor.kind != "stereo":
        return False
    return is_noisy_ground(observation.grid, placement, ground, sensor.noise)
