"""Propose planes for the patches that the roof so far does not explain.

Only level planes and slopes along a box angle are on offer. A free plane through a few cells that
mix roof and wall would fit them well and mean nothing.
"""

import math

import numpy as np
from skimage.measure import label as label_patches

from dsmbuild.jit import helper, kernel
from dsmbuild.model import Floats, HeightField, Ints, Planes
from dsmbuild.raster.grow import STEEPEST

MISFIT = 1.2  # of the field's tolerance: a cell further from its plane is unexplained
LEAST_GAIN = 0.5  # m² of misfit that a proposal must remove,
SLOPE_PRICE = 0.4  # m²: and this much more if it slopes
TRIALS = 24  # cells of a patch that each carry a trial plane
PROPOSALS = 4  # per patch and round


def propose_planes(field: HeightField, planes: Planes, labels: Ints, angles: Floats) -> Planes:
    """New planes for the connected patches of cells that lie above, or below, the plane that they have."""
    abc, (x, y, z) = planes.abc[labels], field.xyz.T
    off = (z - abc[:, 0] * x - abc[:, 1] * y - abc[:, 2]) / np.sqrt(1 + abc[:, 0] ** 2 + abc[:, 1] ** 2)
    side = np.where((np.abs(off) > MISFIT * field.tolerance) & (field.weight > 0), np.where(off > 0, 1, 2), 0)
    patch = label_patches(np.append(side, 0)[field.index], connectivity=2)[field.index >= 0]
    cells = np.argsort(patch, kind="stable")
    first = np.searchsorted(patch[cells], np.arange(1, patch.max() + 2))
    stake = field.weight * off**2 / (off**2 + field.tolerance**2)
    samples = np.column_stack([field.xyz, field.weight, stake])[cells]
    found = _propose(samples, first, angles, field.tolerance, (LEAST_GAIN, SLOPE_PRICE, STEEPEST))
    return Planes(found[:, :3].copy(), np.where(found[:, :2].any(axis=1), 2, 1), found[:, 3:].copy())


@kernel
def _propose(samples: Floats, first: Ints, angles: Floats, tolerance: float, limits: tuple[float, ...]) -> Floats:
    """Rows of a, b, c and extent. A sample is x, y, z, its weight, and the misfit that is at stake there."""
    found, count = np.empty((PROPOSALS * len(first), 9)), 0
    for k in range(len(first) - 1):
        patch = samples[first[k] : first[k + 1]]
        for _ in range(PROPOSALS if len(patch) >= 3 else 0):
            gain, a, b, c = _best_plane(patch, angles, tolerance, limits[1], limits[2])
            if gain < limits[0]:
                break
            found[count, 0], found[count, 1], found[count, 2] = a, b, c
            found[count, 3:6], found[count, 6:] = np.inf, -np.inf
            for i in range(len(patch)):
                if abs(a * patch[i, 0] + b * patch[i, 1] + c - patch[i, 2]) < 2 * tolerance * math.sqrt(
                    1 + a * a + b * b
                ):
                    patch[i, 4] = 0.0
                    for axis in range(3):
                        found[count, 3 + axis] = min(found[count, 3 + axis], patch[i, axis])
                        found[count, 6 + axis] = max(found[count, 6 + axis], patch[i, axis])
            count += 1
    return found[:count]


@helper
def _best_plane(
    patch: Floats, angles: Floats, tolerance: float, slope_price: float, steepest: float
) -> tuple[float, float, float, float]:
    """Try a level plane through each of some cells, and slopes from there to two other cells."""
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
            u, v = math.cos(angles[k // 2] + k % 2 * math.pi / 2), math.sin(angles[k // 2] + k % 2 * math.pi / 2)
            for j in ((i + 1 + trial % 3) % n, (i + n // 3 + trial) % n):
                run, rise = u * (patch[j, 0] - x) + v * (patch[j, 1] - y), patch[j, 2] - z
                if tolerance < abs(rise) < steepest * abs(run):
                    a, b = u * rise / run, v * rise / run
                    gain = _gain(patch, a, b, z - a * x - b * y, tolerance) - slope_price * (1 + abs(rise / run) / 2)
                    if gain > best[0]:
                        best = (gain, a, b, z - a * x - b * y)
    return best


@helper
def _gain(patch: Floats, a: float, b: float, c: float, tolerance: float) -> float:
    gain, scale = 0.0, tolerance**2 * (1 + a * a + b * b)
    for i in range(len(patch)):
        if patch[i, 4] > 0:
            off = (a * patch[i, 0] + b * patch[i, 1] + c - patch[i, 2]) ** 2
            gain += max(patch[i, 4] - patch[i, 3] * off / (off + scale), 0.0)
    return gain
