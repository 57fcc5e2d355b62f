"""Kernels are compiled ahead of their use, from their annotations."""

import json
import os
import subprocess
import sys

import pytest

from dsmbuild import kernel_cache
from dsmbuild.kernel_modules import ALL_KERNEL_MODULES
from tests.support import AREA, FOOTPRINTS, ROOT

# This prints the kernels that a run calls although they were not compiled ahead.
RUN = """
import sys
import dsmbuild
from dsmbuild.kernel_cache import kernels_of, signature_of
from dsmbuild.kernel_modules import ALL_KERNEL_MODULES

heights, footprints, method = sys.argv[1:]
buildings = dsmbuild.reconstruct(heights, footprints, lod="all", method=method)
assert buildings.write("a.jsonl").ok > 15
for module in ALL_KERNEL_MODULES:
    for kernel in kernels_of(module):
        expected = [signature_of(kernel)] if module in buildings.plan.kernels else []
        if kernel.signatures not in ([], expected):
            print(module, kernel.__name__, kernel.signatures)
"""

TOY = """
from typing import NamedTuple
from dsmbuild.jit import kernel
from dsmbuild.model import Floats1D

class Line(NamedTuple):
    values: Floats1D
    ends: tuple[int, int]

@kernel
def rise(line: Line, scale: float) -> float:
    return scale * (line.values[line.ends[1]] - line.values[line.ends[0]])
"""

# This compiles some modules on two workers, and calls the kernel of the first.
COMPILE = """
import click, numpy
from dsmbuild.cli.console import reporting
from dsmbuild.tiling.executor import Executor

@click.command()
@reporting
def main():
    Executor(2, None, False).compile(["toy", "other_toy"])
    from toy import Line, rise
    print(rise(Line(numpy.arange(4.0), (1, 3)), 0.5), len(rise.stats.cache_misses))

main()
"""


def test_every_module_with_a_kernel_is_listed():
    files = [
        path for path in ROOT.glob("dsmbuild/**/*.py") if "\n@kernel\n" in path.read_text("utf-8")
    ]
    modules = [".".join(path.relative_to(ROOT).with_suffix("").parts) for path in files]
    assert sorted(modules) == ALL_KERNEL_MODULES


def test_every_kernel_has_an_exact_type_for_each_parameter():
    kernels = [each for module in ALL_KERNEL_MODULES for each in kernel_cache.kernels_of(module)]
    assert len(kernels) > 40
    for kernel in kernels:
        assert len(kernel_cache.signature_of(kernel)) == kernel.py_func.__code__.co_argcount


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_cloud", "method"), [(False, "raster"), (True, "raster"), (True, "points")]
)
def test_run_leaves_no_kernel_for_the_workers_to_compile(laz, tmp_path, is_cloud, method):
    command = [sys.executable, "-c", RUN, laz if is_cloud else AREA, FOOTPRINTS, method]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == ""


@pytest.mark.slow
def test_workers_compile_once_with_progress_and_again_after_an_edit(tmp_path):
    def compile_toys():
        result = subprocess.run(
            [sys.executable, "-c", COMPILE, "--log-json"],
            cwd=tmp_path,
            env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")},
            capture_output=True,
            text=True,
        )
        assert result.stdout == "1.0 0\n", result.stderr
        events = map(json.loads, result.stderr.splitlines())
        return [event.get("percent", event["type"]) for event in events]

    (tmp_path / "toy.py").write_text(TOY)
    (tmp_path / "other_toy.py").write_text(TOY)
    assert compile_toys() == ["warning", 0, 50, 100]
    assert compile_toys() == []
    (tmp_path / "toy.py").write_text(TOY + "# An edit.\n")
    assert compile_toys() == ["warning", 0, 100]


@pytest.mark.slow
def test_compile_command_leaves_nothing_to_compile(cli):
    assert "All inner loops are compiled" in cli("compile").stderr
    assert kernel_cache.uncompiled_modules(ALL_KERNEL_MODULES) == []


def test_compile_command_says_so_if_nothing_can_be_kept(cli, monkeypatch):
    monkeypatch.setattr(kernel_cache, "_stamp_path", lambda _: None)
    result = cli("compile")
    assert result.exit_code == 1
    assert "set NUMBA_CACHE_DIR" in result.stderr
