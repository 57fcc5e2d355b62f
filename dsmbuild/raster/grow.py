"""Grow planar regions on the raw heights, flattest seeds first."""

import math
from dataclasses import replace

import numpy as np

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats, HeightField, Ints, Mask

TRUSTED = 0.3  # of a cell's area: a cell of less weight joins no region
GROW = 0.8  # of the field's tolerance: how far a cell may be from the plane that it joins
SEED = 0.6  # of the field's tolerance: the roughest seed
STEEPEST = math.tan(math.radians(76))
FEWEST_CELLS = 4
PLANAR_AREA, PLANAR_NOISE, PLANAR_TOLERANCE = 3.0, 2.0, (0.12, 0.18)


def local_planes(field: HeightField) -> Floats:
    """The plane through each cell's neighbourhood, and the RMS distance to it: (n, 4), infinite if too empty."""
    return _local_planes(field.xyz, field.weight >= TRUSTED * field.cell**2, field.index)


def grow_regions(field: HeightField, local: Floats, barrier: Mask, *, min_area: float = 1.5) -> Ints:
    """Each cell's region, or -1. A region takes in cells of the `barrier` (n,), but grows no further from them."""
    seeds = np.argsort(local[:, 3], kind="stable")
    seeds = seeds[(local[seeds, 3] < SEED * field.tolerance) & (np.hypot(*local[seeds, :2].T) < STEEPEST)]
    fewest = max(round(min_area / field.cell**2), FEWEST_CELLS)
    trusted, places = field.weight >= TRUSTED * field.cell**2, np.flatnonzero(field.index >= 0)
    return _grow(field.xyz, trusted, barrier, field.index, places, local, seeds, GROW * field.tolerance, fewest)


def noise_of(local: Floats) -> float:
    """The roughness of the smoothest quarter of some local planes, in m."""
    roughness = np.sort(local[np.isfinite(local[:, 3]), 3])
    return float(roughness[len(roughness) // 4]) if len(roughness) else 0.0


def plane_areas(z: Floats, x: Floats, y: Floats, cell: float, raised: Mask) -> Floats:
    """The m² of the plane that each cell (rows, cols) belongs to, or 0. The `raised` cells give the noise."""
    nothing, index = np.zeros(z.size, bool), np.arange(z.size).reshape(z.shape)
    xyz, weight = np.column_stack([x.ravel(), y.ravel(), z.ravel()]), ~np.isnan(z.ravel()) * cell**2
    field = HeightField(xyz, weight, xyz[:, 2], nothing, index, index[:0, :2], cell, 0.0)
    local = local_planes(field)
    tolerance = np.clip(PLANAR_NOISE * noise_of(local[raised.ravel()]), *PLANAR_TOLERANCE) * max(cell / 0.7, 1)
    regions = grow_regions(replace(field, tolerance=tolerance), local, nothing, min_area=max(PLANAR_AREA, 7 * cell**2))
    return np.where(regions >= 0, np.bincount(regions + 1)[regions + 1] * cell**2, 0).reshape(z.shape)


@helper
def _add(sums: Floats, x: float, y: float, z: float) -> None:
    for k, term in enumerate((1.0, x, y, z, x * x, x * y, y * y, x * z, y * z, z * z)):
        sums[k] += term


@helper
def _solve(sums: Floats, a: float, b: float) -> tuple[float, float, float, float]:
    """The least-squares plane and its sum of squares. Cells in a row leave it the gradient `a, b` across."""
    n, prior = sums[0], 1e-3
    x, y, z = sums[1] / n, sums[2] / n, sums[3] / n
    xx, xy, yy = sums[4] - n * x * x + prior, sums[5] - n * x * y, sums[6] - n * y * y + prior
    xz, yz = sums[7] - n * x * z + prior * a, sums[8] - n * y * z + prior * b
    a, b = (xz * yy - yz * xy) / (xx * yy - xy * xy), (yz * xx - xz * xy) / (xx * yy - xy * xy)
    return a, b, z - a * x - b * y, max(sums[9] - n * z * z - a * xz - b * yz, 0.0)


@kernel
def _local_planes(xyz: Floats, trusted: Mask, index: Ints) -> Floats:
    rows, cols = index.shape
    local, sums = np.full((len(xyz), 4), np.inf), np.zeros(10)
    for row in range(rows):
        for col in range(cols):
            i = index[row, col]
            if i < 0 or not trusted[i]:
                continue
            for reach in (1, 2):  # sparse data needs the wider window
                sums[:] = 0
                for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
                    for c in range(max(col - reach, 0), min(col + reach + 1, cols)):
                        j = index[r, c]
                        if j >= 0 and trusted[j]:
                            _add(sums, xyz[j, 0] - xyz[i, 0], xyz[j, 1] - xyz[i, 1], xyz[j, 2] - xyz[i, 2])
                if sums[0] >= 6:
                    a, b, offset, squares = _solve(sums, 0.0, 0.0)
                    local[i, 0], local[i, 1], local[i, 2] = a, b, xyz[i, 2] + offset - a * xyz[i, 0] - b * xyz[i, 1]
                    local[i, 3] = math.sqrt(squares / (sums[0] - 3) / (1 + a * a + b * b))
                    break
    return local


@kernel
def _grow(
    xyz: Floats, trusted: Mask, barrier: Mask, index: Ints, places: Ints, local: Floats, seeds: Ints,
    tolerance: float, fewest: int,
) -> Ints:  # fmt: skip
    rows, cols = index.shape
    region, queue, sums, count = np.full(len(xyz), -1), np.empty(len(xyz), np.int64), np.zeros(10), 0
    for seed in seeds:
        if region[seed] >= 0:
            continue
        a, b, c = local[seed, 0], local[seed, 1], local[seed, 2]
        queue[0], region[seed], size, done, refit_at = seed, count, 1, 0, 8
        sums[:] = 0
        _add(sums, xyz[seed, 0], xyz[seed, 1], xyz[seed, 2])
        while done < size:
            i, done = queue[done], done + 1
            if barrier[i] and i != seed:
                continue
            row, col, limit = places[i] // cols, places[i] % cols, tolerance * math.sqrt(1 + a * a + b * b)
            for dr, dc in ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
                j = -1
                for far in (1, 2):  # step over one empty cell
                    if 0 <= row + far * dr < rows and 0 <= col + far * dc < cols:
                        j = index[row + far * dr, col + far * dc]
                    if j < 0 or not math.isnan(xyz[j, 2]):
                        break
                if (
                    j >= 0
                    and region[j] < 0
                    and trusted[j]
                    and abs(a * xyz[j, 0] + b * xyz[j, 1] + c - xyz[j, 2]) < limit
                ):
                    queue[size], region[j], size = j, count, size + 1
                    _add(sums, xyz[j, 0], xyz[j, 1], xyz[j, 2])
            if size >= refit_at:
                a, b, c, _ = _solve(sums, a, b)
                refit_at = size + size // 4
        if size >= fewest:
            count += 1
        else:
            for i in queue[:size]:
                region[i] = -1
    return region
