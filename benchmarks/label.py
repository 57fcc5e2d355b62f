"""The figures in docs/label.md. Run `python -m benchmarks.label` on an idle machine."""

import argparse
import tempfile
import time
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
from benchmarks.speed import timed
from dsmbuild.label import run as label
from tests.label.scoring import Truth
from tests.label.street import classes_in, street, write_footprints, write_street

PARTS = ("scores", "street", "speed")
NO_GROWING = dsmbuild.Params().updated({"label.reach": 0})


def inputs_of(site):
    return {
        "footprints": site / "footprints.gpkg",
        "dsm": site / "dsm.tif",
        "dtm": site / "dtm.tif",
    }


def scores(folder):
    for name in ("delft", "canals"):
        site, model = SITES / name, folder / f"{name}.city.jsonl"
        truth, dsm, dtm = Truth(site, folder), site / "dsm.tif", site / "dtm.tif"
        dsmbuild.reconstruct(dsm, truth.footprints).write(model)
        for case, inputs in {
            "`--dsm --dtm`": {"dsm": dsm, "dtm": dtm},
            "The same without growing": {"dsm": dsm, "dtm": dtm, "params": NO_GROWING},
            "`--dsm` alone": {"dsm": dsm},
            "`--model --dtm`": {"model": model, "dtm": dtm},
        }.items():
            yield f"`{name}`", case, *(f"{score:.3f}" for score in truth.scores(**inputs))


def street_shares(folder):
    scene, output, columns = street(turn=25), folder / "street-out.las", []
    cloud, inputs = write_street(scene, folder)
    dsmbuild.write(
        dsmbuild.reconstruct(scene.leafy_dsm, scene.footprints),
        model := folder / "street.city.json",
    )
    for changes in (
        {"params": NO_GROWING},
        {},
        {"dsm": scene.leafy_dsm},
        {"dsm": None, "model": model},
    ):
        dsmbuild.label_cloud(cloud, output, overwrite=True, **inputs | changes)
        columns.append(classes_in(output))
    for kind in np.unique(scene.kinds):
        yield kind, *(f"{100 * scene.share(classes, kind):.0f}%" for classes in columns)


def tiled(site, n, folder):
    """The site n by n times, as one cloud."""
    inputs, cloud = inputs_of(site), laspy.read(site / "points.laz")
    for name in ("dsm", "dtm"):
        with rasterio.open(inputs[name]) as raster:
            z, profile, (left, bottom, right, top) = (
                np.tile(raster.read(1), (n, n)),
                raster.profile,
                raster.bounds,
            )
        inputs[name] = folder / f"{name}.tif"
        with rasterio.open(
            inputs[name], "w", **profile | {"height": len(z), "width": z.shape[1]}
        ) as out:
            out.write(z, 1)
    shifts = [
        np.array([col * (right - left), row * (bottom - top)])
        for row in range(n)
        for col in range(n)
    ]
    outlines = shapely.from_wkb(pyogrio.raw.read(inputs["footprints"])[2])
    moved = np.concatenate([shapely.transform(outlines, shift.__add__) for shift in shifts])
    inputs["footprints"] = write_footprints(folder / "footprints.gpkg", moved)
    with laspy.open(folder / "tiled.laz", "w", header=cloud.header) as out:
        for shift in shifts:
            points = cloud.points.copy()
            points.X, points.Y = (
                (np.array([points.X, points.Y]).T + shift / cloud.header.scales[:2]).round().T
            )
            out.write_points(points)
    return folder / "tiled.laz", inputs


def labelling_seconds(cloud, inputs, output):
    """From the first tile to the last in one process. That includes rims, raster windows and scratch files."""
    inner, seconds = label._label, []

    def measured(*arguments):
        started, counts = time.perf_counter(), inner(*arguments)
        seconds.append(time.perf_counter() - started)
        return counts

    with mock.patch.object(label, "_label", measured):
        dsmbuild.label_cloud(cloud, output, overwrite=True, **inputs)
    return seconds[0]


def speed(runs, folder):
    label.warm_up()
    for k, (name, make) in enumerate(
        {
            "`delft`": lambda _: (SITES / "delft" / "points.laz", inputs_of(SITES / "delft")),
            "`canals`": lambda _: (SITES / "canals" / "points.laz", inputs_of(SITES / "canals")),
            "The street, 3,000 points/m²": lambda own: write_street(street(3000, turn=25), own),
            "`delft`, 3 by 3": lambda own: tiled(SITES / "delft", 3, own),
            "`delft`, 6 by 6": lambda own: tiled(SITES / "delft", 6, own),
        }.items()
    ):
        (own := folder / str(k)).mkdir()
        (cloud, inputs), output = make(own), own / "out.laz"
        with laspy.open(cloud) as reader:
            millions = reader.header.point_count / 1e6
        seconds = median(labelling_seconds(cloud, inputs, output) for _ in range(runs))
        options = [f"--{option}={path}" for option, path in inputs.items()]
        whole = [
            timed(*DSMBUILD, "label", cloud, *options, "-o", output, "--overwrite")
            for _ in range(runs)
        ]
        wall, memory = median(each.wall for each in whole), max(each.memory for each in whole)
        yield (
            name,
            f"{millions:.1f}",
            f"{millions / seconds:.1f}",
            f"{wall:.1f} s",
            f"{memory:.0f} MB",
        )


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
