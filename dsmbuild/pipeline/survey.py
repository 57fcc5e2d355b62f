"""What the heights show of one building, in a local frame: the only data that its result depends on."""

from dataclasses import dataclass, replace

import numpy as np
import shapely

from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Cloud, Floats, Grid, grown
from dsmbuild.params import GroundParams
from dsmbuild.raster.placement import cell_positions
from dsmbuild.raster.ground import Ground, ground_around, ground_cells
from dsmbuild.raster.rasterize import cell_size_for, highest_points

RIM, TREE_RIM = 4, 4.0  # cells around the outline that the filters need, and m in which to look for trees
CONTEXT = 30.0  # m around the outline in which ground is told from roofs
REACH = 100.0  # m: the furthest that a building looks for its ground
MAX_SPAN = 2000.0  # m from corner to corner of a footprint
GROUND_CELL = 0.5  # m, for the ground points of a cloud
FEWEST_POINTS = 5  # of the building class; with fewer, all classes are used


@dataclass(frozen=True)
class Survey:
    """The heights of a tile, to at least `REACH` around its footprints."""

    heights: Grid | Cloud
    terrain: Grid | None = None


@dataclass(frozen=True)
class Observation:
    """In the building's local frame."""

    grid: Grid
    points: Floats  # (n, 3) the measurements inside the outline, to assess the model by
    patch_cell: float  # m: the cell in which to count patches of those
    has_trees: bool
    has_yards: bool = True


def observe(survey: Survey, outline: shapely.Geometry, origin: tuple[float, float]) -> Observation:
    """The roof's heights within an outline that is given relative to `origin`."""
    bounds = _on_map(outline.bounds, origin)
    if isinstance(survey.heights, Grid):
        grid = survey.heights.window(grown(bounds, max(RIM * survey.heights.cell, TREE_RIM))).relative_to(*origin)
        x, y = cell_positions(grid)
        seen = shapely.contains_xy(outline, x, y) & ~np.isnan(grid.z)
        return Observation(grid, np.column_stack([x[seen], y[seen], grid.z[seen]]), grid.cell, True)

    cloud = survey.heights.window(grown(bounds, TREE_RIM))
    xyz = cloud.xyz - (*origin, 0)
    inside = shapely.contains_xy(outline, xyz[:, 0], xyz[:, 1])
    roof = inside & (cloud.classes == BUILDING_CLASS)
    classified = np.count_nonzero(roof) >= FEWEST_POINTS
    if classified:  # a neighbour's point must not win a cell that reaches over the outline
        used, points = xyz[roof | (inside & (cloud.classes == GROUND_CLASS))], xyz[roof]
        cell = cell_size_for(xyz[cloud.classes == BUILDING_CLASS])
    else:
        used, points, cell = xyz, xyz[inside], cell_size_for(xyz)
    grid = highest_points(used, Grid.empty(grown(outline.bounds, RIM * cell if classified else TREE_RIM), cell))
    return Observation(grid, points, 0.5 if len(points) >= 8 * outline.area else 1.0, not classified)


def find_ground(
    survey: Survey, outline: shapely.Geometry, origin: tuple[float, float], params: GroundParams
) -> Ground | None:
    """From the DTM, else the ground class, else the surface itself. None where there are no heights at all."""
    bounds, heights = _on_map(outline.bounds, origin), survey.heights

    def floor_of(ground: Grid) -> Ground | None:
        return ground_around(ground.relative_to(*origin), outline, radius=params.radius)

    for margin in (params.radius, CONTEXT, REACH):
        window, floor = grown(bounds, margin), None
        if survey.terrain is not None:
            floor = floor_of(survey.terrain.window(window))
        elif isinstance(heights, Cloud):
            cloud = heights.window(window)
            floor = floor_of(highest_points(cloud.xyz[cloud.classes == GROUND_CLASS], Grid.empty(window, GROUND_CELL)))
        if floor is not None:
            return floor
    window = grown(bounds, CONTEXT)
    if isinstance(heights, Cloud):
        surface = highest_points(heights.window(window).xyz, Grid.empty(window, 2 * GROUND_CELL))
    else:
        surface = heights.window(window)
    return floor_of(replace(surface, z=np.where(ground_cells(surface.z, surface.cell), surface.z, np.nan)))


def _on_map(bounds: Bounds, origin: tuple[float, float]) -> Bounds:
    return bounds[0] + origin[0], bounds[1] + origin[1], bounds[2] + origin[0], bounds[3] + origin[1]
