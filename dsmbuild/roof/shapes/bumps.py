"""Find the patches of cells that rise from a sloping face, and may be dormers."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np

from dsmbuild.jit import kernel
from dsmbuild.model import Floats, Ints, Mask
from dsmbuild.roof.shapes.overlay import NO_FACE, Overlay

#: A dormer covers this many m² where it is more than this many metres above its face.
AREAS = (1.0, 16.0)
ABOVE = 0.25
#: The plan explains a dormer already if it gets fewer than this share of its cells wrong.
UNEXPLAINED_SHARE = 0.2

# The columns of the sums over each patch.
CELLS, WRONG, NEIGHBOURS, ON_HOST = range(4)


class Bump(NamedTuple):
    """A patch of cells above a slope. Its measures are in metres, across the slope and up it."""

    cells: Mask
    area: float
    across: float
    up: float
    front: float
    back: float
    top: float


def axes_of(overlay: Overlay, host: int) -> tuple[Floats, Floats]:
    """Return the directions across a slope and up it."""
    up = overlay.planes[host, :2] / overlay.pitches[host]
    return np.array([up[1], -up[0]]), up


def find_bumps(overlay: Overlay, host: int, usable: Mask, is_wrong: Mask) -> Iterator[Bump]:
    """Yield the patches above a face that lie in it, and have cells that the plan gets wrong."""
    heights = overlay.above(host)
    count, patches = cv2.connectedComponents((usable & (heights > ABOVE)).view(np.uint8))
    fewest, most = max(AREAS[0] / overlay.cell**2, 4), AREAS[1] / overlay.cell**2
    sums = _sums(patches, count, is_wrong, overlay.faces, host).tolist()
    for patch, (size, wrong, neighbours, on_host) in enumerate(sums):
        if (
            not fewest <= size < most
            or wrong < UNEXPLAINED_SHARE * size
            or 2 * on_host <= neighbours
        ):
            continue
        cells = patches == patch
        xyz, weights = overlay.xyz[cells], heights[cells]
        offsets, runs = np.array(axes_of(overlay, host)) @ xyz[:, :2].T
        middle = offsets @ weights / weights.sum()
        places, top = runs.tolist(), sorted(xyz[:, 2].tolist())[-2]
        yield Bump(
            cells, size * overlay.cell**2, middle, sum(places) / size, min(places), max(places), top
        )


@kernel
def _sums(patches: Ints, count: int, is_wrong: Mask, faces: Ints, host: int) -> Ints:
    """Count each patch's cells, the wrong ones, the roof cells around it, and those on the host."""
    rows, cols = patches.shape
    sums = np.zeros((count, 4), np.int64)
    for row in range(rows):
        for col in range(cols):
            if patches[row, col]:
                sums[patches[row, col], CELLS] += 1
                sums[patches[row, col], WRONG] += is_wrong[row, col]
                continue
            last = 0
            for r in range(max(row - 1, 0), min(row + 2, rows)):
                for c in range(max(col - 1, 0), min(col + 2, cols)):
                    if patches[r, c] and patches[r, c] != last and faces[row, col] != NO_FACE:
                        last = patches[r, c]
                        sums[last, NEIGHBOURS] += 1
                        sums[last, ON_HOST] += faces[row, col] == host
    return sums
