"""The figures in docs/speed.md. Run `make speed ROOFER=/path/to/roofer` on an idle machine."""

import argparse
import compileall
import functools
import os
import shutil
import subprocess
import sys
import tempfile
import time
import timeit
from pathlib import Path
from statistics import median

import numpy as np
import pyogrio
import rasterio
import shapely
from shapely import affinity

import dsmbuild
from benchmarks.countryside import write_countryside
from benchmarks.label import repeat_site
from benchmarks.report import DSMBUILD, JUDGE, SITES, hardware, table
from benchmarks.timing import median_usage, ours, timed
from dsmbuild.viewer.explain import live_routes
from dsmbuild.viewer.recorder import open_recorder
from tests.support import AREA, FOOTPRINTS, roofs, scene

PARTS = ("roofer", "heights", "country", "start", "area", "growth", "writing", "pages")

#: The buildings of 3DBAG, and about the km² of land that they stand on.
DUTCH_BUILDINGS = 10_200_000
DUTCH_LAND = 34_000


@functools.cache
def mosaic(size, folder, heights="jordaan/dsm.tif"):
    """Return a folder with a site's DSM and footprints, repeated `size` by `size` times."""
    site = Path(tempfile.mkdtemp(dir=folder))
    shutil.copy(SITES / heights, site / "dsm.tif")
    for name in ("dtm.tif", "footprints.gpkg"):
        if (path := (SITES / heights).with_name(name)).exists():
            shutil.copy(path, site)
    subprocess.run([sys.executable, JUDGE / "mosaic.py", site, str(size), site / "out"], check=True)
    return site / "out"


def count_of(site):
    return pyogrio.read_info(site / "footprints.gpkg")["features"]


def run_on(site, folder, *options):
    return ours(site / "dsm.tif", site / "footprints.gpkg", folder, *options)


def kinds_of_heights(runs, folder):
    """Time each case in turn with the first, since the speed of a machine drifts."""
    cases = [("`jordaan`, 0.5 m lidar, 4 by 4", mosaic(4, folder), [])]
    for site, size in (("hague", 2), ("delft", 4)):
        for name, file in (("1 m lidar", "dsm_1m.tif"), ("image matching", "dsm_photo.tif")):
            tiled = mosaic(size, folder, f"{site}/{file}")
            cases.append((f"`{site}`, {name}, {size} by {size}", tiled, []))
    dictionary = ["--set=repair.dictionary=true"]
    cases.append(("The first, with the error dictionary", mosaic(4, folder), dictionary))
    rounds = [[run_on(site, folder, *options) for _, site, options in cases] for _ in range(runs)]
    first = None
    for (name, site, _), usages in zip(cases, zip(*rounds)):
        usage = median_usage(usages)
        each = usage.cpu / count_of(site)
        first = first or each
        times = f"{usage.wall:.1f} s", f"{1000 * each:.1f} ms", f"{each / first:.1f}"
        yield name, f"{count_of(site):,}", *times


def town_and_country(runs, folder):
    """Time a dense and a sparse area, and solve for the time per building and per km²."""
    town = mosaic(4, folder)
    with rasterio.open(town / "dsm.tif") as dsm:
        town_area = shapely.box(*dsm.bounds).area / 1e6
    country = folder / "countryside"
    country_area = write_countryside(country, plots=25)
    rounds = [[run_on(site, folder) for site in (town, country)] for _ in range(runs)]
    usages = [median_usage(side) for side in zip(*rounds)]
    sizes = [(count_of(town), town_area), (count_of(country), country_area)]
    for name, (count, area), usage in zip(("Town", "Countryside"), sizes, usages):
        times = f"{usage.wall:.1f} s", f"{usage.cpu:.0f} s", f"{1000 * usage.cpu / count:.1f} ms"
        yield name, f"{count:,}", f"{area:.1f}", *times
    per_building, per_area = np.linalg.solve(sizes, [usage.cpu for usage in usages])
    hours = (per_building * DUTCH_BUILDINGS + per_area * DUTCH_LAND) / 3600
    name = f"The Netherlands, at {1000 * per_building:.1f} ms a building and {per_area:.2f} s a km²"
    each = f"{3.6e6 * hours / DUTCH_BUILDINGS:.1f} ms"
    yield name, f"{DUTCH_BUILDINGS:,}", f"{DUTCH_LAND:,}", None, f"{hours:.0f} h", each


def writing(folder):
    """Measure the CPU time of the process that starts a run, which no worker can take over."""
    site = mosaic(7, folder)
    for name, output in (("One CityJSON file", "one.city.json"), ("A folder", "tiles/")):
        started = time.process_time()
        buildings = dsmbuild.reconstruct(site / "dsm.tif", site / "footprints.gpkg", jobs=2)
        opened = time.process_time()
        buildings.write(f"{folder}/{output}")
        shares = opened - started, time.process_time() - opened
        yield name, *(f"{1000 * seconds / buildings.total:.3f} ms" for seconds in shares)


def beside_roofer(roofer, runs, folder):
    """Time both in turn. roofer gets one more thread than the cores, for reading and writing."""
    big = mosaic(4, folder)
    subprocess.run(
        [sys.executable, JUDGE / "as_points.py", big / "dsm.tif", big / "points.las"], check=True
    )
    delft = SITES / "delft/points.laz"
    big_delft, _ = repeat_site(delft.parent, 4, Path(tempfile.mkdtemp(dir=folder)))
    for name, target, heights, points, *options in (
        ("`jordaan`, 4 by 4", 4, big / "dsm.tif", big / "points.las"),
        ("`delft/points.laz`", 1.5, delft, delft),
        ("The same, with `--method points`", None, delft, delft, "--method=points"),
        ("`delft/points.laz`, 4 by 4", None, big_delft, big_delft),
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
            target,
            f"{cpus} ms",
        )


def start_up(runs, folder):
    usage = median_usage(timed(*DSMBUILD, "--help") for _ in range(runs))
    yield "`--help`", f"{usage.wall:.2f} s", "0.3 s"
    usage = median_usage(ours(AREA, FOOTPRINTS, folder) for _ in range(runs))
    yield "The sample", f"{usage.wall:.1f} s", "2.5 s"
    caches = [tempfile.mkdtemp(dir=folder) for _ in range(runs)]
    usage = median_usage(ours(AREA, FOOTPRINTS, folder, NUMBA_CACHE_DIR=cache) for cache in caches)
    yield "The sample, on the first run", f"{usage.wall:.0f} s", "25 s"
    usage = timed(*DSMBUILD, "compile", NUMBA_CACHE_DIR=tempfile.mkdtemp(dir=folder))
    yield "`dsmbuild compile`, measured once", f"{usage.wall:.0f} s", None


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
    list(dsmbuild.reconstruct(AREA, FOOTPRINTS))  # loads the kernels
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
        usage = run_on(mosaic(size, folder), folder)
        count = count_of(mosaic(size, folder))
        yield (
            f"{count:,}",
            f"{usage.wall:.0f} s",
            f"{1000 * usage.cpu / count:.1f} ms",
            f"{usage.memory:.0f} MB",
        )


def pages(runs, folder):
    run_on(mosaic(4, folder), folder)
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
    parser.add_argument("--runs", type=int, default=3, help="of which the median is given")
    options = parser.parse_args()
    parts = options.parts or PARTS
    if not JUDGE.exists():
        parser.error(f"{JUDGE} is missing")
    print(hardware())
    compileall.compile_dir(Path(dsmbuild.__file__).parent, quiet=1)
    timed(*DSMBUILD, "compile")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if "roofer" in parts and options.roofer:
            ratio = "Times as fast", "Target"
            header = "Input", "Buildings", "dsmbuild", "roofer", *ratio, "CPU per building"
            table("Beside roofer", header, beside_roofer(options.roofer, options.runs, folder))
        if "heights" in parts:
            header = (
                "Heights",
                "Buildings",
                "Time",
                "CPU per building",
                "Times the first (target 2)",
            )
            table("Kinds of heights", header, kinds_of_heights(options.runs, folder))
        if "country" in parts:
            header = "Area", "Buildings", "km²", "Time", "CPU", "CPU per building"
            table("Town and country", header, town_and_country(options.runs, folder))
        if "start" in parts:
            table("Start-up", ("Command", "Time", "Target"), start_up(options.runs, folder))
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
                ("Buildings", "Time", "CPU per building", "Largest process (target 500 MB)"),
                growth(folder),
            )
        if "writing" in parts:
            header = "Output", "Reading the footprints", "Handing out and writing"
            table("CPU of the first process, per building", header, writing(folder))
        if "pages" in parts:
            table("Pages", ("Job", "Time"), pages(options.runs, folder))


if __name__ == "__main__":
    main()
