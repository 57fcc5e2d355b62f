"""Time a command as a whole, with all its processes."""

import os
import subprocess
import sys
from statistics import median
from typing import NamedTuple

from benchmarks.report import DSMBUILD

# Linux counts the parent's memory at the fork as the child's, so a small process starts the
# command.
MEASURE = """
import os, subprocess, sys, time
started = time.perf_counter()
child = subprocess.Popen(sys.argv[1:], stdout=subprocess.DEVNULL)
_, status, used = os.wait4(child.pid, 0)
print(time.perf_counter() - started, used.ru_utime + used.ru_stime, used.ru_maxrss / 1024)
sys.exit(bool(status))
"""


class Usage(NamedTuple):
    wall: float  # s
    cpu: float  # s, of all its processes
    memory: float  # MB, of the largest of them


def timed(*command, **environment):
    result = subprocess.run(
        [sys.executable, "-c", MEASURE, *map(str, command)],
        capture_output=True,
        text=True,
        env=os.environ | environment,
    )
    if result.returncode:
        sys.exit(f"{command[0]} failed: {result.stderr[-1000:]}")
    return Usage(*map(float, result.stdout.split()))


def ours(heights, footprints, folder, *options, **environment):
    output = "-o", folder / "out.city.jsonl", "--overwrite"
    return timed(*DSMBUILD, "run", heights, footprints, *output, *options, **environment)


def median_usage(usages):
    return Usage(*map(median, zip(*usages)))
