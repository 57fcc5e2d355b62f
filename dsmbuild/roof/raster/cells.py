"""Gather the cells inside an outline, and weigh how much each says about the roof.

Not every cell inside an outline shows its roof. `classify_cells` finds those that show a tree, the
ground, a wall or what lies beyond the outline. `height_field` then gives each cell a weight, and a
guess at the roof's height where the cell itself is no evidence.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, Floats2D, Grid, Ints, Mask2D, Singles2D
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.mixed_cells import find_leaks, unmix_heights
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import estimate_roof_noise, local_planes
from dsmbuild.roof.raster.trees import find_crowns
from dsmbuild.roof.raster.yards import deep_patches, find_clutter, find_yards
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT

#: A yard reaches this many times the error of the edges into an outline. A shallower one is only a
#: wall that is out of place.
MIN_YARD_DEPTH_FACTOR = 3.5
#: The weight, from 0 to 1, of a cell that shows a wall, a tree or what lies beyond the outline.
DOUBTFUL_CELL_WEIGHT = 0.2
#: A field's tolerance is this many times the roughness of the smoothest quarter of the roof.
TOLERANCE_PER_ROUGHNESS = 2.5
#: The least tolerance in metres, which holds on the smoothest roofs.
MIN_FIELD_TOLERANCE = 0.15
#: The most tolerance in metres that roughness can give.
MAX_FIELD_TOLERANCE = 0.5
#: The tolerance is in any case this many times the noise of the sensor.
TOLERANCE_PER_SENSOR_NOISE = 2


class CellClasses(NamedTuple):
    """The cells inside an outline that do not simply show roof. All arrays are (rows, cols).

    Attributes
    ----------
    crown : bool array
        The cells that show a tree.
    low : bool array
        The cells that show the ground, or something too low to be a roof.
    yard : bool array
        The cells in wide patches of open ground.
    leak : bool array
        The cells along the outline that show the street or a neighbour.
    unmixed : array
        For a cell that is halfway up a wall, the height of the nearer side. NaN in all others.
    """

    crown: Mask2D
    low: Mask2D
    yard: Mask2D
    leak: Mask2D
    unmixed: Floats2D


def classify_cells(
    grid: Grid,
    layers: ImageLayers,
    place: CellPlacement,
    ground: LocalGround,
    *,
    min_height: float,
    trees: bool = True,
    open_ground: bool = True,
    edge_error: float = 0.0,
) -> CellClasses:
    """Find what each cell inside an outline shows.

    Parameters
    ----------
    grid : Grid
        The heights in and around the outline.
    layers : ImageLayers
        The filled and smoothed heights of the grid, with their jump edges and texture.
    place : CellPlacement
        Where the cells lie relative to the outline.
    ground : LocalGround
        The terrain under the outline.
    min_height : float
        Anything lower than this many metres above the terrain is no roof.
    trees, open_ground : bool
        Whether the heights may show trees, and whether the outline may hold open ground.
    edge_error : float
        The metres by which the sensor misplaces the edge of a roof.

    Returns
    -------
    CellClasses
    """
    above_ground = (layers.filled - ground.under(grid, place.x, place.y)).astype(np.float32)
    is_empty = np.isnan(grid.z)
    measured = place.inside & ~is_empty
    # Without smoothing, a noisy roof would look like a crown.
    smoothed = np.where(is_empty, grid.z, layers.smoothed)

    low = measured & (above_ground < min_height)
    if trees and open_ground:
        low |= find_clutter(smoothed, layers.spikiness, above_ground, low, place, grid.cell)

    crown = np.zeros(low.shape, bool)
    if trees:
        crown = find_crowns(smoothed, layers, above_ground, place, grid.cell) & measured & ~low

    yard = np.zeros(low.shape, bool)
    if open_ground:
        yard = find_yards(low, measured & ~low & ~crown, place, grid.cell)
    if edge_error > grid.cell and yard.any():
        yard = deep_patches(yard, place.inside, MIN_YARD_DEPTH_FACTOR * edge_error / grid.cell)

    return CellClasses(
        crown=crown,
        low=low,
        yard=yard,
        leak=find_leaks(layers.filled, layers.jumps, place),
        unmixed=unmix_heights(layers.filled, layers.jumps, place),
    )


def height_field(
    grid: Grid,
    place: CellPlacement,
    cover: CellClasses,
    jumps: JumpEdges,
    floor: float,
    noise: float = 0.0,
) -> CellField:
    """Gather the cells inside an outline into flat arrays, with their weights and guesses.

    Parameters
    ----------
    grid : Grid
        The heights in and around the outline.
    place : CellPlacement
        Where the cells lie relative to the outline.
    cover : CellClasses
        What the cells show.
    jumps : JumpEdges
        The steps in the heights.
    floor : float
        The height of the building's floor in metres.
    noise : float
        The standard deviation of the sensor's heights in metres.

    Returns
    -------
    CellField
    """
    index, links = number_cells(place.inside)
    # A yard gets one level just above the floor, so that it comes out as one face.
    yard_level = float(floor + MIN_ROOF_HEIGHT)
    z = np.ascontiguousarray(grid.z, np.float32)
    xyz, weight, unmixed, sure_heights = _gather_cells(
        place.x, place.y, z, place.inside, cover, yard_level
    )

    # A mixed cell is guessed from its nearer side, and all others from the cells of full weight.
    filled = fill_gaps(sure_heights, place.inside)[place.inside]
    guess = np.where(np.isnan(unmixed), filled, unmixed)
    is_unreached = np.isnan(guess)
    if np.count_nonzero(is_unreached):
        guess[is_unreached] = np.median(xyz[weight > 0, 2]) if weight.any() else yard_level

    local = local_planes(xyz, weight, index)
    tolerance = TOLERANCE_PER_ROUGHNESS * estimate_roof_noise(local)
    tolerance = min(max(tolerance, MIN_FIELD_TOLERANCE), MAX_FIELD_TOLERANCE)
    return CellField(
        xyz=xyz,
        weight=weight * grid.cell**2,
        guess=guess,
        hidden=(cover.crown & ~cover.yard)[place.inside],
        cell=grid.cell,
        tolerance=max(tolerance, TOLERANCE_PER_SENSOR_NOISE * noise),
        index=index,
        links=links,
        local=local,
        jumps=replace(grid, z=jumps.strength, shift=None),
    )


@kernel
def _gather_cells(
    x: Floats2D, y: Floats2D, z: Singles2D, inside: Mask2D, cover: CellClasses, yard_level: float
) -> tuple[Floats, Floats, Floats, Floats]:
    """Weigh the cells `inside` an outline, given their places and heights (rows, cols).

    Returns
    -------
    xyz : (n, 3) array
        The cells, row by row.
    weight : (n,) array
        Their weights from 0 to 1.
    unmixed : (n,) array
        The height of the nearer side for a cell that mixes two roofs, and else NaN.
    sure_heights : (rows, cols) array
        The heights of the cells of full weight, and else NaN.
    """
    rows, cols = z.shape
    count = 0
    for is_inside in inside.flat:
        count += 1 if is_inside else 0
    xyz = np.empty((count, 3))
    weight = np.empty(count)
    unmixed = np.empty(count)
    sure_heights = np.empty((rows, cols))
    i = 0
    for row in range(rows):
        for col in range(cols):
            sure_heights[row, col] = np.nan
            if not inside[row, col]:
                continue
            xyz[i, 0], xyz[i, 1], xyz[i, 2] = x[row, col], y[row, col], z[row, col]
            unmixed[i] = np.nan
            if cover.yard[row, col]:
                weight[i] = 1
                xyz[i, 2] = sure_heights[row, col] = yard_level
            elif cover.low[row, col] or math.isnan(z[row, col]):
                weight[i] = 0
            elif cover.leak[row, col] or cover.crown[row, col]:
                weight[i] = DOUBTFUL_CELL_WEIGHT
            elif not math.isnan(cover.unmixed[row, col]):
                weight[i] = DOUBTFUL_CELL_WEIGHT
                unmixed[i] = cover.unmixed[row, col]
            else:
                weight[i] = 1
                sure_heights[row, col] = z[row, col]
            i += 1
    return xyz, weight, unmixed, sure_heights


@kernel
def number_cells(inside: Mask2D) -> tuple[Ints, Ints]:
    """Number the cells of a mask row by row, and list the pairs that share a side.

    Returns
    -------
    index : (rows, cols) int array
        The number of each cell, or -1 outside the mask.
    links : (m, 2) int array
        The numbers of the neighbours within a row, and then of those within a column.
    """
    rows, cols = inside.shape
    index = np.empty((rows, cols), np.int64)
    count = 0
    for row in range(rows):
        for col in range(cols):
            index[row, col] = count if inside[row, col] else -1
            count += inside[row, col]

    links = np.empty((2 * count, 2), np.int64)
    link = 0
    for down in range(2):
        right = 1 - down
        for row in range(rows - down):
            for col in range(cols - right):
                if inside[row, col] and inside[row + down, col + right]:
                    links[link, 0], links[link, 1] = index[row, col], index[row + down, col + right]
                    link += 1
    return index, links[:link]


def cell_image(values: np.ndarray, index: Ints, *, outside: float = 0) -> np.ndarray:
    """Return an image (rows, cols) of the values (n,) of the cells that `index` numbers."""
    image = np.full(index.shape, outside, values.dtype)
    image[index >= 0] = values
    return image
