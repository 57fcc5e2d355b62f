"""Short names for the types of numpy arrays, and the dtype of an array of records.

The parameters of a kernel take the exact types, from which it is compiled ahead of its first call.
Each has a dtype and a number of dimensions, and stands for a writable, C-contiguous array.
"""

from typing import Annotated, Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Ints = NDArray[np.integer[Any]]
Mask = NDArray[np.bool_]
#: An array with named fields, and one of its items, whose fields are its attributes.
Records = NDArray[np.void]
Record = Any

Floats1D = Annotated[Floats, np.float64, 1]
Floats2D = Annotated[Floats, np.float64, 2]
Floats3D = Annotated[Floats, np.float64, 3]
#: Floats in single precision, as rasters hold their heights.
Singles1D = Annotated[Floats, np.float32, 1]
Singles2D = Annotated[Floats, np.float32, 2]
Ints1D = Annotated[Ints, np.int64, 1]
Ints2D = Annotated[Ints, np.int64, 2]
#: Unsigned indices, which spare a kernel the test for negative ones.
Indices1D = Annotated[Ints, np.uint32, 1]
#: The numbers of patches in an image, as OpenCV gives them.
Patches2D = Annotated[Ints, np.int32, 2]
Mask1D = Annotated[Mask, np.bool_, 1]
Mask2D = Annotated[Mask, np.bool_, 2]


def record_type(**fields: type) -> np.dtype[np.void]:
    """Return the dtype of an array of `Records` with these fields."""
    return np.dtype((np.record, np.dtype(list(fields.items()), align=True)))
