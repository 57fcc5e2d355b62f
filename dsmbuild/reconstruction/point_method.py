"""The point method of the 3D BAG, from one outline's points to its roof plan."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.filters.gridding import highest_points
from dsmbuild.io.heights.reader import MAX_WINDOW_CELLS
from dsmbuild.model import Floats, Grid, HeightField, Mask, Planes, area_of, grown
from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import RoofResult
from dsmbuild.reconstruction.whole_roofs import with_whole_parts
from dsmbuild.roof.arrangement import build_arrangement, extend_segments
from dsmbuild.roof.partition import dissolve, label_by_volume
from dsmbuild.roof.points.alpha_shapes import (
    AlphaShape,
    alpha_shapes,
    boundary_lines,
    intersection_lines,
)
from dsmbuild.roof.points.heightfield import draw_planes, fill_heights
from dsmbuild.roof.points.lines import regularise_lines
from dsmbuild.roof.points.open_ground import level_plane, open_ground
from dsmbuild.roof.points.plane_detection import PlaneSegments, detect_planes
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.placement import cell_positions, inside_outline, place_cells
from dsmbuild.roof.raster.rectify import box_angles
from dsmbuild.roof.regularise import regularise
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT
from dsmbuild.survey.observation import MIN_BUILDING_POINTS, Observation

MOST_DENSE, MOST_POINTS = 30.0, 300_000  # per m², and per outline: more points add only time
FACET = 3.0  # m²: where trees are not classed apart, a smaller plane may be part of one
CELL, FINEST = 0.5, 0.15  # spacings, and m: the height field's cells


@dataclass(frozen=True)
class PointRoofResult(RoofResult):
    segments: PlaneSegments
    ground: Floats  # (n, 3) the points that are too low to be roof
    shapes: list[AlphaShape]
    boundaries: Floats  # (m, 4) the steps before they were regularised


def find_roof_in_points(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, params: Params
) -> RoofResult:
    sides, floor, given = sides_of(outline), ground.floor, params.points
    high, low, spacing = _points(observation, outline, ground, params.ground.min_height)
    if 0 < len(observation.roof_points) < MIN_BUILDING_POINTS and len(high) <= 2 * len(
        observation.roof_points
    ):  # sparse, but no tree
        observation = replace(
            observation,
            points=replace(observation.points, xyz=observation.roof_points, classified=True),
            ground_points=low,
        )
        high, low, spacing = _points(observation, outline, ground, params.ground.min_height)
    angles = box_angles(sides) if params.rectify.tolerance else np.zeros(0)
    min_area = given.min_area if observation.points.classified else max(given.min_area, FACET)
    segments = detect_planes(high, spacing, angles, distance=given.distance, min_area=min_area)

    shapes = alpha_shapes(segments)
    ridges = intersection_lines(segments, shapes)
    field, planes, yard = _height_field(outline, segments, shapes, low, floor, observation)
    boundaries = boundary_lines(shapes + yard, spacing)
    steps = regularise_lines(boundaries, ridges, sides, angles, spacing)

    pieces = build_arrangement(
        sides, extend_segments(np.concatenate([ridges, steps])), field.xyz[:, :2]
    )
    rough = dissolve(pieces, label_by_volume(pieces, field, planes, floor, given), planes.abc)
    if observation.points.classified:
        # The planes of a spire are as steep as walls, and too few points hit each.
        place = place_cells(observation.grid, outline, sides)
        is_roof = place.inside & (observation.grid.z > floor + params.ground.min_height)
        rough = with_whole_parts(
            rough,
            observation.grid,
            place,
            is_roof,
            observation.sensor,
            outline,
            angles,
            dormers=False,
        )
    crown, bare = (
        np.count_nonzero(field.hidden),
        np.count_nonzero(field.xyz[:, 2] < floor + 2 * MIN_ROOF_HEIGHT),
    )
    shared = (
        regularise(rough, angles),
        rough,
        field,
        int(crown),
        int(bare),
        steps,
        ridges,
        sides,
        angles,
        pieces,
    )
    return PointRoofResult(*shared, segments, low, shapes, boundaries)


def _points(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, min_height: float
) -> tuple[Floats, Floats, float]:
    """Those that may be roof, those that are ground, and their spacing."""
    xyz = np.concatenate([observation.points.xyz, observation.ground_points])
    is_high = (np.arange(len(xyz)) < len(observation.points.xyz)) & (
        xyz[:, 2] > ground.at(xyz[:, 0], xyz[:, 1]) + min_height
    )
    inside, density = shapely.contains_xy(outline, xyz[:, :2]), observation.density
    if (share := min(MOST_DENSE / density, MOST_POINTS / max(len(xyz), 1))) < 1:
        inside, density = (
            inside & (np.random.default_rng(0).random(len(xyz)) < share),
            density * share,
        )
    return xyz[inside & is_high], xyz[inside & ~is_high], density**-0.5


def _height_field(
    outline: shapely.Polygon,
    segments: PlaneSegments,
    shapes: list[AlphaShape],
    low: Floats,
    floor: float,
    observation: Observation,
) -> tuple[HeightField, Planes, list[AlphaShape]]:
    """The field, the planes on offer, of which the last is open to every piece, and the shape of any yard."""
    spacing, planes, level = segments.spacing, segments.planes, floor + MIN_ROOF_HEIGHT
    cell = max(CELL * spacing, FINEST, math.sqrt(area_of(outline.bounds) / MAX_WINDOW_CELLS))
    grid = Grid.empty(grown(outline.bounds, cell), cell)
    x, y = cell_positions(grid)
    inside, labels = inside_outline(sides_of(outline), x, y), draw_planes(grid, shapes, planes)
    if not inside.any():  # an outline narrower than a cell takes the nearest one
        inside.flat[shapely.distance(outline, shapely.points(x, y)).argmin()] = True
    z, gap = fill_heights(grid, labels, inside, planes, spacing)
    bare, yard = (
        open_ground(grid, low[:, :2], labels >= 0, spacing)
        if observation.has_yards
        else (labels < -1, None)
    )
    if yard:
        z[bare], gap[bare], planes = (
            level,
            False,
            Planes.joined(planes, level_plane(level, low[:, :2])),
        )

    hidden: Mask = np.zeros(z.shape, bool)
    middle = float(np.median(segments.xyz[:, 2])) if len(segments.xyz) else level
    z, gap = np.nan_to_num(z, nan=middle), gap | np.isnan(z)
    measured = np.where(gap, np.nan, z)
    if not (labels >= 0).any():  # with no plane, the points show a rough roof, a tree or the ground
        top = highest_points(segments.xyz, grid).z
        hidden = ~np.isnan(top) & ~bare & (not observation.points.classified)
        measured = np.where(
            np.isnan(top), np.where(np.isnan(highest_points(low, grid).z), measured, level), top
        )
    xyz = np.column_stack([x[inside], y[inside], measured[inside]])
    field = HeightField(
        xyz, cell**2 * ~np.isnan(xyz[:, 2]), z[inside], hidden[inside], cell, tolerance=0.0
    )
    return field, Planes.joined(planes, level_plane(max(middle, level))), [yard] if yard else []
