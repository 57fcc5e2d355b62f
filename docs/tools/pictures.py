"""Draw the pictures of the manual: python -m docs.tools.pictures [FOLDER]"""

import io
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import laspy
import matplotlib
import numpy as np
import shapely
from matplotlib.colors import LightSource
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from PIL import Image
from playwright.sync_api import sync_playwright

import dsmbuild
from dsmbuild.filters.gaps import fill_gaps
from dsmbuild.io.models.cityjson_read import open_model
from dsmbuild.landscape.read import read_landscape
from dsmbuild.sample import houses
from dsmbuild.sample.files import write_cloud, write_ortho
from dsmbuild.sample.town import alone, sample_town
from dsmbuild.viewer.explain import picture, stage_panels
from dsmbuild.viewer.plot import PANEL_STYLE
from dsmbuild.viewer.recorder import open_recorder
from dsmbuild.viewer.render import render, triangle_scene
from tests.detect.measures import outlines_in
from tests.label.street import street, write_street
from tests.landscape import scenes as landscapes
from tests.support import AREA, FOOTPRINTS, ROOT
from tests.viewer.conftest import SOFTWARE_GL

FOLDER = ROOT / "docs" / "pictures"
#: The house of the sample town that the page on the method follows.
HOUSE = "dormers-1"
#: For each kind of heights, the pictures that it gives, each with its panels of `explain`.
STAGES = {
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


def stage_pictures(heights, kind):
    """Yield the name and the pixels of each picture of the method's stages."""
    method = "points" if kind == "points" else "raster"
    run = dsmbuild.reconstruct(heights, FOOTPRINTS, method=method).plan
    with open_recorder(run, HOUSE) as recorder:
        panels = {panel.name: panel for panel in stage_panels(recorder(dsmbuild.Params()))}
    for name, panel_names in STAGES[kind].items():
        files = [io.BytesIO(picture(panels[panel], "png", 90)) for panel in panel_names]
        yield name, np.hstack([Image.open(file) for file in files])


def pixels_of(figure):
    file = io.BytesIO()
    figure.savefig(file, dpi=110)
    return np.array(Image.open(file))


def draw_dsm(axes, title, outlines=()):
    """Draw the sample town's surface model, hill-shaded, with some outlines."""
    grid = sample_town().dsm()
    colours = matplotlib.colormaps["viridis"]
    shaded = LightSource(315, 55).shade(
        fill_gaps(grid.z), colours, vmax=22, blend_mode="soft", dx=grid.cell, dy=grid.cell
    )
    left, bottom, right, top = grid.bounds
    axes.imshow(shaded, extent=(left, right, bottom, top))
    for ring in shapely.get_rings(np.array(outlines, object)):
        axes.plot(*ring.xy, color="white", linewidth=0.7)
    axes.set_title(title, size=12)
    axes.set_axis_off()


def draw_model(axes, title, scene, size):
    axes.imshow(render(scene, size, bearing=19).pixels)
    axes.set_title(title, size=12)
    axes.set_axis_off()


def town_picture(_scratch):
    buildings = list(dsmbuild.reconstruct(AREA, FOOTPRINTS))
    figure = Figure((11, 3.9))
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.5))
    draw_dsm(left, "A 0.5 m DSM and its footprints", [each.outline[0] for each in buildings])
    draw_model(
        right, "dsmbuild run area.tif footprints.gpkg", triangle_scene(buildings), (1300, 720)
    )
    figure.subplots_adjust(0, 0.01, 1, 0.92, 0.02)
    return pixels_of(figure)


def lods_picture(_scratch):
    """Draw a house with dormers and a low extension, so that each LoD differs from the next."""
    extension = houses.block((-5, -11, 1, -4), 2.8)
    house = houses.House("house", (*houses.DORMERS.blocks, extension), ())
    town = alone(house)
    lods = ("1.2", "1.3", "2.0", "2.2")
    buildings = list(dsmbuild.reconstruct(town.dsm(), town.houses["house"].outline, lod=lods))
    figure = Figure((10, 2.7))
    for axes, lod in zip(figure.subplots(1, len(lods)), lods):
        draw_model(axes, f"LoD{lod}", triangle_scene(buildings, lod), (600, 560))
    figure.subplots_adjust(0, 0.01, 1, 0.88, 0.02)
    return pixels_of(figure)


def detect_picture(scratch):
    dsmbuild.detect_footprints(AREA, scratch / "found.gpkg")
    figure = Figure((10, 4))
    left, right = figure.subplots(1, 2)
    draw_dsm(left, "A 0.5 m DSM")
    draw_dsm(right, "dsmbuild detect area.tif", outlines_in(scratch / "found.gpkg"))
    figure.subplots_adjust(0, 0.01, 1, 0.92, 0.02)
    return pixels_of(figure)


def label_picture(scratch):
    scene = street()
    cloud, inputs = write_street(scene, scratch)
    dsmbuild.label_cloud(cloud, scratch / "labelled.las", **inputs)
    points = laspy.read(scratch / "labelled.las")
    figure = Figure((10, 4))
    axes = figure.subplots()
    x, y, z = (points.xyz - points.xyz.min(axis=0)).T
    # An oblique view of the street, from far to near
    order = np.argsort(-y)[::4]
    colours = {2: ("ground", "#b89b6a"), 6: ("building", "#c8553d"), 1: ("other", "#3f8f5a")}
    by_point = np.array([colours[code][1] for code in np.array(points.classification)[order]])
    axes.scatter((x + 0.4 * y)[order], (z + 0.3 * y)[order], s=0.6, c=by_point, linewidths=0)
    axes.legend(handles=[Patch(label=name, color=colour) for name, colour in colours.values()])
    axes.set_aspect("equal")
    axes.set_axis_off()
    figure.subplots_adjust(0, 0, 1, 1)
    # Few colours make the file of so many dots much smaller.
    return np.array(Image.fromarray(pixels_of(figure)[..., :3]).quantize(8).convert("RGB"))


def landscape_picture(scratch):
    layers, parts = landscapes.town()
    cloud = landscapes.write_cloud(scratch / "landscape.las", parts)
    topography = landscapes.write_map(scratch / "map.gpkg", layers)
    output = scratch / "landscape.city.json"
    dsmbuild.build_landscape(cloud, topography, output)
    scene = triangle_scene(read_landscape(open_model(str(output))))
    return render(scene, (800, 480), bearing=25).pixels


def edit_picture(scratch):
    """Take a screenshot of the editor, with a house that dear faces have cost its dormers."""
    model = scratch / "town.city.json"
    params = dsmbuild.Params().updated({"partition.face_price": 20})
    dsmbuild.reconstruct(AREA, FOOTPRINTS, params=params).write(model)
    command = [sys.executable, "-m", "dsmbuild", "edit", model.name, AREA, "--no-browser", "-q"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=scratch) as server,
        sync_playwright() as driver,
    ):
        try:
            browser = driver.chromium.launch(
                executable_path=shutil.which("chromium"), args=SOFTWARE_GL
            )
            page = browser.new_page(viewport={"width": 1100, "height": 560})
            page.goto(server.stdout.readline().strip())
            page.wait_for_selector("body[aria-busy=false]")
            page.click(f"nav >> text={HOUSE}")
            page.wait_for_selector("body[aria-busy=false]")
            page.wait_for_selector("canvas[aria-busy=false]")
            return np.array(Image.open(io.BytesIO(page.screenshot())))
        finally:
            server.terminate()


def view_picture(scratch):
    """Take a screenshot of the viewer, with the sample town on its terrain and under its photo."""
    model = scratch / "view" / "town.city.json"
    model.parent.mkdir()
    ortho = model.with_name("ortho.tif")
    html = model.with_name("town.html")
    dsmbuild.reconstruct(AREA, FOOTPRINTS, lod="all").write(model)
    write_ortho(str(ortho), overwrite=False)
    flags = ["--dsm", AREA, "--ortho", ortho, "-o", html, "-q"]
    subprocess.run([sys.executable, "-m", "dsmbuild", "view", model, *flags], check=True)
    with sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=SOFTWARE_GL)
        page = browser.new_page(viewport={"width": 1220, "height": 624}, device_scale_factor=2)
        page.goto(html.as_uri())
        page.fill("#zone", "2")
        page.fill("#date", "2025-08-21")
        page.fill("#minutes", str(17 * 60 + 15))
        page.evaluate("camera.bearing = 0.36; camera.tilt = 0.62; showWholeModel()")
        page.evaluate("document.activeElement.blur()")
        page.add_style_tag(content="#help { display: none }")
        page.wait_for_selector("canvas[aria-busy=false]")
        screenshot = Image.open(io.BytesIO(page.screenshot())).convert("RGB").reduce(2)
    # Fewer levels of colour make the file smaller, and do not show.
    return np.array(screenshot) | 1


def all_pictures(scratch):
    """Yield the name and the pixels of each picture."""
    for draw in (
        town_picture,
        lods_picture,
        detect_picture,
        label_picture,
        landscape_picture,
        edit_picture,
        view_picture,
    ):
        yield draw.__name__.removesuffix("_picture"), draw(scratch)
    cloud = str(scratch / "points.laz")
    coarse = str(scratch / "coarse.tif")
    write_cloud(cloud, overwrite=False)
    dsmbuild.rasterize(cloud, coarse, cell=1, statistic="max")
    for kind, heights in {"raster": AREA, "coarse": coarse, "points": cloud}.items():
        yield from stage_pictures(heights, kind)


def main(folder=FOLDER):
    Path(folder).mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory() as scratch, matplotlib.rc_context(PANEL_STYLE):
        for name, pixels in all_pictures(Path(scratch)):
            Image.fromarray(pixels[..., :3]).save(Path(folder, f"{name}.png"), optimize=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
