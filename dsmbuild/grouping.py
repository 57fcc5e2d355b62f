"""Group items by a small integer key, with a counting sort in linear time."""

import numpy as np
from numpy.typing import NDArray

from dsmbuild.jit import kernel
from dsmbuild.model import Ints1D


@kernel
def group_by_key(keys: Ints1D, count: int) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """Sort the indices of some items by their keys.

    Both results are unsigned, which spares the kernels that index with them a test for negative
    indices.

    Parameters
    ----------
    keys : (n,) int array
        The key of each item, below `count`. An item with a negative key is left out.
    count : int
        The number of groups.

    Returns
    -------
    items : uint32 array
        The indices of the items, group after group and in rising order within each group.
    first : (count + 1,) uint32 array
        Where each group starts, so that `items[first[key]:first[key + 1]]` have that key.
    """
    # Count the items of each key, and add up the counts to find where each group starts.
    first = np.zeros(count + 1, np.uint32)
    for key in keys:
        if key >= 0:
            first[key + 1] += 1
    for group in range(count):
        first[group + 1] += first[group]

    items = np.zeros(first[count], np.uint32)
    next_free = first.copy()
    for item, key in enumerate(keys):
        if key >= 0:
            items[next_free[key]] = item
            next_free[key] += 1
    return items, first
