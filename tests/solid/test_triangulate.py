import numpy as np
import pytest
import shapely

from dsmbuild.model import Solid
from dsmbuild.solid.triangulate import triangulate


def sorted_wkt(polygons):
    return sorted(shapely.to_wkt(shapely.normalize(polygons)))


@pytest.mark.parametrize("seed", range(40))
def test_triangles_of_a_simple_face_are_those_of_geos(seed):
    rng = np.random.default_rng(seed)
    count = rng.integers(4, 20)
    angles = (np.arange(count) + rng.random(count)) * 2 * np.pi / count
    radii = rng.uniform(2e3, 9e3, count)
    star = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), np.zeros(count)])
    ring = np.rint(star).astype(np.int64)

    mesh = triangulate(Solid(ring, [[list(range(count))]], [None]))
    triangles = shapely.polygons(ring[mesh.triangles, :2])
    expected = shapely.constrained_delaunay_triangles(shapely.Polygon(ring[:, :2]))
    assert sorted_wkt(triangles) == sorted_wkt(shapely.get_parts(expected))
    assert shapely.is_ccw(shapely.get_exterior_ring(triangles)).all()
