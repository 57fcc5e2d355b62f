"""The command `dsmbuild compile`."""

import time

import click

from dsmbuild.cli import options
from dsmbuild.cli.console import log, reporting


@click.command("compile", short_help="Compile all inner loops now, and not on first use.")
@options.jobs
@reporting
def compile_ahead(jobs: int | None) -> None:
    """Compile the inner loops of all commands for this machine.

    Each command does this by itself on its first run. Use this one to prepare a container image,
    the machines of a cluster or a classroom. NUMBA_CACHE_DIR names the folder for the result.
    """
    from dsmbuild.kernel_cache import cache_is_writable
    from dsmbuild.kernel_modules import ALL_KERNEL_MODULES
    from dsmbuild.tiling.executor import Executor

    started = time.perf_counter()
    if not cache_is_writable(ALL_KERNEL_MODULES[0]):
        raise click.ClickException(
            "the compiled code cannot be kept; set NUMBA_CACHE_DIR to a folder that you can write"
        )
    Executor.of(jobs, scheduler=None, isolate=False).compile(ALL_KERNEL_MODULES)
    log.info("All inner loops are compiled, after %.1f s", time.perf_counter() - started)
