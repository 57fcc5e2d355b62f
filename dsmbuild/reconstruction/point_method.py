"""The point method of the 3D BAG, from one outline's points to its roof plan."""

import math
from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.filters.gridding import highest_points
from dsmbuild.io.heights.reader import MOST_CELLS
from dsmbuild.model import Floats, Grid, HeightField, Mask, Planes, area_of, grown
from dsmbuild.outline import sides_of
from dsmbuild.params import Params
from dsmbuild.reconstruction.raster_method import Roof
from dsmbuild.reconstruction.whole_roofs import with_whole_parts
from dsmbuild.roof.arrangement import arrange, extended
from dsmbuild.roof.partition import dissolve, label_by_volume
from dsmbuild.roof.points.alpha_shapes import Shape, alpha_shapes, boundary_lines, intersection_lines
from dsmbuild.roof.points.heightfield import draw_planes, fill_heights
from dsmbuild.roof.points.lines import regularise_lines
from dsmbuild.roof.points.open_ground import level_plane, open_ground
from dsmbuild.roof.points.plane_detection import Segments, detect_planes
from dsmbuild.roof.raster.local_ground import Ground
from dsmbuild.roof.raster.placement import cell_positions, place_cells, within
from dsmbuild.roof.raster.rectify import box_angles
from dsmbuild.roof.regularise import regularise
from dsmbuild.solid.clean import LOWEST_ROOF
from dsmbuild.survey.observation import FEWEST_POINTS, Observation

MOST_DENSE, MOST_POINTS = 30.0, 300_000  # per m², and per outline: more points add only time
FACET = 3.0  # m²: where trees are not classed apart, a smaller plane may be part of one
CELL, FINEST = 0.5, 0.15  # spacings, and m: the height field's cells


@dataclass(frozen=True)
class PointRoof(Roof):
    segments: Segments
    ground: Floats  # (n, 3) the points that are too low to be roof
    shapes: list[Shape]
    boundaries: Floats  # (m, 4) the steps before they were regularised


def find_roof(seen: Observation, outline: shapely.Polygon, ground: Ground, params: Params) -> Roof:
    sides, floor, given = sides_of(outline), ground.floor, params.points
    high, low, spacing = _points(seen, outline, ground, params.ground.min_height)
    if 0 < len(seen.roof_points) < FEWEST_POINTS and len(high) <= 2 * len(seen.roof_points):  # sparse, but no tree
        seen = replace(seen, points=replace(seen.points, xyz=seen.roof_points, classified=True), ground_points=low)
        high, low, spacing = _points(seen, outline, ground, params.ground.min_height)
    angles = box_angles(sides) if params.rectify.tolerance else np.zeros(0)
    min_area = given.min_area if seen.points.classified else max(given.min_area, FACET)
    segments = detect_planes(high, spacing, angles, distance=given.distance, min_area=min_area)

    shapes = alpha_shapes(segments)
    ridges = intersection_lines(segments, shapes)
    field, planes, yard = _height_field(outline, segments, shapes, low, floor, seen)
    boundaries = boundary_lines(shapes + yard, spacing)
    steps = regularise_lines(boundaries, ridges, sides, angles, spacing)

    pieces = arrange(sides, extended(np.concatenate([ridges, steps])), field.xyz[:, :2])
    rough = dissolve(pieces, label_by_volume(pieces, field, planes, floor, given), planes.abc)
    if seen.points.classified:
        # The planes of a spire are as steep as walls, and too few points hit each.
        place = place_cells(seen.grid, outline, sides)
        is_roof = place.inside & (seen.grid.z > floor + params.ground.min_height)
        rough = with_whole_parts(rough, seen.grid, place, is_roof, seen.sensor, outline, angles, dormers=False)
    crown, bare = np.count_nonzero(field.hidden), np.count_nonzero(field.xyz[:, 2] < floor + 2 * LOWEST_ROOF)
    shared = regularise(rough, angles), rough, field, int(crown), int(bare), steps, ridges, sides, angles, pieces
    return PointRoof(*shared, segments, low, shapes, boundaries)


def _points(
    seen: Observation, outline: shapely.Polygon, ground: Ground, min_height: float
) -> tuple[Floats, Floats, float]:
    """Those that may be roof, those that are ground, and their spacing."""
    xyz = np.concatenate([seen.points.xyz, seen.ground_points])
    is_high = (np.arange(len(xyz)) < len(seen.points.xyz)) & (xyz[:, 2] > ground.at(xyz[:, 0], xyz[:, 1]) + min_height)
    inside, density = shapely.contains_xy(outline, xyz[:, :2]), seen.density
    if (share := min(MOST_DENSE / density, MOST_POINTS / max(len(xyz), 1))) < 1:
        inside, density = inside & (np.random.default_rng(0).random(len(xyz)) < share), density * share
    return xyz[inside & is_high], xyz[inside & ~is_high], density**-0.5


def _height_field(
    outline: shapely.Polygon, segments: Segments, shapes: list[Shape], low: Floats, floor: float, seen: Observation
) -> tuple[HeightField, Planes, list[Shape]]:
    """The field, the planes on offer, of which the last is open to every piece, and the shape of any yard."""
    spacing, planes, level = segments.spacing, segments.planes, floor + LOWEST_ROOF
    cell = max(CELL * spacing, FINEST, math.sqrt(area_of(outline.bounds) / MOST_CELLS))
    grid = Grid.empty(grown(outline.bounds, cell), cell)
    x, y = cell_positions(grid)
    inside, labels = within(sides_of(outline), x, y), draw_planes(grid, shapes, planes)
    if not inside.any():  # an outline narrower than a cell takes the nearest one
        inside.flat[shapely.distance(outline, shapely.points(x, y)).argmin()] = True
    z, gap = fill_heights(grid, labels, inside, planes, spacing)
    bare, yard = open_ground(grid, low[:, :2], labels >= 0, spacing) if seen.has_yards else (labels < -1, None)
    if yard:
        z[bare], gap[bare], planes = level, False, Planes.joined(planes, level_plane(level, low[:, :2]))

    hidden: Mask = np.zeros(z.shape, bool)
    middle = float(np.median(segments.xyz[:, 2])) if len(segments.xyz) else level
    z, gap = np.nan_to_num(z, nan=middle), gap | np.isnan(z)
    measured = np.where(gap, np.nan, z)
    if not (labels >= 0).any():  # with no plane, the points show a rough roof, a tree or the ground
        top = highest_points(segments.xyz, grid).z
        hidden = ~np.isnan(top) & ~bare & (not seen.points.classified)
        measured = np.where(np.isnan(top), np.where(np.isnan(highest_points(low, grid).z), measured, level), top)
    xyz = np.column_stack([x[inside], y[inside], measured[inside]])
    field = HeightField(xyz, cell**2 * ~np.isnan(xyz[:, 2]), z[inside], hidden[inside], cell, tolerance=0.0)
    return field, Planes.joined(planes, level_plane(max(middle, level))), [yard] if yard else []
