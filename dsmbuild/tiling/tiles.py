"""Put footprints in Z-order, and split that order into the squares of a quadtree.

Resumable runs rely on the keys and on the tiles' names: see the run format in docs/scale.md.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Ints
from dsmbuild.zorder import NOWHERE_KEY, Z_ORDER_LEVELS

TILE_SIZE = 1000  # buildings


class Tile(NamedTuple):
    name: str  # by the lower left corner and the width of its square
    places: range  # its footprints' places in the Z-order


def quadtree(
    keys: Ints, most: int, widest: float = math.inf, places: range | None = None
) -> list[Tile]:
    """Split rising `keys`, or those at `places`, until no tile has over `most` or is wider than `widest` metres.

    Joined up, the tiles are the same order whatever the limits. A square of one metre is not split.
    """
    places = range(len(keys)) if places is None else places
    if not places:
        return []
    first, last = int(keys[places[0]]), int(keys[places[-1]])
    level = ((first ^ last).bit_length() + 1) // 2  # of the smallest square that holds them all
    corner = first >> 2 * level << 2 * level
    if level == 0 or (len(places) <= most and 2**level <= widest and last != NOWHERE_KEY):
        return [Tile(_name(corner, level), places)]
    starts = [min(corner + k * 4 ** (level - 1), NOWHERE_KEY) for k in (1, 2, 3)]
    cuts = np.searchsorted(keys[places.start : places.stop], starts).tolist()
    quadrants = (places[start:stop] for start, stop in zip([0, *cuts], [*cuts, None]))
    return [tile for quadrant in quadrants for tile in quadtree(keys, most, widest, quadrant)]


def _name(corner: int, level: int) -> str:
    x, y = (
        sum((corner >> 2 * bit + axis & 1) << bit for bit in range(Z_ORDER_LEVELS))
        - 2 ** (Z_ORDER_LEVELS - 1)
        for axis in (0, 1)
    )
    return "tile_nowhere" if corner == NOWHERE_KEY else f"tile_{x}_{y}_{2**level}"
