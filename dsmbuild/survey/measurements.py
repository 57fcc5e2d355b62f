"""The measured heights inside an outline, against which a model is judged.

A building is worked on in a local frame, in metres from an `Origin` beside it. That keeps the
coordinates small. Here outlines and results are in that frame, and the heights are on the map.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import shapely

from dsmbuild.model import BUILDING_CLASS, GROUND_CLASS, Bounds, Cloud, Floats, Grid, Ints, Mask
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
#: Up to this many sides, it is quickest to test every point against every side of an outline.
MAX_UNINDEXED_OUTLINE_SIDES = 100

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


class InsidePoints(NamedTuple):
    """The points (n, 3) of a cloud that lie inside an outline, and their LAS classes (n,)."""

    xyz: Floats
    classes: Ints

    def of_class(self, number: int) -> Floats:
        """Return the points of one class."""
        return self.xyz.compress(self.classes == number, axis=0)


def local_frame(outlines: list[shapely.Polygon]) -> tuple[list[shapely.Polygon], Origin]:
    """Return the outlines relative to a whole metre beside the first, and that origin."""
    left, bottom, _, _ = outlines[0].bounds
    origin = (left // 1, bottom // 1)
    local = shapely.transform(outlines, lambda xy: (xy - origin).round(3))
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
        return cells_inside(window.relative_to(*origin), outline_sides(outline))
    inside = points_inside(window, outline, outline_sides(outline), origin)
    return roof_measurements(window, inside, outline.area)


def cells_inside(grid: Grid, sides: Floats) -> Measurements:
    """Return the cells that have a height inside the outline with these sides (n, 4)."""
    x, y = cell_positions(grid)
    is_measured = inside_outline(sides, x, y) & ~np.isnan(grid.z)
    xyz = np.empty((np.count_nonzero(is_measured), 3))
    for axis, values in enumerate((x, y, grid.z)):
        xyz[:, axis] = values[is_measured]
    return Measurements(xyz, grid.cell, corner=grid.bounds[:2])


def points_inside(
    window: Cloud, outline: shapely.Geometry, sides: Floats, origin: Origin
) -> InsidePoints:
    """Return the points inside an outline with these sides (n, 4), in its local frame."""
    x = window.xyz[:, 0] - origin[0]
    y = window.xyz[:, 1] - origin[1]
    if len(sides) <= MAX_UNINDEXED_OUTLINE_SIDES:
        (is_inside,) = inside_outline(sides, x[None], y[None])
    else:
        shapely.prepare(outline)
        is_inside = shapely.contains_xy(outline, x, y)
    xyz = in_local_frame(window.xyz.compress(is_inside, axis=0), origin)
    return InsidePoints(xyz, window.classes[is_inside])


def in_local_frame(xyz: Floats, origin: Origin) -> Floats:
    """Return a copy of some points (n, 3) on the map, in a local frame."""
    local = xyz.astype(float)
    local[:, 0] -= origin[0]
    local[:, 1] -= origin[1]
    return local


def roof_measurements(window: Cloud, inside: InsidePoints, area: float) -> Measurements:
    """Return the points of the building class in an outline if that is usable, and else all.

    `window` covers the bounds of the outline, whose `area` is in m².
    """
    xyz = inside.of_class(BUILDING_CLASS)
    classified = len(xyz) >= MIN_BUILDING_POINTS and not _is_partly_classified(xyz, window, inside)
    if not classified:
        xyz = inside.xyz
    cell = 0.5 if len(xyz) >= DENSE_CLOUD_DENSITY * area else 1.0
    return Measurements(xyz, cell, corner=(0.0, 0.0), classified=classified)


def _is_partly_classified(roof_points: Floats, window: Cloud, inside: InsidePoints) -> bool:
    """Return whether most of a roof was left out of the building class.

    Such a roof differs from a tree in that it lets no pulse through to the ground.
    """
    other_count = np.count_nonzero(_is_other_class(window.classes))
    if other_count < UNCLASSIFIED_POINT_RATIO * len(roof_points):
        return False
    roof_cells = _metre_cells(roof_points)
    other_cells = _metre_cells(inside.xyz[_is_other_class(inside.classes)])
    ground_cells = _metre_cells(inside.of_class(GROUND_CLASS))
    opaque_cells = other_cells - roof_cells - ground_cells
    return len(opaque_cells) > UNCLASSIFIED_AREA_RATIO * len(roof_cells)


def _is_other_class(classes: Ints) -> Mask:
    """Return the points that are classified as neither a building nor the ground."""
    return np.asarray((classes != BUILDING_CLASS) & (classes != GROUND_CLASS))


def _metre_cells(xyz: Floats) -> set[tuple[float, float]]:
    """Return the cells of one square metre that hold any of some points."""
    return {(x, y) for x, y in np.floor(xyz[:, :2]).tolist()}
