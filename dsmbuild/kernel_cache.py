"""Compile the kernels of a module ahead of their first call, and remember which modules are done.

A kernel's annotations give its one signature. numba keeps the machine code on disk, but can only be
asked for it by compiling what is missing. So a stamp file beside that code says that a whole module
is done. If a stamp is wrong, each process just compiles what it lacks when it first needs that.
"""

import contextlib
import hashlib
import importlib
import os
import sys
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any, get_args, get_origin, get_type_hints

import llvmlite.binding
import numba
import numpy as np
from numba import types
from numba.extending import is_jitted

#: numba's type for each type of a single value.
SCALAR_TYPES = {bool: types.boolean, int: types.int64, float: types.float64}


def kernels_of(module: str) -> list[Any]:
    """Return the kernels that a module defines. There are none if numba is switched off."""
    values = vars(importlib.import_module(module)).values()
    return [value for value in values if is_jitted(value) and value.__module__ == module]


def signature_of(kernel: Any) -> tuple[types.Type, ...]:
    """Return numba's type for each parameter of a kernel."""
    hints = get_type_hints(kernel.py_func, include_extras=True)
    return tuple(_numba_type(hint) for name, hint in hints.items() if name != "return")


def compile_module(module: str) -> None:
    """Compile the kernels of a module, or load them if they are on disk, and stamp the module."""
    for kernel in kernels_of(module):
        kernel.compile(signature_of(kernel))
    if stamp := _stamp_path(module):
        with contextlib.suppress(OSError):
            stamp.write_text(_stamp_text(module), encoding="utf-8")


def cache_is_writable(module: str) -> bool:
    """Return whether numba has found a folder in which to keep the kernels of a module."""
    return _stamp_path(module) is not None


def uncompiled_modules(modules: Iterable[str]) -> list[str]:
    """Return those modules whose kernels are not on disk, though they could be kept there."""
    return [module for module in modules if cache_is_writable(module) and not _is_stamped(module)]


def load_compiled_kernels(modules: Iterable[str]) -> None:
    """Load the kernels of those modules that are both imported and compiled."""
    for module in modules:
        if module in sys.modules and _is_stamped(module):
            for kernel in kernels_of(module):
                kernel.compile(signature_of(kernel))


def source_size(module: str) -> int:
    """Return the bytes of a module's source, which tell roughly how long it takes to compile."""
    return _source_path(module).stat().st_size


def _numba_type(hint: Any) -> types.Type:
    """Translate an annotation: a scalar, an array of `model.arrays`, or a tuple of those."""
    if hint in SCALAR_TYPES:
        return SCALAR_TYPES[hint]
    if get_origin(hint) is Annotated:
        _, dtype, dimensions = get_args(hint)
        return types.Array(numba.from_dtype(np.dtype(dtype)), dimensions, "C")
    if get_origin(hint) is tuple:
        return types.BaseTuple.from_types([_numba_type(item) for item in get_args(hint)])
    if hasattr(hint, "_fields"):
        fields = get_type_hints(hint, include_extras=True).values()
        return types.BaseTuple.from_types([_numba_type(field) for field in fields], hint)
    raise TypeError(f"{hint} is too vague for a kernel; use a type such as Floats2D")


def _is_stamped(module: str) -> bool:
    stamp = _stamp_path(module)
    try:
        return stamp is not None and stamp.read_text(encoding="utf-8") == _stamp_text(module)
    except (OSError, ValueError):
        return False


def _stamp_path(module: str) -> Path | None:
    """Return the place of a module's stamp, or None if numba has no folder to write in."""
    kernels = kernels_of(module)
    folder = kernels[0].stats.cache_path if kernels else None
    if folder is None:
        return None
    # Machines with different processors may share one folder.
    processor = os.environ.get("NUMBA_CPU_NAME") or llvmlite.binding.get_host_cpu_name()
    return Path(folder, f"{module}.{sys.implementation.cache_tag}.{processor}.stamp")


def _stamp_text(module: str) -> str:
    """Return what else must stay the same for the compiled code to be of use."""
    source = _source_path(module)
    digest = hashlib.sha256(source.read_bytes()).hexdigest()
    # Some versions of numba go by the time of the last change. An image may round that to seconds.
    return f"numba {numba.__version__}, source {digest} of {int(source.stat().st_mtime)}\n"


def _source_path(module: str) -> Path:
    return Path(str(importlib.import_module(module).__file__))
