from collections import Counter

import pytest

from dsmbuild.roof.recover import recover_plan
from dsmbuild.roof.topology import build_topology
from dsmbuild.sample import houses
from dsmbuild.sample.town import alone
from tests.support import built

SHAPES = {
    **dict.fromkeys(("flat", "stepped", "courtyard"), "flat"),
    **dict.fromkeys(("gable", "dormers", "terrace"), "gable"),
    **dict.fromkeys(("l-wing", "t-wing"), "cross"),
    **{kind: kind for kind in ("shed", "hip", "pyramid", "mansard")},
    "tower": "complex",
}


def test_roof_shape_is_right_on_the_whole_sample_town(town, buildings):
    found = {name: building.attributes["roof_shape"] for name, building in buildings.items()}
    expected = {name: SHAPES[house.kind] for name, house in town.houses.items()}
    assert found == expected


@pytest.mark.parametrize(
    ("name", "edges", "parts"),
    [
        ("hip-1", {"ridge": 1, "hip": 4}, {"hip end": 2}),
        ("l-wing-1", {"ridge": 2, "hip": 1, "valley": 1}, {"L junction": 1}),
        ("t-wing-1", {"ridge": 2, "valley": 2}, {"gable": 1, "T junction": 1}),
        ("mansard-1", {"ridge": 3}, {"gable": 1, "break": 2}),
        ("dormers-1", {"ridge": 1, "valley": 2, "step": 2}, {"gable": 1, "kink": 2}),
        ("tower-1", {"hip": 4, "step": 4}, {"flat": 1, "apex": 1}),
    ],
)
def test_graph_has_the_roofs_edges_and_falls_into_its_parts(buildings, name, edges, parts):
    plan, _ = recover_plan(buildings[name].parts()[0], (155_000, 463_000))
    graph = build_topology(plan)
    assert Counter(edge.kind for edge in graph.edges) == edges
    assert Counter(part.name for part in graph.parts()) == parts


@pytest.mark.parametrize(
    ("blocks", "shape"),
    [
        # Two gables have a gutter between them.
        ([((0, 0, 12, 6), 4, 40, "NS"), ((0, 6, 12, 12), 4, 40, "NS")], "complex"),
        # The two sides of a gable miss each other.
        ([((0, 0, 12, 5), 4, 30, "S"), ((0, 5, 12, 10), 5.5, 30, "N")], "gable"),
    ],
)
def test_shapes_beyond_the_sample(blocks, shape):
    house = houses.House("any", tuple(houses.block(*block) for block in blocks), ())
    town = alone(house, 20)
    building = built(town.dsm(), town.houses["house"].outline)
    assert building.attributes["roof_shape"] == shape
