"""The Z-order curve, which sorts positions so that neighbours mostly stay close together.

The key of a position is that of its square metre: the bits of x and y, interleaved. Each pair of
bits, from the highest down, so chooses one of the four quadrants of a quadtree's square.

Resumable runs rely on these keys: see the run format in docs/scale.md.
"""

import numpy as np

from dsmbuild.model import Floats, Ints

#: The quadtree has this many levels. Its root is 2³¹ m wide, and centred on the CRS's origin.
Z_ORDER_LEVELS = 31
#: Adding this many metres to x and y counts them from the root's lower left corner.
Z_ORDER_OFFSET = 2 ** (Z_ORDER_LEVELS - 1)
#: The key of an item without a position, which sorts after all others.
NOWHERE_KEY = 4**Z_ORDER_LEVELS


def z_keys(points: Floats) -> Ints:
    """Return the key (n,) of each point (n, 2) in metres. A key rises with x and with y."""
    from_corner = np.nan_to_num(points) + float(Z_ORDER_OFFSET)
    x, y = np.clip(from_corner, 0, 2.0**Z_ORDER_LEVELS - 1).astype(np.int64).T
    keys = _spread_bits(x) + 2 * _spread_bits(y)
    return np.where(np.isnan(points).any(axis=1), NOWHERE_KEY, keys)


def key_corner(key: int) -> tuple[int, int]:
    """Return the x and y of the lower left corner of the square metre that has this key."""
    x = _gather_bits(key)
    y = _gather_bits(key >> 1)
    return x - Z_ORDER_OFFSET, y - Z_ORDER_OFFSET


def _spread_bits(values: Ints) -> Ints:
    """Move bit i of each value to bit 2 i, so that 0b111 becomes 0b10101."""
    levels = np.arange(Z_ORDER_LEVELS)
    bits = (values[:, None] >> levels) & 1
    return (bits << (2 * levels)).sum(axis=1)


def _gather_bits(key: int) -> int:
    """Move bit 2 i of a key to bit i, which undoes `_spread_bits`."""
    value = 0
    for level in range(Z_ORDER_LEVELS):
        bit = (key >> (2 * level)) & 1
        value += bit << level
    return value
