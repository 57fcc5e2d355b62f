import numpy as np
import pytest
import shapely
from shapely import box

from dsmbuild.outline import outline_sides
from dsmbuild.roof.arrangement import _sort_start, build_arrangement

OUTLINE = box(0, 0, 12, 10) - box(8, 6, 12, 10) - box(2, 2, 4, 4)


def polygons(pieces):
    lines = shapely.linestrings(pieces.vertices[pieces.edge_ends])
    shapes = []
    for piece in range(pieces.count):
        is_side = (pieces.edge_pieces == piece).any(axis=1)
        shapes.append(shapely.polygonize(lines[is_side]).geoms[0])
    return shapes


@pytest.mark.parametrize("seed", range(8))
def test_convex_pieces_tile_the_outline_and_hold_their_points(seed):
    rng = np.random.default_rng(seed)
    # Segments with whole coordinates often run through vertices and along sides.
    segments = rng.integers(-1, 13, (25, 4)).astype(float)
    if seed % 2:
        segments += rng.random((25, 4))
    has_length = (segments[:, :2] != segments[:, 2:]).any(axis=1)
    segments = segments[has_length]
    points = rng.uniform(0, 12, (300, 2))
    pieces = build_arrangement(outline_sides(OUTLINE), segments, points)
    shapes = np.array(polygons(pieces))
    assert shapely.area(shapes).sum() == pytest.approx(OUTLINE.area)
    assert shapely.area(shapely.convex_hull(shapes)) == pytest.approx(shapely.area(shapes))
    inside = shapely.contains_xy(OUTLINE, points)
    np.testing.assert_array_equal(pieces.piece_of >= 0, inside)
    assert shapely.intersects_xy(shapes[pieces.piece_of[inside]], points[inside]).all()


def test_segment_cuts_only_the_pieces_that_it_enters():
    segments = np.array([[5, -1, 5, 11], [1, 5, 2, 5]], float)
    assert (
        build_arrangement(outline_sides(box(0, 0, 10, 10)), segments, np.zeros((0, 2))).count == 3
    )


def test_tables_grow_for_very_many_pieces():
    ticks = np.arange(1, 100) / 10
    segments = [(t, -1, t, 11) for t in ticks] + [(-1, t, 11, t) for t in ticks]
    pieces = build_arrangement(
        outline_sides(box(0, 0, 10, 10)), np.array(segments), np.zeros((0, 2))
    )
    assert pieces.count == 10_000


@pytest.mark.parametrize("count", [0, 1, 2, 3, 10, 500])
def test_shell_sort_orders_the_start_of_an_array_as_numpy_does(count):
    values = np.random.default_rng(count).integers(0, 100, 500)
    expected = np.concatenate([np.sort(values[:count]), values[count:]])
    _sort_start(values, count)
    np.testing.assert_array_equal(values, expected)
