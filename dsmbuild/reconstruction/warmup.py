"""Compile or load every kernel once, before the workers start and would each do so."""

import functools
import math

import numpy as np
import shapely

from dsmbuild.alignment.shift_search import common_shift, outer_walls
from dsmbuild.filters.gridding import highest_points
from dsmbuild.jit import announce_compiling
from dsmbuild.model import Cloud, Floats, Footprint, Grid, RoofPlan
from dsmbuild.outline import outline_sides
from dsmbuild.reconstruction.neighbours import Neighbours
from dsmbuild.reconstruction.one_building import reconstruct_building
from dsmbuild.reconstruction.settings import RunSettings
from dsmbuild.roof.raster.placement import place_cells
from dsmbuild.roof.shapes.blocks import RAISE, BlockRoofBuilder, RoofBlock
from dsmbuild.roof.shapes.dormers import find_dormers
from dsmbuild.roof.shapes.overlay import Overlay
from dsmbuild.roof.shapes.predict import fit_values, predict_samples
from dsmbuild.roof.shapes.pyramid import Pyramid, fit_pyramid, peak_measures, regular_normals
from dsmbuild.roof.shapes.samples import lidar_samples
from dsmbuild.sensor import Sensor
from dsmbuild.solid.plangraph import PlanGraph
from dsmbuild.survey.survey import Survey
from dsmbuild.survey.warmup_scene import warm_up_scene


@functools.cache
def warm_up(method: str = "raster") -> None:
    """Build one small house, and call the kernels that such a house does not need."""
    grid = warm_up_scene()
    outline = shapely.box(3, 4, 17, 12)
    sides = outline_sides(outline)
    x, y = np.meshgrid(*grid.centres())
    xyz = np.dstack([x, y, grid.z])[~np.isnan(grid.z)]
    heights = grid if method == "raster" else Cloud.of(xyz, np.zeros(len(xyz), np.uint8))
    neighbours = Neighbours(np.zeros((0, 4)))
    settings = RunSettings(method=method)
    with announce_compiling():
        reconstruct_building(Footprint("", outline), Survey(heights), neighbours, settings)
        highest_points(xyz[:1], Grid.empty((0, 0, 1, 1), 1))
        common_shift(outer_walls(sides, sides, spacing=9), grid)
        _warm_up_dormers(grid, outline)
        _warm_up_towers(xyz[:9])
        _warm_up_whole_roofs(xyz[:9], grid.cell)


def _warm_up_dormers(grid: Grid, outline: shapely.Polygon) -> None:
    placement = place_cells(grid, outline, outline_sides(outline))
    shed = PlanGraph.from_plan(RoofPlan.from_polygons([outline], [(1, 0, 20)]))
    optics = Sensor().optics(grid.cell)
    find_dormers(Overlay.of(shed, grid.z, placement, placement.inside, grid.cell, optics, 0.1))


def _warm_up_towers(xyz: Floats) -> None:
    pyramid = Pyramid(np.zeros(2), 1.0, 1.0, regular_normals(4, 0.0))
    fit_pyramid(pyramid, xyz, dilation=0.0, noise=0.1, jitter=0.1, is_oblong=False)
    peak_measures(xyz)


def _warm_up_whole_roofs(xyz: Floats, cell: float) -> None:
    builder = BlockRoofBuilder()
    roof = builder.roof([RoofBlock(RAISE, (), (builder.level(1.0),))])
    samples = lidar_samples(xyz, 0.1)
    states = np.zeros((4, len(xyz)))
    optics = tuple(Sensor().optics(cell))
    tables = roof.block_table, roof.face_table
    fit_values(samples, states, *tables, roof.values, 1, optics, 1.0, 1, (math.inf, math.inf))
    predict_samples(samples, states, *tables, roof.values, optics, 1.0)
