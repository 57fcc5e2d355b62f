"""Gather the cells inside an outline, and weigh how much each says about the roof."""

import math
from dataclasses import dataclass, replace

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, HeightField, Ints, Mask
from dsmbuild.raster.edges import JumpEdges
from dsmbuild.raster.gaps import fill_gaps
from dsmbuild.raster.ground import Ground
from dsmbuild.raster.grow import local_planes, noise_of
from dsmbuild.raster.mixed import leaks, unmix
from dsmbuild.raster.placement import Placement
from dsmbuild.raster.trees import crowns
from dsmbuild.raster.yards import yards
from dsmbuild.solid.clean import LOWEST_ROOF

DOUBTFUL = 0.2  # the weight of a cell that shows a wall, a tree or what lies beyond the outline
TOLERANCE = (0.15, 0.5)  # m: the least and the most
NOISE_FACTOR = 2.5  # the tolerance is this many times the roughness of the smoothest quarter of the roof


@dataclass(frozen=True)
class Cover:
    """What each cell inside the outline shows, if not simply roof. All arrays are (rows, cols)."""

    crown: Mask
    low: Mask  # ground, or something too low to be a roof
    yard: Mask
    leak: Mask
    unmixed: Floats  # NaN unless the cell is mixed


def classify(
    grid: Grid, filled: Floats, smoothed: Floats, jumps: JumpEdges, place: Placement, ground: Ground, *,
    min_height: float, trees: bool = True, open_ground: bool = True,
) -> Cover:  # fmt: skip
    """With `trees` or `open_ground` off, the heights are known not to show those."""
    above_ground = (filled - ground.at(place.x, place.y)).astype(np.float32)
    measured = place.inside & ~np.isnan(grid.z)
    low = measured & (above_ground < min_height)
    calm = np.where(np.isnan(grid.z), grid.z, smoothed)  # or a noisy roof would look like a crown
    crown = crowns(calm, above_ground, place, grid.cell) & measured & ~low if trees else np.zeros_like(low)
    yard = yards(low, measured & ~low & ~crown, place, grid.cell) if open_ground else np.zeros_like(low)
    return Cover(crown, low, yard, leaks(filled, jumps, place), unmix(filled, jumps, place))


def height_field(grid: Grid, place: Placement, cover: Cover, jumps: JumpEdges, floor: float) -> HeightField:
    """A yard gets one level just above the floor, so that it comes out as one face."""
    level, (least, most) = floor + LOWEST_ROOF, TOLERANCE
    z, weight, sure = _weigh(grid.z, level, place.inside, cover.crown, cover.low, cover.yard, cover.leak, cover.unmixed)
    index, links = _number(place.inside)
    unmixed = np.where(cover.leak | cover.crown | (weight != DOUBTFUL), np.nan, cover.unmixed)[place.inside]
    guess = np.where(np.isnan(unmixed), fill_gaps(sure, place.inside)[place.inside], unmixed)
    xyz, weight = np.empty((len(guess), 3)), weight[place.inside]
    xyz[:, 0], xyz[:, 1], xyz[:, 2] = place.x[place.inside], place.y[place.inside], z[place.inside]
    if np.isnan(guess).any():
        guess[np.isnan(guess)] = np.median(xyz[weight > 0, 2]) if weight.any() else level
    hidden, strength = (cover.crown & ~cover.yard)[place.inside], replace(grid, z=jumps.strength, shift=None)
    field = HeightField(xyz, weight * grid.cell**2, guess, hidden, index, links, grid.cell, least, strength)
    return replace(field, tolerance=min(max(NOISE_FACTOR * noise_of(local_planes(field)[:, 3]), least), most))


@kernel
def _weigh(
    heights: Floats, level: float, inside: Mask, crown: Mask, low: Mask, yard: Mask, leak: Mask, unmixed: Floats
) -> tuple[Floats, Floats, Floats]:
    """The height and the weight of each cell inside, and the heights of just the cells that are beyond doubt."""
    z, weight, sure = np.zeros(heights.shape), np.zeros(heights.shape), np.empty(heights.shape, np.float32)
    for row in range(heights.shape[0]):
        for col in range(heights.shape[1]):
            z[row, col] = level if yard[row, col] else heights[row, col]
            if inside[row, col] and yard[row, col]:
                weight[row, col] = 1.0
            elif inside[row, col] and not (low[row, col] or math.isnan(z[row, col])):
                is_clear = math.isnan(unmixed[row, col]) and not (leak[row, col] or crown[row, col])
                weight[row, col] = 1.0 if is_clear else DOUBTFUL
            sure[row, col] = z[row, col] if weight[row, col] == 1 else np.nan
    return z, weight, sure


@kernel
def _number(inside: Mask) -> tuple[Ints, Ints]:
    """`HeightField.index` and `HeightField.links`."""
    (rows, cols), count = inside.shape, 0
    index = np.empty((rows, cols), np.int64)
    for row in range(rows):
        for col in range(cols):
            index[row, col], count = count if inside[row, col] else -1, count + inside[row, col]
    links, count = np.empty((2 * count, 2), np.int64), 0
    for down in range(2):
        for row in range(rows - down):
            for col in range(cols - 1 + down):
                if inside[row, col] and inside[row + down, col + 1 - down]:
                    links[count, 0], links[count, 1] = index[row, col], index[row + down, col + 1 - down]
                    count += 1
    return index, links[:count]
