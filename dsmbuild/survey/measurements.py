"""The measured heights inside an outline, against which a model is judged.

A building is worked on in a local frame, in metres from an `Origin` beside it. That keeps the
coordinates small. Here outlines and results are in that frame, and the heights are on the map.
"""

from dataclasses import dataclass

import numpy as np
import shapely

from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Cloud, Floats, Grid
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster.placement import cell_positions, inside_outline
from dsmbuild.survey.survey import Heights

#: With fewer points of the building class inside an outline, the points of all classes are used.
MIN_BUILDING_POINTS = 5
#: From this many points per m², misfit patches are counted in 0.5 m cells and not in 1 m cells.
DENSE_CLOUD_DENSITY = 8
#: A roof is only partly classified if it has this many times as many other points as building
#: points, and if those alone cover this many times the area of the building points.
UNCLASSIFIED_POINT_RATIO = 2
UNCLASSIFIED_AREA_RATIO = 1.5

#: The x and y of a local frame's origin, in metres on the map.
Origin = tuple[float, float]


@dataclass(frozen=True)
class Measurements:
    """The heights inside an outline.

    Attributes
    ----------
    xyz : (n, 3) array
        A raster's cells or a cloud's points.
    cell : float
        The size in metres of the cells in which patches of misfits are counted.
    corner : (float, float)
        A corner of those cells.
    classified : bool
        Whether these are the points of a cloud's building class.
    """

    xyz: Floats
    cell: float
    corner: tuple[float, float]
    classified: bool = False


def local_frame(outlines: list[shapely.Polygon]) -> tuple[list[shapely.Polygon], Origin]:
    """Return the outlines relative to a whole metre beside the first, and that origin."""
    left, bottom, _, _ = outlines[0].bounds
    origin = (left // 1, bottom // 1)
    local = shapely.transform(outlines, lambda xy: np.round(xy - origin, 3))
    return list(local), origin


def bounds_on_map(bounds: Bounds, origin: Origin) -> Bounds:
    """Convert bounds from a local frame to the map."""
    left, bottom, right, top = bounds
    x, y = origin
    return left + x, bottom + y, right + x, top + y


def measurements_inside(
    heights: Heights, outline: shapely.Geometry, origin: Origin
) -> Measurements:
    """Return the cells or the points inside an outline, of the building class if it is usable."""
    window = heights.window(bounds_on_map(outline.bounds, origin))
    if isinstance(window, Grid):
        grid = window.relative_to(*origin)
        x, y = cell_positions(grid)
        is_measured = inside_outline(outline_sides(outline), x, y) & ~np.isnan(grid.z)
        xyz = np.column_stack([x[is_measured], y[is_measured], grid.z[is_measured]])
        return Measurements(xyz, grid.cell, corner=grid.bounds[:2])

    xyz = points_inside(outline, window.xyz[window.classes == BUILDING_CLASS], origin)
    classified = len(xyz) >= MIN_BUILDING_POINTS
    if classified and _is_partly_classified(xyz, window, outline, origin):
        classified = False
    if not classified:
        xyz = points_inside(outline, window.xyz, origin)
    cell = 0.5 if len(xyz) >= DENSE_CLOUD_DENSITY * outline.area else 1.0
    return Measurements(xyz, cell, corner=(0.0, 0.0), classified=classified)


def points_inside(outline: shapely.Geometry, xyz: Floats, origin: Origin) -> Floats:
    """Return those of some points on the map that lie inside an outline, in its local frame."""
    left, bottom, right, top = outline.bounds
    x = xyz[:, 0] - origin[0]
    y = xyz[:, 1] - origin[1]
    in_box = np.flatnonzero((x > left) & (x < right) & (y > bottom) & (y < top))
    shapely.prepare(outline)
    inside = in_box[shapely.contains_xy(outline, x[in_box], y[in_box])]
    return xyz[inside] - (*origin, 0)


def _is_partly_classified(
    roof_points: Floats, window: Cloud, outline: shapely.Geometry, origin: Origin
) -> bool:
    """Return whether most of a roof was left out of the building class.

    Such a roof differs from a tree in that it lets no pulse through to the ground.
    """
    is_ground = window.classes == GROUND_CLASS
    is_other = (window.classes != BUILDING_CLASS) & ~is_ground
    if np.count_nonzero(is_other) < UNCLASSIFIED_POINT_RATIO * len(roof_points):
        return False
    roof_cells = _metre_cells(roof_points)
    other_cells = _metre_cells(points_inside(outline, window.xyz[is_other], origin))
    ground_cells = _metre_cells(points_inside(outline, window.xyz[is_ground], origin))
    opaque_cells = other_cells - roof_cells - ground_cells
    return len(opaque_cells) > UNCLASSIFIED_AREA_RATIO * len(roof_cells)


def _metre_cells(xyz: Floats) -> set[tuple[float, float]]:
    """Return the cells of one square metre that hold any of some points."""
    return {(x, y) for x, y in np.floor(xyz[:, :2]).tolist()}
