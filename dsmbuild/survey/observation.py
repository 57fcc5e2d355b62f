"""What the heights show of one building: the only data that its result depends on.

Outlines and results are in the building's local frame, which `measurements` describes.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, Self

import numpy as np
import shapely

from dsmbuild.filters.gridding import cell_size_for_density, highest_points, point_density
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.io.heights.reader import MAX_WINDOW_CELLS
from dsmbuild.io.rasters.resample import coarsen_grid
from dsmbuild.model import (
    BUILDING_CLASS,
    GROUND_CLASS,
    Bounds,
    Cloud,
    Floats,
    Grid,
    bounds_area,
    expand_bounds,
)
from dsmbuild.outline import outline_sides
from dsmbuild.params import GroundParams, Params
from dsmbuild.roof.raster.coverage import uncovered_share
from dsmbuild.roof.raster.local_ground import LocalGround, filtered_ground, given_ground
from dsmbuild.sensor import Sensor
from dsmbuild.survey.measurements import (
    Measurements,
    Origin,
    bounds_on_map,
    cells_inside,
    in_local_frame,
    points_inside,
    roof_measurements,
)
from dsmbuild.survey.survey import MAX_GROUND_DISTANCE, Survey

#: The filters need this many cells around an outline.
FILTER_RIM_CELLS = 4
#: The rest of a tree that hangs over an outline is looked for within this many metres.
TREE_RIM = 5.0
#: Most buildings find a DTM's cells or a cloud's ground class within this many metres.
GROUND_CONTEXT = 30.0
#: The points of a cloud's ground class are gridded on cells of this many metres.
GROUND_CLASS_CELL = 0.5
#: With heights in more than this share of an outline, none of it counts as beyond the data.
FULL_COVERAGE_SHARE = 0.9

#: A point cloud records a roof as it is.
POINT_SENSOR = Sensor("points")


class PlacedOutline(NamedTuple):
    """An outline in its local frame, with its place on the map.

    Attributes
    ----------
    geometry : shapely.Geometry
        The outline.
    sides : (n, 4) array
        Its sides.
    origin : Origin
        The origin of the local frame.
    map_bounds : Bounds
        Its bounds on the map.
    """

    geometry: shapely.Geometry
    sides: Floats
    origin: Origin
    map_bounds: Bounds

    @classmethod
    def of(cls, geometry: shapely.Geometry, origin: Origin) -> Self:
        """Describe an outline that is given in the local frame of an origin."""
        map_bounds = bounds_on_map(geometry.bounds, origin)
        return cls(geometry, outline_sides(geometry), origin, map_bounds)


def _no_points() -> Floats:
    return np.zeros((0, 3))


@dataclass(frozen=True)
class Observation:
    """The heights that the method works on for one building.

    Attributes
    ----------
    grid : Grid
        A raster's window, or a cloud's highest points on cells that suit their density.
    points : Measurements
        The heights inside the outline, to judge the result by.
    surroundings : Grid
        All the heights in and around the outline, of whatever class.
    uncovered : float
        The share of the outline that lies beyond the data.
    density : float
        The points per m² of a cloud.
    ground_points : (n, 3) array
        The points of the ground class inside the outline, where `points` are the building class.
    has_yards : bool
        Whether the outline may still hold open ground.
    roof_points : (m, 3) array
        The points of the building class, where they are too few to be `points`.
    layers : ImageLayers or None
        The smoothed heights and the jump edges of the grid, if a map square has them already.
    sensor : Sensor
        How the heights were made.
    """

    grid: Grid
    points: Measurements
    surroundings: Grid
    uncovered: float = 0.0
    density: float = 0.0
    ground_points: Floats = field(default_factory=_no_points)
    has_yards: bool = True
    roof_points: Floats = field(default_factory=_no_points)
    layers: ImageLayers | None = None
    sensor: Sensor = POINT_SENSOR

    def around(self, part: shapely.Polygon) -> "Observation":
        """Crop the grid to one part of the outline, so that many parts take linear time."""
        bounds = expand_bounds(part.bounds, max(TREE_RIM, FILTER_RIM_CELLS * self.grid.cell))
        if bounds_area(bounds) >= bounds_area(self.grid.bounds) / 4:
            return self
        grid = self.grid.window(bounds)
        layers = None
        if self.layers is not None and self.grid.block.contains(grid.block):
            layers = self.layers.cut(grid.block.place_in(self.grid.block))
        return replace(self, grid=grid, layers=layers)

    def coarser(self) -> "Observation":
        """Return the observation with a grid whose cells are twice as wide."""
        rim = (FILTER_RIM_CELLS + 2) * self.grid.cell
        padded = self.grid.window(expand_bounds(self.grid.bounds, rim))
        return replace(self, grid=coarsen_grid(padded, 2), layers=None)


def observe(survey: Survey, outline: PlacedOutline, params: Params) -> Observation:
    """Cut the observation of one outline from a survey."""
    window = survey.window(expand_bounds(outline.map_bounds, TREE_RIM))
    if isinstance(window, Cloud):
        return _observe_cloud(window, outline)

    grid = window.relative_to(*outline.origin)
    points = cells_inside(grid, outline.sides)
    filter_rim = FILTER_RIM_CELLS * window.cell
    if filter_rim > TREE_RIM:
        window = survey.raster(expand_bounds(outline.map_bounds, filter_rim))
        grid = window.relative_to(*outline.origin)
    is_covered = len(points.xyz) * points.cell**2 > FULL_COVERAGE_SHARE * outline.geometry.area
    return Observation(
        grid=grid,
        points=points,
        surroundings=grid,
        uncovered=0.0 if is_covered else uncovered_share(grid, outline.sides),
        layers=survey.layers(window, params),
        sensor=survey.sensor(window),
    )


def _observe_cloud(window: Cloud, outline: PlacedOutline) -> Observation:
    """Grid the highest points of a cloud on cells that suit their density."""
    geometry, sides, origin, map_bounds = outline
    near = window.window(map_bounds)
    inside = points_inside(near, geometry, sides, origin)
    points = roof_measurements(near, inside, geometry.area)

    xyz = in_local_frame(window.xyz, origin)
    counted = xyz.compress(window.classes == BUILDING_CLASS, axis=0) if points.classified else xyz
    density = point_density(counted)
    cell = _affordable_cell(cell_size_for_density(density), map_bounds)
    surroundings_cell = max(cell, GROUND_CLASS_CELL) if points.classified else cell
    bounds = geometry.bounds
    surroundings = _grid_highest(xyz, expand_bounds(bounds, TREE_RIM), surroundings_cell)

    grid = surroundings
    ground_points = roof_points = _no_points()
    if points.classified:
        # Only the points inside count, so that a neighbour's cannot win a cell on the outline.
        ground_points = inside.of_class(GROUND_CLASS)
        gridded = np.concatenate([points.xyz, ground_points])
        grid = _grid_highest(gridded, expand_bounds(bounds, FILTER_RIM_CELLS * cell), cell)
    else:
        roof_points = inside.of_class(BUILDING_CLASS)
    return Observation(
        grid=grid,
        points=points,
        surroundings=surroundings,
        uncovered=uncovered_share(surroundings, sides),
        density=density,
        ground_points=ground_points,
        roof_points=roof_points,
    )


def window_margin(params: GroundParams) -> float:
    """Return the metres around an outline in which its cells and its ground are read."""
    return max(TREE_RIM, params.radius + GROUND_CLASS_CELL)


def find_ground(survey: Survey, outline: PlacedOutline, params: GroundParams) -> LocalGround | None:
    """Take the ground from the DTM, else from the ground class, else from the ground filter.

    The result is None where there are no heights at all.
    """
    _, sides, origin, bounds = outline
    if survey.terrain is not None or survey.is_cloud:
        for margin in (params.radius, GROUND_CONTEXT, MAX_GROUND_DISTANCE):
            known = _known_ground(survey, expand_bounds(bounds, margin)).relative_to(*origin)
            if ground := given_ground(known, sides, radius=params.radius):
                return ground

    surface, terrain, is_bare = survey.ground(expand_bounds(bounds, window_margin(params)))
    if np.isnan(terrain).any():
        return None
    surface = surface.relative_to(*origin)
    return filtered_ground(
        surface, terrain, is_bare, sides, radius=params.radius, min_height=params.min_height
    )


def _known_ground(survey: Survey, bounds: Bounds) -> Grid:
    """Return the cells of the DTM, or else the gridded points of the ground class."""
    window = (survey.terrain or survey).window(bounds)
    if isinstance(window, Grid):
        return window
    ground_points = window.xyz.compress(window.classes == GROUND_CLASS, axis=0)
    return _grid_highest(ground_points, bounds, GROUND_CLASS_CELL)


def _grid_highest(xyz: Floats, bounds: Bounds, cell: float) -> Grid:
    return highest_points(xyz, Grid.empty(bounds, _affordable_cell(cell, bounds)))


def _affordable_cell(cell: float, bounds: Bounds) -> float:
    """Widen a cell, to whole decimetres, if the bounds would otherwise hold too many."""
    smallest = math.sqrt(bounds_area(bounds) / MAX_WINDOW_CELLS)
    return max(cell, math.ceil(10 * smallest) / 10)
