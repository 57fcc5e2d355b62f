"""Compile or load the kernels once, before any worker starts and would do so by itself."""

import functools
import logging
import math

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import common_shift, outer_walls
from dsmbuild.filters.gridding import highest_points
from dsmbuild.jit import announce_compiling
from dsmbuild.model import Cloud, Floats, Footprint, Grid, RoofPlan
from dsmbuild.outline import sides_of
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.roof.shapes.blocks import RAISE, BlockRoofBuilder, RoofBlock
from dsmbuild.roof.shapes.dormers import find_dormers
from dsmbuild.roof.shapes.overlay import Overlay
from dsmbuild.roof.shapes.predict import fit_values, predict_samples
from dsmbuild.roof.shapes.pyramid import Pyramid, fit_pyramid, peak_measures, regular_normals
from dsmbuild.roof.shapes.samples import plain_samples
from dsmbuild.sensor import Sensor
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.survey import Survey
from dsmbuild.survey.warmup_scene import warm_up_scene

log = logging.getLogger(__name__)


@functools.cache
def warm_up(method: str = "raster") -> None:
    grid, outline = warm_up_scene(), shapely.box(3, 4, 17, 12)
    xyz = np.dstack([*np.meshgrid(*grid.centres()), grid.z])[~np.isnan(grid.z)]
    survey = Survey(grid)
    if method != "raster":
        survey = Survey(Cloud.of(xyz, np.zeros(len(xyz), np.uint8)))
    with announce_compiling():
        reconstruct_building(
            Footprint("", outline), survey, Neighbours(np.zeros((0, 4))), RunSettings(method=method)
        )
        highest_points(xyz[:1], Grid.empty((0, 0, 1, 1), 1))
        common_shift(outer_walls(sides_of(outline), sides_of(outline), spacing=9), grid)
        _warm_up_shapes(grid, outline, xyz[:9])


def _warm_up_shapes(grid: Grid, outline: shapely.Polygon, xyz: Floats) -> None:
    """Reach the kernels that only towers, dormers and coarse sensors need."""
    place = place_cells(grid, outline, sides_of(outline))
    shed = PlanGraph.from_plan(RoofPlan.from_polygons([outline], [(1, 0, 20)]))
    overlay = Overlay.of(
        shed, grid.z, place, place.inside, grid.cell, Sensor().optics(grid.cell), 0.1
    )
    find_dormers(overlay)
    pyramid = Pyramid(np.zeros(2), 1.0, 1.0, regular_normals(4, 0.0))
    fit_pyramid(pyramid, xyz, dilation=0.0, noise=0.1, jitter=0.1, is_oblong=False)
    peak_measures(xyz)
    draft = BlockRoofBuilder()
    roof = draft.roof([RoofBlock(RAISE, (), (draft.level(1.0),))])
    given = plain_samples(xyz, 0.1, 0.5), np.zeros((len(xyz), 4)), roof.arrays, roof.values
    optics = tuple(overlay.optics)
    fit_values(*given, np.array(roof.slots, int), optics, 1, math.inf)
    predict_samples(*given, optics)
