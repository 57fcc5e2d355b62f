"""Propose planes for the patches of cells that the roof so far does not explain.

The cells that lie well above their plane, or well below it, form connected patches. In each patch,
trial planes are laid through a few of its cells, and the one that removes the most misfit is
proposed. The search repeats on the cells that this plane leaves unexplained.

Only level planes and slopes along a box angle are on offer. A free plane through a few cells that
mix roof and wall would fit them well and mean nothing.

A cell of weight w at a distance r from its plane has the misfit w r² / (r² + tolerance²), in m².
"""

import math

import numpy as np

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import (
    CellField,
    Floats,
    Floats1D,
    Floats2D,
    Indices1D,
    Ints,
    Ints1D,
    Ints2D,
    Planes,
)
from dsmbuild.roof.raster.region_growing import MAX_SEED_GRADIENT

#: A cell that is further from its plane than this many times the tolerance is unexplained.
MIN_UNEXPLAINED_RESIDUAL_FACTOR = 1.2
#: A proposal explains the cells within this many times the tolerance of it.
MAX_PROPOSAL_RESIDUAL_FACTOR = 2
#: A patch of fewer cells proposes nothing.
MIN_REPAIR_PATCH_CELLS = 3
#: A proposal must remove this many m² of misfit.
MIN_PROPOSAL_GAIN = 0.5
#: A proposal that slopes must remove this many m² more, and a steep one more still.
SLOPING_PROPOSAL_PRICE = 0.4
#: Trial planes are laid through at most this many cells of a patch.
MAX_REPAIR_TRIAL_CELLS = 24
#: A patch proposes at most this many planes in one round.
MAX_REPAIR_PROPOSALS = 4


def propose_planes(field: CellField, planes: Planes, labels: Ints, angles: Floats) -> Planes:
    """Propose planes for the patches of cells that lie above, or below, the plane that they have.

    Parameters
    ----------
    field : CellField
        The cells inside the outline.
    planes : Planes
        The planes so far.
    labels : (n,) int array
        The plane of each cell.
    angles : (k,) array
        The box angles in radians.

    Returns
    -------
    Planes
        The new planes, which may be none.
    """
    signs, misfit = _measure_misfit(field.xyz, field.weight, planes.abc, labels, field.tolerance)
    patches, patch_count = _label_patches(signs, field.index)
    cells, patch_starts = group_by_key(patches, patch_count)

    slope_angles = [angle + turn for angle in angles.tolist() for turn in (0, math.pi / 2)]
    directions = [(math.cos(angle), math.sin(angle)) for angle in slope_angles]
    abc, freedom, extent = _propose_in_patches(
        field.xyz.take(cells, axis=0),
        field.weight.take(cells),
        misfit.take(cells),
        patch_starts,
        np.array(directions).reshape(-1, 2),
        field.tolerance,
        MAX_SEED_GRADIENT,
    )
    return Planes(abc, freedom, extent)


@kernel
def _measure_misfit(
    xyz: Floats2D, weight: Floats1D, abc: Floats2D, labels: Ints1D, tolerance: float
) -> tuple[Ints, Floats]:
    """Return the sign of the residual and the misfit of each cell. Both are 0 if it is explained.

    `labels` (n,) holds the plane of each cell, as an index into `abc` (k, 3).
    """
    signs = np.zeros(len(xyz), np.int64)
    misfit = np.zeros(len(xyz))
    for i in range(len(xyz)):
        a, b, c = abc[labels[i], 0], abc[labels[i], 1], abc[labels[i], 2]
        residual = (xyz[i, 2] - a * xyz[i, 0] - b * xyz[i, 1] - c) / math.sqrt(1 + a * a + b * b)
        if weight[i] > 0 and abs(residual) > MIN_UNEXPLAINED_RESIDUAL_FACTOR * tolerance:
            signs[i] = 1 if residual > 0 else -1
            misfit[i] = weight[i] * residual**2 / (residual**2 + tolerance**2)
    return signs, misfit


@kernel
def _label_patches(signs: Ints1D, index: Ints2D) -> tuple[Ints, int]:
    """Return the patch of each cell (n,), or -1 where its sign is 0, and the number of patches.

    A patch is made of cells with the same sign that share a side or a corner. `index` (rows, cols)
    holds the number of each cell, or -1.
    """
    rows, cols = index.shape
    patches = np.full(len(signs), -1)
    # These are the rows and columns of the cells whose neighbours are still to be visited.
    stack = np.empty((len(signs), 2), np.int64)
    count = 0
    for seed_row in range(rows):
        for seed_col in range(cols):
            seed = index[seed_row, seed_col]
            if seed < 0 or signs[seed] == 0 or patches[seed] >= 0:
                continue
            patches[seed] = count
            stack[0, 0], stack[0, 1] = seed_row, seed_col
            size = 1
            while size > 0:
                size -= 1
                row, col = stack[size, 0], stack[size, 1]
                for near_row in range(max(row - 1, 0), min(row + 2, rows)):
                    for near_col in range(max(col - 1, 0), min(col + 2, cols)):
                        i = index[near_row, near_col]
                        if i >= 0 and signs[i] == signs[seed] and patches[i] < 0:
                            patches[i] = count
                            stack[size, 0], stack[size, 1] = near_row, near_col
                            size += 1
            count += 1
    return patches, count


@kernel
def _propose_in_patches(
    xyz: Floats2D,
    weight: Floats1D,
    misfit: Floats1D,
    patch_starts: Indices1D,
    directions: Floats2D,
    tolerance: float,
    max_gradient: float,
) -> tuple[Floats, Ints, Floats]:
    """Return the `abc`, `freedom` and `extent` of the planes that all patches propose.

    Parameters
    ----------
    xyz : (m, 3) array
        The unexplained cells, sorted by patch.
    weight, misfit : (m,) array
        Their weights and misfits in m². A misfit is set to 0 once a proposal explains its cell.
    patch_starts : (p + 1,) int array
        The index of the first cell of each patch, and then m.
    directions : (d, 2) array
        The unit vectors along which a plane may slope.
    tolerance : float
        The field's tolerance in metres.
    max_gradient : float
        The steepest slope, in metres per metre.
    """
    capacity = MAX_REPAIR_PROPOSALS * len(patch_starts)
    abc = np.empty((capacity, 3))
    freedom = np.empty(capacity, np.int64)
    extent = np.empty((capacity, 6))
    count = 0
    for patch in range(len(patch_starts) - 1):
        first, stop = patch_starts[patch], patch_starts[patch + 1]
        if stop - first < MIN_REPAIR_PATCH_CELLS:
            continue
        patch_xyz = xyz[first:stop]
        patch_weight = weight[first:stop]
        patch_misfit = misfit[first:stop]
        for _ in range(MAX_REPAIR_PROPOSALS):
            gain, plane = _best_plane(
                patch_xyz, patch_weight, patch_misfit, directions, tolerance, max_gradient
            )
            if gain < MIN_PROPOSAL_GAIN:
                break
            a, b, c = plane
            abc[count, 0], abc[count, 1], abc[count, 2] = a, b, c
            # A level plane has one free parameter, and one that slopes along a box angle has two.
            freedom[count] = 1 if a == 0 and b == 0 else 2
            _claim_inliers(patch_xyz, patch_misfit, plane, tolerance, extent[count])
            count += 1
    return abc[:count], freedom[:count], extent[:count]


@subkernel
def _best_plane(
    xyz: Floats,
    weight: Floats,
    misfit: Floats,
    directions: Floats,
    tolerance: float,
    max_gradient: float,
) -> tuple[float, tuple[float, float, float]]:
    """Return the highest gain in m² of any trial plane in one patch, and that plane.

    Through each of some cells go a level plane, and slopes to two other cells in each direction.
    The arguments are those of `_propose_in_patches`, for the cells of this patch.
    """
    best_gain = 0.0
    best_plane = (0.0, 0.0, 0.0)
    size = len(xyz)
    trials = min(size, MAX_REPAIR_TRIAL_CELLS)
    for trial in range(trials):
        i = trial * size // trials
        if misfit[i] == 0:
            continue
        x, y, z = xyz[i, 0], xyz[i, 1], xyz[i, 2]
        plane = (0.0, 0.0, z)
        gain = _misfit_removed(xyz, weight, misfit, plane, tolerance)
        if gain > best_gain:
            best_gain, best_plane = gain, plane

        # The two other cells vary with the trial, which samples the patch without random numbers.
        near_cell = (i + 1 + trial % 3) % size
        far_cell = (i + size // 3 + trial) % size
        for direction in range(len(directions)):
            ux, uy = directions[direction, 0], directions[direction, 1]
            for j in (near_cell, far_cell):
                run = ux * (xyz[j, 0] - x) + uy * (xyz[j, 1] - y)
                rise = xyz[j, 2] - z
                if not tolerance < abs(rise) < max_gradient * abs(run):
                    continue
                a, b = ux * rise / run, uy * rise / run
                plane = (a, b, z - a * x - b * y)
                price = SLOPING_PROPOSAL_PRICE * (1 + abs(rise / run) / 2)
                gain = _misfit_removed(xyz, weight, misfit, plane, tolerance) - price
                if gain > best_gain:
                    best_gain, best_plane = gain, plane
    return best_gain, best_plane


@subkernel
def _misfit_removed(
    xyz: Floats, weight: Floats, misfit: Floats, plane: tuple[float, float, float], tolerance: float
) -> float:
    """Return the m² of misfit that a patch loses if the cells that fit a plane better take it."""
    a, b, c = plane
    # The residuals below are vertical, so the tolerance is made vertical too.
    squared_tolerance = tolerance**2 * (1 + a * a + b * b)
    removed = 0.0
    for i in range(len(xyz)):
        if misfit[i] > 0:
            square = (a * xyz[i, 0] + b * xyz[i, 1] + c - xyz[i, 2]) ** 2
            new_misfit = weight[i] * square / (square + squared_tolerance)
            removed += max(misfit[i] - new_misfit, 0.0)
    return removed


@subkernel
def _claim_inliers(
    xyz: Floats, misfit: Floats, plane: tuple[float, float, float], tolerance: float, extent: Floats
) -> None:
    """Clear the misfit of the cells that a plane explains, and put their bounds in `extent`."""
    a, b, c = plane
    max_height_difference = MAX_PROPOSAL_RESIDUAL_FACTOR * tolerance * math.sqrt(1 + a * a + b * b)
    for axis in range(3):
        extent[axis] = np.inf
        extent[axis + 3] = -np.inf
    for i in range(len(xyz)):
        if abs(a * xyz[i, 0] + b * xyz[i, 1] + c - xyz[i, 2]) < max_height_difference:
            misfit[i] = 0.0
            for axis in range(3):
                extent[axis] = min(extent[axis], xyz[i, axis])
                extent[axis + 3] = max(extent[axis + 3], xyz[i, axis])
