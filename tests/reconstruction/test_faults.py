"""One small scene for each kind of fault that real sites have shown."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy import ndimage
from shapely import Point, affinity, box

import dsmbuild
from dsmbuild.reconstruction import whole_roofs
from dsmbuild.sample import houses
from dsmbuild.sample.town import Tree, alone
from tests.support import built, paint, roofs, scene, slopes

HOUSE = box(0, 0, 12, 8)


def flat(height):
    return lambda x, y: height


def gable(x, y):
    return 9 - np.abs(y - 4)


def levels(building):
    return sorted(ring[:, 2].mean() for ring in roofs(building))


def leaves(top):
    return lambda x, y: top - np.random.default_rng(3).exponential(1.2, x.shape).clip(0, 4)


def test_dormer_of_four_square_metres_is_kept():
    assert slopes(
        built(paint(scene(gable, HOUSE), box(4, 0.5, 6, 2.5), 7.8), HOUSE)
    ) == pytest.approx([0, 45, 45], abs=1)


def test_narrow_low_strip_is_found_by_repair():
    grid = paint(scene(flat(6), HOUSE), box(2, 3, 10, 3.5), 5.3)
    assert levels(built(grid, HOUSE)) == pytest.approx([5.3, 6], abs=0.03)
    assert len(roofs(built(grid, HOUSE, {"repair.rounds": 0}))) == 1


def test_chimney_and_spike_are_no_faces():
    grid = paint(paint(scene(gable, HOUSE), box(3, 3, 4, 3.5), 11), box(8, 6, 8.5, 6.5), 60)
    assert slopes(built(grid, HOUSE)) == pytest.approx([45, 45], abs=0.5)


def test_cells_that_mix_two_roofs_make_no_steep_plane():
    outline = box(0, 0, 12, 30)
    grid = scene(lambda x, y: np.interp(x, [5.75, 6.75], [12, 3]), outline)
    assert levels(built(grid, outline)) == pytest.approx([3, 12], abs=0.03)


def test_neighbours_wall_that_leaks_over_the_outline_is_no_face():
    grid = paint(scene(flat(4), HOUSE), box(-3, 7.6, 15, 14), 13)
    assert levels(built(grid, HOUSE)) == pytest.approx([4], abs=0.03)


@pytest.mark.parametrize("cell", [0.5, 1.0])
def test_outline_off_by_a_cell_leaves_no_low_strip(cell):
    building = built(scene(gable, HOUSE, cell), affinity.translate(HOUSE, cell, -cell))
    assert slopes(building) == pytest.approx([45, 45], abs=1)
    assert building.attributes["area_ground"] == pytest.approx(96)


@pytest.mark.parametrize("cell", [0.1, 0.25, 0.5])
def test_blurred_photogrammetric_edges_give_walls_and_no_ramps(cell):
    outline = affinity.rotate(box(0, 0, 20, 12), 20)
    grid = paint(
        scene(flat(4), outline, cell, noise=0.1),
        affinity.rotate(box(0, 0, 20, 12) & box(0, 0, 10, 12), 20, (10, 6)),
        9,
    )
    grid = replace(grid, z=ndimage.gaussian_filter(grid.z, 0.3 / cell))
    assert levels(built(grid, outline)) == pytest.approx([4, 9], abs=0.1)


@pytest.mark.parametrize("mean", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_roof_continues_under_a_crown(seed, mean):
    town = alone(houses.GABLE, 20 * seed, (Tree(6, -5, 4.5, 14),))
    (building,) = dsmbuild.reconstruct(town.dsm(mean=mean, seed=seed), town.footprints())
    assert slopes(building) == pytest.approx([40, 40], abs=1.5)


def test_low_extension_under_a_thin_crown_stays_low():
    outline = HOUSE | box(0, 8, 4, 13)
    rng = np.random.default_rng(0)
    grid = paint(
        scene(flat(9), outline), box(-5, 8, 9, 18), lambda x, y: 3 + rng.exponential(1.5, x.shape)
    )
    assert levels(built(grid, outline)) == pytest.approx([3.3, 9], abs=0.35)


def test_shed_wholly_under_a_tree_gets_a_cautious_height_and_a_reason():
    shed = box(0, 0, 4, 3)
    building = built(paint(scene(flat(2.5), shed), Point(2, 1).buffer(6), leaves(14)), shed)
    assert building.status == "block"
    assert "tree" in building.reason
    assert 2 <= building.attributes["h_roof_max"] <= 3.1


def test_gable_with_one_side_missing_is_completed():
    building = built(paint(scene(gable, HOUSE), box(0, 4, 12, 8), np.nan), HOUSE)
    assert slopes(building) == pytest.approx([45, 45], abs=1)
    assert building.attributes["h_roof_max"] == pytest.approx(9, abs=0.25)


def test_scan_shadow_belongs_to_the_low_extension():
    grid = paint(paint(scene(flat(9), HOUSE), box(7, 0, 12, 8), 3), box(7, 0, 8, 8), np.nan)
    high = max(roofs(built(grid, HOUSE)), key=lambda ring: ring[0, 2])
    assert high[:, 0].max() == pytest.approx(7, abs=0.55)


def test_yard_is_cut_out_unless_outlines_are_kept_whole():
    grid = paint(scene(flat(6), HOUSE), box(7, 0, 12, 8), 0)
    assert built(grid, HOUSE).attributes["area_ground"] == pytest.approx(56, abs=1)
    whole = built(grid, HOUSE, {"ground.cut": False})
    assert whole.attributes["area_ground"] == pytest.approx(96)
    assert levels(whole) == pytest.approx([0.2, 6], abs=0.05)


def test_yard_across_an_outline_leaves_two_parts():
    building = built(paint(scene(flat(6), HOUSE), box(4, 0, 8, 8), 0), HOUSE, lod="all")
    assert [len(parts) for parts in building.solids.values()] == [2, 2, 2]


@pytest.mark.parametrize("cut", [True, False])
def test_outline_with_no_building_is_skipped(cut):
    building = built(paint(scene(flat(0), HOUSE), box(2, 2, 3, 3), 1.5), HOUSE, {"ground.cut": cut})
    assert (building.status, building.reason) == ("skipped", "no building stands on the outline")


@pytest.mark.parametrize("through", [0.3, 0.6, 0.8])
def test_greenhouse_keeps_its_roof(through):
    outline = box(0, 0, 30, 20)
    glass = lambda x, y: np.where(np.random.default_rng(2).random(x.shape) < through, 0, 4.5)  # noqa: E731
    building = built(scene(glass, outline), outline)
    assert building.attributes["area_ground"] == pytest.approx(600)
    assert levels(building) == pytest.approx([4.5], abs=0.05)


def test_attribute_forces_a_block():
    footprints = [dsmbuild.Footprint(use, HOUSE, {"use": use}) for use in ("kas", "house")]
    forced, free = dsmbuild.reconstruct(scene(gable, HOUSE), footprints, block_if="use=kas")
    assert (forced.status, len(roofs(forced)), free.status, len(roofs(free))) == (
        "block",
        1,
        "ok",
        2,
    )
    assert "use=kas" in forced.reason


def test_drainage_falls_and_solar_panels_leave_a_flat_roof_flat():
    outline = box(0, 0, 40, 30)
    grid = scene(
        lambda x, y: 8 + 0.02 * np.abs(x % 10 - 5) + 0.12 * ((y % 6 < 3) & (x > 20)), outline
    )
    assert slopes(built(grid, outline)) == [0]


@pytest.mark.parametrize("angle", [12, 40])
def test_barrel_roof_gets_a_few_parallel_facets_that_close(angle):
    outline = affinity.rotate(box(-12, -6, 12, 6), angle)
    (cos, sin) = (f(np.radians(angle)) for f in (np.cos, np.sin))
    building = built(
        scene(lambda x, y: 2 + np.sqrt(np.maximum(7.5**2 - (y * cos - x * sin) ** 2, 0)), outline),
        outline,
    )
    assert 4 <= len(roofs(building)) <= 8
    assert building.attributes["accepted"]
    assert len(building.solids["2.2"][0].faces) == len(roofs(building)) + 5


def test_dome_gets_a_moderate_number_of_facets():
    outline = Point(0, 0).buffer(8, quad_segs=6)
    building = built(
        scene(lambda x, y: 2 + np.sqrt(np.maximum(100 - x**2 - y**2, 0)), outline), outline
    )
    assert 8 <= len(roofs(building)) <= 30
    assert building.attributes["rmse_lod22"] < 0.15
    assert min(shapely.Polygon(ring).area for ring in roofs(building)) > 1


def test_noisy_roof_is_not_taken_for_a_tree():
    grid = scene(flat(6), box(-12, 0, 24, 8), noise=0.3)
    outline = box(0, 0, 5, 8)
    assert built(grid, outline).status == "ok"
    assert built(grid, outline, {"smooth.iterations": 0}).status == "block"


def test_sharp_walls_in_white_noise_can_be_taken_for_image_matching():
    outline = shapely.box(0, 0, 20, 10)
    building = built(scene(lambda x, y: 8 + 0 * x, outline), outline, sensor="stereo")
    assert building.status == "ok"
    assert building.attributes["volume_lod22"] == pytest.approx(1600, rel=0.02)


@pytest.mark.slow
def test_hundreds_of_faces_on_a_few_planes_do_not_compete(monkeypatch):
    monkeypatch.setattr(whole_roofs, "select_best_roof", lambda *_: pytest.fail("they compete"))
    outline = shapely.box(0, 0, 102, 102)
    grid = scene(lambda x, y: 6 + 3 * ((x % 6 > 2) & (y % 6 > 2)), outline, cell=1)
    assert len(roofs(built(grid, outline))) > 250
