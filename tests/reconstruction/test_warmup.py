import subprocess
import sys

import pytest

from tests.support import AREA, FOOTPRINTS

SCRIPT = """
import sys
import dsmbuild
from dsmbuild.reconstruction.warmup import warm_up

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("dsmbuild.")]
    values = [value for module in modules for value in vars(module).values()]
    kernels = [value for value in values if hasattr(value, "overloads")]
    return {(kernel.__name__, signature) for kernel in kernels for signature in kernel.overloads}

warm_up(method := sys.argv.pop(1))
before = loaded()
for heights in sys.argv[2:]:
    buildings = dsmbuild.reconstruct(heights, sys.argv[1], lod="all", method=method)
    buildings.write("a.jsonl", overwrite=True)
print(len(before) > 30, loaded() - before)
"""


@pytest.mark.slow
@pytest.mark.parametrize("method", ["raster", "points"])
def test_warm_up_leaves_no_kernel_for_the_workers_to_compile(laz, tmp_path, method):
    command = [
        sys.executable,
        "-c",
        SCRIPT,
        method,
        FOOTPRINTS,
        laz,
        *[AREA] * (method == "raster"),
    ]
    assert subprocess.check_output(command, cwd=tmp_path, text=True) == "True set()\n"
