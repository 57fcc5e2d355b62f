"""The samples along the walls, and the score of a shift."""

import numpy as np
import pytest
import shapely
from scipy import ndimage

from dsmbuild.alignment import shift_search
from dsmbuild.model import Grid
from dsmbuild.outline import outline_sides

OUTLINE = shapely.Polygon([(2, 2), (9.5, 3), (8, 8.2), (2, 7)])


def test_walls_are_sampled_evenly_with_normals_that_point_outwards():
    xy, normals, lengths = shift_search.sample_walls(outline_sides(OUTLINE), spacing=1)
    assert lengths.sum() == pytest.approx(OUTLINE.length)
    assert 0.8 < lengths.min() <= lengths.max() <= 1
    middles = shapely.line_interpolate_point(OUTLINE.exterior, lengths.cumsum() - lengths / 2)
    np.testing.assert_allclose(xy, shapely.get_coordinates(middles))
    np.testing.assert_allclose(shapely.distance(OUTLINE, shapely.points(xy + normals)), 1)


def test_only_a_lone_empty_cell_is_filled():
    z = np.arange(42, dtype=np.float32).reshape(6, 7)
    expected = z.copy()
    z[1, 1] = np.nan
    z[4, 3:5] = expected[4, 3:5] = np.nan
    np.testing.assert_array_equal(shift_search._fill_lone_cells(z), expected)


def test_the_score_of_a_shift_sums_the_drops_of_the_interpolated_heights():
    z = np.random.default_rng(0).uniform(0, 5, (24, 26)).astype(np.float32)
    walls = shift_search.sample_walls(outline_sides(OUTLINE), spacing=1)
    # The last shift moves some samples beyond the raster.
    shifts = np.array([[0, 0], [0.3, -0.7], [-3.1, 4.2]])

    def heights(outwards):
        x, y = (walls.xy + outwards * walls.normals + shifts[:, None]).T
        cells = [(11 - y) / 0.5 - 0.5, (x + 1) / 0.5 - 0.5]
        return ndimage.map_coordinates(z, cells, float, order=1, cval=np.nan)

    far = heights(-0.6) - heights(0.6)
    near = heights(-0.3) - heights(0.3)
    drops = (2 * far + near) / 3 / np.hypot(2.5, np.maximum(abs(far), abs(near)))
    scores = shift_search._ShiftScorer(walls, Grid(z, -1.0, 11.0, 0.5)).scores(shifts)
    np.testing.assert_allclose(scores, walls.lengths @ np.nan_to_num(drops), atol=1e-5)
