"""A small made-up surface model that takes a job through all its kernels."""

import numpy as np

from dsmbuild.model import Grid


def warm_up_scene() -> Grid:
    """A gabled house with a low extension, a gap in its data and a tree beside it."""
    z = np.zeros((32, 40), np.float32)
    z[8:24, 6:24], z[8:24, 24:34] = 9 - np.abs(np.arange(16) - 7.5)[:, None] / 2, 3
    z[9:14, 8:12], z[:4, :20] = np.nan, 5 + np.arange(20) % 2
    return Grid(z, 0, 16, 0.5)
