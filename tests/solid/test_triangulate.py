import numpy as np
import pytest
import shapely

from dsmbuild.model import Solid
from dsmbuild.solid.triangulate import triangulate


@pytest.mark.parametrize("seed", range(40))
def test_triangles_of_a_simple_face_are_those_of_geos(seed):
    random = np.random.default_rng(seed)
    count = random.integers(4, 20)
    angles, radii = (
        (np.arange(count) + random.random(count)) * 2 * np.pi / count,
        random.uniform(2e3, 9e3, count),
    )
    ring = np.rint(
        np.column_stack([radii * np.cos(angles), radii * np.sin(angles), 0 * radii])
    ).astype(np.int64)
    mesh = triangulate(Solid(ring, [[list(range(count))]], [None]))
    ours = shapely.polygons(ring[mesh.triangles, :2])
    theirs = shapely.get_parts(shapely.constrained_delaunay_triangles(shapely.Polygon(ring[:, :2])))
    assert sorted(shapely.to_wkt(shapely.normalize(ours))) == sorted(
        shapely.to_wkt(shapely.normalize(theirs))
    )
    assert shapely.is_ccw(shapely.get_exterior_ring(ours)).all()
