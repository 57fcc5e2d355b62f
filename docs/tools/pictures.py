"""Draws docs/pictures from the sample town: python -m docs.tools.pictures [FOLDER]"""

import io
import sys
import tempfile
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from PIL import Image

import dsmbuild
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.sample.files import write_cloud
from dsmbuild.sample.town import sample_town
from dsmbuild.viewer.explain import panels_of, picture
from dsmbuild.viewer.plot import STYLE
from dsmbuild.viewer.recorder import open_recorder
from dsmbuild.viewer.render import render, scene_of
from tests.support import AREA, FOOTPRINTS, ROOT

FOLDER = ROOT / "docs" / "pictures"
HOUSE = "dormers-1"
STAGES = {  # a picture, and its panels
    "raster": {
        "ground": ("heights", "ground"),
        "smoothing": ("smoothing", "profile"),
        "regions": ("edges", "regions"),
        "lines": ("hough", "box-angle", "lines"),
        "partition": ("pieces", "plan"),
        "solid": ("solid", "residual"),
    },
    "coarse": {"competition": ("sensor", "competition")},
    "points": {"points": ("planes", "shapes", "field")},
}


def stages(heights, kind):
    method = "points" if kind == "points" else "raster"
    with open_recorder(
        dsmbuild.reconstruct(heights, FOOTPRINTS, method=method).plan, HOUSE
    ) as record:
        panels = {panel.name: panel for panel in panels_of(record(dsmbuild.Params()))}
    for name, row in STAGES[kind].items():
        yield (
            name,
            np.hstack([Image.open(io.BytesIO(picture(panels[each], "png", 90))) for each in row]),
        )


def town():
    grid, figure = sample_town().dsm(), Figure((11, 3.9))
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.5))
    z = fill_gaps(grid.z)
    shaded = LightSource(315, 55).shade(
        z, matplotlib.colormaps["viridis"], vmax=22, blend_mode="soft", dx=0.5, dy=0.5
    )
    left.imshow(shaded, extent=np.take(grid.bounds, [0, 2, 1, 3]))
    buildings = list(dsmbuild.reconstruct(AREA, FOOTPRINTS))
    for ring in (
        ring
        for each in buildings
        for ring in (each.outline[0].exterior, *each.outline[0].interiors)
    ):
        left.plot(*ring.xy, color="white", linewidth=0.6)
    right.imshow(render(scene_of(buildings), (1300, 720), bearing=19).pixels)
    for axes, title in (
        (left, "A 0.5 m DSM and its footprints"),
        (right, "dsmbuild run area.tif footprints.gpkg"),
    ):
        axes.set_title(title, size=12)
        axes.set_axis_off()
    figure.subplots_adjust(0, 0.01, 1, 0.92, 0.02)
    figure.savefig(out := io.BytesIO(), dpi=110)
    return np.array(Image.open(out))


def main(folder=FOLDER):
    with tempfile.TemporaryDirectory() as scratch, matplotlib.rc_context(STYLE):
        write_cloud(cloud := f"{scratch}/points.laz", False)
        dsmbuild.rasterize(cloud, coarse := f"{scratch}/coarse.tif", cell=1, statistic="max")
        inputs = {"raster": AREA, "coarse": coarse, "points": cloud}
        for name, pixels in [
            ("town", town()),
            *(each for kind in inputs for each in stages(inputs[kind], kind)),
        ]:
            Image.fromarray(pixels[..., :3]).save(Path(folder, f"{name}.png"), optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
