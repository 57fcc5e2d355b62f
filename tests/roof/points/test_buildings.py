"""The point method on awkward buildings."""

import numpy as np
import pytest
import shapely

import dsmbuild
from dsmbuild.sample import houses
from dsmbuild.sample.town import Tree, alone
from tests.io.inputs.twins import cloud
from tests.support import roofs, slopes


@pytest.fixture
def build(tmp_path):
    def run(xyz, classes, outline, **settings):
        params = dsmbuild.Params().updated(
            {key.replace("_", ".", 1): value for key, value in settings.items()}
        )
        (building,) = dsmbuild.reconstruct(
            cloud(tmp_path / "a.las", xyz, classes), [outline], method="points", params=params
        )
        return building

    return run


def test_lambda_trades_faces_for_fit(build):
    town = alone(houses.DORMERS, 20)
    outline = town.houses["house"].outline
    counts = []
    for price in (0.2, 2, 100):
        xyz, classes = town.scan()
        counts.append(len(roofs(build(xyz, classes, outline, points_border_price=price))))
    assert counts == [4, 2, 1]


@pytest.mark.parametrize("classified", [True, False])
def test_yard_is_cut_away_unless_outlines_are_to_stay_whole(build, classified):
    town = alone(houses.COURTYARD, 20)
    xyz, classes = town.scan()
    filled = shapely.Polygon(town.houses["house"].outline.exterior)
    cut = build(xyz, classes * classified, filled)
    assert cut.attributes["area_ground"] == pytest.approx(360, rel=0.03)
    whole = build(xyz, classes * classified, filled, ground_cut=False)
    assert whole.attributes["area_ground"] == pytest.approx(440, abs=0.1)


def test_ground_seen_through_glass_is_no_yard(build):
    town = alone(houses.GABLE, 20)
    xyz, classes = town.scan(density=24)
    through = (classes == 6) & (np.arange(len(xyz)) % 2 == 0)
    xyz[through, 2] = 0
    classes[through] = 2
    glass = build(xyz, classes, town.houses["house"].outline)
    assert slopes(glass) == pytest.approx([40, 40], abs=1)
    assert glass.attributes["area_ground"] == pytest.approx(96, abs=0.1)


def test_outline_on_bare_ground_is_skipped(build):
    town = alone(houses.FLAT)
    empty = build(
        *town.scan(),
        shapely.transform(shapely.box(0, 8, 6, 13), lambda xy: xy + np.array([155_000, 463_000])),
    )
    assert (empty.status, empty.reason) == ("skipped", "no building stands on the outline")


def test_shed_under_a_tree_does_not_get_the_trees_height(build):
    town = alone(
        houses.House("shed", (houses.block((-1.5, -1.5, 1.5, 1.5), 2.5),), (0,)),
        trees=(Tree(0, 0, 6, 15),),
    )
    xyz, classes = town.scan()
    shed = build(xyz[classes != 6], classes[classes != 6], town.houses["house"].outline)
    assert shed.status == "block"
    assert "tree" in shed.reason
    assert shed.attributes["h_roof_max"] <= 3.1


def test_building_points_without_a_plane_give_a_level_roof(build):
    town = alone(houses.House("shed", (houses.block((-2, -2, 2, 2), 4),), (0,)))
    xyz, classes = town.scan(density=1)
    is_roof = classes == 6
    xyz[is_roof, 2] += np.random.default_rng(0).uniform(-1.5, 1.5, np.count_nonzero(is_roof))
    shed = build(xyz, classes, town.houses["house"].outline)
    assert slopes(shed) == [0]
    assert shed.attributes["h_roof_max"] == pytest.approx(4, abs=0.8)


def test_few_building_points_are_a_roof_and_no_tree(build):
    town = alone(houses.House("shed", (houses.block((-2, -2, 2, 2), 5),), (0,)))
    xyz, classes = town.scan(density=1)
    kept = (classes != 6) | (np.cumsum(classes == 6) % 5 == 0)
    shed = build(xyz[kept], classes[kept], town.houses["house"].outline)
    assert shed.reason is None
    assert shed.attributes["h_roof_max"] == pytest.approx(5, abs=0.2)
