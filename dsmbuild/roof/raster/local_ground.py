"""Find the ground around and under one outline: the height of its floor, and the local terrain.

The ground comes from a terrain model or a cloud's ground class (`given_ground`), or else from the
ground filter (`filtered_ground`). The floor is a low percentile of the ground near the outline.
"""

import math
from dataclasses import dataclass, replace

import cv2
import numpy as np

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
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Floats1D, Grid, Mask, Mask2D, Singles2D, expand_bounds
from dsmbuild.roof.raster.placement import cell_positions, inside_outline
from dsmbuild.roof.raster.region_growing import planar_regions
from dsmbuild.roof.raster.yards import MAX_CAR_HEIGHT

#: The floor is this percentile of the ground around the outline, as in 3DBAG.
FLOOR_PERCENTILE = 5
#: It takes this many m² of ground to set a floor.
MIN_FLOOR_GROUND_AREA = 4.0
#: A pit, which does not set a floor, has a radius of at most this many metres.
MAX_FLOOR_PIT_RADIUS = 1.0
#: A pit is more than this many metres deep.
MIN_FLOOR_PIT_DEPTH = 0.3
#: Ground that lies this many metres apart, after its slope is taken out, is at several levels.
MIN_GROUND_LEVEL_STEP = 1.5
#: Low cells within this many metres of the outline only show that the outline is a little off.
MAX_OUTLINE_ERROR = 1.0
#: With fewer m² of bare ground around an outline, the coarse terrain stands in for it.
MIN_SURROUNDING_GROUND_AREA = 25.0
#: The coarse terrain may be lifted by a roof within this many metres.
COARSE_TERRAIN_BLUR = 3.0
#: A patch inside the outline is a roof if more than this share of its edge stands on a wall.
MIN_WALLED_EDGE_SHARE = 0.25
#: A wall may stand a little inside the outline, so that edge is a strip of this many cells.
WALLED_EDGE_CELLS = 2
#: A plane that tops a car somewhere is a roof throughout if over this share of it is raised.
MIN_DUG_IN_RAISED_SHARE = 0.4


@dataclass(frozen=True)
class LocalGround:
    """The ground around one outline.

    Attributes
    ----------
    floor : float
        The height of the building's floor in metres.
    terrain : Grid
        The height of the ground around and under the outline, without gaps.
    measured : (rows, cols) bool array
        The cells of the terrain in which the ground was seen.
    is_given : bool
        Whether a terrain model or the ground class gave the ground, and not the ground filter.
    is_doubtful : bool
        Whether the floor comes from little ground near the outline, or from several levels.
    """

    floor: float
    terrain: Grid
    measured: Mask
    is_given: bool = False
    is_doubtful: bool = False

    def at(self, x: Floats, y: Floats) -> Floats:
        """Return the height of the terrain at some places."""
        terrain = self.terrain
        left, top = terrain.corner
        rows = (top - np.asarray(y, float)) / terrain.cell - 0.5
        cols = (np.asarray(x, float) - left) / terrain.cell - 0.5
        z = np.ascontiguousarray(terrain.z, np.float32)
        return _interpolate_cells(z, rows.ravel(), cols.ravel()).reshape(rows.shape)

    def under(self, grid: Grid, x: Floats | None = None, y: Floats | None = None) -> Floats:
        """Return the height of the terrain under the cells of a grid.

        `x` and `y` are the grid's `cell_positions`, if the caller has them already.
        """
        has_same_cells = grid.z.shape == self.terrain.z.shape and grid.bounds == self.terrain.bounds
        if has_same_cells and grid.shift is None:
            return self.terrain.z
        if x is None or y is None:
            x, y = cell_positions(grid)
        return self.at(x, y)


def given_ground(ground: Grid, sides: Floats, *, radius: float = 4.0) -> LocalGround | None:
    """Take the ground around an outline from a grid that is empty wherever it is not ground.

    Parameters
    ----------
    ground : Grid
        A terrain model, or the gridded ground points of a cloud.
    sides : (n, 4) array
        The sides of the outline.
    radius : float
        The floor comes from within this many metres of the outline, or from further if there is
        too little ground that near.

    Returns
    -------
    LocalGround or None
        The ground, or None if the grid is empty altogether.
    """
    enough_cells = math.ceil(MIN_FLOOR_GROUND_AREA / ground.cell**2)
    x, y = sides[:, :2].T.tolist()
    bounds = (min(x), min(y), max(x), max(y))
    # The nearest ground is seldom far, so small windows are tried before the whole grid.
    for margin in (radius, 3 * radius, math.inf):
        if margin < math.inf:
            window = ground.window(expand_bounds(bounds, margin + ground.cell))
            min_cells = enough_cells
        else:
            window = ground
            min_cells = 1
        known = ~np.isnan(window.z)
        known_cells = int(np.count_nonzero(known))
        if known_cells < min_cells:
            continue

        distance = _distance_to_outline(sides, window)
        rank = min(enough_cells, known_cells) - 1
        distance_to_enough = float(np.partition(distance[known], rank)[rank])
        is_far = distance_to_enough > radius
        reach = distance_to_enough + radius / 2 if is_far else radius
        if reach > margin:
            continue

        sample = known & (distance <= reach)
        heights = np.sort(window.z[sample])
        terrain = np.where(known, window.z, _fit_ground_plane(window.z, sample))
        has_levels = _has_levels(window.z, sample, heights)
        return LocalGround(
            floor=_floor_height(heights),
            terrain=replace(window, z=terrain),
            measured=known,
            is_given=True,
            is_doubtful=is_far or known_cells < enough_cells or has_levels,
        )
    return None


def filtered_ground(
    surface: Grid, terrain: Floats, bare: Mask, sides: Floats, *, radius: float, min_height: float
) -> LocalGround:
    """Take the ground around an outline from the result of the ground filter.

    Parameters
    ----------
    surface : Grid
        The heights in and around the outline.
    terrain : (rows, cols) array
        The filter's coarse terrain, on the cells of the surface.
    bare : (rows, cols) bool array
        The cells that the filter took for ground.
    sides : (n, 4) array
        The sides of the outline.
    radius : float
        The floor comes from within this many metres of the outline.
    min_height : float
        Anything lower than this many metres above the terrain is no roof.

    Returns
    -------
    LocalGround
    """
    z = surface.z
    distance = _distance_to_outline(sides, surface)
    terrain, bare = _remove_missed_roofs(surface, terrain, bare, distance, min_height)
    ground = np.where(bare, z, terrain)

    sample = bare & (distance <= radius)
    if np.count_nonzero(sample) * surface.cell**2 >= MIN_FLOOR_GROUND_AREA:
        heights = np.sort(z[sample])
        if heights[-1] - heights[0] > MIN_FLOOR_PIT_DEPTH:
            sample = _remove_pits(sample, surface, terrain)
            heights = np.sort(z[sample])
        is_doubtful = _has_levels(z, sample, heights)
    else:
        heights = np.sort(ground[distance <= distance.min()])
        is_doubtful = True
    return LocalGround(
        floor=_floor_height(heights),
        terrain=surface.with_heights(ground),
        measured=bare,
        is_doubtful=is_doubtful,
    )


def excavate(
    ground: LocalGround, surface: Grid, sides: Floats, *, min_height: float
) -> LocalGround:
    """Lower the terrain under the part of a roof that is dug into a slope.

    That part is as low over the terrain as a yard, but lies in one plane with the rest of the roof.
    Anything lower than `min_height` metres above the terrain would be no roof.
    """
    x, y = cell_positions(surface)
    inside = inside_outline(sides, x, y)
    terrain = ground.under(surface, x, y)
    is_low = inside & (surface.z < terrain + min_height)
    if not _is_wide(is_low, inside, surface.cell):
        return ground

    z = np.where(inside, surface.z, np.float32(np.nan))
    planes = planar_regions(z, x, y, surface.shift is None, surface.cell, inside)
    sizes = np.bincount(planes.ravel())
    low_cells = np.bincount(planes[is_low], minlength=len(sizes))
    tall_cells = np.bincount(planes[z > terrain + MAX_CAR_HEIGHT], minlength=len(sizes))
    is_roof = (sizes - low_cells > MIN_DUG_IN_RAISED_SHARE * sizes) & (tall_cells > 0)
    dug_in = is_low & (planes > 0) & is_roof[planes]
    if not dug_in.any():
        return ground

    lowest_roof = cv2.erode(np.where(dug_in, z, np.float32(np.inf)), square(1))
    terrain = np.minimum(terrain, lowest_roof - 2 * min_height)
    measured = (np.abs(surface.z - terrain) < min_height / 4) & ~dug_in
    return replace(ground, terrain=surface.with_heights(terrain), measured=measured)


def _remove_missed_roofs(
    surface: Grid, terrain: Floats, bare: Mask, distance: Floats, min_height: float
) -> tuple[Floats, Mask]:
    """Return the terrain and the bare cells, without any roof that the filter took for ground.

    The filter knows no outlines. Here such a roof is found by the walls along the outline, from
    which each cell has this `distance` in metres.
    """
    z, cell = surface.z, surface.cell
    inside = distance == 0
    if not _is_wide(inside & (z < terrain + min_height), inside, cell):
        return terrain, bare

    outside = np.where(bare & (distance > MAX_OUTLINE_ERROR), z, np.float32(np.nan))
    if np.count_nonzero(~np.isnan(outside)) * cell**2 < MIN_SURROUNDING_GROUND_AREA:
        outside = np.where(distance > COARSE_TERRAIN_BLUR, terrain, np.float32(np.nan))
    if np.isnan(outside).all():
        return terrain, bare

    is_raised = z > interpolate(outside, cell) + min_height
    bare = bare & ~_walled_patches(z, bare, is_raised, inside, wall_height=min_height + cell)
    return interpolate(np.where(bare, z, outside), cell), bare


def _is_wide(cells: Mask, inside: Mask, cell: float) -> bool:
    """Return whether some cells cover more than a strip along the outline."""
    if np.count_nonzero(cells) * cell**2 < MIN_FLOOR_GROUND_AREA:
        return False
    beside_outline = dilate_mask(~inside, square(in_cells(MAX_OUTLINE_ERROR, cell)))
    return bool(np.count_nonzero(cells & ~beside_outline) * cell**2 >= MIN_FLOOR_GROUND_AREA / 2)


def _walled_patches(
    z: Floats, bare: Mask, is_raised: Mask, inside: Mask, wall_height: float
) -> Mask:
    """Return the bare patches inside an outline that are raised above the ground around it.

    Steps of more than `wall_height` metres part the patches. A patch is judged by its edge along
    the outline, or by all its cells if it does not reach the outline.
    """
    filled = replace_empty(fill_gaps(z, reach=1), FAR_HEIGHT)
    on_wall = cv2.morphologyEx(filled, cv2.MORPH_GRADIENT, CROSS) > wall_height
    cells = bare & inside & ~on_wall
    count, patches = cv2.connectedComponents(cells.view(np.uint8), connectivity=4)

    edge = cells & dilate_mask(~inside, square(WALLED_EDGE_CELLS))
    has_edge = np.bincount(patches[edge], minlength=count) > 0
    judged = np.where(has_edge[patches], edge, cells)
    judged_cells = np.bincount(patches[judged], minlength=count)
    raised_cells = np.bincount(patches[judged & is_raised], minlength=count)
    is_walled = raised_cells > MIN_WALLED_EDGE_SHARE * judged_cells
    walled = cells & is_walled[patches]
    # The cells on top of the walls were left out of the patches.
    return walled | (is_raised & dilate_mask(walled, square(WALLED_EDGE_CELLS)))


def _remove_pits(sample: Mask, surface: Grid, terrain: Floats) -> Mask:
    """Remove narrow pits, such as stairwells and stray returns from water, from a ground sample."""
    z = surface.z
    is_low = sample & (z < _fit_ground_plane(z, sample) - MIN_FLOOR_PIT_DEPTH)
    if not np.count_nonzero(is_low):
        return sample

    heights = z - terrain
    filled = replace_empty(-fill_gaps(-heights, reach=1), FAR_HEIGHT)
    element = square(in_cells(MAX_FLOOR_PIT_RADIUS, surface.cell))
    closed = cv2.morphologyEx(filled, cv2.MORPH_CLOSE, element)
    in_pit = closed - heights > MIN_FLOOR_PIT_DEPTH
    return sample & ~(is_low & in_pit)


def _has_levels(z: Floats, sample: Mask, heights: Floats) -> bool:
    """Return whether the sorted `heights` of a sample of `z` differ more than a slope explains."""
    if heights[-1] - heights[0] < MIN_GROUND_LEVEL_STEP:
        return False
    residuals = (z - _fit_ground_plane(z, sample))[sample]
    low, high = np.percentile(residuals, (FLOOR_PERCENTILE, 100 - FLOOR_PERCENTILE))
    return bool(high - low > MIN_GROUND_LEVEL_STEP)


def _floor_height(heights: Floats) -> float:
    """Return the floor that some sorted heights of the ground give, rounded to the millimetre."""
    return round(float(heights[len(heights) * FLOOR_PERCENTILE // 100]), 3)


def _distance_to_outline(sides: Floats, grid: Grid) -> Floats:
    """Return the distance in metres from each cell to the nearest that is inside the outline."""
    left, top = grid.corner
    # OpenCV draws in fixed point.
    fraction_bits = 4
    scale = 2**fraction_bits
    rings = []
    pixels = []
    ring_start = None
    for x, y, next_x, next_y in sides.tolist():
        col = (x - left) / grid.cell - 0.5
        row = (top - y) / grid.cell - 0.5
        pixels.append((round(col * scale), round(row * scale)))
        ring_start = ring_start or (x, y)
        if (next_x, next_y) == ring_start:
            rings.append(np.array(pixels, np.int32))
            pixels = []
            ring_start = None
    outside = cv2.fillPoly(np.ones(grid.z.shape, np.uint8), rings, (0,), shift=fraction_bits)
    return cv2.distanceTransform(outside, cv2.DIST_L2, 5) * np.float32(grid.cell)


@kernel
def _fit_ground_plane(z: Singles2D, sample: Mask2D) -> Floats:
    """Return the least-squares plane of a sample in every cell, within the sample's range."""
    rows, cols = z.shape
    low, high = math.inf, -math.inf
    count = sum_x = sum_y = sum_z = xx = xy = yy = xz = yz = 0.0
    for y in range(rows):
        for x in range(cols):
            if sample[y, x]:
                height = np.float64(z[y, x])
                low = min(low, height)
                high = max(high, height)
                count += 1
                sum_x += x
                sum_y += y
                sum_z += height
                xx += x * x
                xy += x * y
                yy += y * y
                xz += x * height
                yz += y * height

    # The moments are taken about the centroid. Adding the count to the diagonal keeps the plane
    # level where the cells are bunched.
    xx += count - sum_x * sum_x / count
    yy += count - sum_y * sum_y / count
    xy -= sum_x * sum_y / count
    xz -= sum_x * sum_z / count
    yz -= sum_y * sum_z / count
    rise_per_col = (yy * xz - xy * yz) / (xx * yy - xy * xy)
    rise_per_row = (xx * yz - xy * xz) / (xx * yy - xy * xy)
    corner = (sum_z - rise_per_col * sum_x - rise_per_row * sum_y) / count

    plane = np.empty((rows, cols), np.float32)
    for y in range(rows):
        for x in range(cols):
            plane[y, x] = min(max(corner + rise_per_row * y + rise_per_col * x, low), high)
    return plane


@kernel
def _interpolate_cells(z: Singles2D, rows: Floats1D, cols: Floats1D) -> Floats:
    """Interpolate heights bilinearly at fractional rows and columns (n,), level beyond the edge."""
    last_row, last_col = z.shape[0] - 1, z.shape[1] - 1
    heights = np.empty(len(rows), np.float32)
    for i in range(len(rows)):
        row = min(rows[i], last_row) if rows[i] > 0 else 0.0
        col = min(cols[i], last_col) if cols[i] > 0 else 0.0
        top, left = int(row), int(col)
        bottom = min(top + 1, last_row)
        right = min(left + 1, last_col)
        across, down = col - left, row - top
        upper = (1 - across) * z[top, left] + across * z[top, right]
        lower = (1 - across) * z[bottom, left] + across * z[bottom, right]
        heights[i] = (1 - down) * upper + down * lower
    return heights
