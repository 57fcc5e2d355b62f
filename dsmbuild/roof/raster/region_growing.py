"""Grow planar regions on the raw heights, flattest seeds first."""

import math

import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, Ints, Mask
from dsmbuild.roof.raster.placement import CellPlacement

TRUSTED = 0.3  # of a cell's area: a cell of less weight joins no region
GROW = 0.8  # of the field's tolerance: how far a cell may be from the plane that it joins
SEED = 0.6  # of the field's tolerance: the roughest seed
STEEPEST = math.tan(math.radians(76))
FEWEST_CELLS = 4
PRIOR = 1e-3  # m²: the weight of the gradient so far, beside the cells
PLANAR_AREA, PLANAR_CELLS = (
    3.0,
    7,
)  # m² and cells that make a plane, where it is trees that are looked for
PLANAR_NOISE, PLANAR_TOLERANCE = (
    2.0,
    (0.12, 0.18),
)  # the tolerance there: times the noise, and its limits in m

AROUND = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))
CLOSED, EMPTY = -1, -2  # in the place of a cell that can join no region

Sums = tuple[float, float, float, float, float, float, float, float, float, float]
NO_SUMS: Sums = (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)


def local_planes(xyz: Floats, weight: Floats, index: Ints) -> Floats:
    """`CellField.local`, from weights of 0 to 1."""
    return _local_planes(xyz, weight >= TRUSTED, index, np.full((len(xyz), 4), np.inf))


def grow_regions(field: CellField, barrier: Mask, *, min_area: float = 1.5) -> Ints:
    """Each cell's region, or -1. A region takes in cells of the `barrier` (n,), but grows no further from them."""
    fewest, trusted = (
        max(round(min_area / field.cell**2), FEWEST_CELLS),
        field.weight >= TRUSTED * field.cell**2,
    )
    return _regions(field.xyz, trusted, barrier, field.index, field.local, field.tolerance, fewest)


def noise_of(roughness: Floats) -> float:
    """That of the smoothest quarter of some local planes, in m."""
    count = np.count_nonzero(roughness < np.inf)
    return float(np.partition(roughness, count // 4)[count // 4]) if count else 0.0


def plane_areas(z: Floats, place: CellPlacement, cell: float, raised: Mask) -> Floats:
    """The m² of the plane that each cell (rows, cols) belongs to, or 0. The `raised` cells give the noise."""
    regions = planar_regions(z, place.x, place.y, place.regular, cell, raised)
    areas = np.bincount(regions.ravel()) * cell**2
    areas[0] = 0
    return areas.take(regions)


def planar_regions(
    z: Floats, x: Floats, y: Floats, regular: bool, cell: float, raised: Mask
) -> Ints:
    """Each cell's plane, numbered from 1, or 0. All arrays are (rows, cols), as in a `CellPlacement`."""
    xyz, measured, index = (
        np.empty((z.size, 3)),
        ~np.isnan(z.ravel()),
        np.arange(z.size).reshape(z.shape),
    )
    xyz[:, 0], xyz[:, 1], xyz[:, 2] = x.ravel(), y.ravel(), z.ravel()
    known = _planes_of_whole_windows(z, x, y, cell) if regular else np.full((z.size, 4), np.inf)
    local, (least, most) = _local_planes(xyz, measured, index, known), PLANAR_TOLERANCE
    tolerance = min(max(PLANAR_NOISE * noise_of(local[:, 3][raised.ravel()]), least), most) * max(
        cell / 0.7, 1
    )
    fewest = max(round(PLANAR_AREA / cell**2), PLANAR_CELLS)
    return (
        _regions(xyz, measured, np.zeros(z.size, bool), index, local, tolerance, fewest).reshape(
            z.shape
        )
        + 1
    )


def _regions(
    xyz: Floats,
    trusted: Mask,
    barrier: Mask,
    index: Ints,
    local: Floats,
    tolerance: float,
    fewest: int,
) -> Ints:
    seeds = _seeds(local, SEED * tolerance)
    seeds.sort()
    return _grow(xyz, trusted, barrier, index, local, seeds, GROW * tolerance, fewest)


@kernel
def _seeds(local: Floats, roughest: float) -> Ints:
    """Keys that sort by roughness, with the cell in their low 32 bits. Integers sort fastest, and leave no ties."""
    keys, count = np.empty(len(local), np.int64), 0
    for i in range(len(local)):
        if local[i, 3] < roughest and local[i, 0] ** 2 + local[i, 1] ** 2 < STEEPEST**2:
            keys[count], count = int(local[i, 3] / roughest * 2**30) << 32 | i, count + 1
    return keys[:count]


@kernel
def _plus(s: Sums, x: float, y: float, z: float) -> Sums:
    return (
        s[0] + 1, s[1] + x, s[2] + y, s[3] + z,
        s[4] + x * x, s[5] + x * y, s[6] + y * y, s[7] + x * z, s[8] + y * z, s[9] + z * z,
    )  # fmt: skip


@kernel
def _solve(sums: Sums, a: float, b: float) -> tuple[float, float, float, float]:
    """The least-squares plane and its sum of squares. Cells in a row leave it the gradient `a, b` across."""
    n, each = sums[0], 1 / sums[0]
    x, y, z = sums[1] * each, sums[2] * each, sums[3] * each
    xx, xy, yy = sums[4] - n * x * x + PRIOR, sums[5] - n * x * y, sums[6] - n * y * y + PRIOR
    xz, yz, scale = (
        sums[7] - n * x * z + PRIOR * a,
        sums[8] - n * y * z + PRIOR * b,
        1 / (xx * yy - xy * xy),
    )
    a, b = (xz * yy - yz * xy) * scale, (yz * xx - xz * xy) * scale
    return a, b, z - a * x - b * y, max(sums[9] - n * z * z - a * xz - b * yz, 0.0)


@kernel
def _planes_of_whole_windows(z: Floats, x: Floats, y: Floats, cell: float) -> Floats:
    """As `local_planes`, for the cells of a regular grid that have all eight neighbours, in closed form."""
    rows, cols = z.shape
    local, lever = np.empty((rows * cols, 4)), 1 / (6 * cell**2 + PRIOR)
    for i in range(len(local)):
        local[i, 0] = local[i, 1] = local[i, 2] = local[i, 3] = np.inf
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            total = xz = yz = zz = 0.0
            for r in range(-1, 2):
                for c in range(-1, 2):
                    rise = float(z[row + r, col + c] - z[row, col])
                    total, xz, yz, zz = (
                        total + rise,
                        xz + c * cell * rise,
                        yz - r * cell * rise,
                        zz + rise * rise,
                    )
            if not math.isnan(total):
                i, a, b, mean = row * cols + col, xz * lever, yz * lever, total * (1 / 9)
                local[i, 0], local[i, 1], local[i, 2] = (
                    a,
                    b,
                    z[row, col] + mean - a * x[row, col] - b * y[row, col],
                )
                local[i, 3] = math.sqrt(
                    max(zz - total * mean - a * xz - b * yz, 0.0) / (6 * (1 + a * a + b * b))
                )
    return local


@kernel
def _local_planes(xyz: Floats, trusted: Mask, index: Ints, local: Floats) -> Floats:
    """Fill in the rows of `local` that are still infinite."""
    rows, cols = index.shape
    for row in range(rows):
        for col in range(cols):
            i = index[row, col]
            if i < 0 or not trusted[i] or local[i, 3] < np.inf:
                continue
            for reach in (1, 2):  # sparse data needs the wider window
                sums = NO_SUMS
                for r in range(max(row - reach, 0), min(row + reach + 1, rows)):
                    for c in range(max(col - reach, 0), min(col + reach + 1, cols)):
                        j = index[r, c]
                        if j >= 0 and trusted[j]:
                            sums = _plus(
                                sums,
                                xyz[j, 0] - xyz[i, 0],
                                xyz[j, 1] - xyz[i, 1],
                                xyz[j, 2] - xyz[i, 2],
                            )
                if sums[0] >= 6:
                    a, b, offset, squares = _solve(sums, 0.0, 0.0)
                    local[i, 0], local[i, 1], local[i, 2] = (
                        a,
                        b,
                        xyz[i, 2] + offset - a * xyz[i, 0] - b * xyz[i, 1],
                    )
                    local[i, 3] = math.sqrt(squares / ((sums[0] - 3) * (1 + a * a + b * b)))
                    break
    return local


@kernel
def _grow(
    xyz: Floats, trusted: Mask, barrier: Mask, index: Ints, local: Floats, seeds: Ints,
    tolerance: float, fewest: int,
) -> Ints:  # fmt: skip
    rows, cols = index.shape
    region, queue, count, width = (
        np.empty(len(xyz), np.int64),
        np.empty(len(xyz), np.uint32),
        0,
        cols + 4,
    )
    places, free = (
        np.empty(len(xyz), np.uint32),
        np.empty((rows + 4) * width, np.int32),
    )  # the grid, padded and flat
    free[:] = CLOSED
    for row in range(rows):
        for col in range(cols):
            i = index[row, col]
            if i >= 0:
                region[i], places[i] = -1, (row + 2) * width + col + 2
                free[places[i]] = EMPTY if math.isnan(xyz[i, 2]) else i if trusted[i] else CLOSED
    for key in seeds:
        seed = np.uint32(key & 0xFFFFFFFF)
        if region[seed] >= 0:
            continue
        a, b, c = local[seed, 0], local[seed, 1], local[seed, 2]
        queue[0], region[seed], free[places[seed]], size, done, refit_at = (
            seed,
            count,
            CLOSED,
            1,
            0,
            8,
        )
        sums, limit = (
            _plus(NO_SUMS, xyz[seed, 0], xyz[seed, 1], xyz[seed, 2]),
            tolerance * math.sqrt(1 + a * a + b * b),
        )
        while done < size:
            cell, done = queue[done], done + 1
            if barrier[cell] and cell != seed:
                continue
            for dr, dc in AROUND:
                place = np.uint32(int(places[cell]) + dr * width + dc)
                if free[place] == CLOSED:
                    continue
                if free[place] == EMPTY:  # step over one empty cell
                    place = np.uint32(int(place) + dr * width + dc)
                j = np.uint32(free[place])
                if free[place] >= 0 and abs(a * xyz[j, 0] + b * xyz[j, 1] + c - xyz[j, 2]) < limit:
                    queue[size], region[j], free[place], size = j, count, CLOSED, size + 1
                    sums = _plus(sums, xyz[j, 0], xyz[j, 1], xyz[j, 2])
            if size >= refit_at:
                a, b, c, _ = _solve(sums, a, b)
                refit_at, limit = size + size // 4, tolerance * math.sqrt(1 + a * a + b * b)
        if size >= fewest:
            count += 1
        else:
            for cell in queue[:size]:
                region[cell], free[places[cell]] = -1, cell
    return region
