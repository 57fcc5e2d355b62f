import pytest
import shapely
from shapely import Polygon, box

from dsmbuild.model import RoofPlan
from dsmbuild.outline import clean_outline
from dsmbuild.solid.extrude import extrude
from dsmbuild.solid.validate import validate

# Each outline comes with the number of its clean parts and their area.
AWKWARD = {
    "repeated vertex": (Polygon([(0, 0), (10, 0), (10, 0), (10, 10), (0, 10)]), 1, 100),
    "spike": (
        Polygon([(0, 0), (10, 0), (10, 5), (15, 5.002), (10, 5.004), (10, 10), (0, 10)]),
        1,
        100,
    ),
    "slit": (box(0, 0, 10, 10) - box(5, 3, 5.005, 10), 1, 100),
    "bow tie": (Polygon([(0, 0), (10, 10), (10, 0), (0, 10)]), 2, 50),
    "hole on the outline": (Polygon(box(0, 0, 10, 10).exterior, [[(0, 0), (4, 2), (2, 4)]]), 1, 94),
    "holes corner to corner": (box(0, 0, 10, 10) - box(2, 2, 4, 4) - box(4, 4, 6, 6), 1, 92),
    "thin neck": (box(0, 0, 5, 5) | box(5, 2, 7, 2.005) | box(7, 0, 12, 5), 2, 50),
    "with z": (shapely.force_3d(box(0, 0, 10, 10), 4), 1, 100),
    "collection": (shapely.GeometryCollection([shapely.Point(20, 20), box(0, 0, 10, 10)]), 1, 100),
}


@pytest.mark.parametrize("angle", [0, 31])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_outline_becomes_one_that_extrudes(name, angle):
    geometry, count, area = AWKWARD[name]
    parts = clean_outline(shapely.affinity.rotate(geometry, angle))
    assert len(parts) == count
    assert sum(part.area for part in parts) == pytest.approx(area, rel=0.01)
    for part in parts:
        assert part.minimum_clearance >= 0.02
        assert validate(extrude(RoofPlan.from_polygons([part], [(0, 0, 5)]), 0.0)) == []


def test_winding_and_first_vertex_do_not_matter():
    ring = [(0, 0), (5, 0.004), (10, 0), (10, 7), (0, 7)]
    rotated = ring[1:] + ring[:1]
    assert clean_outline(Polygon(ring)) == clean_outline(Polygon(rotated[::-1]))


def test_lines_and_points_have_no_parts():
    assert clean_outline(shapely.LineString([(0, 0), (5, 5)])) == []
    assert clean_outline(shapely.Point(0, 0)) == []
