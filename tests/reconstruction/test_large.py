"""Buildings far larger than a house."""

import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.io.heights import reader as windows
from dsmbuild.reconstruction import parts as part
from dsmbuild.roof import limits
from dsmbuild.solid import fit
from dsmbuild.survey import observation as survey
from tests.support import AREA, FOOTPRINTS, built, roofs, scene


def test_middle_of_a_vast_low_roof_is_not_taken_for_ground():
    greenhouse = shapely.box(0, 0, 300, 300)
    building = built(scene(lambda x, y: 4.5, greenhouse, cell=1), greenhouse)
    assert building.status == "ok"
    assert building.attributes["volume_lod22"] == pytest.approx(300 * 300 * 4.5, rel=0.01)


def test_each_of_many_parts_is_made_from_its_own_window(monkeypatch):
    sheds = shapely.MultiPolygon(
        [shapely.box(20 * k, 20 * k, 20 * k + 6, 20 * k + 6) for k in range(6)]
    )
    sizes = []
    find_roof = part.find_roof
    monkeypatch.setattr(
        part,
        "find_roof",
        lambda seen, *rest: sizes.append(seen.grid.z.size) or find_roof(seen, *rest),
    )
    assert built(scene(lambda x, y: 3, sheds), sheds).attributes["volume_lod22"] == pytest.approx(
        6 * 108, rel=0.02
    )
    assert sizes == [32 * 32] * 6


@pytest.mark.parametrize("kind", ["raster", "cloud"])
def test_window_over_the_limit_is_coarser_and_the_same_in_any_batch(
    monkeypatch, laz, buildings, kind
):
    for module, name, limit in (
        (windows, "MAX_WINDOW_CELLS", 2000),
        (survey, "MAX_WINDOW_CELLS", 2000),
    ):
        monkeypatch.setattr(module, name, limit)
    monkeypatch.setattr(windows, "MAX_CELLS_PER_READ", 3000)
    monkeypatch.setattr(windows, "MAX_WINDOW_POINTS", 8000)
    heights = AREA if kind == "raster" else laz
    sizes = []
    find_roof = part.find_roof
    monkeypatch.setattr(
        part,
        "find_roof",
        lambda seen, *rest: sizes.append(seen.grid.z.size) or find_roof(seen, *rest),
    )
    (alone,) = dsmbuild.reconstruct(heights, FOOTPRINTS, where="id = 'l-wing-1'")
    assert sizes[0] < 2200
    assert len(roofs(alone)) == 4
    volume = buildings[alone.id].attributes["volume_lod22"]
    assert alone.attributes["volume_lod22"] == pytest.approx(volume, rel=0.02)
    (together,) = (
        building
        for building in dsmbuild.reconstruct(heights, FOOTPRINTS)
        if building.id == alone.id
    )
    np.testing.assert_array_equal(
        alone.solids["2.2"][0].vertices, together.solids["2.2"][0].vertices
    )


@pytest.mark.slow
@pytest.mark.parametrize("what", list(limits.LIMITS))
def test_a_roof_beyond_a_limit_is_made_from_coarser_cells(monkeypatch, what):
    outline = shapely.box(0, 0, 30, 30)
    heights = np.random.default_rng(0).uniform(5, 15, (40, 40))
    grid = scene(lambda x, y: heights[(x // 2).astype(int), (y // 2).astype(int)], outline)
    fine = built(grid, outline)
    low = {"planes": 60, limits.OFFERS: 50_000, "lines": 30, "pieces": 200, "corners": 200}
    monkeypatch.setitem(limits.LIMITS, what, low[what])
    coarse = built(grid, outline)
    assert (fine.status, coarse.status) == ("ok", "simplified")
    assert what in coarse.reason
    assert coarse.attributes["volume_lod22"] == pytest.approx(
        fine.attributes["volume_lod22"], rel=0.1
    )


def test_distances_by_tile_are_those_of_one_search(monkeypatch, buildings):
    triangles = np.concatenate([each.mesh().triangles for each in buildings.values()])
    points = np.random.default_rng(0).uniform(
        triangles.min(axis=(0, 1)), triangles.max(axis=(0, 1)), (5000, 3)
    )
    monkeypatch.setattr(fit, "MAX_UNTILED_TRIANGLES", 10**9)
    expected = fit.signed_distances(points, triangles)
    monkeypatch.setattr(fit, "MAX_UNTILED_TRIANGLES", 0)
    np.testing.assert_array_equal(fit.signed_distances(points, triangles), expected)
