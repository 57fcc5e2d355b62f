"""Propose planes for the patches that the roof so far does not explain.

Only level planes and slopes along a box angle are on offer. A free plane through a few cells that
mix roof and wall would fit them well and mean nothing.
"""

import math

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel
from dsmbuild.model import CellField, Floats, Ints, Planes
from dsmbuild.roof.raster.region_growing import STEEPEST

MISFIT = 1.2  # of the field's tolerance: a cell further from its plane is unexplained
LEAST_GAIN = 0.5  # m² of misfit that a proposal must remove,
SLOPE_PRICE = 0.4  # m²: and this much more if it slopes
TRIALS = 24  # cells of a patch that each carry a trial plane
PROPOSALS = 4  # per patch and round


def propose_planes(field: CellField, planes: Planes, labels: Ints, angles: Floats) -> Planes:
    """New planes for the connected patches of cells that lie above, or below, the plane that they have."""
    stake, patch, count = _patches(
        field.xyz, field.weight, field.index, planes.abc, labels, field.tolerance
    )
    return Planes(
        *_propose(
            field.xyz,
            field.weight,
            stake,
            *group_by_key(patch, count),
            angles,
            field.tolerance,
            STEEPEST,
        )
    )


@kernel
def _patches(
    xyz: Floats, weight: Floats, index: Ints, planes: Floats, labels: Ints, tolerance: float
) -> tuple[Floats, Ints, int]:
    """The misfit that is at stake in each cell, its patch or -1, and the number of patches. Corners connect."""
    stake, side, patch = (
        np.zeros(len(xyz)),
        np.zeros(len(xyz), np.int64),
        np.zeros(len(xyz), np.int64),
    )
    for i in range(len(xyz)):
        a, b, c = planes[labels[i], 0], planes[labels[i], 1], planes[labels[i], 2]
        off, patch[i] = (
            (xyz[i, 2] - a * xyz[i, 0] - b * xyz[i, 1] - c) / math.sqrt(1 + a * a + b * b),
            -1,
        )
        if abs(off) > MISFIT * tolerance and weight[i] > 0:
            stake[i], side[i] = weight[i] * off**2 / (off**2 + tolerance**2), 1 if off > 0 else -1
    (rows, cols), stack, count = index.shape, np.empty((len(xyz), 2), np.int64), 0
    for top in range(rows):
        for left in range(cols):
            seed = index[top, left]
            if seed < 0 or not side[seed] or patch[seed] >= 0:
                continue
            stack[0, 0], stack[0, 1], size, patch[seed] = top, left, 1, count
            while size:
                row, col, size = stack[size - 1, 0], stack[size - 1, 1], size - 1
                for r in range(max(row - 1, 0), min(row + 2, rows)):
                    for c in range(max(col - 1, 0), min(col + 2, cols)):
                        i = index[r, c]
                        if i >= 0 and side[i] == side[seed] and patch[i] < 0:
                            stack[size, 0], stack[size, 1], size, patch[i] = r, c, size + 1, count
            count += 1
    return stake, patch, count


@kernel
def _propose(
    xyz: Floats, weight: Floats, stake: Floats, cells: Ints, first: Ints, angles: Floats, tolerance: float,
    steepest: float,
) -> tuple[Floats, Ints, Floats]:  # fmt: skip
    most, count = PROPOSALS * len(first), 0
    abc, freedom, extent = np.empty((most, 3)), np.empty(most, np.int64), np.empty((most, 6))
    samples = np.empty((len(cells), 5))
    for k in range(len(cells)):
        i = cells[k]
        samples[k, 0], samples[k, 1], samples[k, 2] = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        samples[k, 3], samples[k, 4] = weight[i], stake[i]
    for k in range(len(first) - 1):
        patch = samples[first[k] : first[k + 1]]
        for _ in range(PROPOSALS if len(patch) >= 3 else 0):
            gain, a, b, c = _best_plane(patch, angles, tolerance, steepest)
            if gain < LEAST_GAIN:
                break
            abc[count, 0], abc[count, 1], abc[count, 2], freedom[count] = (
                a,
                b,
                c,
                2 if a or b else 1,
            )
            for axis in range(3):
                low, high, limit = np.inf, -np.inf, 2 * tolerance * math.sqrt(1 + a * a + b * b)
                for i in range(len(patch)):
                    if abs(a * patch[i, 0] + b * patch[i, 1] + c - patch[i, 2]) < limit:
                        low, high, patch[i, 4] = (
                            min(low, patch[i, axis]),
                            max(high, patch[i, axis]),
                            0.0,
                        )
                extent[count, axis], extent[count, axis + 3] = low, high
            count += 1
    return abc[:count], freedom[:count], extent[:count]


@kernel
def _best_plane(
    patch: Floats, angles: Floats, tolerance: float, steepest: float
) -> tuple[float, float, float, float]:
    """Try a level plane through each of some cells, and slopes from there to two other cells.

    A row of `patch` is x, y, z, its weight, and the misfit that is at stake there.
    """
    best, n = (0.0, 0.0, 0.0, 0.0), len(patch)
    for trial in range(min(n, TRIALS)):
        i = trial * n // min(n, TRIALS)
        if patch[i, 4] == 0:
            continue
        x, y, z = patch[i, 0], patch[i, 1], patch[i, 2]
        gain = _gain(patch, 0.0, 0.0, z, tolerance)
        if gain > best[0]:
            best = (gain, 0.0, 0.0, z)
        for k in range(2 * len(angles)):
            u, v = (
                math.cos(angles[k // 2] + k % 2 * math.pi / 2),
                math.sin(angles[k // 2] + k % 2 * math.pi / 2),
            )
            for j in ((i + 1 + trial % 3) % n, (i + n // 3 + trial) % n):
                run, rise = u * (patch[j, 0] - x) + v * (patch[j, 1] - y), patch[j, 2] - z
                if tolerance < abs(rise) < steepest * abs(run):
                    a, b = u * rise / run, v * rise / run
                    gain = _gain(patch, a, b, z - a * x - b * y, tolerance) - SLOPE_PRICE * (
                        1 + abs(rise / run) / 2
                    )
                    if gain > best[0]:
                        best = (gain, a, b, z - a * x - b * y)
    return best


@kernel
def _gain(patch: Floats, a: float, b: float, c: float, tolerance: float) -> float:
    gain, scale = 0.0, tolerance**2 * (1 + a * a + b * b)
    for i in range(len(patch)):
        if patch[i, 4] > 0:
            off = (a * patch[i, 0] + b * patch[i, 1] + c - patch[i, 2]) ** 2
            gain += max(patch[i, 4] - patch[i, 3] * off / (off + scale), 0.0)
    return gain
