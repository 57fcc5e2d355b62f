"""Sort items by a small integer key, in linear time."""

import numpy as np
from numpy.typing import NDArray

from dsmbuild.jit import kernel


@kernel
def group_by_key(
    keys: NDArray[np.integer], count: int
) -> tuple[NDArray[np.integer], NDArray[np.integer]]:
    """`items[first[k]:first[k + 1]]` are the indices with key `k`, in rising order. Negative keys are left out.

    Both are unsigned, which spares the kernels that index with them a test for negative indices.
    """
    first = np.zeros(count + 2, np.uint32)
    for key in keys:
        if key >= 0:
            first[key + 2] += 1
    for k in range(count):
        first[k + 2] += first[k + 1]
    items = np.zeros(first[count + 1], np.uint32)
    for i in range(len(keys)):
        if keys[i] >= 0:
            items[first[keys[i] + 1]] = i
            first[keys[i] + 1] += 1
    return items, first[: count + 1]
