"""How the small compiled kernels are declared.

numba's cache misses edits to helpers in other files and freezes globals. So a kernel calls only
kernels in its own file, and takes thresholds that live elsewhere as arguments.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.core.runtime import rtsys

F = TypeVar("F", bound=Callable[..., Any])

_KNOWN_NUMBA = {(0, 68)}  # `_load` uses private names, so it serves only the releases that the tests have passed on
_KERNEL: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True}
_ARRAY_HELPER: dict[str, Any] = _KERNEL | {"no_cpython_wrapper": True, "_nrt": True}  # Python cannot call a helper
_HELPER: dict[str, Any] = _ARRAY_HELPER | {"_nrt": False}


def kernel(function: F) -> F:
    """Compile on first use, and keep the result on disk where there is a place for it.

    A kernel releases the interpreter's lock, so that a worker can notice its parent's death meanwhile.
    """
    try:
        compiled = numba.njit(cache=True, nogil=True, **_KERNEL)(function)
    except RuntimeError:  # neither the package nor the user's cache folder is writable
        return cast(F, numba.njit(nogil=True, **_KERNEL)(function))
    if numba.version_info.short in _KNOWN_NUMBA and compiled is not function:
        compiled._cache.load_overload = functools.partial(_load, compiled._cache)
    return cast(F, compiled)


def _load(cache: Any, signature: Any, context: Any) -> Any:
    """Before numba loads a kernel it imports its whole compiler, and scipy.linalg: a third of a small run."""
    rtsys.initialize(context)
    with cache._guard_against_spurious_io_errors():
        return cache._load_overload(signature, context)


def helper(function: F) -> F:
    """Compile as part of the kernels that call it. It may neither make nor return an array.

    That spares it from counting references to its arguments, which would cost more than most helpers' work.
    """
    return cast(F, numba.njit(**_HELPER)(function))


def array_helper(function: F) -> F:
    """A helper that makes or returns arrays."""
    return cast(F, numba.njit(**_ARRAY_HELPER)(function))
