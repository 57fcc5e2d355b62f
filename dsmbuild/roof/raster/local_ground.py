"""The ground around and under one outline: the height of its floor, and the local terrain."""

import math
from dataclasses import dataclass, replace
from itertools import pairwise

import cv2
import numpy as np
from scipy import ndimage

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.interpolation import interpolate
from dsmbuild.filters.morphology import (
    CROSS,
    FAR_HEIGHT,
    dilate_mask,
    in_cells,
    replace_empty,
    square,
)
from dsmbuild.model import Floats, Grid, Mask, grown
from dsmbuild.roof.raster.placement import cell_positions, inside_outline
from dsmbuild.roof.raster.region_growing import planar_regions
from dsmbuild.roof.raster.yards import HEADROOM

#: The floor is this percentile of the ground around the outline, as in 3DBAG.
FLOOR_PERCENTILE = 5
#: It takes this many m² of ground to set a floor.
ENOUGH_GROUND = 4.0
#: A hollow with at most this radius and at least this depth in metres does not set a floor.
PIT_RADIUS = 1.0
PIT_DEPTH = 0.3
#: Ground that lies this many metres apart, after its slope is taken out, is at several levels.
LEVEL_STEP = 1.5
#: Low cells within this many metres of the outline only show that the outline is a little off.
OUTLINE_ERROR = 1.0
#: With fewer m² of bare ground around an outline, the coarse terrain stands in for it. That may be
#: lifted by a roof within this many metres.
SURROUNDING_GROUND = 25.0
TERRAIN_BLUR = 3.0
#: A patch inside the outline is a roof if this share of its edge stands on a wall.
WALLED_SHARE = 0.25
#: A plane is a roof throughout if this share of it is raised, and it is higher than a car somewhere.
RAISED_SHARE = 0.4


@dataclass(frozen=True)
class LocalGround:
    """The ground around one outline.

    Attributes
    ----------
    floor : float
        The height of the building's floor.
    terrain : Grid
        The height of the ground around and under the outline, without gaps.
    measured : (rows, cols) bool array
        The cells of the terrain in which the ground was seen.
    is_given : bool
        Whether a terrain model or the ground class gave it, and not the ground filter.
    is_doubtful : bool
        Whether the floor comes from little ground near the outline, or from ground at several levels.
    """

    floor: float
    terrain: Grid
    measured: Mask
    is_given: bool = False
    is_doubtful: bool = False

    def at(self, x: Floats, y: Floats) -> Floats:
        """Return the height of the terrain at some places."""
        left, _, _, top = self.terrain.bounds
        places = np.array([top - y, x - left]) / self.terrain.cell - 0.5
        return ndimage.map_coordinates(self.terrain.z, places, order=1, mode="nearest")

    def under(self, grid: Grid, x: Floats, y: Floats) -> Floats:
        """Return the height of the terrain under the cells of a grid, which were measured at x, y."""
        if (
            grid.shift is None
            and grid.z.shape == self.terrain.z.shape
            and grid.bounds == self.terrain.bounds
        ):
            return self.terrain.z
        return self.at(x, y)


def given_ground(ground: Grid, sides: Floats, *, radius: float = 4.0) -> LocalGround | None:
    """Take the ground around an outline from a grid that is empty wherever it is not ground.

    The floor comes from within `radius` of the `sides` (n, 4), or from further if there is little
    ground. The result is None if the grid is empty altogether.
    """
    enough = math.ceil(ENOUGH_GROUND / ground.cell**2)
    bounds = (*sides[:, :2].min(axis=0).tolist(), *sides[:, :2].max(axis=0).tolist())
    for margin in (radius, 3 * radius, math.inf):  # The nearest ground is seldom far.
        near = ground.window(grown(bounds, margin + ground.cell)) if margin < math.inf else ground
        known = ~np.isnan(near.z)
        count = int(np.count_nonzero(known))
        if count < (enough if margin < math.inf else 1):
            continue
        distance = _distance_to(sides, near)
        rank = min(enough, count) - 1
        needed = float(np.partition(distance[known], rank)[rank])
        reach = radius if needed <= radius else needed + radius / 2
        if reach <= margin:
            counted = known & (distance <= reach)
            terrain = replace(near, z=np.where(known, near.z, _fit_plane(near.z, counted)))
            is_doubtful = needed > radius or count < enough or _has_levels(near.z, counted)
            return LocalGround(
                _floor_of(near.z[counted]), terrain, known, is_given=True, is_doubtful=is_doubtful
            )
    return None


def filtered_ground(
    surface: Grid, terrain: Floats, bare: Mask, sides: Floats, *, radius: float, min_height: float
) -> LocalGround:
    """Take the ground around an outline from the ground filter's coarse `terrain` and `bare` cells.

    The filter knows no outlines. Here a roof that it took for ground is found by its walls.
    """
    z = surface.z
    distance = _distance_to(sides, surface)
    inside = distance == 0
    if _is_wide(inside & (z < terrain + min_height), inside, surface.cell):
        outside = np.where(bare & (distance > OUTLINE_ERROR), z, np.float32(np.nan))
        if np.count_nonzero(~np.isnan(outside)) * surface.cell**2 < SURROUNDING_GROUND:
            outside = np.where(distance > TERRAIN_BLUR, terrain, np.float32(np.nan))
        if not np.isnan(outside).all():
            is_raised = z > interpolate(outside, surface.cell) + min_height
            bare = bare & ~_walled_patches(z, bare, is_raised, inside, min_height + surface.cell)
            terrain = interpolate(np.where(bare, z, outside), surface.cell)

    counted = bare & (distance <= radius)
    if np.count_nonzero(counted) * surface.cell**2 >= ENOUGH_GROUND:
        if np.ptp(z[counted]) > PIT_DEPTH:
            is_low = counted & (z < _fit_plane(z, counted) - PIT_DEPTH)
            if is_low.any():
                counted &= ~(is_low & _in_pit(z - terrain, surface.cell))
        is_doubtful = _has_levels(z, counted)
    else:
        is_doubtful = True
        counted = distance <= distance.min()
    terrain = np.where(bare, z, terrain)
    heights = terrain[counted]
    return LocalGround(
        _floor_of(heights), replace(surface, z=terrain, shift=None), bare, is_doubtful=is_doubtful
    )


def excavate(
    ground: LocalGround, surface: Grid, sides: Floats, *, min_height: float
) -> LocalGround:
    """Lower the terrain under the part of a roof that is dug into a slope.

    That part is as low over the terrain as a yard, but lies in one plane with the rest of the roof.
    """
    x, y = cell_positions(surface)
    inside = inside_outline(sides, x, y)
    terrain = ground.under(surface, x, y)
    is_low = inside & (surface.z < terrain + min_height)
    if not _is_wide(is_low, inside, surface.cell):
        return ground
    z = np.where(inside, surface.z, np.float32(np.nan))
    planes = planar_regions(z, x, y, surface.shift is None, surface.cell, inside)
    cells = np.bincount(planes.ravel())
    is_roof = cells - np.bincount(planes[is_low], minlength=len(cells)) > RAISED_SHARE * cells
    is_roof &= np.bincount(planes[z > terrain + HEADROOM], minlength=len(cells)) > 0
    dug_in = is_low & (planes > 0) & is_roof.take(planes)
    if not dug_in.any():
        return ground
    lowest_roof = cv2.erode(np.where(dug_in, z, np.float32(np.inf)), square(1))
    terrain = np.minimum(terrain, lowest_roof - 2 * min_height)
    measured = (np.abs(surface.z - terrain) < min_height / 4) & ~dug_in
    return replace(ground, terrain=replace(surface, z=terrain, shift=None), measured=measured)


def _in_pit(z: Floats, cell: float) -> Mask:
    """Return the cells in narrow hollows, such as stairwells and stray returns from water."""
    surface = replace_empty(-fill_gaps(-z, reach=1), FAR_HEIGHT)
    closed = cv2.morphologyEx(surface, cv2.MORPH_CLOSE, square(in_cells(PIT_RADIUS, cell)))
    return closed - z > PIT_DEPTH


def _is_wide(cells: Mask, inside: Mask, cell: float) -> bool:
    """Return whether some cells cover more than a strip along the outline."""
    if np.count_nonzero(cells) * cell**2 < ENOUGH_GROUND:
        return False
    beside_outline = dilate_mask(~inside, square(in_cells(OUTLINE_ERROR, cell)))
    return bool(np.count_nonzero(cells & ~beside_outline) * cell**2 >= ENOUGH_GROUND / 2)


def _walled_patches(z: Floats, bare: Mask, is_raised: Mask, inside: Mask, wall: float) -> Mask:
    """Return the bare patches inside an outline that are raised along it, or else within it."""
    on_wall = (
        cv2.morphologyEx(
            replace_empty(fill_gaps(z, reach=1), FAR_HEIGHT), cv2.MORPH_GRADIENT, CROSS
        )
        > wall
    )
    cells = bare & inside & ~on_wall
    count, patches = cv2.connectedComponents(cells.view(np.uint8), connectivity=4)
    # A wall may stand a little inside the outline, so a strip along it is looked at.
    edge = cells & dilate_mask(~inside, square(2))
    has_edge = np.bincount(patches[edge], minlength=count) > 0
    judged = np.where(has_edge.take(patches), edge, cells)
    raised = np.bincount(patches[judged & is_raised], minlength=count)
    is_walled = raised > WALLED_SHARE * np.bincount(patches[judged], minlength=count)
    walled = cells & is_walled.take(patches)
    return walled | (is_raised & dilate_mask(walled, square(2)))


def _has_levels(z: Floats, counted: Mask) -> bool:
    """Return whether some cells of the ground differ by more than one slope explains."""
    if np.ptp(z[counted]) < LEVEL_STEP:
        return False
    low, high = np.percentile(
        (z - _fit_plane(z, counted))[counted], (FLOOR_PERCENTILE, 100 - FLOOR_PERCENTILE)
    )
    return bool(high - low > LEVEL_STEP)


def _floor_of(heights: Floats) -> float:
    rank = len(heights) * FLOOR_PERCENTILE // 100
    return round(float(np.partition(heights, rank)[rank]), 3)


def _fit_plane(z: Floats, counted: Mask) -> Floats:
    """Return the least-squares plane of some cells, kept within the range of their heights."""
    heights = z[counted]
    low, high = float(heights.min()), float(heights.max())
    cells = cv2.moments(counted.view(np.uint8))
    rises = cv2.moments(np.where(counted, z - low, 0).astype(float))
    count, mean = cells["m00"], rises["m00"] / cells["m00"]
    # Adding the count to the diagonal keeps the plane level where the cells are bunched.
    xx, xy, yy = cells["mu20"] + count, cells["mu11"], cells["mu02"] + count
    xz, yz = rises["m10"] - mean * cells["m10"], rises["m01"] - mean * cells["m01"]
    across = (yy * xz - xy * yz) / (xx * yy - xy**2)
    down = (xx * yz - xy * xz) / (xx * yy - xy**2)
    corner = low + mean - (across * cells["m10"] + down * cells["m01"]) / count
    plane = (corner + down * np.arange(z.shape[0]))[:, None] + across * np.arange(z.shape[1])
    return np.minimum(np.maximum(plane, low), high).astype(np.float32)


def _distance_to(sides: Floats, grid: Grid) -> Floats:
    """Return the distance in metres from each cell to the nearest that is inside the outline."""
    left, _, _, top = grid.bounds
    ends = (sides.reshape(-1, 2, 2) - (left, top)) / (grid.cell, -grid.cell)
    pixels = np.rint((ends - 0.5) * 16).astype(np.int32)
    last_sides = np.flatnonzero((sides[:-1, 2:] != sides[1:, :2]).any(axis=1)).tolist()
    ranges = pairwise([-1, *last_sides, len(sides)])
    rings = [pixels[start + 1 : end + 1, 0].copy() for start, end in ranges]
    outside = cv2.fillPoly(np.ones(grid.z.shape, np.uint8), rings, (0,), shift=4)
    return cv2.distanceTransform(outside, cv2.DIST_L2, 5) * np.float32(grid.cell)
