"""The cells that show a wall and no roof: halfway up a jump, or on the outline and part of what lies beyond it."""

import math

import numpy as np

from dsmbuild.filters.edges import JumpEdges
from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Mask
from dsmbuild.roof.raster.placement import CellPlacement

GAP = 0.7  # m: a mixed cell is at least this far from the surface on either side
LEAK = 0.8  # m between a leaking cell and the roof beside it
BLURRED = 2.0  # cells from the outline
OFFSET = 1.0  # cells by which an outline may be off the heights


def unmix(z: Floats, jumps: JumpEdges, place: CellPlacement) -> Floats:
    """For each mixed cell inside the outline, the height of the side that it has most of. NaN for all others."""
    return _unmix(z, jumps.band & place.inside, jumps.dx, jumps.dy, place.depth, GAP)


def leaks(z: Floats, jumps: JumpEdges, place: CellPlacement) -> Mask:
    """The cells along the outline that show the street or the neighbour, with a jump between them and the roof."""
    return _leaks(
        z, jumps.band & place.inside & (place.depth < OFFSET), place.depth, place.inward, LEAK
    )


@kernel
def _at(values: Floats, row: int, col: int, east: float, north: float) -> float:
    rows, cols = values.shape
    return values[
        min(max(row - round(north), 0), rows - 1), min(max(col + round(east), 0), cols - 1)
    ]


@kernel
def _unmix(z: Floats, band: Mask, dx: Floats, dy: Floats, depth: Floats, gap: float) -> Floats:
    nearer = np.full(z.shape, np.nan)
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            if not band[row, col]:
                continue
            size = math.hypot(dx[row, col], dy[row, col])
            east, north = float(round(dx[row, col] / size)), float(round(dy[row, col] / size))
            # Between two roofs the jump may be blurred over two cells. Along the outline that would be a mansard.
            for far in range(1, 3 if depth[row, col] > BLURRED else 2):
                above, below = (
                    _at(z, row, col, far * east, far * north),
                    _at(z, row, col, -far * east, -far * north),
                )
                up = _at(z, row, col, (far + 1) * east, (far + 1) * north) - above
                down = below - _at(z, row, col, -(far + 1) * east, -(far + 1) * north)
                rise, fall = (
                    above - z[row, col] - far * max(up, 0),
                    z[row, col] - below - far * max(down, 0),
                )
                if min(rise, fall) > gap / far and (far == 1 or rise + fall > 4 * gap):
                    nearer[row, col] = above if rise < fall else below
                    for way, flat, slope in (
                        (1, above, up),
                        (-1, below, down),
                    ):  # and the ramp's two tails with it
                        r, c = row - round(way * north), col + round(way * east)
                        if (
                            far == 2
                            and gap / 4 < way * (flat - z[r, c]) < gap
                            and abs(slope) < gap / 4
                        ):
                            nearer[r, c] = flat
    return nearer


@kernel
def _leaks(z: Floats, rim: Mask, depth: Floats, inward: Floats, gap: float) -> Mask:
    leak = np.zeros(z.shape, np.bool_)
    for row in range(z.shape[0]):
        for col in range(z.shape[1]):
            if not rim[row, col]:
                continue
            east, north = (
                float(round(inward[row, col, 0] * 1.3)),
                float(round(inward[row, col, 1] * 1.3)),
            )
            if _at(depth, row, col, east, north) <= depth[row, col] + 0.5:
                continue  # the outline is too narrow here to have an inside
            near, far = _at(z, row, col, east, north), _at(z, row, col, 2 * east, 2 * north)
            off = min(abs(z[row, col] - near), abs(z[row, col] - (2 * near - far)))
            leak[row, col] = off > gap
    return leak
