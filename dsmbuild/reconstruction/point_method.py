"""The point method of the 3D BAG, from the points inside one outline to its roof plan."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.filters.gridding import highest_points
from dsmbuild.io.heights.reader import MAX_WINDOW_CELLS
from dsmbuild.model import Floats, Grid, HeightField, Mask, Planes, bounds_area, expand_bounds
from dsmbuild.outline import outline_sides
from dsmbuild.params import Params
from dsmbuild.reconstruction.roof_result import RoofResult
from dsmbuild.reconstruction.whole_roofs import add_towers_and_dormers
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
from dsmbuild.survey.measurements import MIN_BUILDING_POINTS
from dsmbuild.survey.observation import Observation

#: Points are thinned to this many per m², and to this many per outline. More add only time.
MAX_USEFUL_DENSITY = 30.0
MAX_OUTLINE_POINTS = 300_000
#: Where vegetation has no class of its own, a plane of fewer m² may be part of a tree.
MIN_UNCLASSIFIED_PLANE_AREA = 3.0
#: The height field's cells are this share of the point spacing, and at least this many metres.
FIELD_CELL_SHARE = 0.5
MIN_FIELD_CELL = 0.15


@dataclass(frozen=True, kw_only=True)
class PointRoofResult(RoofResult):
    """A roof plan, with the results of the stages that only the point method has.

    Attributes
    ----------
    segments : PlaneSegments
        The plane of each point.
    ground : (n, 3) array
        The points that are too low to be roof.
    shapes : list of AlphaShape
        The outline of each plane's points.
    boundaries : (m, 4) array
        The step lines before they were regularised.
    """

    segments: PlaneSegments
    ground: Floats
    shapes: list[AlphaShape]
    boundaries: Floats


class _SortedPoints(NamedTuple):
    """The points (n, 3) that may be roof, those that are ground, and their spacing in metres."""

    high: Floats
    low: Floats
    spacing: float


def find_roof_in_points(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, params: Params
) -> PointRoofResult:
    """Find the roof plan of one outline in a point cloud."""
    sides = outline_sides(outline)
    floor = ground.floor
    observation, points = _choose_points(observation, outline, ground, params.ground.min_height)
    is_classified = observation.points.classified

    # Detect planes, and outline the points of each.
    angles = box_angles(sides) if params.rectify.tolerance else np.zeros(0)
    min_area = params.points.min_area
    if not is_classified:
        min_area = max(min_area, MIN_UNCLASSIFIED_PLANE_AREA)
    segments = detect_planes(
        points.high, points.spacing, angles, distance=params.points.distance, min_area=min_area
    )
    shapes = alpha_shapes(segments)
    field, planes, yards = _height_field(observation, outline, segments, shapes, points.low, floor)

    # Derive lines from the planes, and regularise those.
    ridges = intersection_lines(segments, shapes)
    boundaries = boundary_lines(shapes + yards, points.spacing)
    steps = regularise_lines(boundaries, ridges, sides, angles, points.spacing)

    # Cut the outline along the lines, and give each piece a plane by a graph cut.
    lines = extend_segments(np.concatenate([ridges, steps]))
    pieces = build_arrangement(sides, lines, field.xyz[:, :2])
    labels = label_by_volume(pieces, field, planes, floor, params.points)
    rough = dissolve(pieces, labels, planes.abc)

    # The planes of a spire are as steep as walls, and too few points hit each.
    if is_classified:
        placement = place_cells(observation.grid, outline, sides)
        is_roof = placement.inside & (observation.grid.z > floor + params.ground.min_height)
        rough = add_towers_and_dormers(
            rough, observation, outline, placement, is_roof, angles, dormers=False
        )

    return PointRoofResult(
        graph=regularise(rough, angles),
        rough=rough,
        field=field,
        vegetation_count=int(np.count_nonzero(field.hidden)),
        ground_count=int(np.count_nonzero(field.xyz[:, 2] < floor + 2 * MIN_ROOF_HEIGHT)),
        steps=steps,
        ridges=ridges,
        sides=sides,
        angles=angles,
        pieces=pieces,
        segments=segments,
        ground=points.low,
        shapes=shapes,
        boundaries=boundaries,
    )


def _choose_points(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, min_height: float
) -> tuple[Observation, _SortedPoints]:
    """Sort the points. Even a few of the building class count if no tree stands over them."""
    points = _sort_points(observation, outline, ground, min_height)
    class_count = len(observation.roof_points)
    if 0 < class_count < MIN_BUILDING_POINTS and len(points.high) <= 2 * class_count:
        classified = replace(observation.points, xyz=observation.roof_points, classified=True)
        observation = replace(observation, points=classified, ground_points=points.low)
        points = _sort_points(observation, outline, ground, min_height)
    return observation, points


def _sort_points(
    observation: Observation, outline: shapely.Polygon, ground: LocalGround, min_height: float
) -> _SortedPoints:
    """Thin the points inside an outline, and split them into roof and ground."""
    xyz = np.concatenate([observation.points.xyz, observation.ground_points])
    is_high = xyz[:, 2] > ground.at(xyz[:, 0], xyz[:, 1]) + min_height
    is_high[len(observation.points.xyz) :] = False

    is_kept = shapely.contains_xy(outline, xyz[:, :2])
    density = observation.density
    share = min(MAX_USEFUL_DENSITY / density, MAX_OUTLINE_POINTS / max(len(xyz), 1))
    if share < 1:
        is_kept &= np.random.default_rng(0).random(len(xyz)) < share
        density *= share
    return _SortedPoints(xyz[is_kept & is_high], xyz[is_kept & ~is_high], density**-0.5)


def _height_field(
    observation: Observation,
    outline: shapely.Polygon,
    segments: PlaneSegments,
    shapes: list[AlphaShape],
    low_points: Floats,
    floor: float,
) -> tuple[HeightField, Planes, list[AlphaShape]]:
    """Draw the detected planes on a fine grid.

    Returns
    -------
    field : HeightField
        The heights that the graph cut compares the planes with.
    planes : Planes
        The planes on offer. The last is level and open to every piece.
    yards : list of AlphaShape
        The outline of the open ground, if there is any.
    """
    spacing = segments.spacing
    planes = segments.planes
    yard_level = floor + MIN_ROOF_HEIGHT
    grid, inside = _field_grid(outline, spacing)
    labels = draw_planes(grid, shapes, planes)
    has_plane = labels >= 0
    z, is_gap = fill_heights(grid, labels, inside, planes, spacing)

    is_bare = np.zeros(z.shape, bool)
    yard = None
    if observation.has_yards:
        is_bare, yard = open_ground(grid, low_points[:, :2], has_plane, spacing)
    if yard:
        z[is_bare] = yard_level
        is_gap[is_bare] = False
        planes = Planes.joined(planes, level_plane(yard_level, low_points[:, :2]))

    median = float(np.median(segments.xyz[:, 2])) if len(segments.xyz) else yard_level
    is_gap = is_gap | np.isnan(z)
    z = np.nan_to_num(z, nan=median)
    measured = np.where(is_gap, np.nan, z)
    is_hidden = np.zeros(z.shape, bool)
    if not has_plane.any():
        # Without a plane, the points show a rough roof, a tree or the ground.
        top = highest_points(segments.xyz, grid).z
        has_ground = ~np.isnan(highest_points(low_points, grid).z)
        measured = np.where(has_ground, yard_level, measured)
        measured = np.where(np.isnan(top), measured, top)
        if not observation.points.classified:
            is_hidden = ~np.isnan(top) & ~is_bare

    x, y = cell_positions(grid)
    xyz = np.column_stack([x[inside], y[inside], measured[inside]])
    field = HeightField(
        xyz=xyz,
        weight=grid.cell**2 * ~np.isnan(xyz[:, 2]),
        guess=z[inside],
        hidden=is_hidden[inside],
        cell=grid.cell,
        tolerance=0.0,
    )
    planes = Planes.joined(planes, level_plane(max(median, yard_level)))
    return field, planes, [yard] if yard else []


def _field_grid(outline: shapely.Polygon, spacing: float) -> tuple[Grid, Mask]:
    """Return an empty grid around an outline, and the mask of its cells inside the outline."""
    affordable = math.sqrt(bounds_area(outline.bounds) / MAX_WINDOW_CELLS)
    cell = max(FIELD_CELL_SHARE * spacing, MIN_FIELD_CELL, affordable)
    grid = Grid.empty(expand_bounds(outline.bounds, cell), cell)
    x, y = cell_positions(grid)
    inside = inside_outline(outline_sides(outline), x, y)
    if not inside.any():
        # An outline that is narrower than a cell takes the nearest cell.
        inside.flat[shapely.distance(outline, shapely.points(x, y)).argmin()] = True
    return grid, inside
