"""How the small compiled kernels are declared.

numba's cache misses edits to helpers in other files and freezes globals. So a kernel calls only
kernels in its own file, and takes thresholds that live elsewhere as arguments.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])

_KERNEL: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ARRAY_HELPER: dict[str, Any] = _KERNEL | {"no_cpython_wrapper": True, "_nrt": True}  # Python cannot call a helper
_HELPER: dict[str, Any] = _ARRAY_HELPER | {"_nrt": False}


def kernel(function: F) -> F:
    """Compile on first use, and keep the result on disk where there is a place for it."""
    try:
        return cast(F, numba.njit(cache=True, **_KERNEL)(function))
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(F, numba.njit(**_KERNEL)(function))


def helper(function: F) -> F:
    """Compile as part of the kernels that call it. It may neither make nor return an array.

    That spares it from counting references to its arguments, which would cost more than most helpers' work.
    """
    return cast(F, numba.njit(**_HELPER)(function))


def array_helper(function: F) -> F:
    """A helper that makes or returns arrays."""
    return cast(F, numba.njit(**_ARRAY_HELPER)(function))
