"""Declare the inner loops that numba compiles.

numba's cache misses edits to other files, and freezes globals. So a kernel calls only kernels in
its own file, and takes thresholds that live elsewhere as arguments.
"""

import logging
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import register_jitable

log = logging.getLogger(__name__)

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile a function on its first use, and keep the result on disk where that is possible.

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


class _CompileNotice(event.Listener):
    """Log a notice the first time that numba starts to compile."""

    is_given = False

    def on_start(self, _: event.Event) -> None:
        if not self.is_given:
            log.warning("compiling for this machine, once; this takes about a minute")
        self.is_given = True

    def on_end(self, _: event.Event) -> None:
        pass


_COMPILE_NOTICE = _CompileNotice()


def announce_compiling() -> AbstractContextManager[None]:
    """Return a context that tells the user, once per process, if a kernel has to be compiled."""
    return event.install_listener("numba:compile", _COMPILE_NOTICE)
