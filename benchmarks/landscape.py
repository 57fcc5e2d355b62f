"""The figures in docs/landscape.md: python -m benchmarks.landscape"""

import subprocess
import tempfile
import time
from pathlib import Path

import laspy
import numpy as np
import pyogrio

from benchmarks.report import DSMBUILD, SITES, hardware, table
from tests.landscape.measures import (
    GROUND,
    as_set,
    distances,
    inner_open_edges,
    objects_in,
    triangles_of,
)

DELFT = SITES / "delft"
MAP = DELFT / "topography.gpkg"
CASES = {
    "`points.laz`": [DELFT / "points.laz"],
    "`dsm.tif`, `dtm.tif`": [DELFT / "dsm.tif", "--dtm", DELFT / "dtm.tif"],
}


def seconds(heights, output, *options):
    started = time.perf_counter()
    subprocess.run(
        [*DSMBUILD, "landscape", *heights, MAP, "-o", output, "--overwrite", "-q", *options],
        check=True,
    )
    return time.perf_counter() - started


def row(name, heights, folder, ground, ids):
    seconds(heights, f"{folder}/tiles/", "--tile-size", "400")
    taken = min(seconds(heights, path := Path(folder, "one.city.json")) for _ in range(2))
    objects = objects_in(path)
    tiles = Path(folder, "tiles")
    every = triangles_of(objects)
    land = triangles_of(objects, GROUND)
    lifted = sum(objects[each][0]["status"] != "skipped" for each in ids if each in objects)
    median, p95 = np.percentile(distances(land, ground), [50, 95]) / 1000
    assert len(list(tiles.glob("tile*"))) == 4
    same = "the same" if as_set(triangles_of(objects_in(tiles))) == as_set(every) else "DIFFERENT"
    figures = (
        len(inner_open_edges(every)),
        f"{median:.3f} m",
        f"{p95:.3f} m",
        f"{len(land):,}",
        f"{len(every):,}",
    )
    return name, f"{lifted} of {len(ids)}", *figures, same, f"{taken:.1f} s"


def main():
    cloud = laspy.read(DELFT / "points.laz")
    ground = 1000 * cloud.xyz[cloud.classification == 2]
    layers = (
        pyogrio.raw.read(MAP, layer=name, columns=["lokaalid"])
        for name, _ in pyogrio.list_layers(MAP)
    )
    ids = [name for *_, (names,) in layers for name in names]
    figures = "Polygons", "Open edges", "Median", "95%", "Triangles", "With all classes"
    header = "Heights", *figures, "In four tiles", "Time"
    with tempfile.TemporaryDirectory() as folder:
        table(
            f"Delft, on {hardware()}",
            header,
            (row(*case, folder, ground, ids) for case in CASES.items()),
        )


if __name__ == "__main__":
    main()
