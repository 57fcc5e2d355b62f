"""What several test modules need: small scenes, and the outside things that a test may depend on."""

import os
import shutil
from pathlib import Path

import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.model import ROOF, Grid
from dsmbuild.params import Params
from dsmbuild.raster.cells import classify, height_field
from dsmbuild.raster.edges import jump_edges
from dsmbuild.raster.gaps import fill_gaps
from dsmbuild.raster.ground import Ground
from dsmbuild.raster.placement import place_cells
from dsmbuild.raster.smooth import adaptive_smooth, smoothing_limit
from dsmbuild.roof.outline import sides_of
from dsmbuild.solid.measure import measure_faces

ROOT = Path(__file__).parent.parent
AREA, FOOTPRINTS = str(ROOT / "sample_dsm" / "area.tif"), str(ROOT / "sample_dsm" / "footprints.gpkg")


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
    grid.z[:] = np.where(shapely.contains_xy(area, x, y), height(x, y) if callable(height) else height, grid.z)
    return grid


def field_of(grid, outline):
    """The height field and the jump edges of an outline on level ground at 0."""
    filled, place = fill_gaps(grid.z), place_cells(grid, outline, sides_of(outline))
    jumps = jump_edges(smoothed := adaptive_smooth(filled, iterations=1, limit=smoothing_limit(grid.z)))
    cover = classify(grid, filled, smoothed, jumps, place, Ground(0, (0, 0, 0), 0), min_height=1, trees=True)
    return height_field(grid, place, cover, jumps, 0.0), jumps


def built(grid, outline, settings=(), **options):
    (building,) = dsmbuild.reconstruct(grid, [outline], params=Params().updated(dict(settings)), **options)
    return building


def roofs(building, lod="2.2"):
    """Each roof face's outer ring, as an array of x, y, z."""
    solids = building.solids[lod]
    return [s.xyz[face[0]] for s in solids for face, kind in zip(s.faces, s.surfaces) if kind == ROOF]


def slopes(building):
    solids = building.solids["2.2"]
    return sorted(slope for s in solids for slope, kind in zip(measure_faces(s).slope, s.surfaces) if kind == ROOF)
