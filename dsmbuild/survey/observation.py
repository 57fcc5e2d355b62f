"""What the heights show of one building, in a local frame: the only data that its result depends on."""

import math
from dataclasses import dataclass, field, replace

import numpy as np
import shapely

from dsmbuild.filters.gridding import cell_size_for_density, highest_points, point_density
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.io.heights.reader import MAX_WINDOW_CELLS
from dsmbuild.io.rasters.resample import coarsen_grid
from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Cloud, Floats, Grid, area_of, grown
from dsmbuild.outline import sides_of
from dsmbuild.params import GroundParams, Params
from dsmbuild.roof.raster.coverage import uncovered_share
from dsmbuild.roof.raster.local_ground import LocalGround, filtered_ground, given_ground
from dsmbuild.roof.raster.placement import cell_positions, inside_outline
from dsmbuild.sensor import Sensor
from dsmbuild.survey.survey import MAX_GROUND_DISTANCE, Heights, Survey

FILTER_RIM_CELLS = 4  # cells around the outline that the filters need
TREE_RIM = 5.0  # m around the outline in which to look for the rest of a tree
GROUND_CONTEXT = 30.0  # m around the outline in which most buildings find a given ground
GROUND_CELL = 0.5  # m, for the ground points of a cloud
MIN_BUILDING_POINTS = 5  # of the building class; with fewer, all classes are used
FULL = 0.9  # of an outline: with heights in this much, it is not worth asking what lies beyond the data
DENSE = 8  # points per m² from which misfit patches are counted in 0.5 m cells, and not 1 m

POINTS = Sensor("points")

Origin = tuple[float, float]


@dataclass(frozen=True)
class Measurements:
    """The heights inside an outline, to judge a model by."""

    xyz: Floats  # (n, 3)
    cell: float  # m: misfit patches are counted in cells of this size,
    corner: tuple[float, float]  # which have a corner here
    classified: bool = False  # whether these are a cloud's building points


@dataclass(frozen=True)
class Observation:
    """What the method works on."""

    grid: Grid
    points: Measurements
    surroundings: Grid  # all that there is, also beyond the outline
    uncovered: float = 0.0  # the share of the outline that lies beyond the data
    density: float = 0.0  # of a cloud, in points per m²
    ground_points: Floats = field(
        default_factory=lambda: np.zeros((0, 3))
    )  # inside the outline, beside `points`
    has_yards: bool = True
    roof_points: Floats = field(
        default_factory=lambda: np.zeros((0, 3))
    )  # of that class, if too few to be `points`
    layers: ImageLayers | None = None  # of the grid, if it was cut from those of a map square
    sensor: Sensor = POINTS

    def around(self, part: shapely.Polygon) -> "Observation":
        """For one part of the outline, so that the work on many parts does not grow with their square."""
        bounds = grown(part.bounds, max(TREE_RIM, FILTER_RIM_CELLS * self.grid.cell))
        if 4 * area_of(bounds) >= area_of(self.grid.bounds):
            return self
        grid = self.grid.window(bounds)
        if self.layers is None or not self.grid.block.contains(grid.block):
            return replace(self, grid=grid, layers=None)
        return replace(
            self, grid=grid, layers=self.layers.cut(grid.block.place_in(self.grid.block))
        )

    def coarser(self) -> "Observation":
        """Return the same with cells twice as wide to find a roof in."""
        grid = coarsen_grid(
            self.grid.window(grown(self.grid.bounds, (FILTER_RIM_CELLS + 2) * self.grid.cell)), 2
        )
        return replace(self, grid=grid, layers=None)


def local_frame(outlines: list[shapely.Polygon]) -> tuple[list[shapely.Polygon], Origin]:
    """The outlines relative to a whole metre beside the first, and that origin."""
    left, bottom = outlines[0].bounds[:2]
    origin = left // 1, bottom // 1
    return list(shapely.transform(outlines, lambda xy: np.round(xy - origin, 3))), origin


def measurements_inside(
    heights: Heights, outline: shapely.Geometry, origin: Origin
) -> Measurements:
    """Here and below, the outline and the result are relative to `origin`."""
    window = heights.window(bounds_on_map(outline.bounds, origin))
    if isinstance(window, Grid):
        window = window.relative_to(*origin)
        x, y = cell_positions(window)
        observation = inside_outline(sides_of(outline), x, y) & ~np.isnan(window.z)
        return Measurements(
            np.array([x[observation], y[observation], window.z[observation]]).T.copy(),
            window.cell,
            window.bounds[:2],
        )
    roof = window.classes == BUILDING_CLASS
    xyz = _inside(outline, window.xyz.compress(roof, axis=0), origin)
    if not (
        classified := len(xyz) >= MIN_BUILDING_POINTS
        and not _is_partly_classed(xyz, window, outline, origin)
    ):
        xyz = _inside(outline, window.xyz, origin)
    return Measurements(
        xyz, 0.5 if len(xyz) >= DENSE * outline.area else 1.0, (0.0, 0.0), classified
    )


def observe(
    heights: Survey, outline: shapely.Geometry, origin: Origin, params: Params
) -> Observation:
    """A raster's window, or a cloud's highest points on a grid that suits their density."""
    bounds = bounds_on_map(outline.bounds, origin)
    window = heights.window(grown(bounds, TREE_RIM))
    points = measurements_inside(window, outline, origin)
    if isinstance(window, Grid):
        if FILTER_RIM_CELLS * window.cell > TREE_RIM:
            window = heights.raster(grown(bounds, FILTER_RIM_CELLS * window.cell))
        grid = window.relative_to(*origin)
        is_full = len(points.xyz) * points.cell**2 > FULL * outline.area
        uncovered = 0.0 if is_full else uncovered_share(grid, sides_of(outline))
        return Observation(
            grid,
            points,
            grid,
            uncovered,
            layers=heights.layers(window, params),
            sensor=heights.sensor(window),
        )
    xyz, around = window.xyz - (*origin, 0), grown(outline.bounds, TREE_RIM)
    is_roof = window.classes == BUILDING_CLASS
    density = point_density(xyz.compress(is_roof, axis=0) if points.classified else xyz)
    cell = _affordable(cell_size_for_density(density), bounds)
    surface = _gridded(xyz, around, max(cell, GROUND_CELL) if points.classified else cell)
    uncovered = uncovered_share(surface, sides_of(outline))
    if not points.classified:
        few = _inside(outline, window.xyz.compress(is_roof, axis=0), origin)
        return Observation(surface, points, surface, uncovered, density, roof_points=few)
    # Only the points inside count, so that a neighbour's cannot win a cell that reaches over the outline.
    ground = _inside(outline, window.xyz.compress(window.classes == GROUND_CLASS, axis=0), origin)
    grid = _gridded(
        np.concatenate([points.xyz, ground]), grown(outline.bounds, FILTER_RIM_CELLS * cell), cell
    )
    return Observation(grid, points, surface, uncovered, density, ground)


def window_margin(params: GroundParams) -> float:
    """Return the metres around an outline in which its cells and its ground are read."""
    return max(TREE_RIM, params.radius + GROUND_CELL)


def find_ground(
    survey: Survey, outline: shapely.Geometry, origin: Origin, params: GroundParams
) -> LocalGround | None:
    """Take the ground from the DTM, else from the ground class, else from the ground filter.

    The result is None where there are no heights at all.
    """
    bounds = bounds_on_map(outline.bounds, origin)
    sides = sides_of(outline)
    for margin in (params.radius, GROUND_CONTEXT, MAX_GROUND_DISTANCE):
        known = _known_ground(survey, grown(bounds, margin))
        ground = known and given_ground(known.relative_to(*origin), sides, radius=params.radius)
        if ground:
            return ground

    surface, terrain, bare = survey.ground(grown(bounds, window_margin(params)))
    if np.isnan(terrain).any():
        return None
    surface = surface.relative_to(*origin)
    return filtered_ground(
        surface, terrain, bare, sides, radius=params.radius, min_height=params.min_height
    )


def _is_partly_classed(
    roof: Floats, window: Cloud, outline: shapely.Geometry, origin: Origin
) -> bool:
    """Whether most of a roof was left out of the building class. Unlike a tree, it lets no pulse through."""
    is_other = (window.classes != BUILDING_CLASS) & (window.classes != GROUND_CLASS)
    if np.count_nonzero(is_other) < 2 * len(roof):
        return False
    other, ground = (
        _inside(outline, window.xyz[kind], origin)
        for kind in (is_other, window.classes == GROUND_CLASS)
    )
    roofed, covered, bare = (
        set(map(tuple, np.floor(xyz[:, :2]).tolist())) for xyz in (roof, other, ground)
    )
    return len(covered - roofed - bare) > 1.5 * len(roofed)


def _inside(outline: shapely.Geometry, xyz: Floats, origin: Origin) -> Floats:
    """Of some points on the map, those inside."""
    (left, bottom, right, top), x, y = outline.bounds, xyz[:, 0] - origin[0], xyz[:, 1] - origin[1]
    near = np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))
    shapely.prepare(outline)
    return xyz.take(near[shapely.contains_xy(outline, x.take(near), y.take(near))], axis=0) - (
        *origin,
        0,
    )


def _known_ground(survey: Survey, bounds: Bounds) -> Grid | None:
    if survey.terrain is None and not survey.is_cloud:
        return None
    window = (survey.terrain or survey).window(bounds)
    if isinstance(window, Grid):
        return window
    return _gridded(
        window.xyz.compress(window.classes == GROUND_CLASS, axis=0), bounds, GROUND_CELL
    )


def _gridded(xyz: Floats, bounds: Bounds, cell: float) -> Grid:
    return highest_points(xyz, Grid.empty(bounds, _affordable(cell, bounds)))


def _affordable(cell: float, bounds: Bounds) -> float:
    return max(cell, math.ceil(10 * math.sqrt(area_of(bounds) / MAX_WINDOW_CELLS)) / 10)


def bounds_on_map(bounds: Bounds, origin: Origin) -> Bounds:
    return (
        bounds[0] + origin[0],
        bounds[1] + origin[1],
        bounds[2] + origin[0],
        bounds[3] + origin[1],
    )
