"""Find the cells inside an outline that show a wall or a neighbour, and no roof.

A *mixed* cell straddles a wall, so its height lies between those of the two sides. A *leaking* cell
lies along the outline, and shows what is beyond it. Both would pull a roof plane off.
"""

import math

import numpy as np

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.jit import kernel, subkernel
from dsmbuild.model import Floats, Floats2D, Floats3D, Mask, Mask2D, Singles2D
from dsmbuild.roof.raster.placement import CellPlacement

#: A mixed cell is more than this many metres from the surface on either side.
MIN_MIXED_CELL_GAP = 0.7
#: A jump that is blurred over several cells is over this many metres high. A lower ramp is a roof.
MIN_BLURRED_JUMP_HEIGHT = 4 * MIN_MIXED_CELL_GAP
#: A jump is taken to be blurred only beyond this many cells from the outline. Along the outline,
#: such a ramp is a mansard.
MIN_BLURRED_JUMP_DEPTH_CELLS = 2.0
#: The tail of a blurred jump is more than this many metres off a surface that itself changes by
#: less than this from cell to cell.
MIN_JUMP_TAIL_HEIGHT = MIN_MIXED_CELL_GAP / 4
#: A leaking cell is more than this many metres from the roof beside it.
MIN_LEAK_HEIGHT = 0.8
#: An outline may be off the heights by this many cells, so only those cells can leak.
MAX_LEAK_DEPTH_CELLS = 1.0
#: The neighbour that a leaking cell is compared with lies more than this many cells further in.
MIN_INWARD_STEP_CELLS = 0.5
#: A unit vector times this rounds to the nearest of the eight directions to a neighbour.
NEIGHBOUR_ROUNDING_SCALE = 1.3


def unmix_heights(z: Floats, jumps: JumpEdges, place: CellPlacement) -> Floats:
    """Return the height of the nearer side for each mixed cell inside an outline, and else NaN."""
    unmixed = np.full(z.shape, np.nan)
    _unmix(z, jumps.band & place.inside, jumps.dx, jumps.dy, place.depth, unmixed)
    return unmixed


def find_leaks(z: Floats, jumps: JumpEdges, place: CellPlacement) -> Mask:
    """Return the cells along an outline that show the street or a neighbour beyond a jump."""
    candidates = jumps.band & place.inside & (place.depth < MAX_LEAK_DEPTH_CELLS)
    return _find_leaks(z, candidates, place.depth, place.inward)


@subkernel
def _value_beside(values: Floats, row: int, col: int, east: int, north: int) -> float:
    """Return the value some cells to the east and north of a cell, or the nearest in the grid."""
    rows, cols = values.shape
    return values[min(max(row - north, 0), rows - 1), min(max(col + east, 0), cols - 1)]


@kernel
def _unmix(
    z: Singles2D, band: Mask2D, dx: Singles2D, dy: Singles2D, depth: Floats2D, unmixed: Floats2D
) -> None:
    """Set `unmixed` to the height of the nearer side for each mixed cell in the `band` of jumps.

    The surfaces above and below a cell are read along the gradient (`dx`, `dy`), and continued to
    the cell. It is mixed if it lies well between the two. All arrays are (rows, cols).
    """
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            if not band[row, col]:
                continue
            gradient = math.hypot(dx[row, col], dy[row, col])
            east, north = round(dx[row, col] / gradient), round(dy[row, col] / gradient)

            # Between two roofs a jump may be blurred, so the sides are also read two cells away.
            max_reach = 2 if depth[row, col] > MIN_BLURRED_JUMP_DEPTH_CELLS else 1
            for reach in range(1, max_reach + 1):
                beyond = reach + 1
                above = _value_beside(z, row, col, reach * east, reach * north)
                below = _value_beside(z, row, col, -reach * east, -reach * north)
                slope_above = _value_beside(z, row, col, beyond * east, beyond * north) - above
                slope_below = below - _value_beside(z, row, col, -beyond * east, -beyond * north)
                gap_above = above - z[row, col] - reach * max(slope_above, 0)
                gap_below = z[row, col] - below - reach * max(slope_below, 0)

                is_between = min(gap_above, gap_below) > MIN_MIXED_CELL_GAP / reach
                is_high_enough = reach == 1 or gap_above + gap_below > MIN_BLURRED_JUMP_HEIGHT
                if not (is_between and is_high_enough):
                    continue
                unmixed[row, col] = above if gap_above < gap_below else below
                if reach == 2:
                    # The cells on either side are the tails of the same ramp.
                    if _is_tail(above - z[row - north, col + east], slope_above):
                        unmixed[row - north, col + east] = above
                    if _is_tail(z[row + north, col - east] - below, slope_below):
                        unmixed[row + north, col - east] = below


@subkernel
def _is_tail(gap: float, slope: float) -> bool:
    """Return whether a cell that is `gap` metres off a surface is the tail of a blurred jump.

    The `slope` of that surface is in metres per cell.
    """
    return MIN_JUMP_TAIL_HEIGHT < gap < MIN_MIXED_CELL_GAP and abs(slope) < MIN_JUMP_TAIL_HEIGHT


@kernel
def _find_leaks(z: Singles2D, candidates: Mask2D, depth: Floats2D, inward: Floats3D) -> Mask:
    """Return the candidates that fit neither the next cell inwards nor the slope of the roof there.

    `depth` and `inward` are those of a `CellPlacement`.
    """
    leaks = np.zeros(z.shape, np.bool_)
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            if not candidates[row, col]:
                continue
            east = round(inward[row, col, 0] * NEIGHBOUR_ROUNDING_SCALE)
            north = round(inward[row, col, 1] * NEIGHBOUR_ROUNDING_SCALE)
            next_depth = _value_beside(depth, row, col, east, north)
            if next_depth <= depth[row, col] + MIN_INWARD_STEP_CELLS:
                # The outline is too narrow here to have an inside.
                continue
            near = _value_beside(z, row, col, east, north)
            far = _value_beside(z, row, col, 2 * east, 2 * north)
            extrapolated = 2 * near - far
            residual = min(abs(z[row, col] - near), abs(z[row, col] - extrapolated))
            leaks[row, col] = residual > MIN_LEAK_HEIGHT
    return leaks
