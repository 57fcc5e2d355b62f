"""What the heights show of one building, in a local frame: the only data that its result depends on."""

import math
from dataclasses import dataclass, field, replace
from typing import Protocol

import numpy as np
import shapely

from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Cloud, Floats, Grid, area_of, grown
from dsmbuild.params import GroundParams
from dsmbuild.pipeline.neighbours import Neighbours
from dsmbuild.raster.coverage import uncovered_share
from dsmbuild.raster.ground import Ground, bare_ground, ground_around
from dsmbuild.raster.placement import cell_positions, within
from dsmbuild.raster.rasterize import cell_size_for, highest_points, point_density
from dsmbuild.roof.outline import sides_of

RIM = 4  # cells around the outline that the filters need
TREE_RIM = 5.0  # m around the outline in which to look for the rest of a tree
CONTEXT = 30.0  # m around the outline in which ground is told from roofs
REACH = 100.0  # m: the furthest that a building looks for its ground
MAX_SPAN = 2000.0  # m from corner to corner of a footprint
MOST_CELLS = 700_000  # in one window: a larger building is made from coarser cells
DEEP_INSIDE = 20.0  # m: no ground is looked for this far inside the outline
GROUND_CELL = 0.5  # m, for the ground points of a cloud
FEWEST_POINTS = 5  # of the building class; with fewer, all classes are used
FULL = 0.9  # of an outline: with heights in this much, it is not worth asking what lies beyond the data
DENSE = 8  # points per m² from which misfit patches are counted in 0.5 m cells, and not 1 m

Origin = tuple[float, float]


class Heights(Protocol):
    def window(self, bounds: Bounds) -> Grid | Cloud: ...


@dataclass(frozen=True)
class Survey:
    """The heights to at least `REACH` around some footprints."""

    heights: Heights
    terrain: Heights | None = None
    is_cloud: bool = False
    neighbours: Neighbours = field(default_factory=lambda: Neighbours(np.zeros((0, 4))))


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
    ground_points: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # inside the outline, beside `points`
    has_yards: bool = True
    roof_points: Floats = field(default_factory=lambda: np.zeros((0, 3)))  # of that class, if too few to be `points`

    def around(self, part: shapely.Polygon) -> "Observation":
        """For one part of the outline, so that the work on many parts does not grow with their square."""
        bounds = grown(part.bounds, max(TREE_RIM, RIM * self.grid.cell))
        is_small = 4 * area_of(bounds) < area_of(self.grid.bounds)
        return replace(self, grid=self.grid.window(bounds)) if is_small else self


def local_frame(outlines: list[shapely.Polygon]) -> tuple[list[shapely.Polygon], Origin]:
    """The outlines relative to a whole metre beside the first, and that origin."""
    left, bottom = outlines[0].bounds[:2]
    origin = left // 1, bottom // 1
    return list(shapely.transform(outlines, lambda xy: np.round(xy - origin, 3))), origin


def measurements(heights: Heights, outline: shapely.Geometry, origin: Origin) -> Measurements:
    """Here and below, the outline and the result are relative to `origin`."""
    window = heights.window(on_map(outline.bounds, origin))
    if isinstance(window, Grid):
        window = window.relative_to(*origin)
        x, y = cell_positions(window)
        seen = within(sides_of(outline), x, y) & ~np.isnan(window.z)
        return Measurements(np.array([x[seen], y[seen], window.z[seen]]).T.copy(), window.cell, window.bounds[:2])
    roof = window.classes == BUILDING_CLASS
    xyz = _inside(outline, window.xyz.compress(roof, axis=0), origin)
    if not (classified := len(xyz) >= FEWEST_POINTS and not _is_partly_classed(xyz, window, outline, origin)):
        xyz = _inside(outline, window.xyz, origin)
    return Measurements(xyz, 0.5 if len(xyz) >= DENSE * outline.area else 1.0, (0.0, 0.0), classified)


def observe(heights: Heights, outline: shapely.Geometry, origin: Origin) -> Observation:
    """A raster's window, or a cloud's highest points on a grid that suits their density."""
    bounds = on_map(outline.bounds, origin)
    window = heights.window(grown(bounds, TREE_RIM))
    points = measurements(window, outline, origin)
    if isinstance(window, Grid):
        if RIM * window.cell > TREE_RIM:
            window = _surface(heights, grown(bounds, RIM * window.cell))
        grid = window.relative_to(*origin)
        is_full = len(points.xyz) * points.cell**2 > FULL * outline.area
        return Observation(grid, points, grid, 0.0 if is_full else uncovered_share(grid, sides_of(outline)))
    xyz, around = window.xyz - (*origin, 0), grown(outline.bounds, TREE_RIM)
    is_roof = window.classes == BUILDING_CLASS
    density = point_density(xyz.compress(is_roof, axis=0) if points.classified else xyz)
    cell = _affordable(cell_size_for(density), bounds)
    surface = _gridded(xyz, around, max(cell, GROUND_CELL) if points.classified else cell)
    uncovered = uncovered_share(surface, sides_of(outline))
    if not points.classified:
        few = _inside(outline, window.xyz.compress(is_roof, axis=0), origin)
        return Observation(surface, points, surface, uncovered, density, roof_points=few)
    # Only the points inside count, so that a neighbour's cannot win a cell that reaches over the outline.
    ground = _inside(outline, window.xyz.compress(window.classes == GROUND_CLASS, axis=0), origin)
    grid = _gridded(np.concatenate([points.xyz, ground]), grown(outline.bounds, RIM * cell), cell)
    return Observation(grid, points, surface, uncovered, density, ground)


def find_ground(survey: Survey, outline: shapely.Geometry, origin: Origin, params: GroundParams) -> Ground | None:
    """From the DTM, else the ground class, else the surface itself. None where there are no heights at all."""
    bounds, sides = on_map(outline.bounds, origin), sides_of(outline)

    def around(ground: Grid) -> Ground | None:
        return ground_around(ground.relative_to(*origin), sides, radius=params.radius)

    for margin in (params.radius, CONTEXT, REACH):
        known = _known_ground(survey, grown(bounds, margin))
        if known and (ground := around(known)):
            return ground

    ground = None
    for margin in (CONTEXT, REACH):
        surface = _surface(survey.heights, grown(bounds, margin))
        ground = around(replace(surface, z=bare_ground(_hollowed(surface, outline, origin), surface.cell)))
        # Amid a sea of roofs the lowest surface is a roof too, and the building hardly rises above it.
        inner = surface.window(bounds).z
        if ground and np.count_nonzero(inner > ground.floor + 2 * params.min_height) > 0.25 * inner.size:
            break
    return ground


def _hollowed(surface: Grid, outline: shapely.Geometry, origin: Origin) -> Floats:
    """The heights without the middle of a vast roof, which is so far from any wall that it would pass for ground."""
    if outline.area < math.pi * DEEP_INSIDE**2 or (middle := outline.buffer(-DEEP_INSIDE, 1)).is_empty:
        return surface.z
    deep = within(sides_of(middle), *cell_positions(surface.relative_to(*origin)))
    return np.where(deep, np.float32(np.nan), surface.z)


def _is_partly_classed(roof: Floats, window: Cloud, outline: shapely.Geometry, origin: Origin) -> bool:
    """Whether most of a roof was left out of the building class. Unlike a tree, it lets no pulse through."""
    is_other = (window.classes != BUILDING_CLASS) & (window.classes != GROUND_CLASS)
    if np.count_nonzero(is_other) < 2 * len(roof):
        return False
    other, ground = (_inside(outline, window.xyz[kind], origin) for kind in (is_other, window.classes == GROUND_CLASS))
    roofed, covered, bare = (set(map(tuple, np.floor(xyz[:, :2]).tolist())) for xyz in (roof, other, ground))
    return len(covered - roofed - bare) > 1.5 * len(roofed)


def _inside(outline: shapely.Geometry, xyz: Floats, origin: Origin) -> Floats:
    """Of some points on the map, those inside."""
    (left, bottom, right, top), x, y = outline.bounds, xyz[:, 0] - origin[0], xyz[:, 1] - origin[1]
    near = np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))
    shapely.prepare(outline)
    return xyz.take(near[shapely.contains_xy(outline, x.take(near), y.take(near))], axis=0) - (*origin, 0)


def _known_ground(survey: Survey, bounds: Bounds) -> Grid | None:
    if survey.terrain is None and not survey.is_cloud:
        return None
    window = (survey.terrain or survey.heights).window(bounds)
    if isinstance(window, Grid):
        return window
    return _gridded(window.xyz.compress(window.classes == GROUND_CLASS, axis=0), bounds, GROUND_CELL)


def _surface(heights: Heights, bounds: Bounds) -> Grid:
    window = heights.window(bounds)
    return window if isinstance(window, Grid) else _gridded(window.xyz, bounds, 2 * GROUND_CELL)


def _gridded(xyz: Floats, bounds: Bounds, cell: float) -> Grid:
    return highest_points(xyz, Grid.empty(bounds, _affordable(cell, bounds)))


def _affordable(cell: float, bounds: Bounds) -> float:
    return max(cell, math.ceil(10 * math.sqrt(area_of(bounds) / MOST_CELLS)) / 10)


def on_map(bounds: Bounds, origin: Origin) -> Bounds:
    return bounds[0] + origin[0], bounds[1] + origin[1], bounds[2] + origin[0], bounds[3] + origin[1]
