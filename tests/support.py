"""Small scenes, and the outside things that tests may depend on."""

import importlib.util
import itertools
import json
import os
import shutil
import subprocess
import sys
import time
from dataclasses import replace
from pathlib import Path

import laspy
import numpy as np
import pytest
import rasterio
import shapely
from lxml import etree

import dsmbuild
from dsmbuild.filters.layers import image_layers
from dsmbuild.model import ROOF, Grid
from dsmbuild.outline import outline_sides
from dsmbuild.params import Params
from dsmbuild.roof.raster.cells import classify_cells, height_field
from dsmbuild.roof.raster.local_ground import LocalGround
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.solid.measure import measure_faces

ROOT = Path(__file__).parent.parent
AREA = str(ROOT / "sample_dsm" / "area.tif")
ORTHO = str(ROOT / "sample_dsm" / "ortho.tif")
FOOTPRINTS = str(ROOT / "sample_dsm" / "footprints.gpkg")


def shared(relative):
    """A path in ../shared. Without it the test is skipped, except in CI."""
    path = ROOT.parent / "shared" / relative
    if not path.exists() and not os.environ.get("CI"):
        pytest.skip(f"needs {path}")
    return path


def program(name):
    """An outside program. Without it the test is skipped, except in CI."""
    if not shutil.which(name) and not os.environ.get("CI"):
        pytest.skip(f"needs {name}")
    return name


def node(script, *arguments):
    """Return the JSON that one of tests/readers prints. `make test-all` installs their packages."""
    packages = Path(sys.prefix) / "node" / "node_modules"
    if not packages.exists() and not os.environ.get("CI"):
        pytest.skip("needs the npm packages that make test-all installs")
    command = [program("node"), ROOT / "tests" / "readers" / script, *arguments]
    return json.loads(
        subprocess.check_output(command, env=os.environ | {"NODE_PATH": str(packages)})
    )


def judged(site, models, *options):
    """The judge's scores."""
    if not importlib.util.find_spec("PIL") and not os.environ.get("CI"):
        pytest.skip("needs the judge's requirements")
    return json.loads(
        subprocess.check_output([sys.executable, shared("judge/score.py"), site, models, *options])
    )


def citygml_schema():
    folder = shared("schemas/xsd/citygml/2.0")
    space = "http://www.opengis.net/citygml/{}/2.0"
    imports = "".join(
        f'<import namespace="{space.format(name)}" '
        f'schemaLocation="{(folder / f"{name}.xsd").as_uri()}"/>'
        for name in ("building", "generics", "appearance")
    )
    return etree.XMLSchema(
        etree.fromstring(f'<schema xmlns="http://www.w3.org/2001/XMLSchema">{imports}</schema>')
    )


def scene(height, outline, cell=0.5, noise=0.02, margin=12):
    """A DSM of `height(x, y)` inside the outline, on level ground at 0."""
    grid = Grid.empty(outline.buffer(margin).bounds, cell)
    x, y = np.meshgrid(*grid.centres())
    grid.z[:] = np.where(shapely.contains_xy(outline, x, y), height(x, y), 0)
    grid.z[:] += np.random.default_rng(0).normal(0, noise, x.shape)
    return grid


def paint(grid, area, height):
    """Give the cells in `area` another height: a number, or a function of x and y."""
    x, y = np.meshgrid(*grid.centres())
    grid.z[:] = np.where(
        shapely.contains_xy(area, x, y), height(x, y) if callable(height) else height, grid.z
    )
    return grid


def level_ground(grid):
    return LocalGround(0.0, replace(grid, z=np.zeros_like(grid.z)), np.ones(grid.z.shape, bool))


def field_of(grid, outline):
    """The height field and the jump edges of an outline on level ground at 0."""
    layers = image_layers(grid.z, grid.cell)
    place = place_cells(grid, outline, outline_sides(outline))
    cover = classify_cells(grid, layers, place, level_ground(grid), min_height=1)
    return height_field(grid, place, cover, layers.jumps, 0.0), layers.jumps


def built(grid, outline, settings=(), **options):
    (building,) = dsmbuild.reconstruct(
        grid, [outline], params=Params().updated(dict(settings)), **options
    )
    return building


def roofs(building, lod="2.2"):
    """Each roof face's outer ring, as an array of x, y, z."""
    solids = building.solids[lod]
    return [
        s.xyz[face[0]] for s in solids for face, kind in zip(s.faces, s.surfaces) if kind == ROOF
    ]


def slopes(building):
    solids = building.solids["2.2"]
    return sorted(
        slope
        for s in solids
        for slope, kind in zip(measure_faces(s).slope, s.surfaces)
        if kind == ROOF
    )


def quarters(path, folder, shift=0):
    """Cut a raster or a cloud into four files. A cloud can be moved by `shift` metres both ways."""
    folder.mkdir(exist_ok=True)
    names = [str(folder / f"quarter-{k}{Path(path).suffix}") for k in range(4)]
    if path.endswith(".laz"):
        cloud = laspy.read(path)
        quarter = 2 * (cloud.x > np.mean(cloud.x)) + (cloud.y > np.mean(cloud.y))
        for k, name in enumerate(names):
            part = cloud[quarter == k]
            part.x, part.y = np.array(part.x) + shift, np.array(part.y) + shift
            part.write(name)
        return names
    with rasterio.open(path) as raster:
        halves = [((0, size // 2 + 3), (size // 2 + 3, size)) for size in raster.shape]
        for name, window in zip(names, itertools.product(*halves)):
            z = raster.read(1, window=window)
            (cell, _) = raster.res
            (x, y) = raster.xy(window[0][0], window[1][0], offset="ul")
            place = {
                "height": z.shape[0],
                "width": z.shape[1],
                "transform": rasterio.Affine(cell, 0, x, 0, -cell, y),
            }
            with rasterio.open(name, "w", **raster.profile | place) as out:
                out.write(z, 1)
    return names


def contents(folder):
    """The bytes of each file in a folder that is not hidden."""
    return {
        path.name: path.read_bytes()
        for path in Path(folder).iterdir()
        if not path.name.startswith(".")
    }


def until(condition, patience=120):
    """Wait until a condition holds. The patience only keeps a failing test from hanging."""
    deadline = time.monotonic() + patience
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.02)
