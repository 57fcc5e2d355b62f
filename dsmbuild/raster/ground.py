"""Find the ground in a surface model, and the height of a building's floor."""

import math
from dataclasses import dataclass
from itertools import pairwise

import cv2
import numpy as np

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats, Grid, Mask, grown

SEED_SLOPE = 0.04  # a cell is surely ground if nothing lies below a cone this flat under it,
SEED_HEIGHT = 0.4  # m: give or take this much
GROUND_SLOPE = 0.3  # ground continues into a neighbour that rises no more than this,
GROUND_NOISE = 0.05  # m: give or take this much
PIT = 1.0  # m: the radius of the holes, stairwells and low outliers that seed nothing
SPECKLE = 2  # an empty cell with this many measured neighbours is a missed return
FLOOR_PERCENTILE = 5
ENOUGH_GROUND = 4.0  # m²


@dataclass(frozen=True)
class Ground:
    """The ground around one outline."""

    floor: float
    plane: tuple[float, float, float]
    highest: float

    def at(self, x: Floats, y: Floats) -> Floats:
        return (self.plane[0] * x + self.plane[1] * y + self.plane[2]).clip(self.floor, self.highest)


def ground_cells(z: Floats, cell: float) -> Mask:
    """Which cells of a DSM (rows, cols) are bare ground, by the heights alone.

    Cells on the lower envelope of the surface are seeds. The ground spreads from those wherever it
    is gentle, so it climbs a hill or a bridge but no wall, and it stays out of pits.
    """
    return ~np.isnan(bare_ground(z, cell))


def bare_ground(z: Floats, cell: float) -> Floats:
    """The heights of `ground_cells`, and NaN for all others."""
    z = np.asarray(z, np.float32, order="C")
    # Closing leaves no hollow under three cells wide, so every other cell tells all that the envelope needs.
    return spread_ground(z, lower_envelope(without_pits(z, cell)[::2, ::2].copy(), cell), cell)


def pit_cells(cell: float) -> int:
    return max(round(PIT / cell), 1)


def without_pits(z: Floats, cell: float) -> Floats:
    """A gap counts as very high, so that a stray return from water seeds nothing. One empty cell is no gap."""
    window = np.ones((2 * pit_cells(cell) + 1,) * 2, np.uint8)
    return cv2.morphologyEx(_filled(z), cv2.MORPH_CLOSE, window)


@kernel
def _filled(z: Floats) -> Floats:
    """Missed returns take their highest neighbour. It has no branches, so the compiler can do many cells at once."""
    (rows, cols), level, nothing = z.shape, np.empty(z.shape, np.float32), np.float32(-1e9)
    highest, known = np.empty(cols + 2, np.float32), np.empty(cols + 2, np.int32)  # over three rows
    for row in range(rows):
        for col in range(cols + 2):
            highest[col], known[col] = nothing, 0
        for r in range(max(row - 1, 0), min(row + 2, rows)):
            line = z[r]
            for col in range(cols):
                highest[col + 1] = line[col] if line[col] > highest[col + 1] else highest[col + 1]
                known[col + 1] += line[col] > nothing
        line, out = z[row], level[row]
        for col in range(cols):
            top, around = max(highest[col], highest[col + 1], highest[col + 2]), known[col] + known[col + 1]
            filling = top if around + known[col + 2] >= SPECKLE else -nothing
            out[col] = filling if math.isnan(line[col]) else line[col]
    return level


def lower_envelope(level: Floats, cell: float) -> Floats:
    """Of every other cell of a surface, in place."""
    _lower_to_envelope(level, SEED_SLOPE * 2 * cell)
    return level


def spread_ground(z: Floats, envelope: Floats, cell: float) -> Floats:
    """From the cells that lie on the envelope, which is given for each cell or for every other."""
    return _spread(z, envelope, int(envelope.shape != z.shape), GROUND_SLOPE * cell + GROUND_NOISE)


@kernel
def _lower_to_envelope(low: Floats, rise: float) -> None:
    """To the least, over all cells, of their height plus `rise` per cell of distance: a chamfer transform."""
    rows, cols = low.shape
    straight, diagonal = np.float32(rise), np.float32(rise * math.sqrt(2))
    for way in (1, -1):
        for i in range(rows):
            row = i if way > 0 else rows - 1 - i
            line = low[row]
            if i:  # these loops are apart so that the compiler can do many cells at once
                before = low[row - way]
                _lower(line, before, straight)
                _lower(line[1:], before, diagonal)
                _lower(line[:-1], before[1:], diagonal)
            line, last = line[::way], np.float32(np.inf)
            for col in range(cols):
                last = line[col] = min(line[col], last + straight)


@helper
def _lower(line: Floats, other: Floats, rise: np.float32) -> None:
    for k in range(len(line)):
        line[k] = min(line[k], other[k] + rise)


@kernel
def _spread(z: Floats, envelope: Floats, shift: int, rise: float) -> Floats:
    (rows, cols), bare, stack, size = z.shape, np.empty(z.shape, np.float32), np.empty(z.size + 1, np.int64), 0
    for row in range(rows):
        for col in range(cols):
            is_seed = abs(z[row, col] - envelope[row >> shift, col >> shift]) <= SEED_HEIGHT
            bare[row, col], stack[size], size = z[row, col] if is_seed else np.nan, row << 32 | col, size + is_seed
    while size:
        row, col, size = stack[size - 1] >> 32, stack[size - 1] & 0xFFFFFFFF, size - 1
        up, down, left, right = max(row - 1, 0), min(row + 1, rows - 1), max(col - 1, 0), min(col + 1, cols - 1)
        for r, c in ((up, col), (down, col), (row, left), (row, right)):
            if math.isnan(bare[r, c]) and abs(z[r, c] - z[row, col]) <= rise:
                bare[r, c], stack[size], size = z[r, c], r << 32 | c, size + 1
    return bare


def ground_around(ground: Grid, sides: Floats, *, radius: float = 4.0) -> Ground | None:
    """The floor is the 5th percentile of the ground within `radius` of an outline, or further if there is little.

    The outline has these `sides` (n, 4). `ground` is empty wherever it is not ground. None if it is empty altogether.
    """
    enough, corners = math.ceil(ENOUGH_GROUND / ground.cell**2), sides[:, :2]
    bounds = (*corners.min(axis=0).tolist(), *corners.max(axis=0).tolist())
    for margin in (radius, 3 * radius, math.inf):  # the nearest ground is seldom far
        near = ground.window(grown(bounds, margin + ground.cell)) if margin < math.inf else ground
        known = ~np.isnan(near.z)
        if (count := int(np.count_nonzero(known))) < (enough if margin < math.inf else 1):
            continue
        distance, nth = _distance_to(sides, near), min(enough, count) - 1
        needed = float(np.partition(distance[known], nth)[nth])
        reach = radius if needed <= radius else needed + radius / 2
        if reach <= margin:
            left, _, _, top = near.bounds
            heights, plane = _ground_within(near.z, distance, reach, left, top, near.cell)
            heights.sort()
            tail = len(heights) * FLOOR_PERCENTILE // 100
            return Ground(round(float(heights[tail]), 3), plane, float(heights[-1 - tail]))
    return None


def _distance_to(sides: Floats, grid: Grid) -> Floats:
    """From each cell to the nearest that is inside the outline, in m."""
    left, _, _, top = grid.bounds
    outside, ends = np.ones(grid.z.shape, np.uint8), (sides.reshape(-1, 2, 2) - (left, top)) / (grid.cell, -grid.cell)
    pixels = np.rint((ends - 0.5) * 16).astype(np.int32)
    last = np.flatnonzero((sides[:-1, 2:] != sides[1:, :2]).any(axis=1)).tolist()
    rings = [pixels[start + 1 : end + 1, 0].copy() for start, end in pairwise([-1, *last, len(sides)])]
    return cv2.distanceTransform(cv2.fillPoly(outside, rings, (0,), shift=4), cv2.DIST_L2, 5) * np.float32(grid.cell)


@kernel
def _ground_within(
    z: Floats, distance: Floats, reach: float, left: float, top: float, cell: float
) -> tuple[Floats, tuple[float, float, float]]:
    """The heights within reach, and their least-squares plane, which is level where the cells are bunched."""
    heights, n = np.empty(z.size, np.float32), 0
    sx = sy = sz = xx = xy = yy = xz = yz = 0.0
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            if distance[row, col] <= reach and not math.isnan(z[row, col]):
                x, y, h = left + (col + 0.5) * cell, top - (row + 0.5) * cell, z[row, col]
                heights[n], n, sx, sy, sz = h, n + 1, sx + x, sy + y, sz + h
                xx, xy, yy, xz, yz = xx + x * x, xy + x * y, yy + y * y, xz + x * h, yz + y * h
    xx, xy, yy = xx - sx * sx / n + n, xy - sx * sy / n, yy - sy * sy / n + n
    xz, yz = xz - sx * sz / n, yz - sy * sz / n
    a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
    return heights[:n], (a, b, (sz - a * sx - b * sy) / n)
