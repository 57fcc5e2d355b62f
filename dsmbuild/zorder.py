"""The Z-order curve, which sorts places so that neighbours are mostly close together.

Resumable runs rely on these keys: see the run format in docs/scale.md.
"""

import numpy as np

from dsmbuild.model import Floats, Ints

Z_ORDER_LEVELS = 31  # the root is 2³¹ m wide, and centred on the CRS's origin
NOWHERE_KEY = 4**Z_ORDER_LEVELS  # the key of what has no position


def z_keys(points: Floats) -> Ints:
    """The place of each point (n, 2) on the Z-order curve. It rises with x and with y."""
    metres = np.clip(
        np.nan_to_num(points) + 2.0 ** (Z_ORDER_LEVELS - 1), 0, 2.0**Z_ORDER_LEVELS - 1
    ).astype(np.int64)
    bits = np.arange(Z_ORDER_LEVELS)
    keys = ((metres[:, :, None] >> bits & 1) << 2 * bits + np.array([[0], [1]])).sum(axis=(1, 2))
    return np.where(np.isnan(points).any(axis=1), NOWHERE_KEY, keys)
