"""Split items that are sorted in Z-order into the squares of a quadtree.

Each square of the quadtree covers a consecutive range of Z-order keys, so a tile is simply a range
of the sorted items.

Resumable runs rely on the keys and on the tiles' names: see the run format in docs/scale.md.
"""

import math
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsmbuild.model import Ints
from dsmbuild.zorder import NOWHERE_KEY, key_corner

#: By default a tile holds at most this many items.
TILE_SIZE = 1000


class Tile(NamedTuple):
    """One square of the quadtree.

    Attributes
    ----------
    name : str
        "tile_x_y_width", from the square's lower left corner and its width in metres.
    places : range
        The indices of its items in the Z-order.
    """

    name: str
    places: range


def quadtree(
    keys: Ints, most: int, widest: float = math.inf, places: range | None = None
) -> list[Tile]:
    """Split items into tiles, by cutting squares into quadrants until they are small enough.

    A square of one metre is never split. Items without a position get a tile of their own.

    Parameters
    ----------
    keys : (n,) int array
        The Z-order keys of all items, in rising order.
    most : int
        The largest number of items in a tile.
    widest : float
        The largest width of a tile, in metres.
    places : range, optional
        The indices of the items to split. By default all are.

    Returns
    -------
    list of Tile
        The tiles that have any items. Joined up, they keep the items' order whatever the limits.
    """
    if places is None:
        places = range(len(keys))
    if not places:
        return []
    last_key = int(keys[places[-1]])
    corner_key, level = _smallest_square(int(keys[places[0]]), last_key)
    is_small_enough = len(places) <= most and 2**level <= widest and last_key != NOWHERE_KEY
    if level == 0 or is_small_enough:
        return [Tile(_tile_name(corner_key, level), places)]

    keys_per_quadrant = 4 ** (level - 1)
    quadrant_keys = [min(corner_key + i * keys_per_quadrant, NOWHERE_KEY) for i in (1, 2, 3)]
    cuts = np.searchsorted(keys[places.start : places.stop], quadrant_keys).tolist()
    tiles = []
    for start, stop in pairwise([0, *cuts, len(places)]):
        tiles += quadtree(keys, most, widest, places[start:stop])
    return tiles


def _smallest_square(first_key: int, last_key: int) -> tuple[int, int]:
    """Return the first key and the level of the smallest square that holds two keys.

    A square of level n is 2**n metres wide. Its keys differ only in their lowest 2 n bits.
    """
    differing_bits = (first_key ^ last_key).bit_length()
    level = math.ceil(differing_bits / 2)
    return first_key - first_key % 4**level, level


def _tile_name(corner_key: int, level: int) -> str:
    if corner_key == NOWHERE_KEY:
        return "tile_nowhere"
    x, y = key_corner(corner_key)
    return f"tile_{x}_{y}_{2**level}"
