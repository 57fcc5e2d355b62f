"""Grow planar regions on the raw heights, from the flattest seeds first.

Each cell gets a local plane through the cells around it, and a roughness, which is their RMS
distance from that plane. A region starts at the smoothest cell that is still free, and takes in
neighbours, breadth first, while they lie near its plane. The plane is refitted as the region grows.
A region that stays too small gives its cells back.

This is no plain flood fill: whether a cell joins depends on the cells that joined before it.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import (
    CellField,
    Floats,
    Floats2D,
    Ints,
    Ints1D,
    Ints2D,
    Mask,
    Mask1D,
    Singles2D,
)
from dsmbuild.roof.raster.placement import CellPlacement

#: A cell with less weight than this, from 0 to 1, joins no region.
MIN_TRUSTED_WEIGHT = 0.3
#: A cell joins a region if it is within this share of the tolerance of the region's plane.
MAX_GROWTH_RESIDUAL_SHARE = 0.8
#: The roughness of a seed is below this share of the tolerance.
MAX_SEED_ROUGHNESS_SHARE = 0.6
#: Seeds are ranked by this many levels of roughness, and within a level by their number.
SEED_ROUGHNESS_LEVELS = 2**30
#: A seed is sorted by its level times this, plus its number, which is always less than this.
SEED_KEY_BASE = 2**32
#: A plane that rises by this many metres per metre is a wall, so none is seeded or proposed.
MAX_SEED_GRADIENT = math.tan(math.radians(76))
#: A region has at least this many cells, however large those are.
MIN_REGION_CELLS = 4
#: A region keeps the plane of its seed until it has this many cells.
FIRST_REFIT_CELLS = 8
#: A local plane needs this many cells, which is twice its three parameters.
MIN_LOCAL_PLANE_CELLS = 6
#: The weight in m² of the previous gradient in a fit. It decides where the cells lie in a row.
GRADIENT_PRIOR_WEIGHT = 1e-3

#: Where planes tell roofs from vegetation, a plane has at least this many m².
MIN_PLANAR_AREA = 3.0
#: Such a plane also has at least this many cells, since a few cells of a crown fit one by chance.
MIN_PLANAR_CELLS = 7
#: Its tolerance is this many times the noise.
PLANAR_TOLERANCE_PER_NOISE = 2.0
#: The least such tolerance in metres, which leaves room for the unevenness of a roof.
MIN_PLANAR_TOLERANCE = 0.12
#: The most such tolerance in metres, so that no plane grows in a crown.
MAX_PLANAR_TOLERANCE = 0.18
#: In cells that are wider than this many metres, that tolerance grows in proportion.
PLANAR_TOLERANCE_CELL = 0.7

#: A row of local planes is a, b, c and then, in this column, the roughness in metres.
LOCAL_ROUGHNESS_COLUMN = 3
#: The steps in rows and columns to a cell's neighbours, in the order in which they are tried.
GROWTH_DIRECTIONS = np.array([(0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)])
#: In the image of free cells, this marks a cell that is taken, untrusted or outside the outline.
_CLOSED_CELL = -1
#: In that image, this marks a cell without a height, which a region may step over.
_EMPTY_CELL = -2
#: That image has a closed rim of this many cells, so that no step leaves it.
_FREE_IMAGE_RIM = 2


def grow_regions(field: CellField, barrier: Mask, *, min_area: float = 1.5) -> Ints:
    """Grow planar regions over the cells inside an outline.

    Parameters
    ----------
    field : CellField
        The cells.
    barrier : (n,) bool array
        The cells that a region may take in, but from which it grows no further.
    min_area : float
        The m² of the smallest region.

    Returns
    -------
    (n,) int array
        The region of each cell, or -1.
    """
    return _grow_from_seeds(
        xyz=field.xyz,
        trusted=field.weight >= MIN_TRUSTED_WEIGHT * field.cell**2,
        barrier=barrier,
        index=field.index,
        local=field.local,
        seeds=_rank_seeds(field.local, field.tolerance),
        max_residual=MAX_GROWTH_RESIDUAL_SHARE * field.tolerance,
        min_cells=max(round(min_area / field.cell**2), MIN_REGION_CELLS),
    )


def planar_regions(
    z: Floats, x: Floats, y: Floats, regular: bool, cell: float, raised: Mask
) -> Ints:
    """Grow planar regions over a whole window, strictly enough that few grow in vegetation.

    Parameters
    ----------
    z, x, y : (rows, cols) array
        The heights, with NaN in the empty cells, and the places at which they were measured.
    regular : bool
        Whether those places are the centres of the cells.
    cell : float
        The width of a cell in metres.
    raised : (rows, cols) bool array
        The cells in which the noise is measured.

    Returns
    -------
    (rows, cols) int array
        The region of each cell, numbered from 1, or 0.
    """
    xyz = np.empty((z.size, 3))
    xyz[:, 0], xyz[:, 1], xyz[:, 2] = x.ravel(), y.ravel(), z.ravel()
    measured = ~np.isnan(z.ravel())
    index = np.arange(z.size).reshape(z.shape)
    local = _fit_full_windows(z, x, y, cell) if regular else np.full((z.size, 4), np.inf)
    _fit_missing_planes(xyz, measured, index, local)

    noise = estimate_roof_noise(local.compress(raised.ravel(), axis=0))
    tolerance = PLANAR_TOLERANCE_PER_NOISE * noise
    tolerance = min(max(tolerance, MIN_PLANAR_TOLERANCE), MAX_PLANAR_TOLERANCE)
    tolerance *= max(cell / PLANAR_TOLERANCE_CELL, 1)
    regions = _grow_from_seeds(
        xyz=xyz,
        trusted=measured,
        barrier=np.zeros(z.size, bool),
        index=index,
        local=local,
        seeds=_rank_seeds(local, tolerance),
        max_residual=MAX_GROWTH_RESIDUAL_SHARE * tolerance,
        min_cells=max(round(MIN_PLANAR_AREA / cell**2), MIN_PLANAR_CELLS),
    )
    return regions.reshape(z.shape) + 1


def plane_areas(z: Floats, place: CellPlacement, cell: float, raised: Mask) -> Floats:
    """Return the m² of the region of `planar_regions` that each cell (rows, cols) is in, or 0."""
    regions = planar_regions(z, place.x, place.y, place.regular, cell, raised)
    areas = np.bincount(regions.ravel()) * cell**2
    areas[0] = 0
    return areas.take(regions)


def local_planes(xyz: Floats, weight: Floats, index: Ints) -> Floats:
    """Fit a plane to the neighbourhood of each cell.

    Parameters
    ----------
    xyz : (n, 3) array
        The cells.
    weight : (n,) array
        Their weights from 0 to 1. Only trusted cells take part.
    index : (rows, cols) int array
        The number of each cell of the grid, or -1 outside the outline.

    Returns
    -------
    (n, 4) array
        The a, b, c and the roughness of each plane. A row is infinite where too few cells are near.
    """
    local = np.full((len(xyz), 4), np.inf)
    _fit_missing_planes(xyz, weight >= MIN_TRUSTED_WEIGHT, index, local)
    return local


def estimate_roof_noise(local: Floats) -> float:
    """Return the lower quartile in metres of the roughness of some local planes (n, 4)."""
    roughness = local[:, LOCAL_ROUGHNESS_COLUMN].copy()
    count = np.count_nonzero(roughness < np.inf)
    if count == 0:
        return 0.0
    roughness.partition(count // 4)
    return float(roughness[count // 4])


def _rank_seeds(local: Floats, tolerance: float) -> Ints:
    """Return the cells that may start a region, the smoothest first."""
    keys = _seed_keys(local, MAX_SEED_ROUGHNESS_SHARE * tolerance)
    keys.sort()
    return keys & (SEED_KEY_BASE - 1)


@kernel
def _seed_keys(local: Floats2D, max_roughness: float) -> Ints:
    """Return a key for each cell that is smooth enough to be a seed, and no wall."""
    keys = np.empty(len(local), np.int64)
    count = 0
    for i in range(len(local)):
        a, b, roughness = local[i, 0], local[i, 1], local[i, LOCAL_ROUGHNESS_COLUMN]
        if roughness < max_roughness and a * a + b * b < MAX_SEED_GRADIENT**2:
            level = int(roughness / max_roughness * SEED_ROUGHNESS_LEVELS)
            keys[count] = level * SEED_KEY_BASE + i
            count += 1
    return keys[:count]


class _CellSums(NamedTuple):
    """The sums over some cells from which their least-squares plane follows."""

    n: float
    x: float
    y: float
    z: float
    xx: float
    xy: float
    yy: float
    xz: float
    yz: float
    zz: float


_NO_CELL_SUMS = _CellSums._make([0.0] * len(_CellSums._fields))


@subkernel
def _add_cell(sums: _CellSums, x: float, y: float, z: float) -> _CellSums:
    """Return the sums with one more cell."""
    return _CellSums(
        n=sums.n + 1,
        x=sums.x + x,
        y=sums.y + y,
        z=sums.z + z,
        xx=sums.xx + x * x,
        xy=sums.xy + x * y,
        yy=sums.yy + y * y,
        xz=sums.xz + x * z,
        yz=sums.yz + y * z,
        zz=sums.zz + z * z,
    )


@subkernel
def _solve_plane(
    sums: _CellSums, prior_a: float, prior_b: float
) -> tuple[float, float, float, float]:
    """Return the a, b and c of the least-squares plane, and its sum of squared residuals.

    Cells that lie in a row do not fix the gradient across that row. There the prior one stays.
    """
    share = 1 / sums.n
    mean_x = sums.x * share
    mean_y = sums.y * share
    mean_z = sums.z * share

    # These are the normal equations about the centroid.
    xx = sums.xx - sums.n * mean_x * mean_x + GRADIENT_PRIOR_WEIGHT
    xy = sums.xy - sums.n * mean_x * mean_y
    yy = sums.yy - sums.n * mean_y * mean_y + GRADIENT_PRIOR_WEIGHT
    xz = sums.xz - sums.n * mean_x * mean_z + GRADIENT_PRIOR_WEIGHT * prior_a
    yz = sums.yz - sums.n * mean_y * mean_z + GRADIENT_PRIOR_WEIGHT * prior_b
    zz = sums.zz - sums.n * mean_z * mean_z

    inverse_determinant = 1 / (xx * yy - xy * xy)
    a = (xz * yy - yz * xy) * inverse_determinant
    b = (yz * xx - xz * xy) * inverse_determinant
    c = mean_z - a * mean_x - b * mean_y
    return a, b, c, max(zz - a * xz - b * yz, 0.0)


@kernel
def _fit_missing_planes(xyz: Floats2D, trusted: Mask1D, index: Ints2D, local: Floats2D) -> None:
    """Fit the local planes of the trusted cells whose rows of `local` (n, 4) are still infinite."""
    rows, cols = index.shape
    for row in range(rows):
        for col in range(cols):
            i = index[row, col]
            if i < 0 or not trusted[i] or local[i, LOCAL_ROUGHNESS_COLUMN] < np.inf:
                continue
            # Sparse data needs the wider window.
            for radius in (1, 2):
                sums = _sum_window(xyz, trusted, index, row, col, radius)
                if sums.n >= MIN_LOCAL_PLANE_CELLS:
                    a, b, lift, squares = _solve_plane(sums, 0.0, 0.0)
                    local[i, 0], local[i, 1] = a, b
                    local[i, 2] = xyz[i, 2] + lift - a * xyz[i, 0] - b * xyz[i, 1]
                    variance = squares / ((sums.n - 3) * (1 + a * a + b * b))
                    local[i, LOCAL_ROUGHNESS_COLUMN] = math.sqrt(variance)
                    break


@subkernel
def _sum_window(
    xyz: Floats, trusted: Mask, index: Ints, row: int, col: int, radius: int
) -> _CellSums:
    """Return the sums over the trusted cells in a square window, relative to its middle cell."""
    rows, cols = index.shape
    middle = index[row, col]
    sums = _NO_CELL_SUMS
    for near_row in range(max(row - radius, 0), min(row + radius + 1, rows)):
        for near_col in range(max(col - radius, 0), min(col + radius + 1, cols)):
            i = index[near_row, near_col]
            if i >= 0 and trusted[i]:
                dx = xyz[i, 0] - xyz[middle, 0]
                dy = xyz[i, 1] - xyz[middle, 1]
                dz = xyz[i, 2] - xyz[middle, 2]
                sums = _add_cell(sums, dx, dy, dz)
    return sums


@kernel
def _fit_full_windows(z: Singles2D, x: Floats2D, y: Floats2D, cell: float) -> Floats:
    """Return the local planes of the cells of a regular grid that have all eight neighbours.

    In a full 3 by 3 window the normal equations are diagonal, which is much quicker to solve. The
    result is (rows * cols, 4), and infinite for all other cells.
    """
    rows, cols = z.shape
    local = np.full((rows * cols, 4), np.inf)
    # Six of the nine cells lie one cell off each axis.
    inverse_xx = 1 / (6 * cell**2 + GRADIENT_PRIOR_WEIGHT)
    for row in range(1, rows - 1):
        for col in range(1, cols - 1):
            total = xz = yz = zz = 0.0
            for down in range(-1, 2):
                for right in range(-1, 2):
                    rise = float(z[row + down, col + right] - z[row, col])
                    total += rise
                    xz += right * cell * rise
                    yz -= down * cell * rise
                    zz += rise * rise
            if math.isnan(total):
                continue

            i = row * cols + col
            a, b = xz * inverse_xx, yz * inverse_xx
            lift = total * (1 / 9)
            squares = max(zz - total * lift - a * xz - b * yz, 0.0)
            local[i, 0], local[i, 1] = a, b
            local[i, 2] = z[row, col] + lift - a * x[row, col] - b * y[row, col]
            # Nine cells less three parameters leave six degrees of freedom.
            local[i, LOCAL_ROUGHNESS_COLUMN] = math.sqrt(squares / (6 * (1 + a * a + b * b)))
    return local


@kernel
def _grow_from_seeds(
    xyz: Floats2D,
    trusted: Mask1D,
    barrier: Mask1D,
    index: Ints2D,
    local: Floats2D,
    seeds: Ints1D,
    max_residual: float,
    min_cells: int,
) -> Ints:
    """Grow a region from each seed that is still free, and return the region of each cell or -1.

    Parameters
    ----------
    xyz : (n, 3) array
        The cells.
    trusted, barrier : (n,) bool array
        The cells that may join a region, and those from which it grows no further.
    index : (rows, cols) int array
        The number of each cell of the grid, or -1.
    local : (n, 4) array
        The local plane of each cell.
    seeds : int array
        The cells to start from, in order.
    max_residual : float
        A cell joins if it is nearer to the region's plane than this many metres.
    min_cells : int
        The size of the smallest region.
    """
    free, places, width = _map_free_cells(xyz, trusted, index)
    regions = np.full(len(xyz), -1)
    region_count = 0
    # The members of the growing region are also the queue of its breadth-first search.
    members = np.empty(len(xyz), np.int64)
    for seed in seeds:
        if regions[seed] >= 0:
            continue
        members[0] = seed
        size = 1
        free[places[seed]] = _CLOSED_CELL
        sums = _add_cell(_NO_CELL_SUMS, xyz[seed, 0], xyz[seed, 1], xyz[seed, 2])
        a, b, c = local[seed, 0], local[seed, 1], local[seed, 2]
        refit_size = FIRST_REFIT_CELLS

        visited = 0
        while visited < size:
            member = members[visited]
            visited += 1
            if barrier[member] and member != seed:
                continue
            max_height_difference = max_residual * math.sqrt(1 + a * a + b * b)
            for direction in range(len(GROWTH_DIRECTIONS)):
                step = GROWTH_DIRECTIONS[direction, 0] * width + GROWTH_DIRECTIONS[direction, 1]
                i = free[places[member] + step]
                if i == _EMPTY_CELL:
                    i = free[places[member] + 2 * step]
                if i < 0:
                    continue
                if abs(a * xyz[i, 0] + b * xyz[i, 1] + c - xyz[i, 2]) < max_height_difference:
                    members[size] = i
                    size += 1
                    free[places[i]] = _CLOSED_CELL
                    sums = _add_cell(sums, xyz[i, 0], xyz[i, 1], xyz[i, 2])
            # The plane is refitted whenever the region has grown by a quarter.
            if size >= refit_size:
                a, b, c, _ = _solve_plane(sums, a, b)
                refit_size = size + size // 4

        if size >= min_cells:
            for member in members[:size]:
                regions[member] = region_count
            region_count += 1
        else:
            for member in members[:size]:
                free[places[member]] = member
    return regions


@subkernel
def _map_free_cells(xyz: Floats, trusted: Mask, index: Ints) -> tuple[Ints, Ints, int]:
    """Return a flat image of the cells that may join a region, each cell's place, and the width.

    The image holds the number of each such cell, and else `_CLOSED_CELL` or `_EMPTY_CELL`.
    """
    rows, cols = index.shape
    width = cols + 2 * _FREE_IMAGE_RIM
    free = np.full((rows + 2 * _FREE_IMAGE_RIM) * width, _CLOSED_CELL)
    places = np.empty(len(xyz), np.int64)
    for row in range(rows):
        for col in range(cols):
            i = index[row, col]
            if i < 0:
                continue
            places[i] = (row + _FREE_IMAGE_RIM) * width + col + _FREE_IMAGE_RIM
            if math.isnan(xyz[i, 2]):
                free[places[i]] = _EMPTY_CELL
            elif trusted[i]:
                free[places[i]] = i
    return free, places, width
