"""Short names for the types of numpy arrays, and the dtype of an array of records."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
#: An array with named fields, and one of its items, whose fields are its attributes.
Records = NDArray[np.void]
Record = Any


def record_type(**fields: type) -> np.dtype[np.void]:
    """Return the dtype of an array of `Records` with these fields."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
