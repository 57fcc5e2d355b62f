"""Gather the cells inside an outline, and weigh how much each says about the roof."""

import math
from dataclasses import dataclass

import cv2
import numpy as np

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.filters.layers import ImageLayers
from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, Grid, Ints, Mask
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.mixed_cells import leaks, unmix
from dsmbuild.roof.raster.placement import CellPlacement
from dsmbuild.roof.raster.region_growing import local_planes, noise_of
from dsmbuild.roof.raster.trees import crowns
from dsmbuild.roof.raster.yards import clutter, deep_patches, yards
from dsmbuild.solid.clean import MIN_ROOF_HEIGHT

YARD_DEPTH = 3.5  # times the error of the edges: a shallower yard is a wall that is out of place
DOUBTFUL = 0.2  # the weight of a cell that shows a wall, a tree or what lies beyond the outline
TOLERANCE = (0.15, 0.5)  # m: the least and the most
NOISE_FACTOR = (
    2.5  # the tolerance is this many times the roughness of the smoothest quarter of the roof
)


@dataclass(frozen=True)
class Cover:
    """What each cell inside the outline shows, if not simply roof. All arrays are (rows, cols)."""

    crown: Mask
    low: Mask  # ground, or something too low to be a roof
    yard: Mask
    leak: Mask
    unmixed: Floats  # NaN unless the cell is mixed


def classify_cells(
    grid: Grid, layers: ImageLayers, place: CellPlacement, ground: LocalGround, *,
    min_height: float, trees: bool = True, open_ground: bool = True, edge_error: float = 0.0,
) -> Cover:  # fmt: skip
    """With `trees` or `open_ground` off, the heights are known not to show those."""
    filled, jumps = layers.filled, layers.jumps
    above_ground = (filled - ground.under(grid, place.x, place.y)).astype(np.float32)
    measured = place.inside & ~np.isnan(grid.z)
    low = measured & (above_ground < min_height)
    calm = np.where(
        np.isnan(grid.z), grid.z, layers.smoothed
    )  # or a noisy roof would look like a crown
    if trees and open_ground:
        low |= clutter(calm, layers.spikiness, above_ground, low, place, grid.cell)
    crown = np.zeros_like(low)
    if trees:
        crown = crowns(calm, layers, above_ground, place, grid.cell) & measured & ~low
    yard = (
        yards(low, measured & ~low & ~crown, place, grid.cell)
        if open_ground
        else np.zeros_like(low)
    )
    if yard.any() and edge_error > grid.cell:
        yard = deep_patches(yard, place.inside, YARD_DEPTH * edge_error / grid.cell)
    return Cover(crown, low, yard, leaks(filled, jumps, place), unmix(filled, jumps, place))


def height_field(
    grid: Grid,
    place: CellPlacement,
    cover: Cover,
    jumps: JumpEdges,
    floor: float,
    noise: float = 0.0,
) -> CellField:
    """A yard gets one level just above the floor, so that it comes out as one face."""
    level, (least, most) = floor + MIN_ROOF_HEIGHT, TOLERANCE
    index, links = number_cells(place.inside)
    cover_masks = cover.crown, cover.low, cover.yard, cover.leak
    xyz, weight, guess, hidden, sure = _weigh(
        index, place.x, place.y, grid.z, level, *cover_masks, cover.unmixed
    )
    left, top, width, height = cv2.boundingRect(place.inside.view(np.uint8))
    box = slice(top, top + height), slice(left, left + width)
    if len(guess):
        guess = np.where(
            np.isnan(guess), fill_gaps(sure[box], place.inside[box])[place.inside[box]], guess
        )
    if np.count_nonzero(np.isnan(guess)):
        guess[np.isnan(guess)] = np.median(xyz[weight > 0, 2]) if weight.any() else level
    strength, area = (
        Grid(jumps.strength, grid.x, grid.y, grid.cell, grid.row, grid.col),
        grid.cell**2,
    )
    local = local_planes(xyz, weight, index)
    tolerance = min(max(NOISE_FACTOR * noise_of(local[:, 3]), least), most)
    tolerance = max(tolerance, 2 * noise)
    return CellField(
        xyz, weight * area, guess, hidden, grid.cell, tolerance, index, links, local, strength
    )


@kernel
def _weigh(
    index: Ints, x: Floats, y: Floats, z: Floats, level: float, crown: Mask, low: Mask, yard: Mask, leak: Mask,
    unmixed: Floats,
) -> tuple[Floats, Floats, Floats, Mask, Floats]:  # fmt: skip
    """Of the cells inside: xyz, weight from 0 to 1, unmixed height or NaN, hidden. And a grid of the sure heights."""
    xyz, weight, guess, count = np.empty((z.size, 3)), np.zeros(z.size), np.empty(z.size), 0
    hidden, sure = np.zeros(z.size, np.bool_), np.empty(z.shape, np.float32)
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            i, sure[row, col] = index[row, col], np.nan
            if i < 0:
                continue
            xyz[i, 0], xyz[i, 1], xyz[i, 2] = (
                x[row, col],
                y[row, col],
                level if yard[row, col] else z[row, col],
            )
            guess[i], hidden[i], count = np.nan, crown[row, col] and not yard[row, col], i + 1
            if yard[row, col]:
                weight[i] = 1.0
            elif low[row, col] or math.isnan(z[row, col]):
                weight[i] = 0.0
            elif leak[row, col] or crown[row, col]:
                weight[i] = DOUBTFUL
            else:
                weight[i], guess[i] = (
                    1.0 if math.isnan(unmixed[row, col]) else DOUBTFUL,
                    unmixed[row, col],
                )
            if weight[i] == 1:
                sure[row, col] = xyz[i, 2]
    return xyz[:count], weight[:count], guess[:count], hidden[:count], sure


@kernel
def number_cells(inside: Mask) -> tuple[Ints, Ints]:
    """`CellField.index` and `CellField.links`."""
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
                    links[count, 0], links[count, 1] = (
                        index[row, col],
                        index[row + down, col + 1 - down],
                    )
                    count += 1
    return index, links[:count]
