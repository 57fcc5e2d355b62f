"""A small made-up surface model that takes a job through its kernels."""

import numpy as np

from dsmbuild.model import Grid


def warm_up_scene() -> Grid:
    """Return a gabled house with a low extension, a gap in its data and a tree beside it."""
    z = np.zeros((32, 40), np.float32)
    rows_from_ridge = np.abs(np.arange(16) - 7.5)
    z[8:24, 6:24] = 9 - rows_from_ridge[:, np.newaxis] / 2
    z[8:24, 24:34] = 3
    z[9:14, 8:12] = np.nan
    z[:4, :20] = 5 + np.arange(20) % 2
    return Grid(z, 0, 16, 0.5)
