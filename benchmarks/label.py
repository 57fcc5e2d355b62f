"""Measure the figures in docs/label.md. Run `python -m benchmarks.label` on an idle machine."""

import argparse
import tempfile
import time
from functools import partial
from pathlib import Path
from statistics import median
from unittest import mock

import laspy
import numpy as np
import pyogrio
import rasterio
import shapely

import dsmbuild
from benchmarks.report import DSMBUILD, SITES, hardware, table
from benchmarks.timing import timed
from dsmbuild.kernel_cache import compile_module
from dsmbuild.kernel_modules import LABELLING_KERNELS
from dsmbuild.label import run as label_run
from dsmbuild.label.tasks import run_tasks
from tests.label.scoring import Truth
from tests.label.street import classes_in, street, write_footprints, write_street

PARTS = ("scores", "street", "speed")
NO_GROWING = dsmbuild.Params().updated({"label.reach": 0})


def site_inputs(site):
    """Return the footprints and the rasters of a site, by their option's name."""
    return {
        "footprints": site / "footprints.gpkg",
        "dsm": site / "dsm.tif",
        "dtm": site / "dtm.tif",
    }


def scores(folder):
    """Yield a row with the F1 scores for each site and each choice of inputs."""
    for name in ("delft", "canals"):
        site = SITES / name
        dsm = site / "dsm.tif"
        dtm = site / "dtm.tif"
        truth = Truth(site, folder)
        model = folder / f"{name}.city.jsonl"
        dsmbuild.reconstruct(dsm, truth.footprints).write(model)
        cases = {
            "`--dsm --dtm`": {"dsm": dsm, "dtm": dtm},
            "The same without growing": {"dsm": dsm, "dtm": dtm, "params": NO_GROWING},
            "`--dsm` alone": {"dsm": dsm},
            "`--model --dtm`": {"model": model, "dtm": dtm},
        }
        for case, inputs in cases.items():
            ground, building = truth.scores(**inputs)
            yield f"`{name}`", case, f"{ground:.3f}", f"{building:.3f}"


def street_shares(folder):
    """Yield a row for each kind of point in the street, with its shares of building labels."""
    scene = street(turn=25)
    cloud, inputs = write_street(scene, folder)
    model = folder / "street.city.json"
    dsmbuild.write(dsmbuild.reconstruct(scene.leafy_dsm, scene.footprints), model)

    output = folder / "street-out.las"
    cases = [{"params": NO_GROWING}, {}, {"dsm": scene.leafy_dsm}, {"dsm": None, "model": model}]
    columns = []
    for changes in cases:
        dsmbuild.label_cloud(cloud, output, overwrite=True, **inputs | changes)
        columns.append(classes_in(output))
    for kind in np.unique(scene.kinds):
        yield kind, *(f"{100 * scene.share(classes, kind):.0f}%" for classes in columns)


def repeat_site(site, times, folder):
    """Repeat a site this many times each way, and return its one cloud and its other inputs."""
    inputs = site_inputs(site)
    for name in ("dsm", "dtm"):
        with rasterio.open(inputs[name]) as raster:
            z = np.tile(raster.read(1), (times, times))
            profile = raster.profile | {"height": z.shape[0], "width": z.shape[1]}
            left, bottom, right, top = raster.bounds
        inputs[name] = folder / f"{name}.tif"
        with rasterio.open(inputs[name], "w", **profile) as out:
            out.write(z, 1)

    shifts = [
        np.array([col * (right - left), row * (bottom - top)])
        for row, col in np.ndindex(times, times)
    ]
    _, _, geometries, _ = pyogrio.raw.read(inputs["footprints"])
    outlines = shapely.from_wkb(geometries)
    moved = [shapely.transform(outlines, partial(np.add, shift)) for shift in shifts]
    inputs["footprints"] = write_footprints(folder / "footprints.gpkg", np.concatenate(moved))

    cloud = laspy.read(site / "points.laz")
    path = folder / "tiled.laz"
    with laspy.open(path, "w", header=cloud.header) as out:
        for shift in shifts:
            points = cloud.points.copy()
            stored_xy = np.column_stack([points.X, points.Y]) + shift / cloud.header.scales[:2]
            points.X, points.Y = stored_xy.round().T
            out.write_points(points)
    return path, inputs


def labelling_seconds(cloud, inputs, output):
    """Return the seconds from the first tile to the last, in one process.

    That includes the rims, the raster windows and the scratch files.
    """
    seconds = []

    def timed_run_tasks(*arguments):
        started = time.perf_counter()
        counts = run_tasks(*arguments)
        seconds.append(time.perf_counter() - started)
        return counts

    with mock.patch.object(label_run, "run_tasks", timed_run_tasks):
        dsmbuild.label_cloud(cloud, output, overwrite=True, **inputs)
    return seconds[0]


def speed_cases(folder):
    """Yield the name, the cloud and the other inputs of each case. Each is made when it is due."""
    for name in ("delft", "canals"):
        yield f"`{name}`", SITES / name / "points.laz", site_inputs(SITES / name)
    cloud, inputs = write_street(street(3000, turn=25), Path(tempfile.mkdtemp(dir=folder)))
    yield "The street, 3,000 points/m²", cloud, inputs
    for times in (3, 6):
        cloud, inputs = repeat_site(SITES / "delft", times, Path(tempfile.mkdtemp(dir=folder)))
        yield f"`delft`, {times} by {times}", cloud, inputs


def speed(runs, folder):
    """Yield a row for each case, with the rate of the tiles and the cost of the whole command."""
    for module in LABELLING_KERNELS:
        compile_module(module)
    output = folder / "out.laz"
    for name, cloud, inputs in speed_cases(folder):
        with laspy.open(cloud) as reader:
            millions = reader.header.point_count / 1e6
        seconds = median(labelling_seconds(cloud, inputs, output) for _ in range(runs))
        options = [f"--{option}={path}" for option, path in inputs.items()]
        timings = [
            timed(*DSMBUILD, "label", cloud, *options, "-o", output, "--overwrite")
            for _ in range(runs)
        ]
        wall = median(timing.wall for timing in timings)
        memory = max(timing.memory for timing in timings)
        rate = millions / seconds
        yield name, f"{millions:.1f}", f"{rate:.1f}", f"{wall:.1f} s", f"{memory:.0f} MB"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, nargs="+", default=PARTS)
    parser.add_argument("--runs", type=int, default=1)
    options = parser.parse_args()
    print(hardware())
    with tempfile.TemporaryDirectory() as name:
        if "scores" in options.only:
            table("Scores", ["Site", "Inputs", "Ground F1", "Building F1"], scores(Path(name)))
        if "street" in options.only:
            header = [
                "Labelled building",
                "Without growing",
                "With it",
                "Tree in the DSM",
                "`--model` from that DSM",
            ]
            table("A street", header, street_shares(Path(name)))
        if "speed" in options.only:
            header = [
                "Cloud",
                "Million points",
                "Million per second, one core",
                "Whole command",
                "Largest process",
            ]
            table("Speed", header, speed(options.runs, Path(name)))


if __name__ == "__main__":
    main()
