"""How the small compiled kernels are declared.

numba's cache misses edits to helpers in other files and freezes globals. So a kernel calls only
kernels in its own file, and takes thresholds that live elsewhere as arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F) -> F:
    """Compile on first use, and keep the result on disk where there is a place for it."""
    try:
        return cast(F, numba.njit(cache=True, error_model="numpy")(function))
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(F, numba.njit(error_model="numpy")(function))


def helper(function: F) -> F:
    """Compile as part of the kernels that call it. Python cannot call it, which halves the compile time."""
    unwrapped: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, numba.njit(error_model="numpy", **unwrapped)(function))
