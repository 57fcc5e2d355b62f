"""A cell gets the same values from the image stages, however it is asked for."""

import numpy as np
import pytest

import dsmbuild
from dsmbuild.filters.layers import layers_in
from dsmbuild.filters.reader import array_reader
from dsmbuild.filters.squares import FilterSquares
from dsmbuild.model import Block
from dsmbuild.viewer.recorder import open_recorder
from tests.support import AREA, FOOTPRINTS


def arrays(layers):
    return [layers.filled, layers.smoothed, layers.spikiness, *vars(layers.jumps).values()]


@pytest.fixture(scope="module")
def grid(town):
    return town.dsm()


@pytest.mark.parametrize("seed", range(4))
def test_layers_of_a_block_are_those_of_the_whole_raster(grid, seed):
    random = np.random.default_rng(seed)
    block = Block(*random.integers(0, 150, 2), *random.integers(5, 70, 2)).moved(*grid.block[:2])
    whole = dsmbuild.image_layers(grid.z, grid.cell, corner=grid.corner)
    part = layers_in(array_reader(grid.z, grid.block), block, grid.cell, dsmbuild.Params())
    np.testing.assert_equal(arrays(part), arrays(whole.cut(block.place_in(grid.block))))


def test_ground_of_a_window_does_not_depend_on_the_other_windows(grid):
    read = array_reader(grid.z, grid.block)
    windows = [
        Block(row, col, 50, 60).moved(*grid.block[:2]) for row in (0, 90) for col in (5, 170)
    ]
    together = FilterSquares(read, grid.cell, windows)
    for window in windows:
        alone = FilterSquares(read, grid.cell).square_of(window).ground(window)
        np.testing.assert_equal(together.square_of(window).ground(window), alone)


def test_public_stage_functions_give_what_the_pipeline_computes():
    plan = dsmbuild.reconstruct(AREA, FOOTPRINTS).plan
    with open_recorder(plan, "dormers-1") as record:
        stages = record(dsmbuild.Params())
    whole = plan.heights.data.read(plan.heights.bounds)
    window = stages.roof.grid.relative_to(-stages.origin[0], -stages.origin[1])
    cells = window.block.place_in(whole.block)

    limit = dsmbuild.smoothing_limit(whole.z, whole.cell, corner=whole.corner)
    filled = dsmbuild.image_layers(whole.z, whole.cell, corner=whole.corner).filled
    smoothed = dsmbuild.adaptive_smooth(filled, iterations=1, limit=limit)
    np.testing.assert_array_equal(smoothed[cells], stages.roof.layers.smoothed)
    np.testing.assert_array_equal(
        dsmbuild.jump_edges(smoothed).thin[cells], stages.roof.layers.jumps.thin
    )
