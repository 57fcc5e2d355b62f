"""Take one quantile of a small array, for a fraction of what a call of `np.quantile` costs."""

import numpy as np


def quantile(values: np.ndarray, share: float) -> float:
    """Return what `np.quantile` does for some values (n,), of which there is at least one."""
    ordered = np.sort(values)
    position = share * (len(ordered) - 1)
    below = int(position)
    low = float(ordered[below])
    high = float(ordered[min(below + 1, len(ordered) - 1)])
    return low + (high - low) * (position - below)
