"""Gather the cells inside an outline, and weigh how much each says about the roof.

Not every cell inside an outline shows its roof. `classify_cells` finds those that show a tree, the
ground, a wall or what lies beyond the outline. `height_field` then gives each cell a weight, and a
guess at the roof's height where the cell itself is no evidence.
"""

from dataclasses import dataclass, replace

import cv2
import numpy as np

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.model import CellField, Floats, Grid, Ints, Mask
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


@dataclass(frozen=True)
class CellClasses:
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

    crown: Mask
    low: Mask
    yard: Mask
    leak: Mask
    unmixed: Floats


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
    measured = place.inside & ~np.isnan(grid.z)
    # Without smoothing, a noisy roof would look like a crown.
    smoothed = np.where(np.isnan(grid.z), grid.z, layers.smoothed)

    low = measured & (above_ground < min_height)
    if trees and open_ground:
        low |= find_clutter(smoothed, layers.spikiness, above_ground, low, place, grid.cell)

    crown = np.zeros_like(low)
    if trees:
        crown = find_crowns(smoothed, layers, above_ground, place, grid.cell) & measured & ~low

    yard = np.zeros_like(low)
    if open_ground:
        yard = find_yards(low, measured & ~low & ~crown, place, grid.cell)
    if yard.any() and edge_error > grid.cell:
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
    inside = place.inside
    index, links = number_cells(inside)
    xyz = np.column_stack([place.x[inside], place.y[inside], grid.z[inside]])
    is_yard = cover.yard[inside]
    # A yard gets one level just above the floor, so that it comes out as one face.
    yard_level = floor + MIN_ROOF_HEIGHT
    xyz[is_yard, 2] = yard_level

    is_foreign = (cover.leak | cover.crown)[inside]
    is_unseen = (cover.low | np.isnan(grid.z))[inside]
    unmixed = cover.unmixed[inside]
    weight = np.where(is_foreign | ~np.isnan(unmixed), DOUBTFUL_CELL_WEIGHT, 1.0)
    weight[is_unseen] = 0
    weight[is_yard] = 1

    # A mixed cell is guessed from its nearer side, and all others from the cells of full weight.
    guess = np.where(is_foreign | is_unseen | is_yard, np.nan, unmixed)
    if len(guess):
        sure_heights = np.where(weight == 1, xyz[:, 2], np.nan)
        guess = np.where(np.isnan(guess), _fill_heights(sure_heights, index), guess)
    if np.isnan(guess).any():
        guess[np.isnan(guess)] = np.median(xyz[weight > 0, 2]) if weight.any() else yard_level

    local = local_planes(xyz, weight, index)
    tolerance = TOLERANCE_PER_ROUGHNESS * estimate_roof_noise(local)
    tolerance = min(max(tolerance, MIN_FIELD_TOLERANCE), MAX_FIELD_TOLERANCE)
    return CellField(
        xyz=xyz,
        weight=weight * grid.cell**2,
        guess=guess,
        hidden=cover.crown[inside] & ~is_yard,
        cell=grid.cell,
        tolerance=max(tolerance, TOLERANCE_PER_SENSOR_NOISE * noise),
        index=index,
        links=links,
        local=local,
        jumps=replace(grid, z=jumps.strength, shift=None),
    )


def _fill_heights(heights: Floats, index: Ints) -> Floats:
    """Return the heights (n,) of the cells inside an outline, with the gaps among them filled."""
    left, top, cols, rows = cv2.boundingRect((index >= 0).view(np.uint8))
    index = index[top : top + rows, left : left + cols]
    inside = index >= 0
    image = cell_image(heights.astype(np.float32), index, outside=np.nan)
    return fill_gaps(image, inside)[inside]


def number_cells(inside: Mask) -> tuple[Ints, Ints]:
    """Number the cells of a mask row by row, and list the pairs that share a side.

    Returns
    -------
    index : (rows, cols) int array
        The number of each cell, or -1 outside the mask.
    links : (m, 2) int array
        The numbers of the neighbours within a row, and then of those within a column.
    """
    index = np.full(inside.shape, -1, np.int64)
    index[inside] = np.arange(np.count_nonzero(inside))
    in_row = inside[:, :-1] & inside[:, 1:]
    in_column = inside[:-1] & inside[1:]
    first = np.concatenate([index[:, :-1][in_row], index[:-1][in_column]])
    second = np.concatenate([index[:, 1:][in_row], index[1:][in_column]])
    return index, np.column_stack([first, second])


def cell_image(values: np.ndarray, index: Ints, *, outside: float = 0) -> np.ndarray:
    """Return an image (rows, cols) of the values (n,) of the cells that `index` numbers."""
    image = np.full(index.shape, outside, values.dtype)
    image[index >= 0] = values
    return image
