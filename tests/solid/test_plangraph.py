"""The faces and edges of a plan's graph."""

import pytest
import shapely
from shapely import box

from dsmbuild import RoofPlan
from dsmbuild.solid.plangraph import OUTSIDE, PlanGraph


def terrace(count):
    """Return a row of level roofs in one plane, each with a tower, on one lower roof."""
    towers = [box(10 * i + 4, 4, 10 * i + 6, 6) for i in range(count)]
    roofs = [box(10 * i + 2, 2, 10 * i + 8, 8) for i in range(count)]
    lower = box(0, 0, 10 * count, 10) - shapely.union_all(roofs)
    polygons = [lower, *shapely.difference(roofs, towers), *towers]
    planes = [(0, 0, 3), *[(0, 0, 6)] * count, *[(0, 0, 9)] * count]
    return PlanGraph.from_plan(RoofPlan.from_polygons(polygons, planes))


@pytest.mark.parametrize("count", [1, 3])
def test_each_hole_goes_to_the_face_around_it(count):
    graph = terrace(count)
    polygons = [graph.polygon(face) for _, face in graph.faces()]
    assert shapely.is_valid(polygons).all()
    assert shapely.area(polygons).tolist() == [64 * count] + [32] * count + [4] * count


def test_inner_edges_are_all_but_the_outline():
    graph = terrace(2)
    assert len(graph.inner_edges()) == 16
    assert graph.inner_edges() == [edge for edge in graph.edges() if OUTSIDE not in edge[2:]]
