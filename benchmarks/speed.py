"""The figures in docs/speed.md. Run `make speed ROOFER=/path/to/roofer` on an idle machine."""

import argparse
import compileall
import functools
import os
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from statistics import median
from typing import NamedTuple

import numpy as np
import pyogrio
import shapely
from shapely import affinity

import dsmbuild
from benchmarks.report import DSMBUILD, JUDGE, SITES, hardware, table
from dsmbuild.reconstruction.warmup import warm_up
from dsmbuild.viewer.explain import live_routes
from dsmbuild.viewer.recorder import open_recorder
from tests.support import AREA, FOOTPRINTS, roofs, scene

PARTS = ("roofer", "start", "area", "growth", "pages")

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


@functools.cache
def mosaic(size, folder):
    subprocess.run(
        [sys.executable, JUDGE / "mosaic.py", SITES / "jordaan", str(size), folder / str(size)],
        check=True,
    )
    return folder / str(size)


def beside_roofer(roofer, runs, folder):
    """Time both in turn. roofer gets one more thread than the cores, for reading and writing."""
    big = mosaic(4, folder)
    delft = SITES / "delft"
    subprocess.run(
        [sys.executable, JUDGE / "as_points.py", big / "dsm.tif", big / "points.las"], check=True
    )
    ours(
        delft / "points.laz", delft / "footprints.gpkg", folder, "--method=points"
    )  # compiles its kernels
    for name, heights, points, *options in (
        ("jordaan, 4 by 4", big / "dsm.tif", big / "points.las"),
        (
            "The same, with the error dictionary",
            big / "dsm.tif",
            big / "points.las",
            "--set=repair.dictionary=true",
        ),
        ("delft/points.laz", delft / "points.laz", delft / "points.laz"),
        (
            "delft/points.laz, --method points",
            delft / "points.laz",
            delft / "points.laz",
            "--method=points",
        ),
    ):
        footprints = heights.with_name("footprints.gpkg")
        peer = roofer, "-j", os.cpu_count() + 1, points, footprints, folder / "roofer"
        pairs = [(ours(heights, footprints, folder, *options), timed(*peer)) for _ in range(runs)]
        count = pyogrio.read_info(footprints)["features"]
        ratios = [theirs.wall / mine.wall for mine, theirs in pairs]
        walls = (f"{median(usage.wall for usage in side):.1f} s" for side in zip(*pairs))
        cpus = " / ".join(
            f"{1000 * median(usage.cpu for usage in side) / count:.1f}" for side in zip(*pairs)
        )
        yield (
            name,
            count,
            *walls,
            f"{median(ratios):.1f} ({min(ratios):.1f} to {max(ratios):.1f})",
            f"{cpus} ms",
        )


def start_up(runs, folder):
    yield "--help", f"{median(timed(*DSMBUILD, '--help').wall for _ in range(runs)):.2f} s"
    yield "The sample", f"{median(ours(AREA, FOOTPRINTS, folder).wall for _ in range(runs)):.1f} s"
    first = ours(AREA, FOOTPRINTS, folder, NUMBA_CACHE_DIR=str(folder / "empty cache"))
    yield "The sample, on the first run", f"{first.wall:.0f} s"


def works(area):
    """A turned hall with a raised part, level or sloping, on each 10 by 10 m of its roof."""
    bays = round(area**0.5 / 10)
    random = np.random.default_rng(0)
    width, depth, rise = (
        random.uniform(*limits, (bays + 2, bays + 2)) for limits in ((2, 4), (2, 4), (1, 3))
    )
    pitch = random.choice([0, 0, 0.3], rise.shape)

    def height(x, y):
        u, v = x * np.cos(0.3) + y * np.sin(0.3), y * np.cos(0.3) - x * np.sin(0.3)
        bay = tuple(np.clip(along // 10, 0, bays).astype(int) for along in (u, v))
        raised = (np.abs(u % 10 - 5) < width[bay]) & (np.abs(v % 10 - 5) < depth[bay])
        return 9 + raised * (rise[bay] + pitch[bay] * (u % 10 - 1))

    outline = affinity.rotate(
        shapely.box(0, 0, 10 * bays, 10 * bays), 0.3, (0, 0), use_radians=True
    )
    return scene(height, outline, noise=0.03), outline


def against_area(runs):
    warm_up()
    for area in (100, 900, 3_600, 12_100, 52_900, 250_000):
        (grid, outline) = works(area)
        seconds = []
        for _ in range(runs):
            started = time.perf_counter()
            (building,) = dsmbuild.reconstruct(grid, [outline])
            seconds.append(time.perf_counter() - started)
        times = f"{median(seconds):.3f} s", f"{1e6 * median(seconds) / area:.0f} µs"
        yield f"{area:,} m²", building.status, len(roofs(building)), *times


def without_footprints(runs, folder):
    command = (
        *DSMBUILD,
        "run",
        SITES / "berlin/dsm.tif",
        "-o",
        folder / "out.city.jsonl",
        "--overwrite",
    )
    yield "`berlin`, 25 ha", f"{median(timed(*command).wall for _ in range(runs)):.1f} s"


def growth(folder):
    for size in (4, 13):
        footprints = mosaic(size, folder) / "footprints.gpkg"
        usage = ours(footprints.with_name("dsm.tif"), footprints, folder)
        count = pyogrio.read_info(footprints)["features"]
        yield (
            f"{count:,}",
            f"{usage.wall:.0f} s",
            f"{1000 * usage.cpu / count:.1f} ms",
            f"{usage.memory:.0f} MB",
        )


def pages(runs, folder):
    ours(mosaic(4, folder) / "dsm.tif", mosaic(4, folder) / "footprints.gpkg", folder)
    viewing = timed(*DSMBUILD, "view", folder / "out.city.jsonl", "-o", folder / "view.html")
    yield "`view` of `jordaan`, tiled 4 by 4", f"{viewing.wall:.1f} s"
    with open_recorder(
        dsmbuild.reconstruct(SITES / "delft/dsm.tif", SITES / "delft/footprints.gpkg").plan, None
    ) as record:
        redraw = live_routes(record, dsmbuild.Params())["/content"]
        seconds = median(timeit.repeat(lambda: redraw({"edges.jump": "1"}), number=1, repeat=runs))
    yield "`explain --live` rebuilding and redrawing a house in `delft`", f"{seconds:.2f} s"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"{', '.join(PARTS)}; all by default")
    parser.add_argument("--roofer", help="roofer's executable; without it, that part is left out")
    parser.add_argument("--runs", type=int, default=5, help="of which the median is given")
    options = parser.parse_args()
    parts = options.parts or PARTS
    if not JUDGE.exists():
        parser.error(f"{JUDGE} is missing")
    print(hardware())
    compileall.compile_dir(Path(dsmbuild.__file__).parent, quiet=1)
    with tempfile.TemporaryDirectory() as name:
        ours(AREA, FOOTPRINTS, folder := Path(name))  # compiles the kernels if need be
        if "roofer" in parts and options.roofer:
            header = "Input", "Buildings", "dsmbuild", "roofer", "Times as fast", "CPU per building"
            table("Beside roofer", header, beside_roofer(options.roofer, options.runs, folder))
        if "start" in parts:
            table("Start-up", ("Command", "Time"), start_up(options.runs, folder))
        if "area" in parts:
            table(
                "One roof",
                ("Area", "Status", "Roof faces", "Time", "Per m²"),
                against_area(options.runs),
            )
            table("Without footprints", ("Input", "Time"), without_footprints(options.runs, folder))
        if "growth" in parts:
            table(
                "Many buildings",
                ("Buildings", "Time", "CPU per building", "Largest process"),
                growth(folder),
            )
        if "pages" in parts:
            table("Pages", ("Job", "Time"), pages(options.runs, folder))


if __name__ == "__main__":
    main()
