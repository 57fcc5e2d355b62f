"""Quantiles as numpy interpolates them. For a few hundred values its own functions take ten times as long."""

import numpy as np


def quantiles(values: np.ndarray, *shares: float) -> list[float]:
    """Of at least one value, none of them NaN."""
    values, last, found = np.sort(values), len(values) - 1, []
    for share in shares:
        below = int(share * last)
        low, high = float(values[below]), float(values[min(below + 1, last)])
        found.append(low + (high - low) * (share * last - below))
    return found
