"""Put footprints in Z-order, and split that order into the squares of a quadtree.

Resumable runs rely on the keys and on the tiles' names: see the run format in docs/scale.md.
"""

import math
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Floats, Ints

LEVELS = 31  # the root is 2³¹ m wide, and centred on the CRS's origin
NOWHERE = 4**LEVELS  # the key of what has no position


class Tile(NamedTuple):
    name: str  # by the lower left corner and the width of its square
    places: range  # its footprints' places in the Z-order


def z_keys(points: Floats) -> Ints:
    """The place of each point (n, 2) on the Z-order curve. It rises with x and with y."""
    metres = np.clip(np.nan_to_num(points) + 2.0 ** (LEVELS - 1), 0, 2.0**LEVELS - 1).astype(np.int64)
    bits = np.arange(LEVELS)
    keys = ((metres[:, :, None] >> bits & 1) << 2 * bits + np.array([[0], [1]])).sum(axis=(1, 2))
    return np.where(np.isnan(points).any(axis=1), NOWHERE, keys)


def quadtree(keys: Ints, most: int, widest: float = math.inf, places: range | None = None) -> list[Tile]:
    """Split rising `keys`, or those at `places`, until no tile has over `most` or is wider than `widest` metres.

    Joined up, the tiles are the same order whatever the limits. A square of one metre is not split.
    """
    places = range(len(keys)) if places is None else places
    if not places:
        return []
    first, last = int(keys[places[0]]), int(keys[places[-1]])
    level = ((first ^ last).bit_length() + 1) // 2  # of the smallest square that holds them all
    corner = first >> 2 * level << 2 * level
    if level == 0 or (len(places) <= most and 2**level <= widest and last != NOWHERE):
        return [Tile(_name(corner, level), places)]
    starts = [min(corner + k * 4 ** (level - 1), NOWHERE) for k in (1, 2, 3)]
    cuts = np.searchsorted(keys[places.start : places.stop], starts).tolist()
    quadrants = (places[start:stop] for start, stop in zip([0, *cuts], [*cuts, None]))
    return [tile for quadrant in quadrants for tile in quadtree(keys, most, widest, quadrant)]


def _name(corner: int, level: int) -> str:
    x, y = (sum((corner >> 2 * bit + axis & 1) << bit for bit in range(LEVELS)) - 2 ** (LEVELS - 1) for axis in (0, 1))
    return "tile_nowhere" if corner == NOWHERE else f"tile_{x}_{y}_{2**level}"
