"""Find the ground in a surface model, and the height of a building's floor."""

import math
from dataclasses import dataclass

import cv2
import numpy as np
import shapely

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Grid, Ints, Mask

SEED_SLOPE = 0.04  # a cell is surely ground if nothing lies below a cone this flat under it,
SEED_HEIGHT = 0.4  # m: give or take this much
GROUND_SLOPE = 0.3  # ground continues into a neighbour that rises no more than this,
GROUND_NOISE = 0.05  # m: give or take this much
PIT = 1.0  # m: the radius of the holes, stairwells and low outliers that seed nothing
FLOOR_PERCENTILE = 5
ENOUGH_GROUND = 4.0  # m²


@dataclass(frozen=True)
class Ground:
    """The ground around one outline."""

    floor: float
    plane: tuple[float, float, float]
    highest: float

    def at(self, x: Floats, y: Floats) -> Floats:
        return np.clip(self.plane[0] * x + self.plane[1] * y + self.plane[2], self.floor, self.highest)


def ground_cells(z: Floats, cell: float) -> Mask:
    """Which cells of a DSM (rows, cols) are bare ground, by the heights alone.

    Cells on the lower envelope of the surface are seeds. The ground spreads from those wherever it
    is gentle, so it climbs a hill or a bridge but no wall, and it stays out of pits.
    """
    z = np.asarray(z, np.float32, order="C")
    empty = np.isnan(z)
    window = np.ones((2 * max(round(PIT / cell), 1) + 1,) * 2, np.uint8)
    level = cv2.morphologyEx(np.where(empty, np.float32(1e9), z), cv2.MORPH_CLOSE, window)
    ground = np.abs(z - _lower_envelope(level, SEED_SLOPE * cell)) <= SEED_HEIGHT
    _spread(z, ground, np.flatnonzero(ground), GROUND_SLOPE * cell + GROUND_NOISE)
    return ground


@kernel
def _lower_envelope(z: Floats, rise: float) -> Floats:
    """The least, over all cells, of their height plus `rise` per cell of distance: a chamfer transform."""
    rows, cols = z.shape
    low, straight, diagonal = z.copy(), np.float32(rise), np.float32(rise * math.sqrt(2))
    for way in (1, -1):
        for i in range(rows):
            row = i if way > 0 else rows - 1 - i
            for j in range(cols):
                col = j if way > 0 else cols - 1 - j
                best = low[row, col]
                if i:
                    beside = min(low[row - way, max(col - 1, 0)], low[row - way, min(col + 1, cols - 1)])
                    best = min(best, low[row - way, col] + straight, beside + diagonal)
                low[row, col] = min(best, low[row, col - way] + straight) if j else best
    return low


@kernel
def _spread(z: Floats, ground: Mask, seeds: Ints, rise: float) -> None:
    rows, cols = z.shape
    stack, size = np.empty(rows * cols, np.int64), len(seeds)
    for k in range(size):
        stack[k] = seeds[k]
    while size:
        size -= 1
        row, col = stack[size] // cols, stack[size] % cols
        for r, c in ((row - 1, col), (row + 1, col), (row, col - 1), (row, col + 1)):
            if 0 <= r < rows and 0 <= c < cols and not ground[r, c] and abs(z[r, c] - z[row, col]) <= rise:
                ground[r, c], stack[size], size = True, r * cols + c, size + 1


def ground_around(ground: Grid, outline: shapely.Geometry, *, radius: float = 4.0) -> Ground | None:
    """The floor is the 5th percentile of the ground within `radius` of the outline, or further if there is little.

    `ground` is empty wherever it is not ground. None if it is empty altogether.
    """
    known = ~np.isnan(ground.z)
    if not known.any():
        return None
    outside = np.ones(ground.z.shape, np.uint8)
    left, _, _, top = ground.bounds
    rings = [shapely.get_coordinates(ring) for ring in shapely.get_rings(shapely.get_parts(outline))]
    pixels = [np.round(((xy - (left, top)) / (ground.cell, -ground.cell) - 0.5) * 16).astype(np.int32) for xy in rings]
    cv2.fillPoly(outside, pixels, (0,), shift=4)
    distance = cv2.distanceTransform(outside, cv2.DIST_L2, 5)[known] * ground.cell
    enough = min(math.ceil(ENOUGH_GROUND / ground.cell**2), len(distance))
    near = distance <= radius
    if np.count_nonzero(near) < enough:
        near = distance <= np.partition(distance, enough - 1)[enough - 1] + radius / 2
    row, col = np.divmod(np.flatnonzero(known)[near], ground.z.shape[1])
    (xs, ys), z = ground.centres(), ground.z[row, col].astype(float)
    heights, xy = np.sort(z), np.column_stack([xs[col], ys[row]])
    centre, tail = xy.mean(axis=0), len(z) * FLOOR_PERCENTILE // 100
    xy -= centre
    a, b = np.linalg.solve(xy.T @ xy + len(z) * np.eye(2), xy.T @ (z - z.mean()))  # level where the cells are bunched
    return Ground(round(float(heights[tail]), 3), (a, b, z.mean() - centre @ (a, b)), float(heights[-1 - tail]))
