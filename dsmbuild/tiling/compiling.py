"""Share out the compiling of kernels among the workers, a module at a time."""

import logging
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from dsmbuild.tiling.batch import Batch, IndivisibleBatch
from dsmbuild.tiling.progress import progress_counter, side_progress

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _FindUncompiled(IndivisibleBatch):
    """Find the size of each module that is still to be compiled."""

    modules: Sequence[str]
    name = "the check for compiled code"

    def __call__(self) -> list[dict[str, int]]:
        # numba is slow to import, and only the workers need it.
        from dsmbuild.kernel_cache import source_size, uncompiled_modules

        return [{module: source_size(module) for module in uncompiled_modules(self.modules)}]


@dataclass(frozen=True)
class _CompileModule(IndivisibleBatch):
    """Compile the kernels of one module."""

    module: str
    name = "compiling"

    def __call__(self) -> list[str]:
        from dsmbuild.kernel_cache import compile_module

        compile_module(self.module)
        return [self.module]


def compile_missing(modules: Sequence[str], run: Callable[[list[Batch]], Iterable[Any]]) -> None:
    """Compile the modules that are not yet compiled. `run` yields the results of some batches."""
    if not modules:
        return
    (sizes,) = run([_FindUncompiled(modules)])
    if not sizes:
        return
    log.warning("compiling for this machine, once")
    # With the small modules last, the workers finish together.
    largest_first = sorted(sizes, key=sizes.get, reverse=True)
    with side_progress("Compiling") as progress:
        advance = progress_counter(sum(sizes.values()), progress)
        for module in run([_CompileModule(module) for module in largest_first]):
            advance(sizes[module])
