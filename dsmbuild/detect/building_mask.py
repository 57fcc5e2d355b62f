"""Find the cells of a surface that are buildings, without footprints (Li et al., section 2.2).

Each raised cell gains by being a building if it lies in a plane, and loses among peaks and pits. A
minimum cut then weighs those gains against the length of the border. So a chimney goes with its
roof, and a crown against a wall does not. Image matching makes crowns smooth, so there a cell gains
by lying in a level strip. In a classified cloud, the classes give the gains.

Gains and prices are per cell, since a coarser cell is more area but no more evidence.
"""

from typing import NamedTuple

import cv2
import numpy as np
from skimage.segmentation import watershed

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.interpolation import interpolate
from dsmbuild.filters.layers import image_layers
from dsmbuild.filters.level import least_slope
from dsmbuild.filters.morphology import CROSS, dilate_mask, disc, square
from dsmbuild.model import MAX_EARTH_ELEVATION, MIN_EARTH_ELEVATION, Floats, Grid, Ints, Mask
from dsmbuild.roof.graphcut import LabelCosts, build_graph, label_nodes, plain_borders
from dsmbuild.roof.raster.cells import number_cells
from dsmbuild.roof.raster.placement import cell_positions
from dsmbuild.roof.raster.region_growing import planar_regions
from dsmbuild.sensor import Sensor

#: A plane of this many cells grows on a crown too, so its cells gain nothing.
NO_GAIN_PLANE_CELLS = 8
#: A plane of this many cells does not grow on a crown, so each of its cells gains 1.
FULL_GAIN_PLANE_CELLS = 24
#: The loss of a cell that is empty, or lies in no plane.
UNPLANAR_CELL_LOSS = 0.15
#: A cell starts to lose where this share of the cells around it are peaks or pits.
NO_LOSS_SPIKINESS = 0.25
#: A cell loses 1 where this share of them are.
FULL_LOSS_SPIKINESS = 0.5
#: In image matching a cell in no level strip loses at most this, so a small hip goes with its roof.
MAX_UNLEVEL_LOSS = 0.3
#: The gain of a cell of the building class, and the loss of one of the ground class.
CLASSIFIED_CELL_GAIN = 3.0

#: The price of one side of a cell on the border of a building.
MASK_BORDER_PRICE = 2.0
#: A border along a high step pays only this share of the price.
STEP_BORDER_PRICE_SHARE = 0.6
#: A step of more than this many metres is a wall.
MIN_MASK_WALL_HEIGHT = 1.5
#: The widest hole in a roof has a radius of this many cells.
MAX_ROOF_HOLE_RADIUS_CELLS = 6
#: A building stands on a wall in this share of the cells within two of its border.
MIN_WALLED_BORDER_SHARE = 0.25
#: Shrinking a patch by this many metres parts it at its necks.
HOUSE_NECK_RADIUS = 1.6
#: A part that keeps this many m² when it is shrunk is a building of its own.
MIN_HOUSE_CORE_AREA = 10.0
#: Such buildings are parted where what joins them is lower than this many metres.
MAX_HOUSE_LINK_HEIGHT = 4.0
#: A cell beside a building shows some of it, if it is this many metres above its lowest neighbour.
MIN_FRINGE_CELL_RISE = 0.7


class LevelStrip(NamedTuple):
    """A strip along which a roof is level.

    Attributes
    ----------
    length, width : float
        Its size in metres.
    max_slope : float
        The mean slope along it, in metres per metre, up to which a cell gains.
    """

    length: float
    width: float
    max_slope: float


#: The strip for image matching that is only blurred.
BLURRED_STEREO_STRIP = LevelStrip(length=5.0, width=2.0, max_slope=0.25)
#: Satellite stereo is filtered so hard that even a crown is level over several metres.
FILTERED_STEREO_STRIP = LevelStrip(length=13.0, width=5.0, max_slope=0.09)


def building_cells(
    grid: Grid, terrain: Floats, *, min_height: float = 2.0, sensor: Sensor | None = None
) -> Mask:
    """Find the cells of a DSM that are buildings.

    Parameters
    ----------
    grid : Grid
        The DSM.
    terrain : (rows, cols) array
        A DTM on the same cells, which may have holes.
    min_height : float
        A building is more than this many metres above the terrain.
    sensor : Sensor, optional
        How the DSM was made. By default it is taken to be lidar.

    Returns
    -------
    (rows, cols) bool array
    """
    empty = np.isnan(grid.z)
    if empty.all() or np.isnan(terrain).all():
        return np.zeros_like(empty)
    z = _fill_surveyed_gaps(grid.z)
    whole_terrain = interpolate(terrain, grid.cell) if np.isnan(terrain).any() else terrain
    above_ground = z - whole_terrain

    stereo_sensor = sensor if sensor and sensor.kind == "stereo" else None
    if stereo_sensor:
        gain = _level_gain(np.where(z > MIN_EARTH_ELEVATION, z, np.nan), grid.cell, stereo_sensor)
    else:
        gain = _planar_gain(grid, ground=grid.z - terrain < min_height / 4)
    gain = np.where(empty, -UNPLANAR_CELL_LOSS, gain)

    cells = _minimum_cut(gain, above_ground > min_height, z)
    cells = _cut_low_links(cells, above_ground, grid.cell)
    cells = _remove_patches_without_walls(cells, z)
    if stereo_sensor:
        # Blur has made the buildings too wide already.
        return cells
    is_mixed = ~empty & (z > cv2.erode(z, CROSS) + MIN_FRINGE_CELL_RISE)
    return cells | (_fringe(cells) & is_mixed)


def classified_cells(grid: Grid, roofs: Grid) -> Mask:
    """Find the cells of a classified cloud that are buildings.

    `grid` holds the highest of the ground and building points in each cell, and `roofs` the highest
    of the building points alone.
    """
    is_roof = roofs.z >= grid.z
    z = _fill_surveyed_gaps(grid.z)
    gain = np.where(is_roof, CLASSIFIED_CELL_GAIN, -CLASSIFIED_CELL_GAIN)
    gain[np.isnan(grid.z)] = -UNPLANAR_CELL_LOSS
    return _minimum_cut(gain, _close_holes(is_roof), z)


def _close_holes(cells: Mask) -> Mask:
    """Return some cells together with the gaps between them that could be holes in a roof."""
    element = disc(MAX_ROOF_HOLE_RADIUS_CELLS)
    return cv2.morphologyEx(cells.view(np.uint8), cv2.MORPH_CLOSE, element).view(bool)


def _fill_surveyed_gaps(z: Floats) -> Floats:
    """Fill the gaps between heights, and put open water and the cells beyond the data far down."""
    return np.nan_to_num(fill_gaps(z, _close_holes(~np.isnan(z))), nan=MIN_EARTH_ELEVATION)


def _planar_gain(grid: Grid, ground: Mask) -> Floats:
    """Return the gain of each cell in lidar, where roofs are planar and crowns are rough."""
    left, bottom, _, _ = grid.bounds
    x, y = cell_positions(grid.relative_to(left, bottom))
    z = np.where(ground, np.float32(np.nan), grid.z)
    planes = planar_regions(z, x, y, regular=grid.shift is None, cell=grid.cell, raised=~ground)
    sizes = np.bincount(planes.ravel())
    gain_by_plane = np.interp(sizes, (NO_GAIN_PLANE_CELLS, FULL_GAIN_PLANE_CELLS), (0, 1))
    planarity = np.where(planes > 0, gain_by_plane[planes], 0)

    spikiness = image_layers(grid.z, grid.cell, corner=grid.corner).spikiness
    vegetation_loss = np.interp(spikiness, (NO_LOSS_SPIKINESS, FULL_LOSS_SPIKINESS), (0, 1))
    return planarity - UNPLANAR_CELL_LOSS * (1 - planarity) - vegetation_loss


def _level_gain(z: Floats, cell: float, sensor: Sensor) -> Floats:
    """Return the gain of each cell in image matching, where crowns are as smooth as roofs."""
    strip = FILTERED_STEREO_STRIP if sensor.is_filtered else BLURRED_STEREO_STRIP
    slopes = least_slope(z, cell, length=strip.length, width=strip.width)
    return np.maximum(1 - slopes / strip.max_slope, -MAX_UNLEVEL_LOSS)


def _minimum_cut(gain: Floats, allowed: Mask, z: Floats) -> Mask:
    """Return the set of `allowed` cells whose gain, less the price of its border, is greatest."""
    count = int(np.count_nonzero(allowed))
    if not count:
        return allowed
    _, links = number_cells(allowed)
    heights = z[allowed]
    steps = heights[links[:, 1]] - heights[links[:, 0]]
    smoothness = np.exp(-((steps / MIN_MASK_WALL_HEIGHT) ** 2))
    price_shares = STEP_BORDER_PRICE_SHARE + (1 - STEP_BORDER_PRICE_SHARE) * smoothness
    # The graph cut is the one that labels roofs. No step is priced here, so its planes are blank.
    graph = build_graph(count, links, plain_borders(MASK_BORDER_PRICE * price_shares))
    planes = np.zeros((2, 3))
    face_prices = np.zeros(2)

    # Both labels are open to every cell. Label 0 forgoes a cell's gain, and label 1 bears its loss.
    gain = gain[allowed].astype(float)
    label_starts = np.array([0, count, 2 * count])
    nodes = np.tile(np.arange(count, dtype=np.uint32), 2)
    costs = np.concatenate([gain, -gain]).clip(0)
    labels = label_nodes(
        graph, LabelCosts(label_starts, nodes, costs), planes, face_prices, sweeps=1
    )

    cells = allowed.copy()
    cells[allowed] = labels == 1
    return cells


def _cut_low_links(cells: Mask, above_ground: Floats, cell: float) -> Mask:
    """Open a gap where two houses are joined by no more than a fence, a hedge or their eaves."""
    depth = cv2.distanceTransform(cells.view(np.uint8), cv2.DIST_L2, 5) * cell
    cores = _label_patches(depth > HOUSE_NECK_RADIUS + cell / 2)
    core_areas = np.bincount(cores.ravel()) * cell**2
    cores[core_areas[cores] < MIN_HOUSE_CORE_AREA] = 0
    # The cores spread downhill, so two houses meet where their link is lowest.
    houses = watershed(-above_ground, cores, mask=cells).astype(np.float32)
    meets_other_house = (houses > 0) & (cv2.dilate(houses, square(1)) > houses)
    return cells & ~(meets_other_house & (above_ground < MAX_HOUSE_LINK_HEIGHT))


def _remove_patches_without_walls(cells: Mask, z: Floats) -> Mask:
    """Remove the patches that do not stand on walls, such as a field on a terrace."""
    surroundings = np.where(cells | (z == MIN_EARTH_ELEVATION), np.float32(np.inf), z)
    lowest_beside = cv2.erode(surroundings, CROSS, iterations=2)
    on_border = cells & (lowest_beside < MAX_EARTH_ELEVATION)
    on_wall = on_border & (z - lowest_beside > MIN_MASK_WALL_HEIGHT)

    patches = _label_patches(cells)
    count = patches.max() + 1
    border_cells = np.bincount(patches[on_border], minlength=count)
    wall_cells = np.bincount(patches[on_wall], minlength=count)
    is_walled = wall_cells >= MIN_WALLED_BORDER_SHARE * border_cells
    return cells & is_walled[patches]


def _fringe(cells: Mask) -> Mask:
    """Return the cells beside a building that have no second building within two cells."""
    patches = _label_patches(cells).astype(np.float32)
    lowest_patch = cv2.erode(np.where(cells, patches, np.float32(np.inf)), square(2))
    highest_patch = cv2.dilate(patches, square(2))
    return dilate_mask(cells, CROSS) & (lowest_patch == highest_patch)


def _label_patches(cells: Mask) -> Ints:
    """Number the patches of cells that share a side, from 1. The other cells get 0."""
    _, patches = cv2.connectedComponents(cells.view(np.uint8), connectivity=4)
    return patches
