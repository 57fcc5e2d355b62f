"""The right faces from image matching, cell maxima, coarse cells and whole metres."""

import numpy as np
import pytest
import shapely
from shapely import affinity

import dsmbuild
from dsmbuild.sample import houses
from dsmbuild.sample.houses import House, block
from tests.roof.shapes.scenes import ANGLES, GROUND, dsm, low_hips, pitches, rebuilt, turned

every_angle = pytest.mark.parametrize("angle", ANGLES)


def by_kind(house):
    return house.kind


@every_angle
@pytest.mark.parametrize(
    "house", [houses.FLAT, houses.GABLE, houses.HIP, houses.STEPPED], ids=by_kind
)
def test_blurred_eaves_make_no_mansard(house, angle):
    house = turned(house, angle)
    building = rebuilt(house, dsm(house, "stereo", seed=angle))
    assert pitches(building) == pytest.approx(sorted(house.slopes), abs=3)
    assert str(building.sensor) == "image matching"
    assert building.attributes["accepted"]


@every_angle
def test_cell_maxima_give_a_sharp_ridge_at_its_true_height(angle):
    house = turned(houses.GABLE, angle)
    building = rebuilt(house, dsm(house, "max", 1, seed=angle), sensor="max")
    assert pitches(building) == pytest.approx([40, 40], abs=3)
    assert building.attributes["h_roof_max"] == pytest.approx(GROUND + 8.36, abs=0.15)
    assert building.attributes["accepted"]


@every_angle
@pytest.mark.parametrize("house", [houses.GABLE, houses.HIP, houses.SHED], ids=by_kind)
def test_whole_metres_make_no_staircase(house, angle):
    house = turned(house, angle)
    building = rebuilt(house, dsm(house, "mean", step=1, seed=angle))
    assert pitches(building) == pytest.approx(sorted(house.slopes), abs=5)
    assert str(building.sensor).endswith("in steps of 1 m")


@every_angle
@pytest.mark.parametrize("house", [houses.GABLE, houses.HIP], ids=by_kind)
def test_gables_and_hips_keep_their_faces_on_2_m_cells(house, angle):
    house = turned(house, angle)
    building = rebuilt(house, dsm(house, "mean", 2, seed=angle))
    assert pitches(building) == pytest.approx(sorted(house.slopes), abs=6)
    assert building.attributes["accepted"]


@every_angle
@pytest.mark.parametrize("plan", "LTU")
@pytest.mark.parametrize("kind", ["mean", "max"])
def test_low_hips_over_wings_have_no_steps_or_slivers(kind, plan, angle):
    house = turned(low_hips(plan), angle)
    building = rebuilt(house, dsm(house, kind, 1, seed=angle))
    # A plane may show as two faces that touch in a corner.
    assert len(pitches(building)) - len(house.slopes) in (0, 1)
    assert pitches(building) == pytest.approx([22] * len(pitches(building)), abs=3)
    assert building.attributes["area_wall"] == pytest.approx(3 * house.outline.length, rel=0.1)


@every_angle
@pytest.mark.parametrize("kind", ["mean", "max"])
def test_a_cross_gable_has_four_faces_on_1_m_cells(kind, angle):
    house = turned(houses.T_WING, angle)
    building = rebuilt(house, dsm(house, kind, 1, seed=angle))
    assert pitches(building) == pytest.approx([40] * 4, abs=3)


def test_without_the_competition_the_grown_planes_stand():
    house = turned(houses.HIP, 30)
    params = dsmbuild.Params().updated({"shapes.compete": False})
    assert len(pitches(rebuilt(house, dsm(house, "mean", 2), params=params))) < 4


@every_angle
def test_a_true_mansard_is_kept_in_image_matching(angle):
    house = turned(houses.MANSARD, angle)
    building = rebuilt(house, dsm(house, "stereo", seed=angle))
    assert pitches(building) == pytest.approx([20, 20, 60, 60], abs=7)


@every_angle
@pytest.mark.parametrize("noise", [0.3, 0.7])
def test_an_outline_on_noisy_ground_is_skipped_and_a_shed_is_not(noise, angle):
    outline = affinity.rotate(shapely.box(-6, -4, 6, 4), angle)
    (nothing,) = dsmbuild.reconstruct(dsm(None, "stereo", noise=noise, seed=angle), [outline])
    assert nothing.status == "skipped"
    assert nothing.reason == "no building stands on the outline"
    shed = turned(House("shed", (block((-3, -2, 3, 2), 2.6),), (0,)), angle)
    assert rebuilt(shed, dsm(shed, "stereo", noise=noise, seed=angle)).status == "ok"


def test_a_hip_roof_keeps_its_faces_on_a_hillside():
    house = turned(houses.HIP, 30)
    grid = dsm(house, "stereo")
    x = grid.centres()[0]
    grid.z[:] += np.sign(x) * np.maximum(np.abs(x) - 12, 0) / 4
    assert pitches(rebuilt(house, grid)) == pytest.approx([32] * 4, abs=3)


def test_a_hall_ten_times_as_large_has_two_faces():
    house = turned(House("hall", (block((-19, -12, 19, 12), 6, 25, "NS"),), (25, 25)), 8)
    building = rebuilt(house, dsm(house, "stereo", alone=True))
    assert pitches(building) == pytest.approx([25, 25], abs=1)
