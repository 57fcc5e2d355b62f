"""Gather the cells inside an outline, and weigh how much each says about the roof."""

from dataclasses import dataclass, replace

import numpy as np

from dsmbuild.model import Floats, Grid, HeightField, Mask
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
    inside, mixed = place.inside, ~np.isnan(cover.unmixed)
    z = np.where(cover.yard, floor + LOWEST_ROOF, grid.z.astype(float))
    weight = np.where((mixed | cover.leak | cover.crown) & ~cover.yard, DOUBTFUL, 1.0)
    weight[np.isnan(z) | ~inside | (cover.low & ~cover.yard)] = 0

    guess = fill_gaps(np.where(weight == 1, z, np.nan), inside)
    guess = np.where(mixed & (weight == DOUBTFUL) & ~cover.leak & ~cover.crown, cover.unmixed, guess)[inside]
    if np.isnan(guess).any():
        heights = z[weight > 0]
        guess[np.isnan(guess)] = np.median(heights) if len(heights) else floor + LOWEST_ROOF
    index = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
    east, south = inside[:, :-1] & inside[:, 1:], inside[:-1] & inside[1:]
    starts = np.concatenate([index[:, :-1][east], index[:-1][south]])
    field = HeightField(
        xyz=np.column_stack([place.x[inside], place.y[inside], z[inside]]),
        weight=weight[inside] * grid.cell**2,
        guess=guess,
        hidden=(cover.crown & ~cover.yard)[inside],
        index=index,
        jumps=Grid(jumps.strength, grid.x, grid.y, grid.cell, grid.row, grid.col),
        links=np.column_stack([starts, np.concatenate([index[:, 1:][east], index[1:][south]])]),
        cell=grid.cell,
        tolerance=TOLERANCE[0],
    )
    return replace(field, tolerance=float(np.clip(NOISE_FACTOR * noise_of(local_planes(field)), *TOLERANCE)))
