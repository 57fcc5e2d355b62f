"""Declare the inner loops that numba compiles.

numba's cache misses edits to other files, and freezes globals. So a kernel calls only kernels in
its own file, and takes thresholds that live elsewhere as arguments. `kernel_cache` compiles the
kernels ahead of their use.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on its first use, and keep the result on disk where that is possible.

    Its arrays are annotated with the exact types of `model.arrays`, such as `Floats2D`, and every
    caller passes just those.

    As in numpy, a division by zero gives infinity or NaN. A kernel releases the interpreter's
    lock, so that a worker can notice its parent's death meanwhile.
    """
    try:
        compiled = numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:
        # Neither the package nor the user's cache folder is writable.
        compiled = numba.njit(function, nogil=True, error_model="numpy")
    return cast(Function, compiled)


def subkernel(function: Function) -> Function:
    """Declare a function that only kernels call. It is compiled and cached as a part of those.

    This spares the code that converts its arguments from Python, which is slow to compile.
    """
    return cast(Function, register_jitable(error_model="numpy")(function))
