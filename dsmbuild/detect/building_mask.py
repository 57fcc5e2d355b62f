"""Which cells of a surface are buildings, with no footprints to go by (Li et al., section 2.2).

Each raised cell gains by being a building if it lies in a plane, and loses among peaks and pits. A minimum cut then
weighs that against the length of the border. So a chimney goes with its roof, and a crown against a wall does not.
Image matching makes crowns smooth, so there a cell gains by lying in a level strip.
"""

from typing import NamedTuple

import cv2
import numpy as np
from skimage.segmentation import watershed

from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.interpolation import interpolate
from dsmbuild.filters.layers import image_layers
from dsmbuild.filters.level import least_slope
from dsmbuild.filters.morphology import disc
from dsmbuild.model import HIGHEST, LOWEST, Floats, Grid, Ints, Mask
from dsmbuild.roof.graphcut import BASE_BORDER, LabelCosts, build_graph, label_nodes
from dsmbuild.roof.raster.cells import number_cells
from dsmbuild.roof.raster.placement import cell_positions
from dsmbuild.roof.raster.region_growing import planar_regions
from dsmbuild.sensor import Sensor

# Gains and prices are in cells, since a coarser cell is more area but no more evidence.
PLANE = (8, 24)  # cells: a plane this small grows on a crown too, and one this large does not
UNEXPLAINED = 0.15  # the loss of a cell that lies in no plane
SURE = 3.0  # the gain of a cell whose class is known
GAP = 6  # cells: half the width of the widest hole in a roof
SPIKY = (
    0.25,
    0.5,
)  # of the cells around that are peaks or pits: where the loss starts, and where it is 1
BORDER, ON_STEP = 2.0, 0.6  # per side of a cell, and the share of that where the heights step
STEP = 1.5  # m
LEAST_WALLED = 0.25  # of the cells within two of a building's border
NECK, BODY = (
    1.6,
    10.0,
)  # m and m²: parts that stay this large when shrunk by so much are buildings of their own,
LOW_LINK = 4.0  # m: where what joins them is lower than this
MIXED = 0.7  # m above its lowest neighbour: a cell beside a building shows some of it


class Strip(NamedTuple):
    """A roof is level along a strip of this length and width in metres, up to this slope."""

    length: float
    width: float
    slope: float


#: Satellite stereo is filtered so hard that even a crown is level over several metres.
BLURRED_STRIP = Strip(5.0, 2.0, 0.25)
FILTERED_STRIP = Strip(13.0, 5.0, 0.09)
#: A cell in no such strip loses at most this much, so that a small hip goes with its roof.
UNLEVEL_LOSS = 0.3

_SQUARE = np.ones((3, 3), np.uint8)
_CROSS = disc(1)


def building_cells(
    grid: Grid, terrain: Floats, *, min_height: float = 2.0, sensor: Sensor | None = None
) -> Mask:
    """Of a DSM. `terrain` (rows, cols) is a DTM on its grid, which may have holes."""
    empty = np.isnan(grid.z)
    if empty.all() or np.isnan(terrain).all():
        return np.zeros_like(empty)
    z = np.nan_to_num(fill_gaps(grid.z, _surveyed(grid.z)), nan=LOWEST)
    height = z - (interpolate(terrain, grid.cell) if np.isnan(terrain).any() else terrain)
    is_stereo = sensor is not None and sensor.kind == "stereo"
    if sensor and is_stereo:
        gain = _level_gain(np.where(z > LOWEST, z, np.nan), grid.cell, sensor)
    else:
        gain = _planar_gain(grid, grid.z - terrain < min_height / 4)
    gain = np.where(empty, -UNEXPLAINED, gain)
    cells = _walled(_parted(_cut(gain, height > min_height, z), height, grid.cell), z)
    if is_stereo:
        return cells  # Blur has made the buildings too wide already.
    return cells | (_fringe(cells) & ~empty & (z > cv2.erode(z, _CROSS) + MIXED))


def _planar_gain(grid: Grid, ground: Mask) -> Floats:
    """Return the gain of each cell in lidar, where roofs are planar and crowns are rough."""
    x, y = cell_positions(grid.relative_to(*grid.bounds[:2]))
    planes = planar_regions(
        np.where(ground, np.float32(np.nan), grid.z), x, y, grid.shift is None, grid.cell, ~ground
    )
    sizes = np.bincount(planes.ravel())
    planar = np.where(planes > 0, np.interp(sizes, PLANE, (0, 1))[planes], 0)
    spiky = np.interp(image_layers(grid.z, grid.cell, corner=grid.corner).spikiness, SPIKY, (0, 1))
    return planar - UNEXPLAINED * (1 - planar) - spiky


def _level_gain(z: Floats, cell: float, sensor: Sensor) -> Floats:
    """Return the gain of each cell in image matching, where crowns are as smooth as roofs."""
    strip = FILTERED_STRIP if sensor.is_filtered else BLURRED_STRIP
    slopes = least_slope(z, cell, length=strip.length, width=strip.width)
    return np.maximum(1 - slopes / strip.slope, -UNLEVEL_LOSS)


def classified_cells(grid: Grid, roofs: Grid) -> Mask:
    """Of a cloud, from the highest of its ground and building points, and from that of the latter alone."""
    is_roof, z = roofs.z >= grid.z, np.nan_to_num(fill_gaps(grid.z, _surveyed(grid.z)), nan=LOWEST)
    near = _surveyed(np.where(is_roof, z, np.nan))
    return _cut(np.where(np.isnan(grid.z), -UNEXPLAINED, np.where(is_roof, SURE, -SURE)), near, z)


def _surveyed(z: Floats) -> Mask:
    """With the gaps between the heights, but not the open water or what lies beyond them."""
    return cv2.morphologyEx((~np.isnan(z)).view(np.uint8), cv2.MORPH_CLOSE, disc(GAP)).view(bool)


def _cut(gain: Floats, allowed: Mask, z: Floats) -> Mask:
    """The cells among those `allowed` whose gain, less the price of their border, is greatest."""
    links, count = number_cells(allowed)[1], int(np.count_nonzero(allowed))
    if not count:
        return allowed
    borders, gain = np.zeros((len(links), 8)), gain[allowed].astype(float)
    borders[:, BASE_BORDER] = BORDER * (
        ON_STEP + (1 - ON_STEP) * np.exp(-((np.diff(z[allowed][links])[:, 0] / STEP) ** 2))
    )
    nodes, costs = (
        np.tile(np.arange(count, dtype=np.uint32), 2),
        np.concatenate([gain, -gain]).clip(0),
    )
    graph, options = (
        build_graph(count, links, borders),
        LabelCosts(np.arange(3) * count, nodes, costs),
    )
    cells = allowed.copy()
    cells[allowed] = label_nodes(graph, options, np.zeros((2, 3)), np.zeros(2), 1) == 1
    return cells


def _parted(cells: Mask, height: Floats, cell: float) -> Mask:
    """With a gap where two houses are joined by no more than a fence, a hedge or their eaves."""
    depth = cv2.distanceTransform(cells.view(np.uint8), cv2.DIST_L2, 5) * cell
    bodies = _patches(depth > NECK + cell / 2)
    bodies[np.bincount(bodies.ravel())[bodies] * cell**2 < BODY] = 0
    owners = watershed(-height, bodies, mask=cells).astype(np.float32)
    return cells & ~((cv2.dilate(owners, _SQUARE) > owners) & (owners > 0) & (height < LOW_LINK))


def _walled(cells: Mask, z: Floats) -> Mask:
    """Without the patches that have no walls, such as a field on a terrace."""
    outside = cv2.erode(
        np.where(cells | (z == LOWEST), np.float32(np.inf), z), _CROSS, iterations=2
    )
    patches, rim = _patches(cells), cells & (outside < HIGHEST)
    walled = np.bincount(patches[rim], (z - outside > STEP)[rim] - LEAST_WALLED, patches.max() + 1)
    return cells & (walled >= 0)[patches]


def _fringe(cells: Mask) -> Mask:
    """The cells beside a building that bring it no closer to touching another."""
    patches, window = _patches(cells).astype(np.float32), np.ones((5, 5), np.uint8)
    is_alone = cv2.erode(np.where(cells, patches, np.float32(1e9)), window) == cv2.dilate(
        patches, window
    )
    return cv2.dilate(cells.view(np.uint8), _CROSS).view(bool) & is_alone


def _patches(cells: Mask) -> Ints:
    return cv2.connectedComponents(cells.view(np.uint8), connectivity=4)[1]
