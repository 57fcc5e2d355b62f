"""Compile or load the kernels of detection before any worker starts."""

import functools

import numpy as np
import shapely

from dsmbuild.detect.building_mask import building_cells
from dsmbuild.detect.straighten import straighten_staircase
from dsmbuild.filters.gridding import highest_points
from dsmbuild.jit import announce_compiling
from dsmbuild.model import Grid
from dsmbuild.survey.warmup_scene import warm_up_scene


@functools.cache
def warm_up_detection() -> None:
    """Run each stage of detection once on a tiny scene."""
    with announce_compiling():
        grid = warm_up_scene()
        building_cells(grid, terrain=np.zeros_like(grid.z))
        straighten_staircase(shapely.box(0, 0, 9, 6))
        highest_points(np.zeros((1, 3)), Grid.empty((0, 0, 1, 1), 1))
