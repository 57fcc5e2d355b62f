"""Declare the inner loops that numba compiles.

numba's cache misses edits to other files, and freezes globals. So a kernel calls only kernels in
its own file, and takes thresholds that live elsewhere as arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on its first use, and keep the result on disk where that is possible.

    As in numpy, a division by zero gives infinity or NaN. A kernel releases the interpreter's
    lock, so that a worker can notice its parent's death meanwhile.
    """
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # Neither the package nor the user's cache folder is writable.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Function, compiled)
