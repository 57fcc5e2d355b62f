"""Compile or load the kernels once, before any worker starts and would do so by itself."""

import functools
import logging
import math
from contextlib import AbstractContextManager

import numpy as np
import shapely
from numba.core import event

from dsmbuild.model import Cloud, Floats, Footprint, Grid, RoofPlan
from dsmbuild.pipeline.building import Recipe, build
from dsmbuild.pipeline.surface import Surface
from dsmbuild.pipeline.survey import Survey
from dsmbuild.raster.align import common_shift, outer_walls
from dsmbuild.raster.placement import place_cells
from dsmbuild.raster.rasterize import highest_points
from dsmbuild.roof.outline import sides_of
from dsmbuild.sensor import Sensor
from dsmbuild.shapes.blocks import RAISE, Draft, RoofBlock
from dsmbuild.shapes.dormers import find_dormers
from dsmbuild.shapes.evidence import plain_samples
from dsmbuild.shapes.overlay import Overlay
from dsmbuild.shapes.predict import fit_values, record_roof
from dsmbuild.shapes.pyramid import Pyramid, fit_pyramid, peak_measures, regular_normals
from dsmbuild.solid.plangraph import PlanGraph

log = logging.getLogger(__name__)


class _Notice(event.Listener):
    given = False

    def on_start(self, _: event.Event) -> None:
        if not self.given:
            log.warning("compiling for this machine, once; this takes about a minute")
        self.given = True

    def on_end(self, _: event.Event) -> None:
        pass


_NOTICE = _Notice()


def compiling() -> AbstractContextManager[None]:
    """Says so, once, if a kernel has to be compiled within it."""
    return event.install_listener("numba:compile", _NOTICE)


def _scene() -> Grid:
    """A gabled house with a low extension, a gap in its data and a tree beside it."""
    z = np.zeros((32, 40), np.float32)
    z[8:24, 6:24], z[8:24, 24:34] = 9 - np.abs(np.arange(16) - 7.5)[:, None] / 2, 3
    z[9:14, 8:12], z[:4, :20] = np.nan, 5 + np.arange(20) % 2
    return Grid(z, 0, 16, 0.5)


@functools.cache
def warm_up(method: str = "raster") -> None:
    grid, outline = _scene(), shapely.box(3, 4, 17, 12)
    xyz = np.dstack([*np.meshgrid(*grid.centres()), grid.z])[~np.isnan(grid.z)]
    survey = Survey(Surface(grid))
    if method != "raster":
        survey = Survey(Surface(Cloud.of(xyz, np.zeros(len(xyz), np.uint8))), is_cloud=True)
    with compiling():
        (build(Footprint("", outline), survey, Recipe(method=method)))
        highest_points(xyz[:1], Grid.empty((0, 0, 1, 1), 1))
        common_shift(outer_walls(sides_of(outline), sides_of(outline), spacing=9), grid)
        _warm_up_shapes(grid, outline, xyz[:9])


def _warm_up_shapes(grid: Grid, outline: shapely.Polygon, xyz: Floats) -> None:
    """Reach the kernels that only towers, dormers and coarse sensors need."""
    place = place_cells(grid, outline, sides_of(outline))
    shed = PlanGraph.from_plan(RoofPlan.from_polygons([outline], [(1, 0, 20)]))
    overlay = Overlay.of(shed, grid.z, place, place.inside, grid.cell, Sensor().optics(grid.cell), 0.1)
    find_dormers(overlay)
    pyramid = Pyramid(np.zeros(2), 1.0, 1.0, regular_normals(4, 0.0))
    fit_pyramid(pyramid, xyz, dilation=0.0, noise=0.1, jitter=0.1, is_oblong=False)
    peak_measures(xyz)
    draft = Draft()
    roof = draft.roof([RoofBlock(RAISE, (), (draft.level(1.0),))])
    given = plain_samples(xyz, 0.1, 0.5), np.zeros((len(xyz), 4)), roof.arrays, roof.values
    optics = tuple(overlay.optics)
    fit_values(*given, np.array(roof.slots, int), optics, 1, math.inf)
    record_roof(*given, optics)


@functools.cache
def warm_up_detection() -> None:
    from dsmbuild.raster.detect import building_cells  # scikit-image is slow to import
    from dsmbuild.raster.trace import straightened

    with compiling():
        building_cells(grid := _scene(), np.zeros_like(grid.z))
        straightened(shapely.box(0, 0, 9, 6))
        highest_points(np.zeros((1, 3)), Grid.empty((0, 0, 1, 1), 1))
