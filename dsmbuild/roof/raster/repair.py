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
import skimage.measure

from dsmbuild.grouping import group_by_key
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import CellField, Floats, Ints, Planes
from dsmbuild.roof.raster.cells import cell_image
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
    x, y, z = field.xyz.T
    a, b, c = planes.abc[labels].T
    residuals = (z - a * x - b * y - c) / np.sqrt(1 + a * a + b * b)
    is_far = np.abs(residuals) > MIN_UNEXPLAINED_RESIDUAL_FACTOR * field.tolerance
    signs = np.where(is_far & (field.weight > 0), np.sign(residuals), 0).astype(int)
    patches, patch_count = _label_patches(signs, field.index)
    cells, patch_starts = group_by_key(patches, patch_count)

    weight = field.weight[cells]
    squares = residuals[cells] ** 2
    slope_angles = [angle + turn for angle in angles.tolist() for turn in (0, math.pi / 2)]
    directions = [(math.cos(angle), math.sin(angle)) for angle in slope_angles]
    abc, freedom, extent = _propose_in_patches(
        xyz=field.xyz[cells],
        weight=weight,
        misfit=weight * squares / (squares + np.square(field.tolerance)),
        patch_starts=patch_starts,
        directions=np.reshape(directions, (-1, 2)),
        tolerance=field.tolerance,
        max_gradient=MAX_SEED_GRADIENT,
    )
    return Planes(abc, freedom, extent)


def _label_patches(signs: Ints, index: Ints) -> tuple[Ints, int]:
    """Return the patch of each cell (n,), or -1 where its sign is 0, and the number of patches.

    A patch is made of cells with the same sign that share a side or a corner.
    """
    image, count = skimage.measure.label(cell_image(signs, index), connectivity=2, return_num=True)
    return image[index >= 0].astype(np.int64) - 1, count


@kernel
def _propose_in_patches(
    xyz: Floats,
    weight: Floats,
    misfit: Floats,
    patch_starts: Ints,
    directions: Floats,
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
    extent[:3] = np.inf
    extent[3:] = -np.inf
    for i in range(len(xyz)):
        if abs(a * xyz[i, 0] + b * xyz[i, 1] + c - xyz[i, 2]) < max_height_difference:
            misfit[i] = 0.0
            for axis in range(3):
                extent[axis] = min(extent[axis], xyz[i, axis])
                extent[axis + 3] = max(extent[axis + 3], xyz[i, axis])
