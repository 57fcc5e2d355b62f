"""Planes are grown to find crowns only where a tree may hang over the outline."""

import numpy as np
import pytest
from shapely import Point, box

from dsmbuild.filters.layers import image_layers
from dsmbuild.outline import outline_sides
from dsmbuild.roof.raster import trees
from dsmbuild.roof.raster.placement import place_cells
from tests.support import paint, scene

OUTLINE = box(0, 0, 12, 8)


@pytest.fixture
def searches(monkeypatch):
    """One item for each search for planes."""
    calls = []
    plane_areas = trees.plane_areas

    def counted(*arguments):
        calls.append(arguments)
        return plane_areas(*arguments)

    monkeypatch.setattr(trees, "plane_areas", counted)
    return calls


def crown_cells(centre, height, spikiness):
    """Count the cells of a flat roof at 6 m that a rough crown of 4 m radius is found to hide."""
    rng = np.random.default_rng(0)
    crown = Point(centre).buffer(4)
    grid = scene(lambda x, y: 6, OUTLINE, margin=7)
    paint(grid, crown, lambda x, y: height + rng.uniform(-1, 1, x.shape))
    layers = image_layers(grid.z, grid.cell)
    layers.spikiness[:] = layers.spikiness.clip(0, spikiness)
    place = place_cells(grid, OUTLINE, outline_sides(OUTLINE))
    return trees.find_crowns(grid.z, layers, grid.z, place, grid.cell).sum()


def test_low_tree_that_stands_clear_of_the_outline_needs_no_search(searches):
    assert crown_cells((19, 4), height=5, spikiness=1) == 0
    assert not searches


def test_low_thin_crown_over_the_outline_is_found(searches):
    assert crown_cells((13, 4), height=5, spikiness=1) > 20
    assert searches


def test_smooth_crown_is_searched_for_only_if_it_towers_over_the_roof(searches):
    assert crown_cells((13, 4), height=5, spikiness=0.2) == 0
    assert not searches
    assert crown_cells((13, 4), height=12, spikiness=0.2) > 20


@pytest.mark.parametrize(("spacing", "is_crown"), [(1, True), (2, False)])
def test_spiky_cells_beyond_the_outline_make_a_core_only_if_they_touch(spacing, is_crown):
    core = np.zeros((20, 20), bool)
    core[:10:spacing, :10:spacing] = True
    beyond = np.ones_like(core)
    assert trees._near_outside_core(core, beyond, np.zeros(core.shape), 0.5).any() == is_crown
