import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.sample.houses import terraced
from tests.support import AREA, FOOTPRINTS, scene

ROW = [f"terrace-{k}" for k in range(1, 6)]


def true_party(town, buildings, place):
    """The gable walls, each up to the lower of two roofs."""
    y = np.arange(-4.495, 4.5, 0.01)
    total = 0.0
    floor = buildings[ROW[place]].attributes["h_ground"]
    base = town.ground(np.array([town.houses[ROW[0]].x, town.houses[ROW[0]].y]))
    for other in {place - 1, place + 1} & set(range(5)):
        profiles = [
            terraced(k).heights(np.column_stack([np.full(len(y), 6 * k + 3.0), y]))
            for k in (place, other)
        ]
        total += (np.minimum(*profiles) + base - floor).sum() * 0.01
    return total


@pytest.mark.parametrize(
    ("kind", "error"), [("raster", 0.03), ("cloud", 0.04)]
)  # a cell's highest point is too high
def test_party_walls_of_a_terrace_are_the_true_ones_and_other_houses_have_none(
    town, laz, kind, error
):
    buildings = {
        building.id: building
        for building in dsmbuild.reconstruct(AREA if kind == "raster" else laz, FOOTPRINTS)
    }
    for name, building in buildings.items():
        party, outer, whole = (
            building.attributes[key] for key in ("area_wall_party", "area_wall_outer", "area_wall")
        )
        assert party == pytest.approx(
            true_party(town, buildings, ROW.index(name)) if name in ROW else 0, rel=error
        )
        assert party + outer == pytest.approx(whole, abs=0.011)


@pytest.mark.slow
def test_party_walls_are_the_same_across_tiles_and_at_the_edge_of_a_box(town, buildings):
    x, y = town.houses["terrace-3"].outline.centroid.coords[0]
    for options in ({"tile_size": 1, "jobs": 2}, {"bbox": (x, y, x + 0.1, y + 0.1)}):
        for building in dsmbuild.reconstruct(AREA, FOOTPRINTS, **options):
            assert (
                building.attributes["area_wall_party"]
                == buildings[building.id].attributes["area_wall_party"]
            )


@pytest.mark.parametrize(
    ("gap", "repeats", "share"), [(0, 1, 1), (0.03, 1, 1), (0, 2, 1), (0.6, 1, 0)]
)
def test_wall_is_shared_as_far_and_as_high_as_the_neighbour_reaches(gap, repeats, share):
    tall, low = shapely.box(0, 0, 10, 120), shapely.box(10 + gap, 5, 18, 111)
    grid = scene(lambda x, y: np.where(x < 10, 12, 4), tall.union(low))
    found = {b.id: b.attributes for b in dsmbuild.reconstruct(grid, [tall, *[low] * repeats])}
    assert [found[name]["area_wall_party"] for name in "01"] == pytest.approx(
        [share * 106 * 4] * 2, rel=0.02
    )
